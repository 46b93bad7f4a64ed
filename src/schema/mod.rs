//! A set of YANG modules, compiled once into an immutable arena of data nodes.
//!
//! Nodes are numbered in depth-first order, so a subtree is a range of ids. Choices and cases are flattened away, and
//! a list's keys are its first children. Knows nothing of tags or devices, and is the only home of libyang.

mod builtin;
mod instance;
#[allow(unsafe_code)]
mod libyang;
mod load;
mod module_index;
mod repair;
mod syntax;
mod types;
mod value;
mod worker;

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

pub(crate) use self::instance::InstancePath;
pub(crate) use self::libyang::{Match, Violation};
pub(crate) use self::load::{LoadError, Skipped};
pub(crate) use self::module_index::ModuleSet;
pub(crate) use self::types::BaseType;
use self::types::Type;
pub(crate) use self::value::{Value, qualify_path};
pub(crate) use self::worker::run_if_xpath_worker;
use self::worker::{WorkerError, XpathWorker};
use crate::base::limits::Limits;
use crate::base::text::{quoted, suggestion};
use crate::document::{Prefixes, Space};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(u32);

impl NodeId {
    /// The parent of every module's top-level nodes.
    pub const ROOT: Self = Self(0);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ModuleId(u32);

#[derive(Clone, Debug)]
pub(crate) struct Module {
    pub name: Box<str>,
    pub namespace: Box<str>,
    pub prefix: Box<str>,
    pub description: Box<str>,
    pub extensions: Box<[Extension]>,
    /// Whether it belongs to another schema, and is here only so that values can name it.
    pub is_guest: bool,
}

/// A module or a submodule, as a YANG library lists it.
#[derive(Clone, Debug)]
pub(crate) struct Listing {
    pub name: String,
    /// Or empty.
    pub revision: String,
    pub namespace: String,
    pub text: Arc<str>,
    pub is_implemented: bool,
    pub is_yang_1_1: bool,
    pub features: Vec<String>,
    pub deviations: Vec<String>,
    pub submodules: Vec<Listing>,
}

impl Listing {
    fn of_submodule(name: &str, revision: &str, namespace: &str, text: Arc<str>) -> Self {
        let (features, deviations, submodules) = Default::default();
        Self {
            name: name.into(),
            revision: revision.into(),
            namespace: namespace.into(),
            text,
            is_implemented: false,
            is_yang_1_1: false,
            features,
            deviations,
            submodules,
        }
    }
}

/// A case of a choice. The numbers only tell them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Case {
    choice: usize,
    case: usize,
}

/// A use of an extension statement.
#[derive(Clone, Debug)]
pub(crate) struct Extension {
    /// The module that defines the extension.
    pub module: Box<str>,
    pub name: Box<str>,
    pub argument: Box<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Container {
        presence: bool,
    },
    List {
        keys: u16,
        user_ordered: bool,
    },
    Leaf,
    LeafList {
        user_ordered: bool,
    },
    /// Anydata or anyxml.
    Any,
}

#[derive(Debug)]
pub(crate) struct Node {
    pub name: Box<str>,
    pub module: ModuleId,
    pub kind: Kind,
    pub parent: NodeId,
    /// One past the last id in this node's subtree.
    pub end: NodeId,
    pub is_config: bool,
    pub is_key: bool,
    /// False for a plain container with no leaf below it, which no instance data can show.
    pub can_hold_data: bool,
    pub extensions: Box<[Extension]>,
    /// Whether it hangs on a `when`, or is in a case.
    pub is_conditional: bool,
    /// Those between it and its parent.
    pub cases: Box<[Case]>,
    pub definition: Arc<Definition>,
    value_type: Option<Arc<Type>>,
}

/// What a module says about a node in words. All uses of a grouping share it.
#[derive(Debug, Default)]
pub(crate) struct Definition {
    pub description: Box<str>,
    pub units: Box<str>,
    /// The names from its own typedef down to the built-in type, and of a union's members, with spaces between.
    pub types: Box<str>,
    pub default: Option<Box<str>>,
}

impl Node {
    /// Whether its value is four bytes that stand for a real number, as in OpenConfig.
    pub fn is_float(&self) -> bool {
        self.definition.types.contains("ieeefloat32")
    }

    /// Whether the defaults at and below it are certain to apply if it is absent. State that is absent is just unknown.
    pub fn implies_defaults(&self) -> bool {
        self.is_config && !self.is_conditional && self.kind != (Kind::Container { presence: true })
    }

    /// Whether its type is or derives from a counter, such as `yang:counter64`.
    pub fn has_counter_type(&self) -> bool {
        self.definition.types.split(' ').any(|name| name.ends_with("counter32") || name.ends_with("counter64"))
    }
}

/// A chain that only grows, since devices come while the schema is in use.
struct Guests {
    modules: Vec<Module>,
    later: OnceLock<Box<Guests>>,
}

pub(crate) struct Schema {
    modules: Vec<Module>,
    guests: OnceLock<Box<Guests>>,
    module_names: HashMap<Box<str>, ModuleId>,
    module_namespaces: HashMap<Box<str>, ModuleId>,
    nodes: Vec<Node>,
    listings: Vec<Listing>,
    skipped: Vec<Skipped>,
    warnings: Vec<String>,
    context: libyang::Context,
    has_events_as_data: bool,
    xpath_worker: XpathWorker,
    limits: Arc<Limits>,
    time_in_libyang: Duration,
    /// The hashes of those that libyang has taken, since each change of the configuration compiles them again.
    checked_xpaths: Mutex<HashSet<u64>>,
}

impl Schema {
    pub fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.index()]
    }

    /// The number of nodes, the root included.
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// All nodes but the root, each after its parent.
    pub fn node_ids(&self) -> impl DoubleEndedIterator<Item = NodeId> + use<> {
        self.descendants(NodeId::ROOT)
    }

    pub fn descendants(&self, id: NodeId) -> impl DoubleEndedIterator<Item = NodeId> + use<> {
        (id.0 + 1..self.node(id).end.0).map(NodeId)
    }

    /// The indexes of a node and all below it.
    pub fn subtree(&self, id: NodeId) -> Range<usize> {
        id.index()..self.node(id).end.index()
    }

    pub fn children(&self, parent: NodeId) -> impl Iterator<Item = NodeId> {
        let end = self.node(parent).end;
        let within = move |id: NodeId| (id < end).then_some(id);
        std::iter::successors(within(NodeId(parent.0 + 1)), move |&child| within(self.node(child).end))
    }

    /// The child of this name in its parent's own module. The sibling after `previous` is tried first.
    #[inline]
    pub fn own_child_named(&self, parent: NodeId, name: &[u8], previous: NodeId) -> Option<NodeId> {
        let (above, before) = (self.node(parent), self.node(previous));
        let is_named = |&child: &NodeId| self.node(child).name.as_bytes() == name && !self.starts_module(child);
        let next = (before.parent == parent && before.end < above.end).then_some(before.end);
        next.filter(is_named).or_else(|| self.children(parent).find(is_named))
    }

    /// A list's key leaves, in the order of its `key` statement; none for any other node.
    pub fn keys(&self, id: NodeId) -> impl DoubleEndedIterator<Item = NodeId> + ExactSizeIterator + use<> {
        let count = if let Kind::List { keys, .. } = self.node(id).kind { keys.into() } else { 0 };
        (id.0 + 1..id.0 + 1 + count).map(NodeId)
    }

    /// The nodes from the top level down to `id`.
    pub fn lineage(&self, id: NodeId) -> Vec<NodeId> {
        let upwards = std::iter::successors(Some(id), |&id| Some(self.node(id).parent));
        let mut lineage: Vec<_> = upwards.take_while(|&id| id != NodeId::ROOT).collect();
        lineage.reverse();
        lineage
    }

    /// The list whose entries hold a node, or the root.
    pub fn owner(&self, id: NodeId) -> NodeId {
        let mut above = std::iter::successors(Some(self.node(id).parent), |&above| Some(self.node(above).parent));
        above
            .find(|&above| above == NodeId::ROOT || matches!(self.node(above).kind, Kind::List { .. }))
            .unwrap_or(NodeId::ROOT)
    }

    /// gNMI takes a path without an origin to be OpenConfig's.
    pub fn is_openconfig(&self, id: NodeId) -> bool {
        self.module_of(id).name.starts_with("openconfig-")
    }

    pub fn module(&self, id: ModuleId) -> &Module {
        self.modules
            .get(id.0 as usize)
            .or_else(|| self.guests().nth(id.0 as usize - self.modules.len()))
            .expect("ids are ours")
    }

    fn guests(&self) -> impl Iterator<Item = &Module> {
        std::iter::successors(self.guests.get(), |guests| guests.later.get()).flat_map(|guests| &guests.modules)
    }

    fn guest(&self, is_meant: impl Fn(&Module) -> bool) -> Option<ModuleId> {
        self.guests().position(is_meant).map(|position| ModuleId((self.modules.len() + position) as u32))
    }

    pub fn modules(&self) -> impl Iterator<Item = (ModuleId, &Module)> {
        (0..).map(ModuleId).zip(self.modules.iter().chain(self.guests()))
    }

    pub fn module_of(&self, id: NodeId) -> &Module {
        self.module(self.node(id).module)
    }

    pub fn module_named(&self, name: &str) -> Option<ModuleId> {
        self.module_names.get(name).copied().or_else(|| self.guest(|module| *module.name == *name))
    }

    /// Whether a module of this name has nodes at the top level.
    pub fn has_own_module(&self, name: &str) -> bool {
        self.children(NodeId::ROOT).any(|top| *self.module_of(top).name == *name)
    }

    pub fn module_with_namespace(&self, namespace: &str) -> Option<ModuleId> {
        self.module_namespaces.get(namespace).copied().or_else(|| self.guest(|module| *module.namespace == *namespace))
    }

    /// The module that an element says it belongs to, if it says.
    pub fn module_in(&self, space: &Space) -> Result<Option<ModuleId>, String> {
        match space {
            Space::Unstated => Ok(None),
            Space::Module(name) => self.module_named(name).map(Some).ok_or_else(|| self.unknown_module(name)),
            Space::Namespace(namespace) => match self.module_with_namespace(namespace) {
                Some(module) => Ok(Some(module)),
                None => Err(format!("no loaded module has the namespace {}", quoted(namespace))),
            },
        }
    }

    /// Resolves a prefix: a declared one first, then a module's name, then the YANG prefix of exactly one module.
    pub fn resolve_prefix(&self, prefix: &str, declared: &Prefixes) -> Result<ModuleId, PrefixError> {
        if let Some(namespace) = declared.namespace(prefix) {
            let unknown = || PrefixError::Unknown(format!("no loaded module has the namespace {}", quoted(namespace)));
            return self.module_with_namespace(namespace).ok_or_else(unknown);
        }
        if let Some(module) = self.module_named(prefix) {
            return Ok(module);
        }
        let candidates: Vec<_> = self.modules().filter(|(_, module)| *module.prefix == *prefix).collect();
        match candidates[..] {
            [(only, _)] => Ok(only),
            [] => Err(PrefixError::Unknown(self.unknown_module(prefix))),
            _ => {
                let names: Vec<_> = candidates.iter().map(|(_, module)| &*module.name).collect();
                Err(PrefixError::Ambiguous(format!("the prefix \"{prefix}\" could mean {}", names.join(" or "))))
            }
        }
    }

    fn unknown_module(&self, name: &str) -> String {
        let hint = suggestion(name, self.modules().map(|(_, module)| &*module.name));
        format!("no loaded module is named {}{hint}", quoted(name))
    }

    /// The child with this name. Without a module, the parent's own module is preferred.
    pub fn child(&self, parent: NodeId, module: Option<ModuleId>, name: &str) -> Option<NodeId> {
        let named = || self.children(parent).filter(|&child| *self.node(child).name == *name);
        let wanted = module.unwrap_or(self.node(parent).module);
        let exact = named().find(|&child| self.node(child).module == wanted);
        exact.or_else(|| named().next().filter(|_| module.is_none() && named().count() == 1))
    }

    /// Says that `parent` has no child `name`, and suggests one that it has.
    pub fn no_such_child(&self, parent: NodeId, name: &str) -> String {
        let hint = suggestion(name, self.children(parent).map(|child| &*self.node(child).name));
        match parent {
            NodeId::ROOT => format!("there is no top-level node {}{hint}", quoted(name)),
            _ => format!("{} has no node {}{hint}", self.path(parent), quoted(name)),
        }
    }

    /// Finds a node by a path such as `/ietf-interfaces:interfaces/interface`.
    pub fn find(&self, path: &str) -> Result<NodeId, String> {
        InstancePath::resolve(self, path, &Prefixes::default()).map(|path| path.node)
    }

    /// Whether RFC 7951 writes this node's module: at the top level, and where the module changes.
    #[inline]
    pub fn starts_module(&self, id: NodeId) -> bool {
        let node = self.node(id);
        node.parent == NodeId::ROOT || self.node(node.parent).module != node.module
    }

    /// Appends `/name` or `/module:name`, as RFC 7951 has it.
    pub fn push_step(&self, path: &mut String, id: NodeId) {
        path.push('/');
        if self.starts_module(id) {
            path.extend([&self.module_of(id).name, ":"]);
        }
        path.push_str(&self.node(id).name);
    }

    /// The RFC 7951 path of a node, without predicates.
    pub fn path(&self, id: NodeId) -> String {
        let mut path = String::new();
        self.lineage(id).into_iter().for_each(|step| self.push_step(&mut path, step));
        path
    }

    /// Whether two siblings are in different cases of one choice.
    pub fn exclude_each_other(&self, a: NodeId, b: NodeId) -> bool {
        self.node(a).cases.iter().zip(&self.node(b).cases).any(|(a, b)| a.choice == b.choice && a.case != b.case)
    }

    /// Returns the limits of the broker that loaded this schema. They bound all work on data and filters of the schema.
    pub fn limits(&self) -> &Arc<Limits> {
        &self.limits
    }

    pub fn listings(&self) -> &[Listing] {
        &self.listings
    }

    /// Adds the modules of `other` that it lacks, as guests.
    pub fn welcome(&self, other: &Self) {
        let new = other.modules.iter().filter(|module| self.module_named(&module.name).is_none());
        let modules: Vec<_> =
            new.map(|module| Module { is_guest: true, extensions: Box::default(), ..module.clone() }).collect();
        let (mut end, mut new) = (&self.guests, Some(modules).filter(|modules| !modules.is_empty()));
        while new.is_some() {
            end = &end
                .get_or_init(|| Guests { modules: new.take().unwrap_or_default(), later: OnceLock::new() }.into())
                .later;
        }
    }

    /// Has libyang check configuration, given as RFC 7951 text.
    pub fn validate(&self, json: Vec<u8>) -> Result<(), Violation> {
        self.context.validate(json)
    }

    /// The files that were left out, with their reasons.
    pub fn skipped(&self) -> &[Skipped] {
        &self.skipped
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// How long parsing and compiling took, without reading files or filling the arena.
    pub fn time_in_libyang(&self) -> Duration {
        self.time_in_libyang
    }

    /// Has libyang check an XPath whose prefixes are module names.
    pub fn check_xpath(&self, xpath: &str) -> Result<(), String> {
        const MAX_REMEMBERED: usize = 1 << 17;
        let hash = self.checked_xpaths.lock().hasher().hash_one(xpath);
        if !self.checked_xpaths.lock().contains(&hash) {
            let limit = &self.limits.xpath_time;
            let time = limit.duration() / 5;
            self.xpath_worker.check(self, xpath, time).map_err(|error| match error {
                WorkerError::TimedOut => {
                    format!("libyang takes more than {time:?} only to check it, which is a fifth of {limit}")
                }
                other => other.to_string(),
            })?;
            let mut checked = self.checked_xpaths.lock();
            if checked.len() == MAX_REMEMBERED {
                checked.clear();
            }
            checked.insert(hash);
        }
        Ok(())
    }

    /// Has libyang evaluate each XPath on RFC 7951 data. Slow: it builds a libyang tree.
    pub fn evaluate_xpaths(&self, json: Vec<u8>, xpaths: &[&str]) -> Result<Vec<Match>, String> {
        let limit = &self.limits.xpath_time;
        self.xpath_worker.evaluate(self, xpaths, &json, limit.duration()).map_err(|error| match error {
            WorkerError::TimedOut => format!("libyang did not finish within {limit}"),
            other => other.to_string(),
        })
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum PrefixError {
    #[error("{0}")]
    Unknown(String),
    #[error("{0}")]
    Ambiguous(String),
}

#[cfg(test)]
mod tests;
