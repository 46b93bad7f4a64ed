//! Effective tags per node, the index from tag to nodes, and the query language.
//!
//! Knows schemas only: no data and no protocols.

mod file;
mod index;
mod query;
mod registry;

pub(crate) use self::file::{TagFile, TagFileError};
pub(crate) use self::index::TagIndex;
pub(crate) use self::query::{Expression, Query, QueryError};
pub(crate) use self::registry::{COUNTER, GAUGE, SUMMARY};

#[cfg(test)]
mod tests;
