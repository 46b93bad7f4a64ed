//! Support for tests, benchmarks and fuzzing. Nothing here runs in a broker.

pub mod bench;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
#[cfg(test)]
mod layout;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
pub(crate) mod testing;

/// Lets a test or a fuzz target serve as its own XPath worker. Their `main` is not ours, so this runs before it.
#[cfg(any(test, fuzzing))]
#[ctor::ctor(unsafe)]
fn serve_as_xpath_worker() {
    if let Some(exit_code) = crate::schema::run_if_xpath_worker() {
        std::process::exit(i32::from(exit_code != std::process::ExitCode::SUCCESS));
    }
}
