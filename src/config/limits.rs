//! `memory-limit` and `[limits]`.

use super::reader::Table;
use crate::base::limits::{Limit, MEMORY, TABLE, Unit};
use crate::base::time::parse_duration;

/// They hold at once, since the rest of the settings names files that they bound.
pub(super) fn put_in_force(file: &Table<'_>) {
    MEMORY.set(value_of(file, &MEMORY));
    let table = file.table("limits", &TABLE.map(|limit| limit.key));
    TABLE.iter().for_each(|limit| limit.set(table.as_ref().and_then(|table| value_of(table, limit))));
}

fn value_of(table: &Table<'_>, Limit { key, unit, range, .. }: &Limit) -> Option<usize> {
    let value = match unit {
        Unit::Bytes => table.bytes(key)?,
        Unit::Milliseconds => {
            table.check(key, parse_duration(&table.string(key)?))?.as_millis().try_into().unwrap_or(usize::MAX)
        }
        Unit::Of(_) => table.positive_integer(key)?,
    };
    match value {
        _ if value < *range.start() => {
            table.error(key, format!("{key} must be at least {}", unit.show(*range.start())))
        }
        _ if value > *range.end() => table.error(key, format!("{key} must be at most {}", unit.show(*range.end()))),
        _ => Some(value),
    }
}
