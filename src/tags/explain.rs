//! Says where each tag of a node came from, and why another does not hold.

use super::TagIndex;
use super::effective::{Defeat, Entry, Origin, Outcome};
use super::registry::Tag;
use crate::schema::InstancePath;

#[derive(Debug, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Explanation {
    pub tag: String,
    pub holds: bool,
    /// "design", "implementation", "user" or "inferred".
    pub origin: String,
    /// That of NMDA: "intended" for a user's tags, and "system" for all others.
    pub nmda_origin: String,
    pub why: String,
}

impl TagIndex {
    /// Node tags first, and then the module's.
    pub fn explain(&self, path: &InstancePath) -> Vec<Explanation> {
        let explainer = Explainer { index: self, path, levels: self.outcomes_down_to(path) };
        let Some((_, of_node)) = explainer.levels.last() else { return Vec::new() };
        let of_module = self.module_outcome(self.schema.node(path.node).module);
        let mut explanations = Vec::new();
        for (outcome, is_of_module) in [(of_node, false), (&of_module, true)] {
            let masked_here = |tag| of_node.heritage.masks.contains(tag).then_some(&Defeat::Masked);
            let kept = outcome.kept.iter().map(|(tag, origin)| (tag, *origin, masked_here(tag)));
            let dropped = outcome.dropped.iter().map(|(tag, origin, defeat)| (tag, *origin, Some(defeat)));
            explanations.extend(
                kept.chain(dropped).map(|(tag, origin, defeat)| explainer.explain(tag, origin, defeat, is_of_module)),
            );
        }
        explanations
    }
}

struct Explainer<'a> {
    index: &'a TagIndex,
    path: &'a InstancePath,
    /// For each node from the top down.
    levels: Vec<(Vec<&'a Entry>, Outcome<'a>)>,
}

impl<'a> Explainer<'a> {
    fn explain(&self, tag: &Tag, origin: Origin<'a>, defeat: Option<&Defeat>, is_of_module: bool) -> Explanation {
        let (schema, node) = (&self.index.schema, self.path.node);
        let (origin, place) = match origin {
            _ if is_of_module => (origin, format!("on the module {}: ", schema.module_of(node).name)),
            Origin::Inherited => self.stated_above(tag).map_or((origin, String::new()), |(depth, origin)| {
                (origin, format!("inherited from {}: ", self.place(depth)))
            }),
            _ => (origin, String::new()),
        };
        let (origin, reason) = match origin {
            Origin::Module | Origin::Inherited => ("design", "stated in the module".into()),
            Origin::Entry(entry) => (if entry.is_built_in { "implementation" } else { "user" }, entry_text(entry)),
            Origin::Inferred => ("inferred", self.index.inferred.reasons(schema, node, tag, is_of_module)),
        };
        let verdict = match defeat {
            None => String::new(),
            Some(Defeat::ExcludedBy(rival)) => format!("gives way to {rival}; "),
            Some(Defeat::Masked) => format!("masked {}; ", self.mask_of(tag).unwrap_or_default()),
        };
        Explanation {
            tag: tag.to_string(),
            holds: defeat.is_none(),
            origin: origin.into(),
            nmda_origin: if origin == "user" { "intended" } else { "system" }.into(),
            why: verdict + &place + &reason,
        }
    }

    /// The nearest level at which an inherited tag is stated, and how.
    fn stated_above(&self, tag: &Tag) -> Option<(usize, Origin<'a>)> {
        self.levels.iter().enumerate().rev().find_map(|(depth, (_, outcome))| {
            let stated = outcome
                .kept
                .iter()
                .find(|(kept, origin)| kept == tag && matches!(origin, Origin::Module | Origin::Entry(_)));
            stated.map(|(_, origin)| (depth, *origin))
        })
    }

    fn mask_of(&self, tag: &Tag) -> Option<String> {
        let masks = |entry: &&Entry| entry.assignment.masks.contains(tag);
        let on_node = self.levels.iter().enumerate().find_map(|(depth, (entries, _))| {
            entries.iter().copied().find(masks).map(|entry| format!("at {} in {}", self.place(depth), entry.source))
        });
        let of_module = self.index.module_entries.get(&self.index.schema.node(self.path.node).module);
        on_node.or_else(|| of_module?.iter().find(masks).map(|entry| format!("in {}", entry.source)))
    }

    fn place(&self, depth: usize) -> String {
        let node = self.index.schema.lineage(self.path.node)[depth];
        InstancePath { node, keys: self.path.keys.clone() }.to_text(&self.index.schema)
    }
}

fn entry_text(entry: &Entry) -> String {
    let extension = entry.assignment.extension.iter().map(|leaf| format!(", {} {}", leaf.name, leaf.text));
    format!("in {}{}", entry.source, extension.collect::<String>())
}
