//! The second stage of the ranking: scores a shortlisted leaf by its description, units, states and keys.

use super::examples::compared_names;
use super::index::Holds;
use super::labels;
use super::parts::Part;
use super::paths::{Evidence, Scorer};
use super::question::{Question, Shape};
use super::units;
use super::words::{Class, Vocabulary};
use crate::schema::{BaseType, NodeId, Schema};

const LONGEST_SENTENCE: usize = 200;
const WRONG_UNIT_COST: f32 = 0.9;
const NO_UNIT_COST: f32 = 0.12;
const NO_STATE_COST: f32 = 0.7;
/// The cost of each list on the way that no label tells apart, and of having no list of the metric's subject.
const UNLABELLED_LIST_COST: f32 = 0.12;
const NO_LIST_COST: f32 = 0.3;
const CONTRADICTION_COST: f32 = 0.15;
const DEPRECATED_COST: f32 = 0.3;

/// Returns the first sentence of a description, on one line.
pub(super) fn first_sentence(description: &str) -> String {
    let start = &description[..description.floor_char_boundary(4 * LONGEST_SENTENCE)];
    let line = start.split_whitespace().collect::<Vec<_>>().join(" ");
    let end = line.find(". ").map_or(line.len(), |at| at + 1);
    line[..line.floor_char_boundary(end.min(LONGEST_SENTENCE))].to_owned()
}

/// Returns the name of the state of `leaf` that most likely counts as 1, and how sure that is.
pub(super) fn good_state(
    schema: &Schema,
    leaf: NodeId,
    question: &Question,
    vocabulary: &mut Vocabulary,
) -> Option<(String, f32)> {
    let names: Vec<String> = match schema.base_type(leaf) {
        BaseType::Enumeration(names) => names.iter().map(|name| name.to_string()).collect(),
        // The identities of a type cannot be listed, only tested.
        _ => {
            let known = question.examples.iter().flatten().flat_map(|(_, value)| compared_names(&value.expression));
            let spellings = known.chain(["up"]).flat_map(|name| [name.to_lowercase(), name.to_uppercase()]);
            spellings.filter(|name| schema.takes_name(leaf, name) != Some(false)).collect()
        }
    };
    let rate = |name: String| {
        let words = vocabulary.name(&name);
        let sureness = words.iter().filter_map(|word| question.states.get(word)).copied().reduce(f32::max)?;
        let is_denied = vocabulary.has(&words, "not") || vocabulary.has(&words, "down") || name.contains('\'');
        (!is_denied).then_some((name, sureness, words.len()))
    };
    let best = names.into_iter().filter_map(rate).min_by(|a, b| b.1.total_cmp(&a.1).then(a.2.cmp(&b.2)));
    best.map(|(name, sureness, _)| (name, sureness))
}

/// For a leaf such as a sensor's `value`, returns the sibling that says what it measures, and the name that stands for
/// the metric's quantity there.
pub(super) fn selector<'a>(
    schema: &'a Schema,
    leaf: NodeId,
    question: &Question,
    vocabulary: &mut Vocabulary,
) -> Option<(NodeId, &'a str)> {
    let (node, metric) = (schema.node(leaf), question.metric);
    let words = vocabulary.name(&node.name);
    let is_vague =
        words.iter().all(|&word| vocabulary.classes[word] == Class::Neutral || vocabulary.has(&[word], "sensor"));
    if question.shape != Shape::Number || !is_vague {
        return None;
    }
    let quantity = vocabulary.name(metric.name.rsplit('.').next()?);
    schema.children(schema.parent(leaf)).find_map(|sibling| {
        let BaseType::Enumeration(names) = schema.base_type(sibling) else { return None };
        let name = names.iter().filter(|name| !name.contains('\'')).find(|name| {
            let words = vocabulary.name(name);
            quantity.iter().all(|word| words.contains(word))
        });
        Some((sibling, &**name?))
    })
}

/// Returns the final score of `leaf`, from 0 to 1.
pub(super) fn score(
    schema: &Schema,
    (leaf, mut evidence): (NodeId, Evidence),
    scorer: &Scorer,
    vocabulary: &mut Vocabulary,
) -> f32 {
    let (node, question) = (schema.node(leaf), scorer.question);
    let metric = question.metric;
    let sentence = first_sentence(schema.description(leaf));
    let mut words = vocabulary.prose(&sentence);
    if scorer.is_contradicted_by(&words) {
        evidence.cost += CONTRADICTION_COST;
    }
    words.extend(vocabulary.name(node.definition.types().split(' ').next().unwrap_or_default()));
    evidence.described = evidence.described.with(scorer.find(&words));
    // A unit names its quantity: dBm is a power.
    let unit = units::stated(node).map_or("", |unit| unit.name);
    for text in [unit, node.definition.units()] {
        evidence.in_name = evidence.in_name.with(scorer.find(&vocabulary.name(text)));
    }
    if vocabulary.has(&words, "deprecated") {
        evidence.cost += DEPRECATED_COST;
    }
    let selector = selector(schema, leaf, question, vocabulary);
    if let Some((_, name)) = selector {
        evidence.in_name = evidence.in_name.with(scorer.find(&vocabulary.name(name)));
    }
    let part = Part::new(schema, leaf, question, vocabulary);
    let is_share = metric.unit == "1";
    let lacks_whole = |part: &Part| {
        part.is_free && part.whole.is_none() && !(is_share && units::stated(node).is_none_or(|_| part.is_percentage))
    };
    evidence.cost += match (question.shape, units::stated(node)) {
        _ if part.as_ref().is_some_and(lacks_whole) => WRONG_UNIT_COST,
        _ if is_share && part.is_some_and(|part| part.whole.is_some()) => NO_UNIT_COST,
        (Shape::Flag, _) if Holds::new(node) == Holds::Name => {
            NO_STATE_COST * (1.0 - good_state(schema, leaf, question, vocabulary).map_or(0.0, |(_, sureness)| sureness))
        }
        (_, Some(unit)) if !unit.converts_to(&metric.unit) => WRONG_UNIT_COST,
        (Shape::Number, None) if selector.is_none() && !metric.is_counter && !metric.unit.starts_with('{') => {
            let is_other = units::units_in(&node.name, 3).iter().any(|unit| !["s", &metric.unit].contains(&unit.name));
            match units::convertible(schema, leaf, &metric.unit) {
                Some(_) => 0.0,
                None if is_other => WRONG_UNIT_COST,
                None => NO_UNIT_COST,
            }
        }
        _ => 0.0,
    };
    let keys = labels::of_keys(schema, leaf, question, vocabulary);
    evidence.cost += UNLABELLED_LIST_COST * keys.unlabelled.len() as f32;
    // A metric such as `queue.dropped_packets` needs a list of queues.
    let is_needed = |label: &&String| *label == "peer" || metric.name.split('.').next() == Some(label);
    let lacks = |label: &&String| keys.labels.iter().all(|(name, _)| name != label);
    if metric.labels.iter().filter(is_needed).any(|label| lacks(&label)) {
        evidence.cost += NO_LIST_COST;
    }
    for &(_, key) in &keys.labels {
        evidence.above = evidence.above.with(scorer.find(&vocabulary.name(&schema.node(key).name)));
    }
    scorer.score(&evidence)
}
