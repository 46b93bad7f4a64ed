//! Computes the samples of common metrics from a device's own leaves.
//!
//! The catalogue has bound each expression to the schema beforehand, so nothing is looked up by name here.

mod evaluate;
mod rates;
mod scalar;
mod walk;

use std::borrow::Cow;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use parking_lot::Mutex;

pub(crate) use self::rates::Rates;
use self::walk::{TablePlan, Visitor, Walk, plan};
use super::Number;
use crate::base::time::Timestamp;
use crate::catalogue::{Function, Label, Mapping, MetricId, Source};
use crate::schema::{NodeId, Schema};
use crate::selection::{NodeSet, SelectedMetrics, Sets};
use crate::store::{Children, Churn, Entry, LeafFilter, Operations, Selected, SyncState, for_each_row};

/// Hashes the identities of series and counters, which must be equal from one pass to the next.
const HASHER: FixedState = FixedState::with_seed(0);

/// One sample of one series.
pub(crate) struct Sample<'a> {
    pub metric: MetricId,
    pub mapping: &'a Mapping,
    /// The text of each label of the mapping's table, empty if it has none. All samples of an instance share it.
    pub texts: Rc<[Cow<'a, str>]>,
    /// A hash of the metric and its labels.
    pub series: u64,
    pub number: Number,
    /// The router's time for the value, in nanoseconds.
    pub time: Option<i64>,
    /// Whether the router has left a leaf of the value out of a later sample.
    pub is_overdue: bool,
}

impl Sample<'_> {
    /// Returns the name and the value of each label that has a value, in the metric's order.
    pub fn labels(&self) -> impl Iterator<Item = (&str, &str)> {
        let labels = self.mapping.labels.iter().map(|(name, label)| match label {
            Label::Constant(text) => (&**name, &**text),
            Label::OfTable(position) => (&**name, &*self.texts[*position]),
        });
        labels.filter(|(_, text)| !text.is_empty())
    }
}

/// What an evaluation depends on, besides the data.
#[derive(Clone, Copy)]
struct Context<'a> {
    schema: &'a Schema,
    sync_state: Option<&'a SyncState>,
    time: Timestamp,
    version: u64,
    /// `None` where only the presence of data is asked about. A counter then has a rate, and a marker is a reading.
    rates: Option<&'a Mutex<Rates>>,
    /// Whether the data is the older of two versions, whose counters have been observed before.
    is_past: bool,
    /// Set where only the series that have ended are looked for: the leaves whose numbers may end one.
    deciding_leaves: Option<&'a Arc<[NodeId]>>,
}

/// The metrics of one feed, at the time of one update.
#[derive(Clone, Copy)]
pub(crate) struct CommonSeries<'a> {
    pub schema: &'a Schema,
    pub metrics: &'a SelectedMetrics,
    /// The metrics of the version that is compared with, where there is one.
    pub compared: Option<&'a SelectedMetrics>,
    pub rates: &'a Mutex<Rates>,
    pub sync_state: Option<&'a SyncState>,
    /// The time of the leaves that have none of their own.
    pub time: Timestamp,
    /// The version of the device's data.
    pub version: u64,
    /// Whether no value decides what is selected.
    pub has_fixed_selection: bool,
}

impl<'a> CommonSeries<'a> {
    fn context(&self) -> Context<'a> {
        Context {
            schema: self.schema,
            sync_state: self.sync_state,
            time: self.time,
            version: self.version,
            rates: Some(self.rates),
            is_past: false,
            deciding_leaves: None,
        }
    }

    /// Calls `visit` for the samples of `seen` that are `wanted`. A series that has ended has [`Number::Gone`].
    pub fn for_each(
        &self,
        seen: Selected<'a>,
        wanted: LeafFilter<'a>,
        mut visit: impl FnMut(&Sample<'a>, &[Entry<'a>]),
    ) {
        let (context, tables) = (self.context(), plan(self.schema, self.metrics.mappings()));
        let other = match wanted {
            LeafFilter::All => {
                walk(context, &tables, seen, &vec![None; tables.len()], &mut |sample, entries| {
                    visit(&sample, entries);
                    ControlFlow::Continue(())
                });
                return self.rates.lock().forget_unseen();
            }
            LeafFilter::Changed { old: other, .. }
            | LeafFilter::Deleted { new: other, .. }
            | LeafFilter::Outdated { new: other } => other,
        };
        let compared = plan(self.schema, self.compared.into_iter().flat_map(SelectedMetrics::mappings));
        let are_alike = self.compared == Some(self.metrics);
        let are_local: Vec<_> =
            tables.iter().map(|table| are_alike && self.changes_locally(table, seen, other)).collect();
        let seeks_ends = self.has_fixed_selection && !matches!(wanted, LeafFilter::Changed { .. });
        let deciding_leaves = seeks_ends.then_some(&self.metrics.deciding_leaves);
        let samples = |tables: &[TablePlan<'a>], own, (other, _): Selected<'a>, is_past| {
            let others = (0..tables.len()).map(|table| Some(other).filter(|_| are_local.get(table) == Some(&true)));
            let mut all = Vec::new();
            walk(
                Context { is_past, deciding_leaves, ..context },
                tables,
                own,
                &Vec::from_iter(others),
                &mut |sample, _| {
                    all.push(sample);
                    ControlFlow::Continue(())
                },
            );
            all
        };
        let numbers =
            |all: Vec<Sample<'_>>| HashMap::from_iter(all.iter().map(|each| (each.series, (each.number, each.time))));
        // The older version is evaluated first, while the rates are still its own.
        if let LeafFilter::Changed { churn, .. } = wanted {
            let old = numbers(samples(&compared, other, seen, true));
            // A value that has changed and changed back shows only in its time.
            let is_same = |sample: &Sample<'_>| {
                old.get(&sample.series).is_some_and(|&(number, time)| {
                    number == sample.number && (time == sample.time || matches!(churn, Churn::None))
                })
            };
            for sample in samples(&tables, seen, other, false).iter().filter(|sample| !is_same(sample)) {
                visit(sample, &[]);
            }
        } else {
            let (old, new) = (samples(&tables, seen, other, true), numbers(samples(&compared, other, seen, false)));
            for sample in old.into_iter().filter(|sample| !new.contains_key(&sample.series)) {
                visit(&Sample { number: Number::Gone, time: None, is_overdue: false, ..sample }, &[]);
            }
        }
    }

    /// Returns whether the series of a table differ between two versions only in the entries that those do not share.
    /// A change then costs no pass over its list.
    fn changes_locally(&self, plan: &TablePlan<'_>, a: Selected<'_>, b: Selected<'_>) -> bool {
        let outer = plan.mappings.iter().flat_map(|own| own.mapping.outer_leaves.iter().copied());
        let outer = Sets::new(self.schema, 0).of_leaves(outer);
        let adds_to = |new: Children<'_>, old: Children<'_>| {
            let mut has_changes = false;
            let wanted = LeafFilter::Changed { old: (old, &outer), churn: Churn::None, excluded: Operations::NONE };
            for_each_row(self.schema, (new, &outer), wanted, None, &mut |_, _| has_changes = true);
            has_changes
        };
        plan.table.combine.is_none() && a.1 == b.1 && !adds_to(a.0, b.0) && !adds_to(b.0, a.0)
    }

    /// Notes the counters of `seen` that rates are computed from, for a format that does not encode every update.
    pub fn observe_counters(&self, seen: Selected<'_>) {
        let with_rates = self.metrics.mappings().filter(|(_, mapping)| mapping.value.calls(Function::Rate));
        let tables = plan(self.schema, with_rates);
        walk(self.context(), &tables, seen, &vec![None; tables.len()], &mut |_, _| ControlFlow::Continue(()));
        self.rates.lock().forget_unseen();
    }
}

/// Walks `tables`, each beside its item of `others`.
fn walk<'a>(
    context: Context<'a>,
    tables: &[TablePlan<'a>],
    seen: Selected<'a>,
    others: &[Option<Children<'a>>],
    visit: Visitor<'a, '_>,
) {
    let mut walk = Walk::new(context, seen, visit);
    if tables.iter().zip(others).try_for_each(|(table, other)| walk.table(table, *other)).is_continue() {
        let _ = walk.finish();
    }
}

/// Returns whether the data under `root` has any value of `source`, if only a marker for "no reading". Only the start
/// of a long table is searched, since a pass over it for each metric would keep a thread for seconds.
pub(crate) fn has_data(schema: &Schema, metric: MetricId, source: &Source, root: Children<'_>) -> bool {
    const MAX_SEARCHED_ENTRIES: usize = 4096;
    let is_in_root =
        |mapping: &Mapping| root.get(*mapping.table.lists.first().unwrap_or(&mapping.table.each)).is_some();
    if !source.mappings.iter().any(is_in_root) {
        return false;
    }
    let context = Context {
        schema,
        sync_state: None,
        time: Timestamp::default(),
        version: 0,
        rates: None,
        is_past: false,
        deciding_leaves: None,
    };
    let tables = plan(schema, source.mappings.iter().map(|mapping| (metric, mapping)));
    tables.iter().any(|table| {
        let mut is_found = false;
        let mut visit = |_, _: &[Entry<'_>]| {
            is_found = true;
            ControlFlow::Break(())
        };
        let mut walk = Walk::new(context, (root, &NodeSet::Everything), &mut visit);
        walk.entries_left = MAX_SEARCHED_ENTRIES;
        let _ = (walk.table(table, None), walk.finish());
        is_found
    })
}

#[cfg(test)]
mod tests;
