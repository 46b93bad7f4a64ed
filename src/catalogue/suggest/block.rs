//! Guesses the `[[source]]` that maps one leaf to a metric.

use serde::Serialize;

use super::details::{good_state, selector};
use super::index::Holds;
use super::labels;
use super::parts::Part;
use super::question::{Question, Shape};
use super::units::{self, Unit};
use super::words::Vocabulary;
use crate::catalogue::Combine;
use crate::schema::{BaseType, NodeId, Schema};

/// The most names of an enumeration that a guessed `map` has.
const MAX_SPEEDS: usize = 200;

/// The keys of a `[[source]]` with one value.
#[derive(Debug, Serialize)]
pub(crate) struct Block {
    pub each: String,
    pub when: Option<String>,
    #[serde(serialize_with = "as_map")]
    pub labels: Vec<(String, String)>,
    pub combine: Option<&'static str>,
    pub value: String,
    /// What a reviewer should know about how the value was guessed.
    pub note: Option<String>,
}

fn as_map<S: serde::Serializer>(pairs: &[(String, String)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().map(|(name, text)| (name, text)))
}

pub(super) fn combine_name(combine: Combine) -> &'static str {
    match combine {
        Combine::First => "first",
        Combine::Sum => "sum",
        Combine::Max => "max",
        Combine::Min => "min",
    }
}

/// Returns the path from `each` to `leaf`.
fn relative(schema: &Schema, each: NodeId, leaf: NodeId) -> String {
    let (from, to) = (schema.lineage(each), schema.lineage(leaf));
    let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
    let mut down = String::new();
    to[shared..].iter().for_each(|&step| schema.push_step(&mut down, step));
    "../".repeat(from.len() - shared) + down.trim_start_matches('/')
}

/// Returns `path` times `factor`, written so that whole numbers stay exact.
fn scaled(path: &str, factor: f64) -> String {
    match factor {
        _ if (factor - 1.0).abs() < 1e-9 => path.into(),
        ..1.0 => format!("{path} div {}", (1.0 / factor).round()),
        _ => format!("{path} * {}", factor.round()),
    }
}

impl Block {
    pub(super) fn guess(schema: &Schema, leaf: NodeId, question: &Question, vocabulary: &mut Vocabulary) -> Self {
        let each = Some(schema.owner(leaf)).filter(|&list| list != NodeId::ROOT).unwrap_or(schema.parent(leaf));
        let path = |node| relative(schema, each, node);
        let found = labels::all(schema, leaf, question, vocabulary);
        let selector = selector(schema, leaf, question, vocabulary);
        let (value, note) = match question.shape {
            Shape::Info => ("1".into(), None),
            Shape::Flag => flag(schema, leaf, &path(leaf), question, vocabulary),
            Shape::Number => match Part::new(schema, leaf, question, vocabulary) {
                Some(Part { is_free, whole: Some(whole), .. }) if is_free || question.metric.unit == "1" => {
                    let (part, whole) = (path(leaf), path(whole));
                    let used = if is_free { format!("({whole} - {part})") } else { part };
                    match &*question.metric.unit {
                        "1" => (format!("{used} div except({whole}, 0)"), None),
                        _ => number(schema, leaf, &used, None, question, vocabulary),
                    }
                }
                _ => number(schema, leaf, &path(leaf), selector.map(|(_, name)| name), question, vocabulary),
            },
        };
        let is_amount = question.metric.is_counter || question.metric.unit.starts_with(['{', 'B']);
        let combine = match question.shape {
            Shape::Number if is_amount => Combine::Sum,
            Shape::Number => Combine::Max,
            _ => Combine::First,
        };
        Self {
            each: schema.path(each),
            when: selector.map(|(sibling, name)| format!("is({}, '{name}')", path(sibling))),
            labels: found.labels.iter().map(|&(name, node)| (name.into(), path(node))).collect(),
            combine: (!found.unlabelled.is_empty()).then(|| combine_name(combine)),
            value,
            note: note.map(String::from),
        }
    }
}

/// An expression, and what is doubtful about it.
type Value = (String, Option<&'static str>);

fn flag(schema: &Schema, leaf: NodeId, path: &str, question: &Question, vocabulary: &mut Vocabulary) -> Value {
    let check = Some("The module does not say which value means yes; check the comparison.");
    let state = good_state(schema, leaf, question, vocabulary).map(|(name, _)| name);
    let words = vocabulary.name(&schema.node(leaf).name);
    match (Holds::new(schema.node(leaf)), state, schema.base_type(leaf)) {
        (Holds::Boolean, ..) if vocabulary.has(&words, "down") || vocabulary.has(&words, "disabled") => {
            (format!("not({path})"), None)
        }
        (Holds::Boolean, ..) => (path.into(), None),
        (Holds::Name, Some(name), _) => (format!("is({path}, '{name}')"), None),
        (_, _, BaseType::Enumeration([first, ..])) => (format!("is({path}, '{}')", first.replace('\'', "")), check),
        (Holds::Name | Holds::Text, name, _) => {
            (format!("is(lower({path}), '{}')", name.as_deref().unwrap_or("up").to_lowercase()), check)
        }
        _ => (format!("{path} = 1"), check),
    }
}

fn number(
    schema: &Schema,
    leaf: NodeId,
    path: &str,
    selected: Option<&str>,
    question: &Question,
    vocabulary: &mut Vocabulary,
) -> Value {
    let (node, metric) = (schema.node(leaf), question.metric);
    let (wanted, holds) = (&*metric.unit, Holds::new(node));
    let in_text = |text: &str| units::units_in(text, 1).into_iter().find(|unit| unit.converts_to(wanted));
    if let BaseType::Enumeration(names) = schema.base_type(leaf) {
        let pairs: String =
            names.iter().take(MAX_SPEEDS).filter_map(|name| Some(format!(", '{name}', {}", speed(name)?))).collect();
        let pairs = if pairs.is_empty() { ", 'NAME', 0" } else { &pairs };
        return (format!("map({path}{pairs})"), Some("The numbers are read from the names; check them."));
    }
    let words = vocabulary.name(&node.name);
    let is_share = wanted == "1"
        && ["utilization", "cpu", "percent"]
            .iter()
            .any(|word| question.terms.iter().any(|term| vocabulary.has(&[term.word], word)));
    let is_idle = is_share && question.is_about_use && vocabulary.has(&words, "free");
    let of_percent =
        |percent: String| if is_idle { format!("(100 - {percent}) div 100") } else { percent + " div 100" };
    let is_instant = metric.prometheus.contains("timestamp");
    match units::convertible(schema, leaf, wanted).or_else(|| in_text(selected?)) {
        _ if holds == Holds::Date && is_instant => (format!("time({path})"), None),
        _ if holds == Holds::Date => (format!("since(time({path}))"), None),
        None if holds == Holds::Text && wanted == "s" => {
            let value = if is_instant { format!("ago(duration({path}))") } else { format!("duration({path})") };
            (value, Some("The leaf is text, and is taken for a duration."))
        }
        Some(Unit { name: "W", factor }) if wanted == "dBm" => (format!("dbm({})", scaled(path, factor * 1e3)), None),
        Some(unit) if is_idle => (of_percent(scaled(path, unit.factor * 100.0)), None),
        Some(unit) => (scaled(path, unit.factor), None),
        None if units::stated(node).is_some() => (path.into(), Some("The leaf's unit is not the metric's.")),
        None if is_share => (of_percent(path.into()), Some("The module gives no unit; percent is assumed.")),
        None if metric.is_counter || wanted.starts_with(['{', '1']) => (path.into(), None),
        None => (path.into(), Some("The module gives no known unit; check the scale.")),
    }
}

/// Returns the bits per second in a name such as `speed-10gb` or `2.5G`.
fn speed(name: &str) -> Option<u64> {
    let rest = name.trim_start_matches(|next: char| !next.is_ascii_digit());
    let (digits, unit) = rest.split_at(rest.find(|next: char| !next.is_ascii_digit() && next != '.')?);
    let power = "kmgt".find(unit.trim_start_matches(['-', '_']).chars().next()?.to_ascii_lowercase())?;
    (!name.contains('\'')).then_some((digits.parse::<f64>().ok()? * 1e3_f64.powi(power as i32 + 1)) as u64)
}
