//! Support for tests, benchmarks and fuzzing. Nothing here runs in a broker.

pub mod bench;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
#[cfg(test)]
mod layout;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
pub(crate) mod testing;

/// Lets a test or a fuzz target serve as its own XPath worker and compiler. Their `main` is not ours, so this runs before it.
#[cfg(any(test, fuzzing))]
#[ctor::ctor(unsafe)]
fn serve_as_helper() {
    bench::serve_if_helper();
}
