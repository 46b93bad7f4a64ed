//! The common metrics that a selection has the leaves for, and the further leaves that label their series.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use fixedbitset::FixedBitSet;

use super::{Filter, FilterError, NodeSet, Selection, Sets};
use crate::catalogue::{Function, Mapping, Metric, MetricId, Sources};
use crate::document::Prefixes;
use crate::schema::{Kind, NodeId, Provenance, Schema};
use crate::tags::registry::BULK;
use crate::tags::{Expression, PathTerm, Query, TagIndex};

/// The metrics of one selection, each bound to the source that was chosen when the selection was made.
#[derive(Clone)]
pub(crate) struct SelectedMetrics {
    sources: Arc<Sources>,
    mappings: Vec<MappingId>,
    /// The selected metrics that the query asks for by their names.
    pub named: Vec<MetricId>,
    /// The leaves that the metrics are computed from, sorted.
    leaves: Vec<NodeId>,
    /// The [`Mapping::deciding_leaves`] of all, sorted.
    pub deciding_leaves: Arc<[NodeId]>,
    /// Whether the selection has further leaves, which no metric stands for.
    pub has_other_leaves: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct MappingId {
    metric: MetricId,
    source: usize,
    mapping: usize,
}

impl PartialEq for SelectedMetrics {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.sources, &other.sources) && (&self.mappings, &self.named) == (&other.mappings, &other.named)
    }
}

impl std::fmt::Debug for SelectedMetrics {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.mappings.fmt(f)
    }
}

impl SelectedMetrics {
    pub fn metric(&self, id: MetricId) -> &Metric {
        self.sources.catalogue.metric(id)
    }

    pub fn mappings(&self) -> impl Iterator<Item = (MetricId, &Mapping)> {
        self.mappings.iter().map(|id| (id.metric, &self.sources.of(id.metric)[id.source].mappings[id.mapping]))
    }

    /// Returns whether a metric is computed from `leaf`, and so takes its place.
    #[inline]
    pub fn stands_for(&self, leaf: NodeId) -> bool {
        self.leaves.binary_search(&leaf).is_ok()
    }

    /// Returns whether a metric is computed from two samples.
    pub fn has_rates(&self) -> bool {
        self.mappings().any(|(_, mapping)| mapping.value.calls(Function::Rate))
    }
}

impl Selection {
    /// Returns this selection of `filter` with the metrics that it answers: those of which it has the leaves, and which
    /// a tag query does not pass over.
    pub fn with_metrics(&self, schema: &Schema, filter: &Filter, tags: &TagIndex) -> Self {
        let sources = tags.metric_sources();
        if sources.iter().next().is_none() {
            return self.clone();
        }
        let nodes = Self::new(self.bound(schema)).nodes(schema);
        let query = if let Filter::Tags(query) = filter { Some(query) } else { None };
        let bound = |term: &PathTerm| {
            let compiled = Filter::Xpath(term.xpath.clone(), Prefixes::default()).compile(schema, tags);
            compiled.map_or(NodeSet::Everything, |compiled| compiled.selection.bound(schema))
        };
        let (expression, paths) = (query.map(|query| query.look_up(tags)), OnceCell::<Vec<_>>::new());
        let (mut mappings, mut leaves, mut deciding) = (Vec::new(), Vec::new(), BTreeSet::<NodeId>::new());
        for (metric, _) in sources.iter() {
            let is_passed_over = |leaf, expression: &Expression<'_>| {
                let paths = paths.get_or_init(|| query.into_iter().flat_map(Query::paths).map(bound).collect());
                let are_reaching: Vec<_> = paths.iter().map(|path| path.reaches(&schema.lineage(leaf))).collect();
                !expression.may_select_as(leaf, metric, &are_reaching)
            };
            let is_wanted = |&leaf: &NodeId| {
                nodes.contains(leaf.index()) && !expression.as_ref().is_some_and(|own| is_passed_over(leaf, own))
            };
            for (mapping, own) in
                tags.source_of(metric).into_iter().flat_map(|source| source.mappings.iter().enumerate())
            {
                if own.leaves.iter().all(is_wanted) {
                    mappings.push(MappingId { metric, source: tags.choice().position(metric), mapping });
                    leaves.extend(&own.leaves);
                    deciding.extend(&own.deciding_leaves);
                }
            }
        }
        if mappings.is_empty() {
            return self.clone();
        }
        let mut named = expression.map(|expression| expression.named_metrics()).unwrap_or_default();
        named.retain(|metric| mappings.iter().any(|id| id.metric == *metric));
        leaves.sort();
        leaves.dedup();
        let has_other_leaves = has_leaves_besides(schema, &nodes, &leaves);
        let deciding_leaves = deciding.into_iter().collect();
        let metrics =
            SelectedMetrics { sources: sources.clone(), mappings, named, leaves, deciding_leaves, has_other_leaves };
        Self { metrics: Some(metrics.into()), ..self.clone() }
    }

    /// Returns this selection of `filter` for a router whose modules are unknown. Such a router refuses most of the
    /// catalogue's nodes, so those stay only if the filter names a metric or a path to them.
    pub fn without_guesses(&self, schema: &Schema, filter: &Filter, tags: &TagIndex) -> Result<Self, FilterError> {
        let is_guess = |top| schema.node(top).provenance == Provenance::Catalogue;
        let rest = self.without(schema, &Sets::new(schema, 0).of_nodes(&|top| Some(is_guess(top))))?;
        let is_built_in = |name: &str| {
            schema.children(NodeId::ROOT).any(|top| !is_guess(top) && *schema.module_of(top).name == *name)
        };
        let names_them = match filter {
            Filter::Tags(query) => {
                !query.look_up(tags).named_metrics().is_empty() || (rest.is_empty() && !query.paths().is_empty())
            }
            Filter::Xpath(..) => rest.is_empty() || filter.names_data_of(schema, |name| !is_built_in(name)),
        };
        Ok(if names_them { self.clone() } else { rest })
    }

    /// Returns this selection without the metrics that take two samples, and the names of those that its query names.
    /// Changes do not show that a counter has stopped.
    pub fn without_rates(&self) -> (Self, Vec<&str>) {
        let Some(all) = self.metrics().filter(|all| all.has_rates()) else { return (self.clone(), Vec::new()) };
        let is_rate = all.mappings().map(|(_, mapping)| mapping.value.calls(Function::Rate));
        let mappings: Vec<_> =
            all.mappings.iter().zip(is_rate).filter(|(_, is_rate)| !is_rate).map(|(id, _)| *id).collect();
        let (named, lost): (Vec<_>, Vec<_>) =
            all.named.iter().partition(|metric| mappings.iter().any(|id| id.metric == **metric));
        let rest = SelectedMetrics { mappings, named, ..all.clone() };
        let lost = lost.into_iter().map(|id| &*all.metric(id).name).collect();
        (Self { metrics: Some(rest.into()), ..self.clone() }, lost)
    }

    /// Returns the metrics that [`Self::with_metrics`] has found, if any.
    pub fn metrics(&self) -> Option<&SelectedMetrics> {
        self.metrics.as_deref()
    }

    /// Returns the leaves that a router is asked for to label the series of the metrics: of all, or of the named ones.
    pub fn label_leaves(&self, schema: &Schema, tags: &TagIndex, of_all: bool) -> NodeSet {
        let Some(metrics) = self.metrics() else { return NodeSet::Nothing };
        let (mut in_asked_entries, mut anywhere) = (Vec::new(), Vec::new());
        for (_, mapping) in metrics.mappings().filter(|(metric, _)| of_all || metrics.named.contains(metric)) {
            for &leaf in &mapping.label_leaves {
                let is_looked_up = mapping.outer_leaves.contains(&leaf) && !tags.has_tag(leaf, BULK);
                if is_looked_up { &mut anywhere } else { &mut in_asked_entries }.push(leaf);
            }
        }
        let sets = Sets::new(schema, self.instance_entries);
        sets.union(&[
            sets.in_entries_of(&sets.of_leaves(in_asked_entries), &self.needs(schema)),
            sets.of_leaves(anywhere),
        ])
    }
}

fn has_leaves_besides(schema: &Schema, nodes: &FixedBitSet, leaves: &[NodeId]) -> bool {
    schema.node_ids().filter(|node| nodes.contains(node.index())).any(|id| {
        let node = schema.node(id);
        matches!(node.kind, Kind::Leaf | Kind::LeafList { .. }) && !node.is_key && leaves.binary_search(&id).is_err()
    })
}
