//! Reads `memory-limit` and `[limits]`.

use crate::base::limits::{Limit, Limits, Unit};
use crate::base::settings::Table;
use crate::base::time::parse_duration;

/// Changes `limits` at once, since they bound the files that the rest of the settings names.
pub(super) fn put_in_force(file: &Table<'_>, limits: &Limits) {
    let table = file.table("limits", &limits.table().map(|limit| limit.key));
    limits.configure(|limit| value_of(if limit.key == limits.memory.key { file } else { table.as_ref()? }, limit));
}

fn value_of(table: &Table<'_>, Limit { key, unit, range, .. }: &Limit) -> Option<usize> {
    let value = match unit {
        Unit::Bytes => table.bytes(key)?,
        Unit::Milliseconds => {
            table.check(key, parse_duration(&table.string(key)?))?.as_millis().try_into().unwrap_or(usize::MAX)
        }
        Unit::Count(_) => table.positive_integer(key)?,
    };
    match value {
        _ if value < *range.start() => {
            table.error(key, format!("{key} must be at least {}", unit.show(*range.start())))
        }
        _ if value > *range.end() => table.error(key, format!("{key} must be at most {}", unit.show(*range.end()))),
        _ => Some(value),
    }
}
