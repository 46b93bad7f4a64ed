//! Walks the instances of each table, and makes the samples of its mappings.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::ops::ControlFlow;
use std::rc::Rc;

use foldhash::HashSet;
use indexmap::IndexMap;

use super::evaluate::{Age, Evaluator};
use super::scalar::Scalar;
use super::{Context, HASHER, Sample};
use crate::catalogue::{Combine, Function, Label, Mapping, MetricId, Table};
use crate::metric::Number;
use crate::schema::{NodeId, Schema};
use crate::selection::NodeSet;
use crate::store::{Children, Data, Entry, Selected, Shape, selected_entries};

/// Takes each sample, with the list entries that it is of. One that is combined from several has none.
pub(super) type Visitor<'a, 'v> = &'v mut dyn FnMut(Sample<'a>, &[Entry<'a>]) -> ControlFlow<()>;

/// A table, and those of its mappings that are wanted.
pub(super) struct TablePlan<'a> {
    pub table: &'a Table,
    pub mappings: Vec<MappingPlan<'a>>,
    /// For each list on the way, the nodes from below the list before it down to itself.
    steps: Vec<Vec<NodeId>>,
    /// The name of each label of the table, if a wanted mapping has it.
    label_names: Vec<Option<&'a str>>,
}

pub(super) struct MappingPlan<'a> {
    metric: MetricId,
    pub mapping: &'a Mapping,
    /// The hash of the metric and the constant labels.
    hash: u64,
    /// The nodes from below the innermost list down to a tagged leaf. An entry counts if that leaf is selected in it.
    steps: Vec<NodeId>,
}

/// Returns the nodes from just below `above` down to `node`.
fn steps_below(schema: &Schema, above: NodeId, node: NodeId) -> Vec<NodeId> {
    schema.lineage(node).into_iter().filter(|&step| step > above).collect()
}

/// Sorts mappings by their tables, so that each table's instances are walked and labelled once.
pub(super) fn plan<'a>(schema: &Schema, mappings: impl Iterator<Item = (MetricId, &'a Mapping)>) -> Vec<TablePlan<'a>> {
    let mut tables = IndexMap::<*const Table, TablePlan<'a>, foldhash::fast::RandomState>::default();
    for (metric, mapping) in mappings {
        let table = &*mapping.table;
        let plan = tables.entry(table).or_insert_with(|| {
            let pairs = std::iter::once(&NodeId::ROOT).chain(&table.lists).zip(&table.lists);
            let steps = pairs.map(|(&above, &list)| steps_below(schema, above, list)).collect();
            TablePlan { table, mappings: Vec::new(), steps, label_names: vec![None; table.labels.len()] }
        });
        let mut hash = HASHER.hash_one(metric);
        for (name, label) in &mapping.labels {
            match label {
                Label::Constant(text) => hash = hash.wrapping_add(label_hash(name, text)),
                Label::OfTable(position) => plan.label_names[*position] = Some(name),
            }
        }
        let list = table.lists.last().copied().unwrap_or(NodeId::ROOT);
        let leaf = mapping.leaves.iter().find(|leaf| schema.subtree(list).contains(&leaf.index()));
        let steps = leaf.map(|&leaf| steps_below(schema, list, leaf)).unwrap_or_default();
        plan.mappings.push(MappingPlan { metric, mapping, hash, steps });
    }
    tables.into_values().collect()
}

fn label_hash(name: &str, text: &str) -> u64 {
    if text.is_empty() { 0 } else { HASHER.hash_one((name, text)) }
}

/// One pass over one version of the data.
pub(super) struct Walk<'a, 'v> {
    schema: &'a Schema,
    evaluator: Evaluator<'a>,
    node_set: &'a NodeSet,
    /// If there is a shape, an entry that has kept it since the other version is passed over, since no series of it has ended.
    shape: Option<Shape>,
    /// The series so far. A second sample of one is dropped, since a store would refuse it.
    seen: HashSet<u64>,
    /// The series of the tables that combine their instances, which are complete only at the end.
    combined: IndexMap<u64, Sample<'a>, foldhash::fast::RandomState>,
    label_hashes: Vec<u64>,
    visit: Visitor<'a, 'v>,
    /// How many more entries of lists may be entered before the walk breaks off.
    pub entries_left: usize,
}

impl<'a, 'v> Walk<'a, 'v> {
    pub fn new(context: Context<'a>, (root, node_set): Selected<'a>, visit: Visitor<'a, 'v>) -> Self {
        let (evaluator, seen, combined) = (Evaluator::new(context, root), HashSet::default(), IndexMap::default());
        Self {
            schema: context.schema,
            evaluator,
            node_set,
            shape: context.deciding_leaves.cloned().map(Shape::Series),
            seen,
            combined,
            label_hashes: Vec::new(),
            visit,
            entries_left: usize::MAX,
        }
    }

    /// Walks a table. Given the root of an `other` version, it passes over the entries that both share.
    pub fn table(&mut self, plan: &TablePlan<'a>, other: Option<Children<'a>>) -> ControlFlow<()> {
        self.evaluator.entries.clear();
        self.level(plan, self.node_set, other)
    }

    pub fn finish(self) -> ControlFlow<()> {
        self.combined.into_values().try_for_each(|sample| (self.visit)(sample, &[]))
    }

    fn level(&mut self, plan: &TablePlan<'a>, node_set: &'a NodeSet, other: Option<Children<'a>>) -> ControlFlow<()> {
        let depth = self.evaluator.entries.len();
        let row = self.evaluator.row(depth);
        let Some((&list, steps)) = plan.table.lists.get(depth).zip(plan.steps.get(depth)) else {
            return self.instance(plan, row, node_set);
        };
        let Some(Data::List(entries)) = row.get(list) else { return ControlFlow::Continue(()) };
        let (schema, of_list) = (self.schema, steps.iter().fold(node_set, |node_set, &step| node_set.of_child(step)));
        let mut enter = |entry: Entry<'a>, node_set: &'a NodeSet, other: Option<Entry<'a>>| {
            if self.shape.as_ref().zip(other).is_some_and(|(shape, other)| shape.is_same(other.row, entry.row)) {
                return ControlFlow::Continue(());
            }
            let Some(left) = self.entries_left.checked_sub(1) else { return ControlFlow::Break(()) };
            self.entries_left = left;
            self.evaluator.entries.push(entry);
            self.level(plan, node_set, other.map(|other| other.row.children()))?;
            self.evaluator.entries.pop();
            ControlFlow::Continue(())
        };
        match other.and_then(|other| other.get(list)) {
            Some(Data::List(others)) => entries
                .unshared_since(others)
                .filter_map(|versions| Some((versions.new?, versions.old)))
                .try_for_each(|(entry, other)| enter(entry, entry.node_set(of_list), other)),
            _ => selected_entries(schema, entries, of_list)
                .try_for_each(|(entry, node_set)| enter(entry, node_set, None)),
        }
    }

    fn instance(&mut self, plan: &TablePlan<'a>, row: Children<'a>, node_set: &NodeSet) -> ControlFlow<()> {
        let table = plan.table;
        let exists = table.lists.last() == Some(&table.each) || row.get(table.each).is_some();
        if !exists || node_set.is_nothing() || !table.when.as_ref().is_none_or(|when| self.evaluator.holds(when)) {
            return ControlFlow::Continue(());
        }
        let mut labels = None;
        for MappingPlan { metric, mapping, hash, steps } in
            plan.mappings.iter().filter(|own| node_set.reaches(&own.steps))
        {
            self.evaluator.age = Age::default();
            let Some(number) = self.evaluator.evaluate(&mapping.value).and_then(|value| value.to_number()) else {
                continue;
            };
            // A difference of counters is below zero if the router has read them at different moments.
            if mapping.is_counter && matches!(number, Number::Integer(..0)) {
                continue;
            }
            let mut age = self.evaluator.age;
            let (texts, age_of_labels) = labels.get_or_insert_with(|| self.labels(plan));
            // A constant is as old as the leaf that stands for it, or else as its labels.
            if age.time.is_none() {
                age = steps.last().and_then(|&leaf| self.evaluator.age_of(row, leaf)).unwrap_or(*age_of_labels);
            }
            let of_table =
                |(_, label): &(_, Label)| if let Label::OfTable(at) = label { self.label_hashes[*at] } else { 0 };
            let series = mapping.labels.iter().map(of_table).fold(*hash, u64::wrapping_add);
            let Age { time, is_overdue } = age;
            let sample = Sample { metric: *metric, mapping, texts: texts.clone(), series, number, time, is_overdue };
            match table.combine {
                None | Some(Combine::First) if self.seen.insert(series) => {
                    (self.visit)(sample, &self.evaluator.entries)?
                }
                None | Some(Combine::First) => {}
                Some(combine) => self.combine(combine, sample),
            }
        }
        ControlFlow::Continue(())
    }

    /// Returns the text of each wanted label of the instance, and their age. It leaves their hashes in `label_hashes`.
    fn labels(&mut self, plan: &TablePlan<'a>) -> (Rc<[Cow<'a, str>]>, Age) {
        self.label_hashes.clear();
        let texts = plan.table.labels.iter().zip(&plan.label_names).map(|(label, name)| {
            let text = name.and_then(|_| self.evaluator.evaluate(label)).map(Scalar::into_text).unwrap_or_default();
            self.label_hashes.push(label_hash(name.unwrap_or_default(), &text));
            text
        });
        (texts.collect(), self.evaluator.age)
    }

    fn combine(&mut self, combine: Combine, sample: Sample<'a>) {
        let Some(so_far) = self.combined.get_mut(&sample.series) else {
            self.combined.extend(self.seen.insert(sample.series).then_some((sample.series, sample)));
            return;
        };
        let function = match combine {
            Combine::Max => Function::Max,
            Combine::Min => Function::Min,
            Combine::Sum | Combine::First => Function::Add,
        };
        let scalar = |number| match number {
            Number::Integer(number) => Some(Scalar::Integer(number)),
            Number::Float(number) => Some(Scalar::Float(number)),
            Number::Gone => None,
        };
        let both = scalar(so_far.number).zip(scalar(sample.number));
        so_far.number = both.and_then(|(a, b)| a.apply(function, &b)?.to_number()).unwrap_or(so_far.number);
        so_far.time = so_far.time.max(sample.time);
        so_far.is_overdue |= sample.is_overdue;
    }
}
