//! Reads the `[[aggregate]]` entries.

use std::collections::BTreeSet;
use std::time::Duration;

use super::cluster::Pinning;
use super::subscriptions::device_globs;
use crate::base::settings::Table;
use crate::base::text::{quoted, suggestion};
use crate::base::time::Centiseconds;
use crate::cluster::Pin;
use crate::derive::{Aggregate, Definition, Function, GroupBy};
use crate::fleet::Fleet;
use crate::selection::Filter;
use crate::subscription::Target;

const KEYS: [&str; 7] = ["name", "tags", "devices", "group-by", "function", "period", "member"];
const DEFAULT_PERIOD: Duration = Duration::from_secs(1);
const FUNCTIONS: [(&str, Function); 5] = [
    ("sum", Function::Sum),
    ("min", Function::Min),
    ("max", Function::Max),
    ("mean", Function::Mean),
    ("count", Function::Count),
];

pub(super) fn names(file: &Table<'_>) -> Vec<String> {
    file.named_entries("aggregate", &KEYS).into_iter().map(|(name, _)| name).collect()
}

/// Returns each entry's aggregate, or `None` if the entry has errors, with its pin. Without `fleet`, everything is
/// checked except what the queries select.
pub(super) fn read(file: &Table<'_>, fleet: Option<&Fleet>, pinning: Pinning<'_>) -> Vec<(Option<Aggregate>, Pin)> {
    let pinned = |(name, entry): &(String, Table<'_>)| {
        let aggregate = aggregate(name, entry, fleet);
        let pin = pinning.pin(entry, Some("an aggregate keeps running totals"));
        (if pin == Pin::Elsewhere { aggregate.map(Aggregate::into_remote) } else { aggregate }, pin)
    };
    file.named_entries("aggregate", &KEYS).iter().map(pinned).collect()
}

fn aggregate(name: &str, entry: &Table<'_>, fleet: Option<&Fleet>) -> Option<Aggregate> {
    let filter =
        entry.required_string("tags").and_then(|query| entry.check("tags", Filter::tags(&query, entry.limits())));
    let names = entry.strings("group-by").unwrap_or_default();
    let group_by = entry.check(
        "group-by",
        names.iter().map(|name| GroupBy::parse(name, entry.limits())).collect::<Result<Vec<GroupBy>, _>>(),
    );
    let function = entry.choice("function", &FUNCTIONS).unwrap_or(Function::Sum);
    let period = entry.parsed("period").map_or(DEFAULT_PERIOD, Centiseconds::duration);
    if period.is_zero() {
        return entry.error("period", "the period must be at least 10ms");
    }
    let devices = device_globs(entry, fleet)?;
    if fleet?.devices.iter().any(|device| *device.name == *name) {
        return entry
            .error("name", format!("a device is already named {}, and an aggregate is a device too", quoted(name)));
    }
    for name in
        group_by.iter().flatten().filter_map(|own| if let GroupBy::Label(name) = own { Some(name) } else { None })
    {
        let all = Vec::from_iter(fleet?.devices.iter().map(|device| device.labels()));
        if all.iter().all(|labels| labels.get(name).is_none()) {
            let known = BTreeSet::from_iter(all.iter().flat_map(|labels| labels.iter().map(|(name, _)| name)));
            entry.warn("group-by", format!("no device has the label {}{}", quoted(name), suggestion(name, known)));
        }
    }
    let definition =
        Definition { target: Target::operational(filter?, devices), group_by: group_by?, function, period };
    let (aggregate, warnings) = entry.check("tags", Aggregate::new(name, definition, fleet?, entry.limits()))?;
    for warning in &warnings {
        entry.warn("tags", warning);
    }
    match aggregate.useless_grouping() {
        Some(position) => {
            entry.error("group-by", format!("no leaf that the query selects has a {}", quoted(&names[position])))
        }
        None => Some(aggregate),
    }
}
