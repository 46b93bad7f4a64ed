//! Works out each node's effective tags, and indexes nodes by tag.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use fixedbitset::FixedBitSet;
use foldhash::HashMap;

use super::file::{Assignment, TagFile, TagFileError};
use super::registry::{self, Facet, METRIC};
use crate::schema::{ModuleId, NodeId, Schema};

/// The tags of one schema.
#[derive(Debug, Default)]
pub(crate) struct TagIndex {
    node_count: usize,
    /// The nodes that have each node tag, as their own or by inheritance.
    node_tags: BTreeMap<String, FixedBitSet>,
    /// The nodes that the modules with each module tag define.
    module_tags: BTreeMap<String, FixedBitSet>,
    warnings: Vec<String>,
}

/// What a node hands down to its children.
#[derive(Clone, Default)]
struct Heritage {
    tags: BTreeSet<String>,
    masks: BTreeSet<String>,
}

/// The entries of tag files that concern one node or module, with the file of each; none for the built-in file.
type Entries<'a> = Vec<(Option<&'a TagFile>, &'a Assignment)>;

impl TagIndex {
    /// Combines the modules' own tags, the built-in ones and those of `files`.
    pub fn build(schema: &Schema, files: &[TagFile]) -> Result<Self, TagFileError> {
        let mut index = Self { node_count: schema.len(), ..Self::default() };
        let mut by_node: HashMap<NodeId, Entries<'_>> = HashMap::default();
        let mut by_module: HashMap<ModuleId, Entries<'_>> = HashMap::default();
        for (file, is_configured) in
            [(TagFile::built_in(), false)].into_iter().chain(files.iter().map(|file| (file, true)))
        {
            let origin = is_configured.then_some(file);
            index.warnings.extend(file.warning.iter().map(|warning| format!("{}: {warning}", file.name)));
            for (name, assignment) in &file.modules {
                match schema.module_named(name) {
                    Some(module) => by_module.entry(module).or_default().push((origin, assignment)),
                    None if is_configured => index.warnings.push(format!("{}: unresolved module {name}", file.name)),
                    None => {}
                }
            }
            for entry in &file.nodes {
                match schema.find(&entry.path, &entry.prefixes) {
                    Ok(node) => by_node.entry(node).or_default().push((origin, &entry.assignment)),
                    Err(why) if is_configured => {
                        index.warnings.push(format!("{}: unresolved {}: {why}", file.name, entry.path))
                    }
                    Err(_) => {}
                }
            }
        }
        let module_tags = schema.modules().map(|(id, module)| {
            let entries = by_module.remove(&id).unwrap_or_default();
            let stated = module.extensions.iter().filter_map(registry::module_tag);
            let tags = stated.chain(entries.iter().flat_map(|(_, entry)| entry.tags.iter().map(String::as_str)));
            let is_masked = |tag: &str| entries.iter().any(|(_, entry)| entry.masks.iter().any(|mask| mask == tag));
            (id, tags.filter(|tag| !is_masked(tag)).collect::<Vec<_>>())
        });
        let module_tags: HashMap<_, _> = module_tags.collect();
        // A module that defines no data node still puts its tags in use.
        for tag in module_tags.values().flatten() {
            index.module_tags.entry((*tag).to_owned()).or_insert_with(|| FixedBitSet::with_capacity(schema.len()));
        }

        let mut heritages = vec![Rc::new(Heritage::default())];
        for id in schema.node_ids() {
            let mut heritage = heritages[schema.node(id).parent.index()].clone();
            index.add_node(schema, id, by_node.get(&id).map_or(&[], Vec::as_slice), &mut heritage)?;
            for tag in module_tags[&schema.node(id).module].iter().filter(|&&tag| !heritage.masks.contains(tag)) {
                insert(&mut index.module_tags, tag, id, schema.len());
            }
            heritages.push(heritage);
        }
        Ok(index)
    }

    /// Indexes one node, and turns its parent's heritage into its own.
    fn add_node(
        &mut self,
        schema: &Schema,
        id: NodeId,
        entries: &[(Option<&TagFile>, &Assignment)],
        heritage: &mut Rc<Heritage>,
    ) -> Result<(), TagFileError> {
        for mask in entries.iter().flat_map(|(_, entry)| &entry.masks) {
            let heritage = Rc::make_mut(heritage);
            heritage.tags.remove(mask);
            heritage.masks.insert(mask.clone());
        }
        let own = self.own_tags(schema, id, entries, &heritage.masks)?;
        let own_opm = own.iter().find(|tag| Facet::of(tag) == Some(Facet::Opm));
        let can_be_metric = own_opm.map_or(!schema.node(id).is_key, |tag| tag == METRIC);
        let inherited = heritage.tags.iter().filter(|tag| match Facet::of(tag) {
            Some(_) => can_be_metric && rival(&own, tag).is_none(),
            None => true,
        });
        for tag in own.iter().chain(inherited) {
            insert(&mut self.node_tags, tag, id, schema.len());
        }
        for tag in own.iter().filter(|&tag| tag == METRIC || Facet::of(tag) != Some(Facet::Opm)) {
            let heritage = Rc::make_mut(heritage);
            heritage.tags.retain(|inherited| rival(&own, inherited).is_none());
            heritage.tags.insert(tag.clone());
        }
        Ok(())
    }

    /// The unmasked tags stated for a node itself: by its module first, then built in, then configured.
    fn own_tags(
        &mut self,
        schema: &Schema,
        id: NodeId,
        entries: &[(Option<&TagFile>, &Assignment)],
        masks: &BTreeSet<String>,
    ) -> Result<Vec<String>, TagFileError> {
        let node = schema.node(id);
        let mut own = Vec::new();
        for tag in node.extensions.iter().filter_map(registry::node_tag).filter(|tag| !masks.contains(tag)) {
            let mut warn = |message| self.warnings.push(format!("{}: {message}", schema.path(id)));
            if let Err(message) = registry::check_tag(&tag) {
                warn(message);
            } else if let Some(first) = rival(&own, &tag) {
                warn(format!("{first} and {tag} exclude each other; {first} is kept"));
            } else {
                if !registry::suits(&tag, node.kind) {
                    warn(format!("{tag} is not meant for this kind of node"));
                }
                own.push(tag);
            }
        }
        for (origin, entry) in entries {
            for tag in entry.tags.iter().filter(|&tag| !masks.contains(tag)) {
                match (rival(&own, tag), origin) {
                    (None, _) => own.push(tag.clone()),
                    // The module knows better than our built-in tags.
                    (Some(_), None) => {}
                    (Some(first), Some(file)) => {
                        let message =
                            format!("{} cannot be both {first} and {tag}; mask {first} there", schema.path(id));
                        return Err(TagFileError { file: file.name.clone(), message });
                    }
                }
            }
        }
        Ok(own)
    }

    /// The effective node tags of a node, sorted.
    pub fn tags_of(&self, node: NodeId) -> impl Iterator<Item = &str> {
        self.node_tags.iter().filter(move |(_, nodes)| nodes.contains(node.index())).map(|(tag, _)| tag.as_str())
    }

    pub fn has_tag(&self, node: NodeId, tag: &str) -> bool {
        self.node_tags.get(tag).is_some_and(|nodes| nodes.contains(node.index()))
    }

    /// The nodes that have any node tag.
    pub fn tagged_nodes(&self) -> FixedBitSet {
        self.union(self.node_tags.values())
    }

    /// Faults in the modules' tags, and entries of tag files that name no node.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub(super) fn node_count(&self) -> usize {
        self.node_count
    }

    pub(super) fn tags_in_use(&self) -> impl Iterator<Item = &str> {
        self.node_tags.keys().chain(self.module_tags.keys()).map(String::as_str)
    }

    /// The nodes with a node tag or a module tag that `is_wanted`.
    pub(super) fn nodes_with(&self, is_wanted: impl Fn(&str) -> bool) -> FixedBitSet {
        self.union(
            self.node_tags.iter().chain(&self.module_tags).filter(|(tag, _)| is_wanted(tag)).map(|(_, nodes)| nodes),
        )
    }

    fn union<'a>(&self, sets: impl Iterator<Item = &'a FixedBitSet>) -> FixedBitSet {
        let mut union = FixedBitSet::with_capacity(self.node_count);
        sets.for_each(|nodes| union.union_with(nodes));
        union
    }
}

/// The tag among `tags` that excludes `tag`.
fn rival<'a>(tags: &'a [String], tag: &str) -> Option<&'a String> {
    let facet = Facet::of(tag).filter(|facet| facet.is_exclusive())?;
    tags.iter().find(|&other| other != tag && Facet::of(other) == Some(facet))
}

fn insert(index: &mut BTreeMap<String, FixedBitSet>, tag: &str, node: NodeId, node_count: usize) {
    match index.get_mut(tag) {
        Some(nodes) => nodes.insert(node.index()),
        None => {
            index.insert(tag.to_owned(), FixedBitSet::with_capacity(node_count));
            insert(index, tag, node, node_count);
        }
    }
}
