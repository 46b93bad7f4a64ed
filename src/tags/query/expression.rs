//! A query applied to one index: its truth for each node, and for the instances whose tags differ.

use std::sync::Arc;

use fixedbitset::FixedBitSet;
use foldhash::{HashMap, HashSet};

use super::{Formula, Query};
use crate::schema::{NodeId, Value};
use crate::tags::TagIndex;
use crate::tags::effective::{Entry, Heritage};
use crate::tags::file::Assignment;
use crate::tags::index::Class;
use crate::tags::overlay::{Branches, Overlay};
use crate::tags::registry::{Facet, Tag};

pub(crate) struct Expression<'a> {
    query: &'a Query,
    index: &'a TagIndex,
    /// Only the entries for instances that can change the outcome.
    overlay: Overlay,
}

impl<'a> Expression<'a> {
    pub(super) fn new(query: &'a Query, index: &'a TagIndex) -> Self {
        let all_entries =
            || index.node_entries.values().flatten().chain(index.instance_entries.iter().map(|(_, entry)| entry));
        let masked: HashSet<&Tag> = all_entries().flat_map(|entry| &entry.assignment.masks).collect();
        // Tags that the query cannot tell apart become one, so that their instances share one compiled pick.
        let mut stand_ins: HashMap<Vec<bool>, Tag> = HashMap::default();
        let mut reduce = |tag: &Tag| {
            let matches: Vec<_> = query.patterns.iter().map(|pattern| pattern.matches(tag)).collect();
            match Facet::of_tag(tag) {
                Some(_) => Some(tag.clone()),
                None if !matches.contains(&true) => None,
                None if masked.contains(tag) => Some(tag.clone()),
                None => Some(stand_ins.entry(matches).or_insert_with(|| tag.clone()).clone()),
            }
        };
        let mut overlay = Overlay::default();
        for (path, entry) in &index.instance_entries {
            let [tags, masks] = [&entry.assignment.tags, &entry.assignment.masks]
                .map(|tags| tags.iter().filter_map(&mut reduce).collect());
            let assignment = Assignment { tags, masks, extension: Vec::new() };
            if !assignment.is_empty() {
                overlay.insert(&index.schema, path, Entry { assignment: assignment.into(), ..entry.clone() });
            }
        }
        Self { query, index, overlay }
    }

    /// The nodes that match by their own tags, given which `path(...)` terms hold: bit 0 of `paths_that_hold` for the first.
    pub fn nodes(&self, paths_that_hold: u64) -> FixedBitSet {
        let verdicts: Vec<_> =
            self.index.classes.iter().map(|class| self.holds(&self.query.root, class, paths_that_hold)).collect();
        let mut nodes = FixedBitSet::with_capacity(self.index.class_of_node.len());
        nodes.extend(
            self.index
                .class_of_node
                .iter()
                .enumerate()
                .skip(1)
                .filter(|(_, class)| verdicts[**class as usize])
                .map(|(node, _)| node),
        );
        nodes
    }

    /// What [`Self::nodes`] costs, in comparisons.
    pub fn cost(&self) -> usize {
        self.index.class_of_node.len() + self.index.classes.len() * self.query.patterns.len()
    }

    pub fn root(&self) -> Cursor<'_> {
        Cursor { branches: Branches::root(&self.overlay), heritage: None }
    }

    /// Judges `node` in the instance that `cursor` is at, and readies the cursor for its children.
    ///
    /// None if its tags there are the node's own, for which [`Self::nodes`] has the answer.
    pub fn enter(&self, node: NodeId, cursor: &mut Cursor<'_>, paths_that_hold: u64) -> Option<bool> {
        if cursor.heritage.is_none() && cursor.branches.entries().next().is_none() {
            return None;
        }
        let index = self.index;
        let parent = cursor.heritage.as_ref().unwrap_or(&index.class(index.schema.node(node).parent).heritage);
        let (class, usual) =
            (index.class_from(node, index.outcome(node, parent, cursor.branches.entries())), index.class(node));
        cursor.heritage = (class.heritage != usual.heritage).then(|| class.heritage.clone());
        (class.tags != usual.tags || class.module_tags != usual.module_tags)
            .then(|| self.holds(&self.query.root, &class, paths_that_hold))
    }

    fn holds(&self, formula: &Formula, class: &Class, paths_that_hold: u64) -> bool {
        let holds = |part| self.holds(part, class, paths_that_hold);
        match formula {
            Formula::Tag(pattern) => {
                class.tags.iter().chain(&class.module_tags).any(|tag| self.query.patterns[*pattern].matches(tag))
            }
            Formula::Path(path) => paths_that_hold >> path & 1 == 1,
            Formula::Not(inner) => !holds(inner),
            Formula::And(parts) => parts.iter().all(holds),
            Formula::Or(parts) => parts.iter().any(holds),
        }
    }
}

/// A place in a walk down the schema, within the instances whose keys have been decided so far.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cursor<'a> {
    branches: Branches<'a>,
    /// What the parent hands down, where that is not what it hands down in all instances.
    heritage: Option<Arc<Heritage>>,
}

impl<'a> Cursor<'a> {
    /// Whether all nodes from here down have just their own tags.
    pub fn is_plain(&self) -> bool {
        self.heritage.is_none() && self.branches.is_empty()
    }

    /// What alone decides the tags from here down, if no further entry does.
    pub fn only_heritage(&self) -> Option<&Arc<Heritage>> {
        self.heritage.as_ref().filter(|_| self.branches.is_empty())
    }

    /// The next key of this node that tags depend on.
    pub fn next_key(&self) -> Option<NodeId> {
        self.branches.next_key()
    }

    pub fn values_of(&self, key: NodeId) -> impl Iterator<Item = &'a Value> {
        self.branches.values_of(key)
    }

    pub fn given(&self, key: NodeId, value: Option<&Value>) -> Self {
        Self { branches: self.branches.given(key, value), heritage: self.heritage.clone() }
    }

    pub fn child(&self, child: NodeId) -> Self {
        Self { branches: self.branches.child(child), heritage: self.heritage.clone() }
    }
}
