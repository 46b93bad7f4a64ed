//! Support for tests, benchmarks and fuzzing. Nothing here runs in a broker.

pub mod bench;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
pub(crate) mod testing;
