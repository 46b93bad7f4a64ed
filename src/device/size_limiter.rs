//! Keeps a router's data within its limit. Once the limit is reached, known values stay fresh and no new ones are
//! added.

use std::time::Duration;

use tokio::time::Instant;

use crate::schema::Schema;
use crate::store::{Change, Row, key_weight};

/// How often data at the limit is weighed again, in case some of it has gone.
const REWEIGHING: Duration = Duration::from_secs(1);

/// Tracks the size of a router's data. Weighing is a pass over all of it, so it is done only when the limit may have
/// been passed.
#[derive(Default)]
pub(crate) struct SizeLimiter {
    weight: usize,
    /// The weight of all changes since the last weighing. Most of them only replace values.
    added: usize,
    weighed: Option<Instant>,
}

impl SizeLimiter {
    /// Removes from `changes` the values that there is no room for, and returns their number.
    pub fn admit(
        &mut self,
        schema: &Schema,
        root: &Row,
        changes: &mut Vec<Change>,
        limit: usize,
        now: Instant,
    ) -> usize {
        let weight_of = |change: &Change| match change {
            Change::Merge(at, part) => key_weight(at) + part.weight(),
            Change::Place(path, _) => key_weight(path),
            Change::Delete(_) | Change::Clear(_) => 0,
        };
        let is_due = match self.weight < limit {
            true => self.added >= (limit - self.weight).max(limit / 16),
            false => self.weighed.is_none_or(|weighed| now >= weighed + REWEIGHING),
        };
        if is_due {
            *self = Self { weight: root.weight(), added: 0, weighed: Some(now) };
        }
        if self.weight < limit {
            self.added += changes.iter().map(weight_of).sum::<usize>();
            return 0;
        }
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
            Change::Delete(_) | Change::Clear(_) => true,
        });
        refused
    }
}
