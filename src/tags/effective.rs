//! The rules that give one node its effective tags: masks, exclusivity, inheritance, and what inference may add.

use std::sync::Arc;

use super::file::Assignment;
use super::registry::{self, Facet, METRIC, Tag};
use crate::schema::Node;

/// An entry of a tag file, once its node or module is known.
#[derive(Clone, Debug)]
pub(super) struct Entry {
    /// The name of the file.
    pub source: Arc<str>,
    pub is_built_in: bool,
    pub assignment: Arc<Assignment>,
}

/// What a node hands down to its children. Both lists are sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Heritage {
    pub(super) tags: Vec<Tag>,
    pub(super) masks: Vec<Tag>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Origin<'a> {
    /// An extension statement.
    Module,
    Entry(&'a Entry),
    Inherited,
    Inferred,
}

/// Why a tag does not hold.
#[derive(Clone, Debug)]
pub(super) enum Defeat {
    Masked,
    ExcludedBy(Tag),
}

#[derive(Debug, Default)]
pub(super) struct Outcome<'a> {
    pub kept: Vec<(Tag, Origin<'a>)>,
    pub dropped: Vec<(Tag, Origin<'a>, Defeat)>,
    pub heritage: Heritage,
}

impl<'a> Outcome<'a> {
    /// The tags of a node. Its module's come first, then those of `entries` in order, then inherited and inferred ones.
    pub fn of_node(node: &Node, parent: &Heritage, entries: &[&'a Entry], inferred: &[Tag]) -> Self {
        let mut outcome = Self::with_masks(&parent.masks, entries);
        let stated =
            node.extensions.iter().filter_map(registry::node_tag).filter(|tag| registry::check_tag(tag).is_ok());
        stated.for_each(|tag| outcome.offer(tag.into(), Origin::Module));
        outcome.offer_entries(entries);

        let is_passed_down = |tag: &&Tag| **tag == METRIC || Facet::of_tag(tag) != Some(Facet::Opm);
        let (own, masks) = (outcome.tags(), &outcome.heritage.masks);
        let still_passed = parent.tags.iter().filter(|tag| !masks.contains(tag) && !yields_to_own(tag, &own));
        outcome.heritage.tags = sorted(own.iter().filter(is_passed_down).chain(still_passed).cloned());

        // A key or a property in a container of metrics measures nothing.
        let can_be_metric =
            own.iter().find(|tag| Facet::of_tag(tag) == Some(Facet::Opm)).map_or(!node.is_key, |opm| opm == METRIC);
        for tag in parent.tags.iter().filter(|tag| can_be_metric || Facet::of_tag(tag).is_none()) {
            outcome.offer(tag.clone(), Origin::Inherited);
        }
        // The built-in tags of a node say all there is to say about it.
        let is_settled = entries.iter().any(|entry| entry.is_built_in);
        inferred
            .iter()
            .filter(|tag| !is_settled || Facet::of_tag(tag).is_none())
            .for_each(|tag| outcome.offer_inferred(tag));
        outcome
    }

    pub fn of_module<'t>(stated: impl Iterator<Item = &'t str>, entries: &[&'a Entry], inferred: &[Tag]) -> Self {
        let mut outcome = Self::with_masks(&[], entries);
        stated.filter(|tag| registry::check_tag(tag).is_ok()).for_each(|tag| outcome.offer(tag.into(), Origin::Module));
        outcome.offer_entries(entries);
        inferred.iter().for_each(|tag| outcome.offer(tag.clone(), Origin::Inferred));
        outcome
    }

    /// Sorted.
    pub fn tags(&self) -> Vec<Tag> {
        sorted(self.kept.iter().map(|(tag, _)| tag.clone()))
    }

    fn with_masks(inherited: &[Tag], entries: &[&Entry]) -> Self {
        let masks = sorted(inherited.iter().chain(entries.iter().flat_map(|entry| &entry.assignment.masks)).cloned());
        Self { heritage: Heritage { tags: Vec::new(), masks }, ..Self::default() }
    }

    fn offer_entries(&mut self, entries: &[&'a Entry]) {
        for entry in entries {
            entry.assignment.tags.iter().for_each(|tag| self.offer(tag.clone(), Origin::Entry(entry)));
        }
    }

    fn offer(&mut self, tag: Tag, origin: Origin<'a>) {
        self.offer_unless(tag, origin, registry::excludes);
    }

    fn offer_inferred(&mut self, tag: &Tag) {
        let has = |is_wanted: &dyn Fn(&str) -> bool| self.kept.iter().any(|(kept, _)| is_wanted(kept));
        let is_about_metrics = |tag: &str| matches!(Facet::of_tag(tag), Some(Facet::MetricType | Facet::MultiSource));
        if !is_about_metrics(tag) || has(&|kept| kept == METRIC) {
            // Whoever states what a node measures has said that it is no property.
            self.offer_unless(tag.clone(), Origin::Inferred, |kept, tag| {
                registry::excludes(kept, tag)
                    || registry::contradicts(kept, tag)
                    || (tag == registry::PROPERTY && is_about_metrics(kept))
            });
        }
    }

    fn offer_unless(&mut self, tag: Tag, origin: Origin<'a>, excludes: impl Fn(&str, &str) -> bool) {
        let rival = self.kept.iter().map(|(kept, _)| kept).find(|kept| excludes(kept, &tag));
        match rival {
            _ if self.heritage.masks.binary_search(&tag).is_ok() => self.dropped.push((tag, origin, Defeat::Masked)),
            Some(rival) => self.dropped.push((tag, origin, Defeat::ExcludedBy(rival.clone()))),
            None if self.kept.iter().any(|(kept, _)| *kept == tag) => {}
            None => self.kept.push((tag, origin)),
        }
    }
}

/// Whether a node's own tags keep an inherited one from going further down. An object within metrics may hold metrics.
fn yields_to_own(inherited: &str, own: &[Tag]) -> bool {
    own.iter().any(|tag| tag != registry::OBJECT && registry::excludes(tag, inherited))
}

fn sorted(tags: impl Iterator<Item = Tag>) -> Vec<Tag> {
    let mut tags: Vec<_> = tags.collect();
    tags.sort();
    tags.dedup();
    tags
}
