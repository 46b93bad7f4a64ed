//! Leaves as series of numbers with labels: what Prometheus and OTLP share.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use fixedbitset::FixedBitSet;
use foldhash::HashMap;

use super::Encoder;
use super::flat::{Namer, Rows, identifier, key_values, steps_from_owner, text_of};
use super::parts::{Cutter, Parts};
use crate::schema::{BaseType, Kind, NodeId, Schema, Value};
use crate::selection::{NodeSet, Selection, Sets};
use crate::store::{Children, Data, Fate, IsRenamed, Leaf, Wanted, for_each_row, picked_values};
use crate::tags::registry::{METRIC, is_counter};

const OWN_LABELS: [&str; 5] = ["device", "subscription", "state", "value", "position"];
/// An enumeration with more names has a series only for its present one.
const MAX_STATES: usize = 32;

/// What the series of one subscription and device are labelled with, beside their keys.
#[derive(Clone, Copy)]
pub(crate) struct Labelling<'a> {
    pub device: &'a str,
    pub subscription: &'a str,
    /// The ends of paths within an entry, or whole paths outside all lists.
    pub leaves: &'a [String],
}

impl Labelling<'_> {
    /// The first labels of each series.
    pub(super) fn own_labels<D: Dialect>(&self) -> Vec<u8> {
        let mut labels = Vec::new();
        D::label(&mut labels, "device", self.device);
        D::label(&mut labels, "subscription", self.subscription);
        labels
    }
}

/// The series of one leaf.
pub(super) struct Family {
    /// Identifiers, with dots between them.
    pub name: String,
    pub is_counter: bool,
    /// Whether its values are text, which stands in a label.
    pub is_info: bool,
    pub units: String,
    pub help: String,
}

#[derive(Clone, Copy)]
pub(super) enum Number {
    Integer(i128),
    Float(f64),
    /// The series has ended.
    Gone,
}

pub(super) trait Dialect {
    /// Of a part.
    const LIMIT: usize;

    fn label(out: &mut Vec<u8>, name: &str, value: &str);
    /// What each point of a family starts with.
    fn point_start(family: &Family) -> Vec<u8>;
    fn point(&self, out: &mut Vec<u8>, start: &[u8], labels: &[u8], number: Number);
}

/// Each family with its points.
pub(super) fn families<D: Dialect>(rows: &Rows<'_>, labelling: Labelling<'_>, dialect: &D) -> Vec<(Family, Parts)> {
    let wanted = if let Wanted::Deleted { new, .. } = rows.wanted { Wanted::Outdated { new } } else { rows.wanted };
    let (schema, mut common, mut scratch) = (rows.schema(), labelling.own_labels::<D>(), String::new());
    let (mut namer, mut of_lists) = (Namer::reserving(&OWN_LABELS), HashMap::default());
    let of_device = label_leaves(rows, NodeId::ROOT, labelling.leaves, &mut namer);
    push_leaf_labels::<D>(&mut common, &of_device, rows.seen.0, &mut scratch);

    let mut collector = Collector { rows, dialect, families: BTreeMap::new(), labels: common.clone(), scratch };
    let mut labelling_leaves = HashMap::default();
    let mut is_renamed = |list, own: Children<'_>, other: Children<'_>| {
        let chosen: &mut Vec<_> = labelling_leaves
            .entry(list)
            .or_insert_with(|| label_leaves(rows, list, labelling.leaves, &mut Namer::reserving(&[])));
        chosen.iter().any(|(leaf, _)| own.leaf(*leaf) != other.leaf(*leaf))
    };
    let is_renamed: Option<IsRenamed<'_>> = if labelling.leaves.is_empty() { None } else { Some(&mut is_renamed) };
    for_each_row(schema, rows.seen, wanted, is_renamed, &mut |entries, leaves| {
        let names: &mut Vec<_> = of_lists.entry(entries.last().map(|entry| entry.list)).or_insert_with(|| {
            let mut namer = namer.clone();
            let mut names_of = |list| {
                let keys: Vec<_> = namer.qualified_keys(schema, list).iter().map(|name| identifier(name)).collect();
                (keys, label_leaves(rows, list, labelling.leaves, &mut namer))
            };
            entries.iter().map(|entry| names_of(entry.list)).collect()
        });
        let Collector { labels, scratch, .. } = &mut collector;
        labels.truncate(common.len());
        for (entry, (keys, chosen)) in entries.iter().zip(&*names) {
            keys.iter()
                .zip(key_values(schema, entry))
                .for_each(|(name, value)| D::label(labels, name, text_of(&value, scratch)));
            push_leaf_labels::<D>(labels, chosen, entry.row.children(), scratch);
        }
        // Keys are labels already, unless nothing else would show their entry.
        let is_key = |leaf: &Leaf<'_>| schema.node(leaf.node).is_key;
        let has_only_keys = leaves.iter().all(is_key);
        leaves.iter().filter(|leaf| has_only_keys || !is_key(leaf)).for_each(|leaf| collector.leaf(leaf));
    });
    let families = collector.families.into_values().map(|(family, _, points)| (family, points.finish()));
    families.filter(|(_, points)| !points.parts.is_empty() || points.left_out > 0).collect()
}

/// Whether a leaf is the one that a setting names.
pub(crate) fn is_label_named(schema: &Schema, leaf: NodeId, wanted: &str) -> bool {
    let is_at_root = schema.owner(leaf) == NodeId::ROOT;
    let mut steps = steps_from_owner(schema, leaf).into_iter().rev();
    let is_end = wanted
        .trim_start_matches('/')
        .rsplit('/')
        .all(|name| steps.next().is_some_and(|step| *schema.node(step).name == *name));
    is_end && wanted.starts_with('/') == is_at_root && (!is_at_root || steps.next().is_none())
}

/// The leaves that label the series of what is selected.
pub(crate) fn label_needs(schema: &Schema, selected: &NodeSet, wanted: &[String]) -> NodeSet {
    if wanted.is_empty() {
        return NodeSet::Nothing;
    }
    let selected = Selection::new(selected.clone()).nodes(schema);
    Sets::new(schema, 0).of_nodes(&|id| {
        let node = schema.node(id);
        let is_named = |wanted: &String| wanted.ends_with(&*node.name) && is_label_named(schema, id, wanted);
        match node.kind {
            Kind::List { .. } if !selected.contains(id.index()) => Some(false),
            Kind::Leaf => Some(wanted.iter().any(is_named)),
            _ => None,
        }
    })
}

fn label_leaves(rows: &Rows<'_>, list: NodeId, wanted: &[String], namer: &mut Namer) -> Vec<(NodeId, String)> {
    let schema = rows.schema();
    let is_chosen = |&leaf: &NodeId| {
        let node = schema.node(leaf);
        let is_named = |wanted: &String| wanted.ends_with(&*node.name) && is_label_named(schema, leaf, wanted);
        node.kind == Kind::Leaf
            && !node.is_key
            && wanted.iter().any(is_named)
            && schema.owner(leaf) == list
            && !rows.tags.has_tag(leaf, METRIC)
    };
    let named = |leaf| {
        let steps = (list != NodeId::ROOT).then_some(list).into_iter().chain(steps_from_owner(schema, leaf));
        let name = steps.map(|step| &*schema.node(step).name).collect::<Vec<_>>().join("_");
        (leaf, identifier(&namer.name(schema, schema.node(list).parent, name)))
    };
    schema.descendants(list).take_while(|_| !wanted.is_empty()).filter(is_chosen).map(named).collect()
}

fn push_leaf_labels<D: Dialect>(
    out: &mut Vec<u8>,
    chosen: &[(NodeId, String)],
    row: Children<'_>,
    scratch: &mut String,
) {
    for (name, value) in chosen.iter().filter_map(|(leaf, name)| Some((name, row.leaf(*leaf)?))) {
        D::label(out, name, text_of(value, scratch));
    }
}

struct Collector<'a, D> {
    rows: &'a Rows<'a>,
    dialect: &'a D,
    /// By leaf, and whether it is of text.
    families: BTreeMap<(NodeId, bool), (Family, Vec<u8>, Cutter)>,
    /// Those of the row at hand.
    labels: Vec<u8>,
    scratch: String,
}

impl<D: Dialect> Collector<'_, D> {
    fn leaf(&mut self, leaf: &Leaf<'_>) {
        let (node, mut scratch) = (leaf.node, std::mem::take(&mut self.scratch));
        let told = |number| if let Fate::Present(_) = leaf.fate { number } else { Number::Gone };
        // A number is replaced within its series, but text names its series.
        let is_replaced = leaf.fate == Fate::Replaced;
        match (leaf.data, self.rows.schema().base_type(node)) {
            (Data::Leaf(value), BaseType::Enumeration(states)) if states.len() <= MAX_STATES => {
                for state in states.iter().filter(|_| !is_replaced) {
                    let is_present = text_of(value, &mut scratch) == state.as_str();
                    self.point(node, false, Some(("state", state)), told(Number::Integer(is_present.into())));
                }
            }
            (Data::Leaf(value), base) => match self.number(node, value) {
                Some(_) if is_replaced => {}
                Some(number) => self.point(node, false, None, told(number)),
                None => {
                    let is_state = matches!(base, BaseType::Enumeration(_)) || matches!(value, Value::Identity(_));
                    let label = (if is_state { "state" } else { "value" }, text_of(value, &mut scratch));
                    self.point(node, !is_state, Some(label), told(Number::Integer(1)));
                }
            },
            (Data::LeafList(values), _) => {
                let (is_metric, mut texts) = (self.rows.tags.has_tag(node, METRIC), Vec::new());
                for (position, value) in picked_values(values, leaf.node_set).enumerate() {
                    match self.number(node, value).filter(|_| is_metric) {
                        Some(number) => {
                            self.point(node, false, Some(("position", &position.to_string())), told(number))
                        }
                        None => texts.push(value.to_string()),
                    }
                }
                texts.sort();
                texts.dedup();
                texts.iter().for_each(|text| self.point(node, true, Some(("value", text)), told(Number::Integer(1))));
            }
            _ => {}
        }
        self.scratch = scratch;
    }

    /// Text is a number only where the schema or the tags say so.
    fn number(&self, node: NodeId, value: &Value) -> Option<Number> {
        match value {
            &(Value::Integer(number) | Value::Int64(number)) => Some(Number::Integer(number.into())),
            &Value::Uint64(number) => Some(Number::Integer(number.into())),
            &Value::Boolean(truth) => Some(Number::Integer(truth.into())),
            Value::Empty => Some(Number::Integer(1)),
            Value::Text(text) if self.rows.schema().node(node).is_float() => {
                let bytes = BASE64.decode(text.as_bytes()).ok()?.try_into().ok()?;
                Some(Number::Float(f32::from_be_bytes(bytes).into()))
            }
            Value::Text(text) if self.rows.tags.has_tag(node, METRIC) => {
                let float = || text.trim().parse().ok().filter(|number: &f64| number.is_finite()).map(Number::Float);
                text.trim().parse().ok().map(Number::Integer).or_else(float)
            }
            _ => value.to_float().map(Number::Float),
        }
    }

    fn point(&mut self, node: NodeId, is_info: bool, label: Option<(&str, &str)>, number: Number) {
        let Rows { encoder, tags, .. } = *self.rows;
        let (_, start, points) = self.families.entry((node, is_info)).or_insert_with(|| {
            let facts = encoder.schema.node(node);
            let words = facts.definition.description.split_whitespace().collect::<Vec<_>>().join(" ");
            let family = Family {
                name: encoder.series_name(node),
                is_counter: !is_info && is_counter(facts, tags.tags_of(node)),
                is_info,
                units: if is_info { String::new() } else { facts.definition.units.to_string() },
                help: match words.split_inclusive(". ").next() {
                    Some(sentence) => sentence.trim().into(),
                    None => encoder.schema.path(node),
                },
            };
            let start = D::point_start(&family);
            (family, start, Cutter::new(D::LIMIT, Vec::new()))
        });
        let length = self.labels.len();
        label.into_iter().for_each(|(name, value)| D::label(&mut self.labels, name, value));
        points.item(|out| self.dialect.point(out, start, &self.labels, number));
        self.labels.truncate(length);
    }
}

/// The units as the end of a name, unless the name has them already.
pub(super) fn unit_suffix(name: &str, units: &str) -> String {
    let units = identifier(&units.to_lowercase().replace('/', " per ").replace('%', "percent"));
    let units = units.split('_').filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_");
    if name.rsplit('.').next().is_some_and(|last| last.contains(&units)) { String::new() } else { format!("_{units}") }
}

impl Encoder {
    /// Leaves whose names would be spelt alike, with any suffix, each get a hash of their path. That hangs only on the schema.
    fn series_name(&self, leaf: NodeId) -> String {
        let schema = &*self.schema;
        let plain = |leaf| self.short_path(leaf, "/").split('/').map(identifier).collect::<Vec<_>>().join(".");
        let find_clashing = || {
            let (mut first_users, mut clashing) = (HashMap::default(), FixedBitSet::with_capacity(schema.len()));
            for leaf in
                schema.node_ids().filter(|&node| matches!(schema.node(node).kind, Kind::Leaf | Kind::LeafList { .. }))
            {
                let name = plain(leaf);
                for suffix in [unit_suffix(&name, &schema.node(leaf).definition.units), String::new()] {
                    let spelt = identifier(&name) + &suffix;
                    let first = *first_users
                        .entry(fnv(spelt.trim_end_matches("_total").trim_end_matches("_info")))
                        .or_insert(leaf);
                    if first != leaf {
                        clashing.extend([first.index(), leaf.index()]);
                    }
                }
            }
            clashing
        };
        match self.clashing.get_or_init(find_clashing).contains(leaf.index()) {
            true => format!("{}_{:08x}", plain(leaf), fnv(&schema.path(leaf)) as u32),
            false => plain(leaf),
        }
    }
}

/// FNV-1a, which is the same in every release.
fn fnv(text: &str) -> u64 {
    text.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}
