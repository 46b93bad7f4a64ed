//! The effective tags of every node of a schema.
//!
//! Nodes with equal tags form a class. There are few classes, so a query is judged once for each.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::effective::{Defeat, Entry, Heritage, Origin, Outcome};
use super::file::{Assignment, TagFile, TagFileError};
use super::infer::Inferred;
use super::overlay::{Branches, Overlay};
use super::registry::{self, Facet, Tag};
use crate::schema::{InstancePath, ModuleId, NodeId, Schema};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Class {
    pub tags: Vec<Tag>,
    /// Those of the node's module, less the node's masks.
    pub module_tags: Vec<Tag>,
    pub heritage: Arc<Heritage>,
}

pub(crate) struct TagIndex {
    pub(super) schema: Arc<Schema>,
    pub(super) inferred: Arc<Inferred>,
    pub(super) classes: Vec<Class>,
    pub(super) class_of_node: Vec<u32>,
    pub(super) module_entries: HashMap<ModuleId, Vec<Entry>>,
    pub(super) module_tags: HashMap<ModuleId, Vec<Tag>>,
    pub(super) node_entries: HashMap<NodeId, Vec<Entry>>,
    pub(super) instance_entries: Vec<(InstancePath, Entry)>,
    overlay: Overlay,
    /// The entries of users that name nothing in this schema, each with the reason.
    pub unresolved: Vec<(String, String)>,
    /// Faults in the modules' own tags.
    pub warnings: Vec<String>,
}

impl TagIndex {
    /// Combines the modules' own tags, the built-in ones, those of `files`, and the inferred ones.
    pub fn build<'a>(
        schema: Arc<Schema>,
        inferred: Arc<Inferred>,
        files: impl IntoIterator<Item = &'a TagFile>,
    ) -> Result<Self, TagFileError> {
        let mut index = Self {
            schema,
            inferred,
            classes: vec![Class::default()],
            class_of_node: vec![0],
            module_entries: HashMap::default(),
            module_tags: HashMap::default(),
            node_entries: HashMap::default(),
            instance_entries: Vec::new(),
            overlay: Overlay::default(),
            unresolved: Vec::new(),
            warnings: Vec::new(),
        };
        [TagFile::built_in()].into_iter().chain(files).for_each(|file| index.add_file(file));
        index.module_tags =
            index.schema.modules().map(|(module, _)| (module, index.module_outcome(module).tags())).collect();
        index.classify_nodes()?;
        // Only these can clash.
        let is_exclusive = |tag: &Tag| Facet::of_tag(tag).is_some_and(Facet::is_exclusive);
        for (path, _) in
            index.instance_entries.iter().filter(|(_, entry)| entry.assignment.tags.iter().any(is_exclusive))
        {
            index.outcomes_down_to(path).last().map_or(Ok(()), |(_, outcome)| index.refuse_clash(path, outcome))?;
        }
        Ok(index)
    }

    fn add_file(&mut self, file: &TagFile) {
        let entry = |assignment: &Arc<Assignment>| Entry {
            source: file.name.clone(),
            is_built_in: file.is_built_in,
            assignment: assignment.clone(),
        };
        let mut unresolved = Vec::new();
        for (name, assignment) in &file.modules {
            match self.schema.module_named(name) {
                Some(module) => self.module_entries.entry(module).or_default().push(entry(assignment)),
                None => unresolved.push((name, "no loaded module has this name".into())),
            }
        }
        for node in &file.nodes {
            match InstancePath::resolve(&self.schema, &node.path, &node.prefixes) {
                Ok(path) if path.keys.is_empty() => {
                    self.node_entries.entry(path.node).or_default().push(entry(&node.assignment))
                }
                Ok(path) => {
                    self.overlay.insert(&self.schema, &path, entry(&node.assignment));
                    self.instance_entries.push((path, entry(&node.assignment)));
                }
                Err(reason) => unresolved.push((&node.path, reason)),
            }
        }
        if !file.is_built_in {
            self.warnings.extend(file.warning.iter().map(|warning| format!("{}: {warning}", file.name)));
            self.unresolved.extend(
                unresolved.into_iter().map(|(what, reason)| (format!("{}: unresolved {what}", file.name), reason)),
            );
        }
    }

    fn classify_nodes(&mut self) -> Result<(), TagFileError> {
        let schema = self.schema.clone();
        let (mut ids, mut of_plain_nodes) = (HashMap::default(), HashMap::default());
        for id in schema.node_ids() {
            let node = schema.node(id);
            // All that decides the class of a node about which nothing is stated.
            let circumstances =
                (self.class_of_node[node.parent.index()], self.inferred.verdict(id), node.is_key, node.module);
            let is_plain = !self.node_entries.contains_key(&id)
                && !node.extensions.iter().any(|stated| registry::node_tag(stated).is_some());
            if let Some(&known) = of_plain_nodes.get(&circumstances).filter(|_| is_plain) {
                self.class_of_node.push(known);
                continue;
            }
            let outcome = self.outcome(id, &self.class(node.parent).heritage, []);
            self.refuse_clash(&id.into(), &outcome)?;
            let (warnings, class) = (self.module_faults(id, &outcome), self.class_from(id, outcome));
            self.warnings.extend(warnings);
            let class = *ids.entry(class).or_insert_with_key(|class: &Class| {
                self.classes.push(class.clone());
                self.classes.len() as u32 - 1
            });
            self.class_of_node.push(class);
            of_plain_nodes.extend(is_plain.then_some((circumstances, class)));
        }
        Ok(())
    }

    /// Two tags that exclude each other are an error in a user's file. Our own just give way to the module's.
    fn refuse_clash(&self, path: &InstancePath, outcome: &Outcome<'_>) -> Result<(), TagFileError> {
        outcome.dropped.iter().try_for_each(|dropped| match dropped {
            (tag, Origin::Entry(entry), Defeat::ExcludedBy(first)) if !entry.is_built_in => {
                let message =
                    format!("{} cannot be both {first} and {tag}; mask {first} there", path.to_text(&self.schema));
                Err(TagFileError { file: entry.source.to_string(), message })
            }
            _ => Ok(()),
        })
    }

    fn module_faults(&self, id: NodeId, outcome: &Outcome<'_>) -> Vec<String> {
        let node = self.schema.node(id);
        let malformed =
            node.extensions.iter().filter_map(registry::node_tag).filter_map(|tag| registry::check_tag(&tag).err());
        let misplaced = outcome
            .kept
            .iter()
            .filter(|(tag, origin)| matches!(origin, Origin::Module) && !registry::suits(tag, node.kind));
        let clashing = outcome.dropped.iter().filter_map(|dropped| match dropped {
            (tag, Origin::Module, Defeat::ExcludedBy(first)) => {
                Some(format!("{first} and {tag} exclude each other; {first} is kept"))
            }
            _ => None,
        });
        let faults = malformed
            .chain(clashing)
            .chain(misplaced.map(|(tag, _)| format!("{tag} is not meant for this kind of node")));
        faults.map(|fault| format!("{}: {fault}", self.schema.path(id))).collect()
    }

    pub(super) fn class(&self, node: NodeId) -> &Class {
        &self.classes[self.class_of_node[node.index()] as usize]
    }

    pub(super) fn class_from(&self, node: NodeId, outcome: Outcome<'_>) -> Class {
        let of_module = self.module_tags.get(&self.schema.node(node).module).into_iter().flatten();
        let module_tags = of_module.filter(|tag| !outcome.heritage.masks.contains(tag)).cloned().collect();
        Class { tags: outcome.tags(), module_tags, heritage: outcome.heritage.into() }
    }

    /// The tags of a node, in an instance that has the further entries `of_instance`.
    pub(super) fn outcome<'a>(
        &'a self,
        node: NodeId,
        parent: &Heritage,
        of_instance: impl IntoIterator<Item = &'a Entry>,
    ) -> Outcome<'a> {
        let entries: Vec<_> = self.node_entries.get(&node).into_iter().flatten().chain(of_instance).collect();
        Outcome::of_node(self.schema.node(node), parent, &entries, self.inferred.of_node(node))
    }

    pub(super) fn module_outcome(&self, module: ModuleId) -> Outcome<'_> {
        let stated = self.schema.module(module).extensions.iter().filter_map(registry::module_tag);
        let entries: Vec<_> = self.module_entries.get(&module).into_iter().flatten().collect();
        Outcome::of_module(stated, &entries, self.inferred.of_module(module))
    }

    /// For each node from the top down to that of `path`: the entries that name it, and the outcome.
    pub(super) fn outcomes_down_to(&self, path: &InstancePath) -> Vec<(Vec<&Entry>, Outcome<'_>)> {
        let (mut branches, mut outcomes) = (Branches::root(&self.overlay), Vec::<(_, Outcome<'_>)>::new());
        let nothing = Heritage::default();
        for node in self.schema.lineage(path.node) {
            let keys = path.keys_of(&self.schema, node);
            branches = keys.fold(branches.child(node), |branches, (key, value)| branches.given(*key, Some(value)));
            let outcome = self.outcome(
                node,
                outcomes.last().map_or(&nothing, |(_, parent)| &parent.heritage),
                branches.entries(),
            );
            outcomes.push((
                self.node_entries.get(&node).into_iter().flatten().chain(branches.entries()).collect(),
                outcome,
            ));
        }
        outcomes
    }

    /// The effective node tags of all instances of a node that have none of their own, sorted.
    pub fn tags_of(&self, node: NodeId) -> &[Tag] {
        &self.class(node).tags
    }

    pub fn tags_at(&self, path: &InstancePath) -> Vec<Tag> {
        if path.keys.is_empty() || self.instance_entries.is_empty() {
            return self.tags_of(path.node).to_vec();
        }
        self.outcomes_down_to(path).last().map(|(_, outcome)| outcome.tags()).unwrap_or_default()
    }

    /// Those of its tags that draft revision 00 advertises, without their prefix.
    pub fn opm_and_group(&self, node: NodeId) -> [Option<&str>; 2] {
        [Facet::Opm.tags(), &registry::GROUPS].map(|among| {
            self.tags_of(node).iter().find(|tag| among.contains(&tag.as_str()))?.strip_prefix(registry::IETF)
        })
    }

    pub fn has_tag(&self, node: NodeId, tag: &str) -> bool {
        self.tags_of(node).iter().any(|own| own == tag)
    }

    /// The nodes that have any node tag, and the instances that an entry names.
    pub fn tagged(&self) -> BTreeSet<InstancePath> {
        let nodes = self.schema.node_ids().filter(|&node| !self.tags_of(node).is_empty()).map(InstancePath::from);
        nodes.chain(self.instance_entries.iter().map(|(path, _)| path.clone())).collect()
    }

    /// The nodes where a mask stands.
    pub fn masked(&self) -> impl Iterator<Item = InstancePath> {
        let has_mask = |entries: &[Entry]| entries.iter().any(|entry| !entry.assignment.masks.is_empty());
        self.node_entries
            .iter()
            .filter(move |(_, entries)| has_mask(entries))
            .map(|(node, _)| InstancePath::from(*node))
    }

    pub fn instance_entry_count(&self) -> usize {
        self.instance_entries.len()
    }

    /// Some more than once. A tag that is masked wherever it stands is still in use.
    pub(super) fn tags_in_use(&self) -> impl Iterator<Item = &str> {
        let entries = self.node_entries.values().chain(self.module_entries.values()).flatten();
        let entries = entries.chain(self.instance_entries.iter().map(|(_, entry)| entry));
        let configured = entries.flat_map(|entry| entry.assignment.tags.iter().chain(&entry.assignment.masks));
        self.classes
            .iter()
            .flat_map(|class| &class.tags)
            .chain(self.module_tags.values().flatten())
            .chain(configured)
            .map(Tag::as_str)
    }
}
