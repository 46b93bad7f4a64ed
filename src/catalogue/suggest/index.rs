//! A schema's nodes in a compact form, with each distinct name split into words once.

use foldhash::HashMap;

use super::words::{Class, Vocabulary, Word};
use crate::schema::{Kind, Node, NodeId, Schema};

/// What the type of a leaf lets it hold.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Holds {
    Counter,
    /// An unsigned integer of 64 bits, which is often a counter.
    Wide,
    Unsigned,
    Signed,
    Boolean,
    Name,
    Date,
    Text,
    Other,
}

impl Holds {
    pub fn new(leaf: &Node) -> Self {
        let types = leaf.definition.types();
        let built_in = |name| match name {
            "uint64" => Some(Self::Wide),
            "uint8" | "uint16" | "uint32" => Some(Self::Unsigned),
            "int8" | "int16" | "int32" | "int64" | "decimal64" => Some(Self::Signed),
            _ => None,
        };
        match (types.split(' ').find_map(built_in), types.rsplit(' ').next()) {
            (Some(_), _) if leaf.has_counter_type() => Self::Counter,
            (Some(number), _) => number,
            _ if leaf.is_float() => Self::Signed,
            _ if types.contains("date-and-time") => Self::Date,
            (_, Some("boolean")) => Self::Boolean,
            (_, Some("enumeration" | "identityref")) => Self::Name,
            (_, Some("string")) => Self::Text,
            _ => Self::Other,
        }
    }
}

pub(super) struct Entry {
    pub id: NodeId,
    /// The positions in [`Index::names`] of the node's name, and of its module's name if it starts the module.
    pub name: u32,
    pub module: Option<u32>,
    pub depth: u32,
    /// The number of nodes below this one.
    pub descendants: u32,
    /// `None` for a node that is no leaf.
    pub holds: Option<Holds>,
    pub is_list: bool,
    pub is_key: bool,
    pub is_config: bool,
    pub is_bulk: bool,
    /// Whether the name shares a word with the parent's, as in `neighbors/neighbor`.
    pub repeats_parent: bool,
}

pub(super) struct Name {
    pub words: Vec<Word>,
    /// Whether the name says nothing by itself, as `value` does, so that the parent's name stands for it.
    pub is_neutral: bool,
}

pub(super) struct Index {
    /// All nodes but the root, in the schema's order.
    pub entries: Vec<Entry>,
    pub names: Vec<Name>,
}

impl Index {
    pub fn new(schema: &Schema, vocabulary: &mut Vocabulary, is_bulk: impl Fn(NodeId) -> bool) -> Self {
        let (mut entries, mut names) = (Vec::<Entry>::with_capacity(schema.len()), Vec::new());
        let mut positions = HashMap::default();
        for id in schema.node_ids() {
            let mut position = |text| {
                *positions.entry(text).or_insert_with(|| {
                    let words = vocabulary.name(text);
                    let is_neutral = words.iter().all(|&word| vocabulary.classes[word] == Class::Neutral);
                    names.push(Name { words, is_neutral });
                    names.len() as u32 - 1
                })
            };
            let node = schema.node(id);
            let name = position(&*node.name);
            let module = schema.starts_module(id).then(|| position(&*schema.module_of(id).name));
            let parent = schema.parent(id).index().checked_sub(1).and_then(|at| entries.get(at));
            let words = |name: u32| &names[name as usize].words;
            let is_repeated = |word: &Word| vocabulary.classes[*word] != Class::Neutral && words(name).contains(word);
            let is_list = matches!(node.kind, Kind::List { .. });
            entries.push(Entry {
                id,
                name,
                module,
                depth: parent.map_or(0, |parent| parent.depth + 1),
                descendants: schema.subtree(id).len() as u32 - 1,
                holds: (node.kind == Kind::Leaf).then(|| Holds::new(node)),
                is_list,
                is_key: node.is_key,
                is_config: node.is_config,
                is_bulk: parent.is_some_and(|parent| parent.is_bulk) || (is_list && is_bulk(id)),
                repeats_parent: parent.is_some_and(|above| words(above.name).iter().any(is_repeated)),
            });
        }
        Self { entries, names }
    }
}
