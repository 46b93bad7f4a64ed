//! Gathers what the rules look at: the phrases in the names, descriptions and types of a node and of those around it.

use fixedbitset::FixedBitSet;
use foldhash::HashMap;

use super::phrases::{Matches, Search};
use super::rules::{Condition, FIELDS, Rule, Rules};
use crate::schema::{Definition, DescriptionId, Kind, ModuleId, NodeId, Schema};

/// The phrase lists that match each of the [`FIELDS`] of a node or module.
pub(super) type Evidence = [Matches; FIELDS.len()];

/// Gathers the evidence about the nodes and modules of one schema, and holds rules against it.
pub(super) struct Gatherer<'a> {
    schema: &'a Schema,
    search: Search<'a>,
    fields: [Field; FIELDS.len()],
    /// The containers and lists on the path to the node visited last, outermost first.
    enclosing: Vec<Enclosing>,
    /// The module of the node visited last, with the matches in its namespace and in its name.
    module: Option<(ModuleId, [Matches; 2])>,
    /// The matches in each description, and in its subject.
    descriptions: HashMap<DescriptionId, [Matches; 2]>,
    /// The matches in the types and the units of each definition. The key is the definition's address, which is quicker to
    /// look up than its texts.
    definitions: HashMap<*const Definition, [Matches; 2]>,
    unions: HashMap<[Matches; 2], Matches>,
}

/// The lists that any rule looks for in one field. Without the others, many more nodes have equal evidence.
struct Field {
    lists: FixedBitSet,
    /// What is left of each [`Matches`] so far, by its index.
    narrowed: Vec<Option<Matches>>,
}

/// The evidence that a container or list contributes to the nodes below it.
#[derive(Clone, Copy)]
struct Enclosing {
    node: NodeId,
    name: Matches,
    description: Matches,
    /// The matches in the node's own name and in the names of its ancestors.
    names: Matches,
}

impl<'a> Gatherer<'a> {
    pub fn new(schema: &'a Schema, rules: &'a Rules) -> Self {
        let fields = std::array::from_fn(|field| {
            let conditions = rules.for_nodes.iter().flat_map(|rule| &rule.conditions);
            let mut lists = FixedBitSet::with_capacity(rules.phrases.list_count());
            lists.extend(
                conditions.filter(|condition| condition.fields.contains(&field)).map(|condition| condition.list),
            );
            Field { lists, narrowed: Vec::new() }
        });
        Self {
            schema,
            search: Search::new(&rules.phrases),
            fields,
            enclosing: Vec::new(),
            module: None,
            descriptions: HashMap::default(),
            definitions: HashMap::default(),
            unions: HashMap::default(),
        }
    }

    /// Returns whether all conditions of `rule` hold.
    pub fn holds(&self, rule: &Rule, evidence: &Evidence) -> bool {
        rule.conditions.iter().all(|condition| self.is_met(condition, evidence))
    }

    /// Returns whether those conditions of `rule` hold that look only at a node's own fields.
    pub fn may_hold(&self, rule: &Rule, evidence: &Evidence) -> bool {
        rule.conditions.iter().all(|condition| !condition.is_on_own_fields || self.is_met(condition, evidence))
    }

    fn is_met(&self, condition: &Condition, evidence: &Evidence) -> bool {
        let has_list = |&field: &usize| self.search.lists(evidence[field]).contains(condition.list);
        condition.fields.iter().any(has_list) != condition.is_negated
    }

    pub fn of_module(&mut self, id: ModuleId) -> Evidence {
        let module = self.schema.module(id);
        let texts = [&*module.name, &module.description, &module.namespace];
        std::array::from_fn(|field| self.search.find(texts.get(field).copied().unwrap_or_default()))
    }

    /// Gathers the evidence about a node. Nodes must be visited in the order of their ids, each after its ancestors.
    pub fn of_node(&mut self, id: NodeId) -> Evidence {
        let node = self.schema.node(id);
        while self.enclosing.pop_if(|last| last.node != self.schema.parent(id)).is_some() {}
        let definition = &*node.definition;
        let [description, subject] = *self.descriptions.entry(node.description).or_insert_with(|| {
            let text = self.schema.description(id);
            [text, subject(text)].map(|text| self.search.find(text))
        });
        let texts = || [definition.types(), definition.units()];
        let [types, units] =
            *self.definitions.entry(definition).or_insert_with(|| texts().map(|text| self.search.find(text)));
        self.module.take_if(|(last, _)| *last != node.module);
        let (_, [namespace, module]) = *self.module.get_or_insert_with(|| {
            let module = self.schema.module(node.module);
            (node.module, [&module.namespace, &module.name].map(|text| self.search.find(text)))
        });
        let [name, kind] = [self.own_name(id), self.kind(id)].map(|text| self.search.find(text));
        let [parent, parent_description, ancestors] =
            self.enclosing.last().map(|parent| [parent.name, parent.description, parent.names]).unwrap_or_default();
        let grandparent = self.enclosing.iter().nth_back(1).map(|above| above.name).unwrap_or_default();
        let mut keys = Matches::default();
        for key in self.schema.keys(id) {
            let of_key = self.search.find(&self.schema.node(key).name);
            keys = self.union(keys, of_key);
        }
        if matches!(node.kind, Kind::Container { .. } | Kind::List { .. }) {
            let names = self.union(ancestors, name);
            self.enclosing.push(Enclosing { node: id, name, description, names });
        }
        self.narrowed([
            name,
            description,
            namespace,
            module,
            kind,
            types,
            units,
            parent,
            parent_description,
            ancestors,
            subject,
            keys,
            grandparent,
        ])
    }

    fn narrowed(&mut self, mut evidence: Evidence) -> Evidence {
        for (matches, Field { lists, narrowed }) in evidence.iter_mut().zip(&mut self.fields) {
            narrowed.resize(narrowed.len().max(matches.index() + 1), None);
            let narrow = || self.search.intern(self.search.lists(*matches) & &*lists);
            *matches = *narrowed[matches.index()].get_or_insert_with(narrow);
        }
        evidence
    }

    fn union(&mut self, a: Matches, b: Matches) -> Matches {
        *self.unions.entry([a, b]).or_insert_with(|| self.search.intern(self.search.lists(a) | self.search.lists(b)))
    }

    /// Returns a node's name without the name of its MIB table. A leaf `fooJitterPackets` of `fooJitterEntry` measures
    /// no jitter.
    fn own_name(&self, id: NodeId) -> &'a str {
        let node = self.schema.node(id);
        let table = self.schema.node(self.schema.parent(id)).name.strip_suffix("Entry");
        table.and_then(|table| node.name.strip_prefix(table)).unwrap_or(&node.name)
    }

    /// Returns the text that a rule's `kind` field is matched against.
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

    /// Returns whether a leaf in a container `state` repeats a leaf of the sibling `config`, as in OpenConfig.
    fn mirrors_configuration(&self, id: NodeId) -> bool {
        let schema = self.schema;
        let node = schema.node(id);
        let parent = schema.parent(id);
        &*schema.node(parent).name == "state"
            && schema
                .child(schema.parent(parent), None, "config")
                .is_some_and(|config| schema.child(config, None, &node.name).is_some())
    }
}

/// Returns the start of a description, which says what the node is. It ends with the first sentence, or where that goes
/// on to say what a count includes or excludes.
fn subject(description: &str) -> &str {
    const QUALIFIERS: [&str; 12] = [
        "including",
        "includes",
        "include",
        "included",
        "inclusive",
        "excluding",
        "excludes",
        "exclude",
        "excluded",
        "except",
        "regardless",
        "whether",
    ];
    let mut length = 0;
    for word in description.split_inclusive(char::is_whitespace) {
        let bare = word.trim_matches(|character: char| !character.is_alphabetic());
        if length > 0 && QUALIFIERS.iter().any(|qualifier| qualifier.eq_ignore_ascii_case(bare)) {
            break;
        }
        length += word.len();
        // A full stop after a short word such as "no." or "e.g." ends no sentence.
        if word.trim_end().ends_with(['.', ';']) && bare.len() > 3 {
            break;
        }
    }
    &description[..length]
}
