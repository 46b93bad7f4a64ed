//! Infers tags from what a module says in words. Each rule that holds gives points to tags, and the points decide.

mod phrases;
mod rules;

use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use self::phrases::{Found, Search};
pub(crate) use self::rules::Rules;
use self::rules::{FIELDS, Rule};
use super::registry::{self, Facet, GAUGE, METRIC, Tag};
use crate::schema::{Kind, ModuleId, NodeId, Schema};

/// What was found in each of [`FIELDS`].
type Evidence = [Rc<Found>; FIELDS.len()];

/// The inferred tags of one schema. They depend on no stated tag, and so are worked out only once.
#[derive(Debug, Default)]
pub(crate) struct Inferred {
    rules: Option<Arc<Rules>>,
    /// Each distinct set of tags.
    verdicts: Vec<Vec<Tag>>,
    verdict_of_node: Vec<u32>,
    by_module: HashMap<ModuleId, Vec<Tag>>,
}

impl Inferred {
    pub fn new(schema: &Schema, rules: Arc<Rules>) -> Self {
        let mut judge = Judge::new(schema, &rules);
        let (mut verdicts, mut ids, mut known) = (vec![Vec::new()], HashMap::default(), HashMap::default());
        let mut verdict_of_node = vec![0];
        for node in schema.node_ids() {
            // A grouping is used many times over in like places, where the same is found.
            let evidence = judge.evidence(node);
            let verdict = *known.entry(evidence.each_ref().map(Rc::as_ptr)).or_insert_with(|| {
                let tags = judge.decide(schema.node(node).kind, &judge.points(&rules.for_nodes, &evidence));
                *ids.entry(tags).or_insert_with_key(|tags: &Vec<Tag>| {
                    verdicts.push(tags.clone());
                    verdicts.len() as u32 - 1
                })
            });
            verdict_of_node.push(verdict);
        }
        let by_module = schema.modules().map(|(module, _)| {
            let evidence = judge.module_evidence(module);
            let points = judge.points(&rules.for_modules, &evidence);
            (
                module,
                rules.tags.iter().zip(points).filter(|(_, points)| *points > 0).map(|(tag, _)| tag.clone()).collect(),
            )
        });
        Self { by_module: by_module.collect(), rules: Some(rules), verdicts, verdict_of_node }
    }

    /// Equal for nodes with equal inferred tags.
    pub(super) fn verdict(&self, node: NodeId) -> u32 {
        self.verdict_of_node.get(node.index()).copied().unwrap_or_default()
    }

    /// The opm tag comes first.
    pub(super) fn of_node(&self, node: NodeId) -> &[Tag] {
        self.verdicts.get(self.verdict(node) as usize).map_or(&[], Vec::as_slice)
    }

    pub(super) fn of_module(&self, module: ModuleId) -> &[Tag] {
        self.by_module.get(&module).map_or(&[], Vec::as_slice)
    }

    /// The rules that spoke for or against a tag of a node, or else of its module.
    pub(super) fn reasons(&self, schema: &Schema, node: NodeId, tag: &str, is_of_module: bool) -> String {
        let Some(rules) = &self.rules else { return String::new() };
        let mut judge = Judge::new(schema, rules);
        let (candidates, evidence) = if is_of_module {
            (&rules.for_modules, judge.module_evidence(schema.node(node).module))
        } else {
            let above = schema.lineage(schema.node(node).parent);
            above.into_iter().for_each(|ancestor| drop(judge.evidence(ancestor)));
            (&rules.for_nodes, judge.evidence(node))
        };
        // These are what is left when the points do not give their opposite.
        let (scored, sign) = match tag {
            registry::PROPERTY => (METRIC, -1),
            registry::OBJECT if matches!(schema.node(node).kind, Kind::LeafList { .. }) => (METRIC, -1),
            registry::NON_AGG => (registry::AGG, -1),
            _ => (tag, 1),
        };
        let fired = candidates.iter().filter(|rule| holds(rule, &evidence)).flat_map(|rule| {
            rule.points
                .iter()
                .filter(|(position, _)| rules.tags[*position] == scored)
                .map(|(_, points)| (sign * points, &rule.why))
        });
        let mut fired: Vec<_> = fired.collect();
        fired.sort_by_key(|(points, _)| -points);
        let reasons: Vec<_> = fired.iter().map(|(points, why)| format!("{why} ({points:+})")).collect();
        if reasons.is_empty() { "no rule speaks for another".into() } else { reasons.join("; ") }
    }
}

fn holds(rule: &Rule, evidence: &Evidence) -> bool {
    let is_found = |list, fields: &[usize]| fields.iter().any(|&field| evidence[field].contains(list));
    rule.conditions.iter().all(|condition| is_found(condition.list, &condition.fields) != condition.is_negated)
}

struct Judge<'a> {
    schema: &'a Schema,
    rules: &'a Rules,
    search: Search<'a>,
    /// Of the interior nodes above the last one judged, outermost first.
    enclosing: Vec<Enclosing>,
    /// By the address of the definition, which is quicker to look up than its texts.
    definitions: HashMap<*const crate::schema::Definition, [Rc<Found>; 3]>,
    /// Keeps each distinct union alive and at one address.
    unions: HashMap<Found, Rc<Found>>,
}

struct Enclosing {
    node: NodeId,
    name: Rc<Found>,
    description: Rc<Found>,
    /// In its own name and those above it.
    names: Rc<Found>,
}

impl<'a> Judge<'a> {
    fn new(schema: &'a Schema, rules: &'a Rules) -> Self {
        let search = Search::new(&rules.phrases);
        Self {
            schema,
            rules,
            search,
            enclosing: Vec::new(),
            definitions: HashMap::default(),
            unions: HashMap::default(),
        }
    }

    fn module_evidence(&mut self, id: ModuleId) -> Evidence {
        let module = self.schema.module(id);
        let texts = [&*module.name, &module.description, &module.namespace];
        std::array::from_fn(|field| self.search.find(texts.get(field).copied().unwrap_or_default()))
    }

    /// Nodes must come in the order of their ids, each after all above it.
    fn evidence(&mut self, id: NodeId) -> Evidence {
        let (node, module) = (self.schema.node(id), self.schema.module_of(id));
        while self.enclosing.pop_if(|last| last.node != node.parent).is_some() {}
        let definition = &*node.definition;
        let texts = [&*definition.description, &definition.types, &definition.units];
        let [description, types, units] =
            self.definitions.entry(definition).or_insert_with(|| texts.map(|text| self.search.find(text))).clone();
        let [name, namespace, module, kind] =
            [self.own_name(id), &module.namespace, &module.name, self.kind(id)].map(|text| self.search.find(text));
        let [parent, parent_description, ancestors] = match self.enclosing.last() {
            Some(parent) => [&parent.name, &parent.description, &parent.names].map(Rc::clone),
            None => [""; 3].map(|text| self.search.find(text)),
        };
        if matches!(node.kind, Kind::Container { .. } | Kind::List { .. }) {
            let names =
                self.unions.entry(&*ancestors | &*name).or_insert_with_key(|names| names.clone().into()).clone();
            self.enclosing.push(Enclosing { node: id, name: name.clone(), description: description.clone(), names });
        }
        [name, description, namespace, module, kind, types, units, parent, parent_description, ancestors]
    }

    /// In a module made from a MIB, a leaf of `fooJitterEntry` is named `fooJitterPackets`, and measures no jitter.
    fn own_name(&self, id: NodeId) -> &'a str {
        let node = self.schema.node(id);
        let table = self.schema.node(node.parent).name.strip_suffix("Entry");
        table.and_then(|table| node.name.strip_prefix(table)).unwrap_or(&node.name)
    }

    fn kind(&self, id: NodeId) -> &'static str {
        let node = self.schema.node(id);
        match node.kind {
            Kind::Container { presence: true } => "presence container",
            Kind::Container { presence: false } => "container",
            Kind::List { .. } => "list",
            Kind::Any => "anydata",
            _ if node.is_key => "key value",
            _ if node.is_config => "config value",
            _ if self.mirrors_configuration(id) => "mirrored state value",
            _ => "state value",
        }
    }

    /// OpenConfig repeats each leaf of a container `config` in its sibling `state`.
    fn mirrors_configuration(&self, id: NodeId) -> bool {
        let (schema, node) = (self.schema, self.schema.node(id));
        let parent = schema.node(node.parent);
        &*parent.name == "state"
            && schema
                .child(parent.parent, None, "config")
                .is_some_and(|config| schema.child(config, None, &node.name).is_some())
    }

    fn points(&self, rules: &[Rule], evidence: &Evidence) -> Vec<i32> {
        let mut totals = vec![0_i32; self.rules.tags.len()];
        for (position, points) in rules.iter().filter(|rule| holds(rule, evidence)).flat_map(|rule| &rule.points) {
            totals[*position] = totals[*position].saturating_add(*points);
        }
        totals
    }

    fn decide(&self, kind: Kind, points: &[i32]) -> Vec<Tag> {
        let scored = || self.rules.tags.iter().zip(points.iter().copied());
        let of = |wanted: &str| scored().find(|(tag, _)| *tag == wanted).map_or(0, |(_, points)| points);
        // The last of equals wins.
        let best = |tags: [&'static str; 3]| tags.into_iter().max_by_key(|tag| of(tag));
        let facets: Vec<_> = match kind {
            Kind::Leaf | Kind::LeafList { .. } if of(METRIC) > 0 => {
                let group = best(registry::GROUPS).filter(|group| of(group) > 0);
                let sources = if of(registry::AGG) > 0 { registry::AGG } else { registry::NON_AGG };
                [Some(METRIC), best([registry::SUMMARY, registry::COUNTER, GAUGE]), group, Some(sources)]
                    .into_iter()
                    .flatten()
                    .collect()
            }
            Kind::Leaf => vec![registry::PROPERTY],
            Kind::LeafList { .. } => vec![registry::OBJECT],
            _ => (of(registry::OBJECT) > 0).then_some(registry::OBJECT).into_iter().collect(),
        };
        let others =
            scored().filter(|(tag, points)| *points > 0 && Facet::of_tag(tag).is_none()).map(|(tag, _)| tag.clone());
        facets.into_iter().map(Tag::from).chain(others).collect()
    }
}
