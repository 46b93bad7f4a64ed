//! Keeps a router's data within its limit. Once the limit is reached, known values stay fresh and no new ones are
//! added.

use crate::schema::Schema;
use crate::store::{Change, Row};

/// Removes from `changes` the values that would make `root` larger, and returns their number.
pub(super) fn keep_known_values(schema: &Schema, root: &Row, changes: &mut Vec<Change>) -> usize {
    let mut refused = 0;
    changes.retain_mut(|change| match change {
        Change::Merge(at, part) => {
            let known = root.existing_part(schema, at, part);
            refused += part.leaf_count().saturating_sub(known.as_ref().map_or(0, Row::leaf_count));
            known.map(|known| *part = known).is_some()
        }
        Change::Place(..) => {
            refused += 1;
            false
        }
        Change::Delete(_) | Change::Clear(_) | Change::Repeat(_) => true,
    });
    refused
}
