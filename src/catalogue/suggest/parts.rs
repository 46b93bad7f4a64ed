//! Recognises leaves that give a metric only together with their total, as free memory gives the used.

use super::index::Holds;
use super::question::Question;
use super::units;
use super::words::{Class, Vocabulary};
use crate::schema::{Kind, NodeId, Schema};

/// A leaf that holds the used or the free part of something, where the metric asks how much of that is used.
pub(super) struct Part {
    pub is_free: bool,
    /// The sibling that holds the whole, or `None` if there is none or the leaf is a percentage.
    pub whole: Option<NodeId>,
    pub is_percentage: bool,
}

impl Part {
    pub fn new(schema: &Schema, leaf: NodeId, question: &Question, vocabulary: &mut Vocabulary) -> Option<Self> {
        if !question.is_about_use {
            return None;
        }
        let node = schema.node(leaf);
        let words = vocabulary.name(&node.name);
        let is_free = vocabulary.has(&words, "free");
        if !is_free && !vocabulary.has(&words, "used") {
            return None;
        }
        let is_percentage =
            units::stated(node).or_else(|| units::convertible(schema, leaf, "1")).is_some_and(|u| u.name == "1");
        let is_whole = |&sibling: &NodeId| {
            let other = schema.node(sibling);
            let own = vocabulary.name(&other.name);
            let says_whole = |word| {
                ["total", "physical", "capacity", "size", "installed", "memory"]
                    .iter()
                    .any(|whole| vocabulary.has(&[word], whole))
            };
            let is_harmless = |word| words.contains(&word) || vocabulary.classes[word] == Class::Neutral;
            other.kind == Kind::Leaf
                && matches!(Holds::new(other), Holds::Counter | Holds::Wide | Holds::Unsigned | Holds::Signed)
                && other.definition.units() == node.definition.units()
                && !["free", "used"].iter().any(|part| vocabulary.has(&own, part))
                && own.iter().any(|&word| says_whole(word))
                && own.iter().all(|&word| says_whole(word) || is_harmless(word))
        };
        let whole = if is_percentage { None } else { schema.children(schema.parent(leaf)).find(is_whole) };
        Some(Self { is_free, whole, is_percentage })
    }
}
