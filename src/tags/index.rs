//! The effective tags of every node of a schema.
//!
//! Nodes with equal tags form a class. There are few classes, so a query is evaluated only once for each.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::effective::{DropReason, DroppedTag, Entry, Inheritance, Origin, Resolution};
use super::file::{Assignment, TagFile, TagFileError};
use super::infer::Inferred;
use super::metrics::MetricTags;
use super::overlay::{Branches, Overlay};
use super::registry::{self, Facet, Tag};
use crate::base::dedup_vec::DedupVec;
use crate::catalogue::{Choice, Sources};
use crate::schema::{InstancePath, ModuleId, NodeId, Schema};

/// The tags that a class of nodes has in common.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct TagClass {
    pub tags: Vec<Tag>,
    /// The tags of the node's module, except those that the node masks.
    pub module_tags: Vec<Tag>,
    pub inheritance: Arc<Inheritance>,
}

/// One node on a path, with the entries that name it and the tags that result.
pub(super) struct Level<'a> {
    pub entries: Vec<&'a Entry>,
    pub resolution: Resolution<'a>,
}

/// The effective tags of the modules, nodes and instances of one schema.
#[derive(Clone)]
pub(crate) struct TagIndex {
    pub(super) schema: Arc<Schema>,
    pub(super) inferred: Arc<Inferred>,
    pub(super) classes: Vec<TagClass>,
    /// The position in `classes` of each node's class, by node index.
    pub(super) class_of_node: DedupVec<u32>,
    pub(super) module_entries: HashMap<ModuleId, Vec<Entry>>,
    pub(super) module_tags: HashMap<ModuleId, Vec<Tag>>,
    pub(super) node_entries: HashMap<NodeId, Vec<Entry>>,
    pub(super) instance_entries: Vec<(InstancePath, Entry)>,
    pub(super) overlay: Overlay,
    pub(super) metrics: MetricTags,
    /// The tags without a prefix that the files name, also on nodes that only other schemas have.
    pub(super) bare_tags: BTreeSet<Tag>,
    /// The users' entries that name nothing in this schema: a description of each, and the reason.
    pub unresolved: Vec<(String, String)>,
    /// Warnings about the modules' own tags and about the encoding of tag files.
    pub warnings: Vec<String>,
}

impl TagIndex {
    /// Combines the modules' own tags, the built-in ones, those of `files`, those of each metric's preferred source, and
    /// the inferred ones.
    pub fn build<'a>(
        schema: Arc<Schema>,
        inferred: Arc<Inferred>,
        metric_sources: Arc<Sources>,
        files: impl IntoIterator<Item = &'a TagFile>,
    ) -> Result<Self, TagFileError> {
        let mut index = Self {
            class_of_node: DedupVec::for_len(schema.len()),
            schema,
            inferred,
            classes: vec![TagClass::default()],
            module_entries: HashMap::default(),
            module_tags: HashMap::default(),
            node_entries: HashMap::default(),
            instance_entries: Vec::new(),
            overlay: Overlay::default(),
            metrics: MetricTags::new(metric_sources, Choice::default()),
            bare_tags: BTreeSet::new(),
            unresolved: Vec::new(),
            warnings: Vec::new(),
        };
        index.add_file(TagFile::built_in());
        for file in files {
            index.add_file(file);
        }
        index.module_tags =
            index.schema.modules().map(|(module, _)| (module, index.resolve_module(module).tags())).collect();
        index.classify_nodes()?;
        // Only an entry with an exclusive tag can cause a conflict.
        let is_exclusive = |tag: &Tag| Facet::of_tag(tag).is_some_and(Facet::is_exclusive);
        for (path, _) in
            index.instance_entries.iter().filter(|(_, entry)| entry.assignment.tags.iter().any(is_exclusive))
        {
            if let Some(level) = index.resolve_levels(path).last() {
                index.reject_conflict(path, &level.resolution)?;
            }
        }
        Ok(index)
    }

    /// Resolves the entries of `file` against the schema, and files each under its module, node or instance.
    fn add_file(&mut self, file: &TagFile) {
        let entry = |assignment: &Arc<Assignment>| Entry {
            source: file.name.clone(),
            is_built_in: file.is_built_in,
            assignment: assignment.clone(),
        };
        let assignments = file.modules.iter().map(|(_, own)| own).chain(file.nodes.iter().map(|node| &node.assignment));
        self.bare_tags.extend(assignments.flat_map(|own| &own.tags).filter(|tag| !tag.contains(':')).cloned());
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

    /// Works out the tags of every node and assigns it to a class.
    fn classify_nodes(&mut self) -> Result<(), TagFileError> {
        let schema = self.schema.clone();
        let mut ids = HashMap::default();
        let mut of_plain_nodes = HashMap::default();
        // The root has no tags.
        self.class_of_node.push(0);
        for id in schema.node_ids() {
            let node = schema.node(id);
            // These alone decide the class of a node for which no tag is stated.
            let class_inputs =
                (self.class_position(schema.parent(id)), self.inferred.tag_set_id(id), node.is_key, node.module);
            let is_plain = !self.node_entries.contains_key(&id)
                && self.metrics.of_node(id).is_empty()
                && !node.definition.extensions().iter().any(|stated| registry::node_tag(stated).is_some());
            if let Some(&known) = of_plain_nodes.get(&class_inputs).filter(|_| is_plain) {
                self.class_of_node.push(known);
                continue;
            }
            let resolution = self.resolve_node(id, &self.class(schema.parent(id)).inheritance, []);
            self.reject_conflict(&id.into(), &resolution)?;
            let warnings = self.module_warnings(id, &resolution);
            let class = self.class_from(id, resolution);
            self.warnings.extend(warnings);
            let class = *ids.entry(class).or_insert_with_key(|class: &TagClass| {
                self.classes.push(class.clone());
                self.classes.len() as u32 - 1
            });
            self.class_of_node.push(class);
            of_plain_nodes.extend(is_plain.then_some((class_inputs, class)));
        }
        self.class_of_node.finish();
        Ok(())
    }

    /// Fails if a tag from a user's file conflicts with another tag. A built-in tag just gives way to the module's.
    fn reject_conflict(&self, path: &InstancePath, resolution: &Resolution<'_>) -> Result<(), TagFileError> {
        resolution.dropped.iter().try_for_each(|dropped| match dropped {
            DroppedTag { tag, origin: Origin::Entry(entry), reason: DropReason::ExcludedBy(first) }
                if !entry.is_built_in =>
            {
                let message =
                    format!("{} cannot be both {first} and {tag}; mask {first} there", path.to_text(&self.schema));
                Err(TagFileError { file: entry.source.to_string(), message })
            }
            _ => Ok(()),
        })
    }

    /// Returns warnings for the tags that a module states on a node and that are malformed, conflicting or misplaced.
    fn module_warnings(&self, id: NodeId, resolution: &Resolution<'_>) -> Vec<String> {
        let node = self.schema.node(id);
        let malformed = node
            .definition
            .extensions()
            .iter()
            .filter_map(registry::node_tag)
            .filter_map(|tag| registry::check_tag(&tag).err());
        let misplaced = resolution
            .kept
            .iter()
            .filter(|(tag, origin)| matches!(origin, Origin::Module) && !registry::suits(tag, node.kind));
        let clashing = resolution.dropped.iter().filter_map(|dropped| match dropped {
            DroppedTag { tag, origin: Origin::Module, reason: DropReason::ExcludedBy(first) } => {
                Some(format!("{first} and {tag} exclude each other; {first} is kept"))
            }
            _ => None,
        });
        let problems = malformed
            .chain(clashing)
            .chain(misplaced.map(|(tag, _)| format!("{tag} is not meant for this kind of node")));
        problems.map(|problem| format!("{}: {problem}", self.schema.path(id))).collect()
    }

    pub(super) fn class(&self, node: NodeId) -> &TagClass {
        &self.classes[self.class_position(node)]
    }

    pub(super) fn class_from(&self, node: NodeId, resolution: Resolution<'_>) -> TagClass {
        let of_module = self.module_tags.get(&self.schema.node(node).module).into_iter().flatten();
        let module_tags = of_module.filter(|tag| !resolution.inheritance.masks.contains(tag)).cloned().collect();
        TagClass { tags: resolution.tags(), module_tags, inheritance: resolution.inheritance.into() }
    }

    /// Works out the tags of a node. `of_instance` has the further entries that apply to the instance in question.
    pub(super) fn resolve_node<'a>(
        &'a self,
        node: NodeId,
        parent: &Inheritance,
        of_instance: impl IntoIterator<Item = &'a Entry>,
    ) -> Resolution<'a> {
        let entries: Vec<_> = self.node_entries.get(&node).into_iter().flatten().chain(of_instance).collect();
        Resolution::of_node(
            self.schema.node(node),
            parent,
            &entries,
            self.metrics.of_node(node),
            self.inferred.of_node(node),
        )
    }

    pub(super) fn resolve_module(&self, module: ModuleId) -> Resolution<'_> {
        let stated = self.schema.module(module).extensions.iter().filter_map(registry::module_tag);
        let entries: Vec<_> = self.module_entries.get(&module).into_iter().flatten().collect();
        Resolution::of_module(stated, &entries, self.inferred.of_module(module))
    }

    /// Works out the tags of each node on `path`, from the top down.
    pub(super) fn resolve_levels(&self, path: &InstancePath) -> Vec<Level<'_>> {
        let mut branches = Branches::root(&self.overlay);
        let mut levels = Vec::<Level<'_>>::new();
        let nothing = Inheritance::default();
        for node in self.schema.lineage(path.node) {
            let keys = path.keys_of(&self.schema, node);
            branches = keys.fold(branches.child(node), |branches, (key, value)| branches.given(*key, Some(value)));
            let resolution = self.resolve_node(
                node,
                levels.last().map_or(&nothing, |parent| &parent.resolution.inheritance),
                branches.entries(),
            );
            let entries = self.node_entries.get(&node).into_iter().flatten().chain(branches.entries()).collect();
            levels.push(Level { entries, resolution });
        }
        levels
    }

    /// Returns the effective node tags, sorted, of the instances of `node` that have no tags of their own.
    pub fn tags_of(&self, node: NodeId) -> &[Tag] {
        &self.class(node).tags
    }

    pub fn class_count(&self) -> usize {
        self.classes.len()
    }

    /// Returns a number below [`Self::class_count`], which nodes share only if they have the same tags.
    pub fn class_position(&self, node: NodeId) -> usize {
        self.class_of_node.get(node.index()) as usize
    }

    /// Returns the tags of the module of `node` that hold for it, sorted.
    pub fn module_tags_of(&self, node: NodeId) -> &[Tag] {
        &self.class(node).module_tags
    }

    /// Returns the effective node tags of the instance at `path`, sorted.
    pub fn tags_at(&self, path: &InstancePath) -> Vec<Tag> {
        if path.keys.is_empty() || self.instance_entries.is_empty() {
            return self.tags_of(path.node).to_vec();
        }
        self.resolve_levels(path).last().map(|level| level.resolution.tags()).unwrap_or_default()
    }

    /// Returns a node's OPM tag and its metric group, without their prefix, as draft revision 00 advertises them.
    pub fn opm_and_group(&self, node: NodeId) -> [Option<&str>; 2] {
        [Facet::Opm.tags(), &registry::GROUPS].map(|among| {
            self.tags_of(node).iter().find(|tag| among.contains(&tag.as_str()))?.strip_prefix(registry::IETF)
        })
    }

    pub fn has_tag(&self, node: NodeId, tag: &str) -> bool {
        self.tags_of(node).iter().any(|own| own == tag)
    }

    /// Returns the nodes that have any node tag, and the instances that an entry names.
    pub fn tagged(&self) -> BTreeSet<InstancePath> {
        let nodes = self.schema.node_ids().filter(|&node| !self.tags_of(node).is_empty()).map(InstancePath::from);
        nodes.chain(self.instance_entries.iter().map(|(path, _)| path.clone())).collect()
    }

    /// Returns the nodes that have an entry with a mask.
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

    /// Returns all tags in use, some more than once. A tag that is masked everywhere still counts.
    pub fn tags_in_use(&self) -> impl Iterator<Item = &str> {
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
