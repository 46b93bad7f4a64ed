//! A compiled schema in the flat form that the cache stores, and its conversion to the arena.

use std::ffi::CString;
use std::sync::Arc;

use arcstr::ArcStr;
use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::descriptions::{DescriptionId, Descriptions};
use super::libyang::Pattern;
use super::module_text::ModuleText;
use super::nodes::{Nodes, Place};
use super::recipe::Recipe;
use super::types::{Numbered, Ranges, Type};
use super::{Definition, Kind, Listing, Module, ModuleId, Node, NodeId};

/// All that compiling a set of modules gives. It names files by their position among the chosen ones, so it holds for
/// equal texts in any folder.
#[derive(Serialize, Deserialize)]
pub(super) struct Compiled {
    /// The modules, in name order.
    pub modules: Vec<Module>,
    pub listings: Vec<Listing>,
    pub nodes: FlatNodes,
    pub descriptions: Descriptions,
    pub recipe: Recipe,
    /// The modules that were left out, each with the reason.
    pub skipped: Vec<Remark>,
    pub warnings: Vec<Remark>,
}

impl Compiled {
    pub fn texts(&mut self) -> Vec<&mut ModuleText> {
        let mut texts = Vec::from_iter(self.recipe.files.iter_mut().map(|file| &mut file.text));
        texts.extend(self.descriptions.texts());
        for listing in &mut self.listings {
            texts.push(&mut listing.text);
            texts.extend(listing.submodules.iter_mut().map(|submodule| &mut submodule.text));
        }
        texts
    }
}

/// A message about one of the chosen files.
#[derive(Serialize, Deserialize)]
pub(super) struct Remark {
    pub file: usize,
    pub text: String,
}

/// The data nodes, and the tables that they refer to by position.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct FlatNodes {
    /// The position in `distinct` of each node, in depth-first order and without the root. The numbers stay encoded until
    /// the arena takes them one by one, since a release may have millions.
    pub order: Bytes,
    pub node_count: usize,
    /// The distinct [`FlatNode`]s, which stay encoded likewise.
    pub distinct: Bytes,
    pub distinct_count: usize,
    pub names: Vec<Box<str>>,
    pub definitions: Vec<Arc<Definition>>,
    /// The types, each after its members.
    pub types: Vec<FlatType>,
    /// Each identity with one that derives directly from it, both as `module:name`.
    pub derivations: Vec<(String, String)>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct FlatNode {
    pub name: u32,
    pub module: u32,
    pub kind: Kind,
    pub descendants: u32,
    pub is_config: bool,
    pub is_key: bool,
    pub can_hold_data: bool,
    pub is_conditional: bool,
    pub description: DescriptionId,
    pub definition: u32,
    pub value_type: Option<u32>,
}

pub(super) fn encode_each(values: impl IntoIterator<Item = impl Serialize>) -> Bytes {
    // Writing to a vector cannot fail.
    values.into_iter().fold(Vec::new(), |bytes, value| postcard::to_extend(&value, bytes).unwrap_or_default()).into()
}

pub(super) fn decode_next<T: DeserializeOwned>(encoded: &mut &[u8]) -> Option<T> {
    let value;
    (value, *encoded) = postcard::take_from_bytes(encoded).ok()?;
    Some(value)
}

/// A [`Type`] that refers to others by position, and to identities by their bases.
#[derive(PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum FlatType {
    Integer {
        is_signed: bool,
        is_wide: bool,
        ranges: Ranges,
    },
    Decimal {
        scale: u8,
        ranges: Ranges,
    },
    Boolean,
    Empty,
    /// Each pattern comes with whether it is inverted.
    String {
        lengths: Ranges,
        patterns: Vec<(CString, bool)>,
    },
    Binary {
        lengths: Ranges,
    },
    Enumeration(Vec<(Box<str>, u32)>),
    Bits(Vec<(Box<str>, u32)>),
    Identity {
        bases: Vec<String>,
    },
    InstanceIdentifier,
    Xpath,
    Union(Vec<u32>),
}

impl FlatNodes {
    /// Builds the arena. Returns `None` if a position leads nowhere, which only a damaged file can cause.
    pub fn into_arena(mut self, module_count: usize) -> Option<Nodes> {
        let distinct = self.take_distinct(module_count)?;
        let root = distinct.len() as u32 - 1;
        let mut nodes = Nodes::new(distinct, self.node_count + 1);
        nodes.push(Place { node: root, parent: NodeId::ROOT });
        let (mut parent, mut encoded) = (NodeId::ROOT, &self.order[..]);
        for id in (1..nodes.end(NodeId::ROOT).0).map(NodeId) {
            let node = decode_next(&mut encoded).filter(|&node: &u32| node < root)?;
            while nodes.end(parent) <= id {
                parent = nodes.parent(parent);
            }
            if nodes.distinct[node as usize].descendants >= nodes.end(parent).0 - id.0 {
                return None;
            }
            nodes.push(Place { node, parent });
            parent = id;
        }
        Some(nodes.finish())
    }

    /// Returns the distinct nodes, followed by the root.
    fn take_distinct(&mut self, module_count: usize) -> Option<Vec<Node>> {
        let names = Vec::from_iter(std::mem::take(&mut self.names).into_iter().map(|name| ArcStr::from(&*name)));
        let identities = Identities::new(&self.derivations);
        let mut types = Vec::new();
        for flat in std::mem::take(&mut self.types) {
            types.push(Arc::new(flat.into_type(&types, &identities)?));
        }
        let mut nodes = Vec::with_capacity(self.distinct_count.min(self.distinct.len()) + 1);
        let mut encoded = &self.distinct[..];
        for _ in 0..self.distinct_count {
            let flat: FlatNode = decode_next(&mut encoded)?;
            let keys = if let Kind::List { keys, .. } = flat.kind { keys.into() } else { 0 };
            if flat.module as usize >= module_count || keys > flat.descendants {
                return None;
            }
            nodes.push(Node {
                provenance: Default::default(),
                omission: Default::default(),
                name: names.get(flat.name as usize)?.clone(),
                module: ModuleId(flat.module),
                kind: flat.kind,
                descendants: flat.descendants,
                is_config: flat.is_config,
                is_key: flat.is_key,
                can_hold_data: flat.can_hold_data,
                is_conditional: flat.is_conditional,
                description: flat.description,
                definition: self.definitions.get(flat.definition as usize)?.clone(),
                value_type: match flat.value_type {
                    Some(position) => Some(types.get(position as usize)?.clone()),
                    None => None,
                },
            });
        }
        nodes.push(root(u32::try_from(self.node_count).ok().filter(|&count| count < u32::MAX)?));
        Some(nodes)
    }
}

fn root(descendants: u32) -> Node {
    Node {
        provenance: Default::default(),
        omission: Default::default(),
        name: ArcStr::new(),
        module: ModuleId(u32::MAX),
        kind: Kind::Container { presence: false },
        descendants,
        is_config: true,
        is_key: false,
        description: DescriptionId::NONE,
        definition: Arc::default(),
        can_hold_data: true,
        is_conditional: false,
        value_type: None,
    }
}

impl FlatType {
    fn into_type(self, earlier: &[Arc<Type>], identities: &Identities<'_>) -> Option<Type> {
        let numbered = |items: Vec<(Box<str>, u32)>| Numbered {
            names: items.iter().map(|(name, _)| ArcStr::from(&**name)).collect(),
            numbers: items.iter().map(|(_, number)| *number).collect(),
        };
        Some(match self {
            Self::Integer { is_signed, is_wide, ranges } => Type::Integer { is_signed, is_wide, ranges },
            Self::Decimal { scale, ranges } => Type::Decimal { scale: (scale <= 18).then_some(scale)?, ranges },
            Self::Boolean => Type::Boolean,
            Self::Empty => Type::Empty,
            Self::String { lengths, patterns } => {
                let patterns = patterns.iter().map(|(expression, is_inverted)| Pattern::new(expression, *is_inverted));
                Type::String { lengths, patterns: patterns.collect() }
            }
            Self::Binary { lengths } => Type::Binary { lengths },
            Self::Enumeration(items) => Type::Enumeration(numbered(items)),
            Self::Bits(items) => Type::Bits(numbered(items)),
            Self::Identity { bases } => {
                let allowed = bases.iter().map(|base| identities.derived_from(base)).reduce(|a, b| &a & &b);
                Type::Identity(allowed.unwrap_or_default())
            }
            Self::InstanceIdentifier => Type::InstanceIdentifier,
            Self::Xpath => Type::Xpath,
            Self::Union(members) => {
                Type::Union(members.iter().map(|&member| earlier.get(member as usize).cloned()).collect::<Option<_>>()?)
            }
        })
    }
}

/// The identities that derive directly from each identity. Modules that are compiled apart may derive from one base.
struct Identities<'a>(HashMap<&'a str, Vec<ArcStr>>);

impl<'a> Identities<'a> {
    fn new(derivations: &'a [(String, String)]) -> Self {
        let mut by_base = HashMap::<_, Vec<_>>::default();
        for (base, derived) in derivations {
            by_base.entry(base.as_str()).or_default().push(derived.into());
        }
        Self(by_base)
    }

    fn derived_from(&self, base: &str) -> HashSet<ArcStr> {
        let mut names = HashSet::default();
        let mut unvisited = vec![base];
        while let Some(identity) = unvisited.pop() {
            let derived = self.0.get(identity).into_iter().flatten();
            unvisited.extend(derived.filter(|&name| names.insert(name.clone())).map(ArcStr::as_str));
        }
        names
    }
}
