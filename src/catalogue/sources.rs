//! The sources that one schema has for each metric, and the choice of one among them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::bind::{Binder, Bound, Reads, find_each, first_that_fits, lists_down_to};
use super::file::{Combine, Family, SourceTable, ValueEntry};
use super::{Catalogue, Expression, Function, MetricId};
use crate::schema::{NodeId, Schema};

/// One `[[source]]` of a metric file, bound to a schema.
#[derive(Debug)]
pub(crate) struct Table {
    pub each: NodeId,
    /// The lists from the top down to `each`.
    pub lists: Vec<NodeId>,
    pub when: Option<Bound>,
    pub labels: Vec<Bound>,
    pub combine: Option<Combine>,
    pub(super) line: usize,
    pub(super) checks_units: bool,
}

/// How the instances of one table give series of one metric.
#[derive(Debug)]
pub(crate) struct Mapping {
    pub table: Arc<Table>,
    pub value: Bound,
    pub is_counter: bool,
    /// The labels that the schema can supply, in the metric's order.
    pub labels: Vec<(Box<str>, Label)>,
    /// The leaves that have the metric's tag, sorted.
    pub leaves: Vec<NodeId>,
    /// The further leaves that labels and conditions read. Keys are not among them, since those come with any leaf.
    pub label_leaves: Vec<NodeId>,
    /// The leaves of both kinds that lie outside the table's innermost list entry.
    pub outer_leaves: Vec<NodeId>,
    /// The leaves in which another number of the same sign may end a series, or change its labels.
    pub deciding_leaves: Vec<NodeId>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Label {
    Constant(Box<str>),
    /// A position among the labels of the table.
    OfTable(usize),
}

/// One way to answer a metric on a schema.
#[derive(Debug)]
pub(crate) struct Source {
    pub family: String,
    pub name: String,
    pub mappings: Vec<Mapping>,
    /// Why a table has only some of its values for the metric, if one does.
    pub lacks: Option<String>,
    rank: u32,
}

impl Source {
    /// Returns the name of the source with that of its family, such as `openconfig/interfaces`.
    pub fn title(&self) -> String {
        format!("{}/{}", self.family, self.name)
    }

    /// Returns the leaves that have the metric's tag while the source is chosen, some more than once.
    pub fn leaves(&self) -> impl Iterator<Item = NodeId> {
        self.mappings.iter().flat_map(|mapping| mapping.leaves.iter().copied())
    }

    pub fn label_leaves(&self) -> impl Iterator<Item = NodeId> {
        self.mappings.iter().flat_map(|mapping| mapping.label_leaves.iter().copied())
    }
}

/// A table, a label or a value that does not fit a schema.
pub(super) struct Misfit {
    pub family: String,
    pub line: usize,
    /// The metrics that it costs a value. A label costs none.
    pub metrics: Vec<MetricId>,
    pub reason: String,
    /// Whether the schema has the table's `each`, so that the table was likely meant for it.
    pub has_each: bool,
}

impl Misfit {
    fn new((family, table): (&Family, &SourceTable), values: &[ValueEntry], reason: String, has_each: bool) -> Self {
        let metrics = values.iter().map(|value| value.metric).collect();
        Self { family: family.name.clone(), line: table.line, metrics, reason, has_each }
    }
}

/// All sources of one schema.
pub(crate) struct Sources {
    pub catalogue: Arc<Catalogue>,
    /// The sources of each metric that has any, the preferred one first.
    by_metric: BTreeMap<MetricId, Vec<Source>>,
    pub(super) misfits: Vec<Misfit>,
}

impl Sources {
    pub fn new(catalogue: &Arc<Catalogue>, schema: &Schema) -> Arc<Self> {
        let mut sources = Self { catalogue: catalogue.clone(), by_metric: BTreeMap::new(), misfits: Vec::new() };
        for family in catalogue.families(Some(schema)) {
            for table in &family.tables {
                sources.add_alternatives(schema, family, table);
            }
        }
        sources.by_metric.retain(|_, all| {
            all.retain(|source| !source.mappings.is_empty());
            all.sort_by_key(|source| (source.lacks.is_some(), source.rank));
            !all.is_empty()
        });
        sources.into()
    }

    /// Binds a table at each of its alternatives that lies in another module: a folder may have those of several platforms.
    fn add_alternatives(&mut self, schema: &Schema, family: &Family, written: &SourceTable) {
        let found: Vec<_> = written.each.iter().map(|path| find_each(schema, path)).collect();
        let mut modules = Vec::new();
        for &each in found.iter().flatten() {
            let module = &schema.module_of(schema.lineage(each)[0]).name;
            if !modules.contains(&module) {
                let name =
                    if modules.is_empty() { written.name.clone() } else { format!("{} ({module})", written.name) };
                self.add_table(schema, (family, written), (name, each));
                modules.push(module);
            }
        }
        if let Err(reason) = first_that_fits(found.into_iter()) {
            self.misfits.push(Misfit::new((family, written), &written.values, reason, false));
        }
    }

    fn add_table(
        &mut self,
        schema: &Schema,
        (family, written): (&Family, &SourceTable),
        (name, each): (String, NodeId),
    ) {
        let mut misfit =
            |values: &[ValueEntry], reason| self.misfits.push(Misfit::new((family, written), values, reason, true));
        let binder = Binder { schema, each, tested: NodeId::ROOT };
        let when = match written.when.as_ref().map(|when| binder.bind(when)).transpose() {
            Ok(when) => when,
            Err(reason) => return misfit(&written.values, reason),
        };
        let (mut names, mut labels) = (Vec::new(), Vec::new());
        for (name, label) in &written.labels {
            match binder.bind(label) {
                Ok(label) => (names.push(name.as_str()), labels.push(label)).0,
                Err(reason) => misfit(&[], format!("the label {name}: {reason}")),
            }
        }
        let &SourceTable { line, combine, checks_units, rank, .. } = written;
        let table =
            Arc::new(Table { each, lists: lists_down_to(schema, each), when, labels, combine, line, checks_units });
        let mut lacking = Vec::new();
        for entry in &written.values {
            let all = self.by_metric.entry(entry.metric).or_default();
            let position = all.iter().position(|own| (&own.family, &own.name) == (&family.name, &name));
            let position = position.unwrap_or_else(|| {
                let (family, name) = (family.name.clone(), name.clone());
                all.push(Source { family, name, mappings: Vec::new(), lacks: None, rank });
                all.len() - 1
            });
            let label = |name: &String| {
                let constant = entry.constant_labels.iter().find(|(own, _)| own == name);
                let of_table = || names.iter().position(|own| own == name).map(Label::OfTable);
                let label = constant.map(|(_, text)| Label::Constant(text.as_str().into())).or_else(of_table)?;
                Some((name.as_str().into(), label))
            };
            let metric = self.catalogue.metric(entry.metric);
            let labels = metric.labels.iter().filter_map(label).collect();
            match binder.bind(&entry.expression).and_then(|value| Mapping::new(schema, &table, metric, value, labels)) {
                Ok(mapping) => all[position].mappings.push(mapping),
                Err(reason) => {
                    lacking.push((entry.metric, position, reason.clone()));
                    misfit(std::slice::from_ref(entry), reason);
                }
            }
        }
        for (metric, position, reason) in lacking {
            let source = self.by_metric.get_mut(&metric).map(|all| &mut all[position]);
            if let Some(source) =
                source.filter(|source| source.mappings.iter().any(|own| Arc::ptr_eq(&own.table, &table)))
            {
                source.lacks.get_or_insert(reason);
            }
        }
    }

    /// Returns the sources of a metric, the preferred one first.
    pub fn of(&self, metric: MetricId) -> &[Source] {
        self.by_metric.get(&metric).map_or(&[], Vec::as_slice)
    }

    pub fn iter(&self) -> impl Iterator<Item = (MetricId, &[Source])> {
        self.by_metric.iter().map(|(metric, all)| (*metric, &all[..]))
    }

    /// Returns why the schema has no source for `metric`.
    pub fn why_none(&self, metric: MetricId) -> String {
        let misfits = self.misfits.iter().filter(|misfit| misfit.metrics.contains(&metric));
        match misfits.min_by_key(|misfit| !misfit.has_each) {
            Some(Misfit { family, reason, .. }) => format!("the mapping of {family} does not fit: {reason}"),
            None => "no mapping for these modules has it".into(),
        }
    }
}

impl Mapping {
    fn new(
        schema: &Schema,
        table: &Arc<Table>,
        metric: &super::Metric,
        value: Bound,
        labels: Vec<(Box<str>, Label)>,
    ) -> Result<Self, String> {
        let (mut of_value, mut of_labels, depth) = (Reads::default(), Reads::default(), table.lists.len());
        of_value.add(schema, &value, depth, false);
        for (_, label) in &labels {
            if let Label::OfTable(position) = label {
                of_labels.add(schema, &table.labels[*position], depth, false);
            }
        }
        if let Some(when) = &table.when {
            of_labels.add(schema, when, depth, true);
        }
        let of_result = if takes_any_numbers(&value, metric.is_counter) { &[][..] } else { &of_value.computed };
        let deciding_leaves = sorted([of_result, &of_value.tested, &of_labels.computed, &of_labels.tested].concat());
        let is_key = |leaf: &NodeId| schema.node(*leaf).is_key;
        let without_keys = |leaves: &[NodeId]| leaves.iter().copied().filter(|leaf| !is_key(leaf)).collect();
        let candidates = [
            of_value.computed,
            without_keys(&of_value.tested),
            of_value.tested.clone(),
            without_keys(&of_labels.computed),
            without_keys(&of_labels.tested),
            table.lists.last().map_or_else(Vec::new, |&list| schema.keys(list).collect()),
        ];
        let mut leaves = candidates.iter().find(|leaves| !leaves.is_empty()).ok_or("the value reads no leaf")?.clone();
        // An entry that has no tagged leaf would never be selected.
        let is_in_entry =
            |leaf: &NodeId| table.lists.last().is_none_or(|&list| schema.subtree(list).contains(&leaf.index()));
        if !leaves.iter().any(is_in_entry) {
            leaves
                .push(candidates.into_iter().flatten().find(is_in_entry).ok_or("the value reads no leaf within each")?);
        }
        let leaves = sorted(leaves);
        let mut label_leaves = sorted([of_value.tested, of_labels.computed, of_labels.tested].concat());
        label_leaves.retain(|leaf| !is_key(leaf) && !leaves.contains(leaf));
        let outer_leaves = sorted([of_value.outer, of_labels.outer].concat());
        Ok(Self {
            is_counter: metric.is_counter,
            table: table.clone(),
            value,
            labels,
            leaves,
            label_leaves,
            outer_leaves,
            deciding_leaves,
        })
    }
}

/// Returns whether `value` gives a sample whatever numbers it is computed from. A counter below zero gives none.
fn takes_any_numbers(value: &Bound, is_counter: bool) -> bool {
    use Function::{Add, Count, Divide, First, If, Is, Max, Min, Multiply, Round, Subtract, Sum};
    let all = |parts: &[Bound]| parts.iter().all(|part| takes_any_numbers(part, is_counter));
    match value.expanded() {
        Expression::Call(First | Add | Multiply | Sum | Count | Max | Min | Round | Is, parts) => all(parts),
        Expression::Call(Subtract, parts) => !is_counter && all(parts),
        Expression::Call(Divide, parts) => {
            matches!(parts[..], [_, Expression::Integer(_) | Expression::Float(_)]) && all(parts)
        }
        // The leaves of the condition count as tested.
        Expression::Call(If, parts) => all(parts.get(1..).unwrap_or_default()),
        Expression::Call(..) => false,
        _ => true,
    }
}

fn sorted(mut leaves: Vec<NodeId>) -> Vec<NodeId> {
    leaves.sort();
    leaves.dedup();
    leaves
}

/// Which source answers each metric on a device. It holds only the positions of those that are not the preferred one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Choice(BTreeMap<MetricId, usize>);

impl Choice {
    /// Returns the position of the chosen source among those of `metric`.
    pub fn position(&self, metric: MetricId) -> usize {
        self.0.get(&metric).copied().unwrap_or(0)
    }

    pub fn set(&mut self, metric: MetricId, position: usize) {
        match position {
            0 => self.0.remove(&metric),
            _ => self.0.insert(metric, position),
        };
    }
}
