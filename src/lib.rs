//! A YANG-Push telemetry broker whose collectors subscribe by tag.
//!
//! The product is the `tagpush` command and its gRPC API. `docs/architecture.md` maps the modules.

mod backoff;
#[doc(hidden)]
pub mod bench;
mod broker;
mod cli;
mod cluster;
mod config;
mod document;
mod encode;
mod export;
mod files;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod input;
mod limits;
mod net;
mod refusal;
mod schema;
mod selection;
mod server;
mod source;
mod store;
mod subscription;
mod tags;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
mod testing;
mod text;
mod time;
mod wire;
mod xpath;

pub use crate::cli::run;
