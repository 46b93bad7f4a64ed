//! The input of the formats that have no tree: rows of leaves.

use super::Encoder;
use crate::schema::Schema;
use crate::store::{Entry, Leaf, LeafFilter, Selected, for_each_row};
use crate::tags::TagIndex;

/// The leaves of one device that are to be encoded.
#[derive(Clone, Copy)]
pub(crate) struct Rows<'a> {
    pub encoder: &'a Encoder,
    pub tags: &'a TagIndex,
    /// The root of the data, and the node set that selects from it.
    pub seen: Selected<'a>,
    pub wanted: LeafFilter<'a>,
    /// The expected size of the first encoded part, or 0 if it is unknown.
    pub expected_bytes: usize,
}

impl<'a> Rows<'a> {
    pub(super) fn schema(&self) -> &'a Schema {
        &self.encoder.schema
    }

    /// Calls `visit` for each row, with the list entries on its path and its wanted leaves.
    pub(super) fn for_each(&self, mut visit: impl FnMut(&[Entry<'a>], &[Leaf<'a>])) {
        for_each_row(self.schema(), self.seen, self.wanted, None, &mut visit);
    }
}
