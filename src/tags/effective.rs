//! The rules that give one node its effective tags: masks, exclusivity, inheritance, and what inference may add.

use std::sync::Arc;

use super::file::Assignment;
use super::registry::{self, Facet, METRIC, Tag};
use crate::catalogue::MetricId;
use crate::schema::Node;

/// An entry of a tag file, once its node or module is known.
#[derive(Clone, Debug)]
pub(super) struct Entry {
    /// The name of the file.
    pub source: Arc<str>,
    pub is_built_in: bool,
    pub assignment: Arc<Assignment>,
}

/// The tags and masks that a node passes down to its children. Both lists are sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Inheritance {
    pub(super) tags: Vec<Tag>,
    pub(super) masks: Vec<Tag>,
}

/// Where a tag came from.
#[derive(Clone, Copy, Debug)]
pub(super) enum Origin<'a> {
    /// An extension statement in the module's text.
    Module,
    Entry(&'a Entry),
    /// The source of a common metric.
    Metric(MetricId),
    Inherited,
    Inferred,
}

/// Why a tag does not hold.
#[derive(Clone, Debug)]
pub(super) enum DropReason {
    Masked,
    ExcludedBy(Tag),
}

/// A tag that was offered to a node or module and does not hold.
#[derive(Debug)]
pub(super) struct DroppedTag<'a> {
    pub tag: Tag,
    pub origin: Origin<'a>,
    pub reason: DropReason,
}

/// The result of applying the rules to one node or module.
#[derive(Debug, Default)]
pub(super) struct Resolution<'a> {
    pub kept: Vec<(Tag, Origin<'a>)>,
    pub dropped: Vec<DroppedTag<'a>>,
    pub inheritance: Inheritance,
}

impl<'a> Resolution<'a> {
    /// Works out the tags of a node. In order of precedence they are those that the module's text states on it, those
    /// of `entries` in order, those of metrics, the inherited ones and the inferred ones.
    pub fn of_node(
        node: &Node,
        parent: &Inheritance,
        entries: &[&'a Entry],
        of_metrics: &[(Tag, MetricId)],
        inferred: &[Tag],
    ) -> Self {
        let mut resolution = Self::with_masks(&parent.masks, entries);
        let stated = node
            .definition
            .extensions()
            .iter()
            .filter_map(registry::node_tag)
            .filter(|tag| registry::check_tag(tag).is_ok());
        for tag in stated {
            resolution.offer(tag.into(), Origin::Module);
        }
        resolution.offer_entries(entries);
        for (tag, metric) in of_metrics {
            resolution.offer(tag.clone(), Origin::Metric(*metric));
        }

        let is_passed_down = |tag: &&Tag| **tag == METRIC || Facet::of_tag(tag) != Some(Facet::Opm);
        let own = resolution.tags();
        let masks = &resolution.inheritance.masks;
        let still_passed = parent.tags.iter().filter(|tag| !masks.contains(tag) && !yields_to_own(tag, &own));
        resolution.inheritance.tags = sorted(own.iter().filter(is_passed_down).chain(still_passed).cloned());

        // A key or a property in a container of metrics measures nothing.
        let can_be_metric =
            own.iter().find(|tag| Facet::of_tag(tag) == Some(Facet::Opm)).map_or(!node.is_key, |opm| opm == METRIC);
        for tag in parent.tags.iter().filter(|tag| can_be_metric || Facet::of_tag(tag).is_none()) {
            resolution.offer(tag.clone(), Origin::Inherited);
        }
        // The built-in tags of a node are complete, so no tag of a facet is inferred beside them.
        let has_built_in_tags = entries.iter().any(|entry| entry.is_built_in);
        for tag in inferred.iter().filter(|tag| !has_built_in_tags || Facet::of_tag(tag).is_none()) {
            resolution.offer_inferred(tag);
        }
        // Of the inferred tags only this one is about all that a node holds.
        if let Some((bulk, _)) = resolution.kept.iter().find(|(tag, _)| tag == registry::BULK) {
            resolution.inheritance.tags = sorted(resolution.inheritance.tags.iter().chain([bulk]).cloned());
        }
        resolution
    }

    /// Works out the tags of a module, from those that its text states, those of `entries` and the inferred ones.
    pub fn of_module<'t>(stated: impl Iterator<Item = &'t str>, entries: &[&'a Entry], inferred: &[Tag]) -> Self {
        let mut resolution = Self::with_masks(&[], entries);
        for tag in stated.filter(|tag| registry::check_tag(tag).is_ok()) {
            resolution.offer(tag.into(), Origin::Module);
        }
        resolution.offer_entries(entries);
        for tag in inferred {
            resolution.offer(tag.clone(), Origin::Inferred);
        }
        resolution
    }

    /// Returns the tags that hold, sorted.
    pub fn tags(&self) -> Vec<Tag> {
        sorted(self.kept.iter().map(|(tag, _)| tag.clone()))
    }

    fn with_masks(inherited: &[Tag], entries: &[&Entry]) -> Self {
        let masks = sorted(inherited.iter().chain(entries.iter().flat_map(|entry| &entry.assignment.masks)).cloned());
        Self { inheritance: Inheritance { tags: Vec::new(), masks }, ..Self::default() }
    }

    fn offer_entries(&mut self, entries: &[&'a Entry]) {
        for entry in entries {
            for tag in &entry.assignment.tags {
                self.offer(tag.clone(), Origin::Entry(entry));
            }
        }
    }

    /// Keeps `tag`, unless it is masked or a tag that is already kept excludes it.
    fn offer(&mut self, tag: Tag, origin: Origin<'a>) {
        self.offer_unless(tag, origin, registry::excludes);
    }

    /// Offers an inferred tag, under stricter rules: it must not contradict a kept tag, and a tag that describes a
    /// metric needs a node that is one.
    fn offer_inferred(&mut self, tag: &Tag) {
        let has = |is_wanted: &dyn Fn(&str) -> bool| self.kept.iter().any(|(kept, _)| is_wanted(kept));
        let is_about_metrics = |tag: &str| matches!(Facet::of_tag(tag), Some(Facet::MetricType | Facet::MultiSource));
        if !is_about_metrics(tag) || has(&|kept| kept == METRIC) {
            // A node with a tag that describes a metric is not a property.
            self.offer_unless(tag.clone(), Origin::Inferred, |kept, tag| {
                registry::excludes(kept, tag)
                    || registry::contradicts(kept, tag)
                    || (tag == registry::PROPERTY && is_about_metrics(kept))
            });
        }
    }

    /// Keeps `tag`, unless it is masked or `excludes(kept, tag)` holds for a kept tag. Otherwise records why not.
    fn offer_unless(&mut self, tag: Tag, origin: Origin<'a>, excludes: impl Fn(&str, &str) -> bool) {
        let conflicting = self.kept.iter().map(|(kept, _)| kept).find(|kept| excludes(kept, &tag));
        match conflicting {
            _ if self.inheritance.masks.binary_search(&tag).is_ok() => {
                self.dropped.push(DroppedTag { tag, origin, reason: DropReason::Masked })
            }
            Some(conflicting) => {
                self.dropped.push(DroppedTag { tag, origin, reason: DropReason::ExcludedBy(conflicting.clone()) })
            }
            None if self.kept.iter().any(|(kept, _)| *kept == tag) => {}
            None => self.kept.push((tag, origin)),
        }
    }
}

/// Returns whether a node's own tags keep an inherited tag from passing further down. `ietf:object` never does, since
/// an object within metrics may hold metrics.
fn yields_to_own(inherited: &str, own: &[Tag]) -> bool {
    own.iter().any(|tag| tag != registry::OBJECT && registry::excludes(tag, inherited))
}

fn sorted(tags: impl Iterator<Item = Tag>) -> Vec<Tag> {
    let mut tags: Vec<_> = tags.collect();
    tags.sort();
    tags.dedup();
    tags
}
