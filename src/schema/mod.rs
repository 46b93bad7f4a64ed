//! A set of YANG modules, compiled once into an immutable arena of data nodes.
//!
//! Nodes are numbered in depth-first order, so a subtree is a range of ids. Choices and cases are flattened away, and
//! a list's keys are its first children. This module knows nothing of tags or devices, and is the only one that calls
//! libyang.

mod builtin;
mod cbor;
mod compile;
mod compiled;
mod definition;
mod descriptions;
mod header;
mod helper;
mod instance;
#[allow(unsafe_code)]
mod libyang;
mod load;
mod module_index;
mod module_list;
mod module_set;
mod module_text;
mod nodes;
mod outline;
mod recipe;
mod repair;
mod syntax;
mod types;
mod value;
mod worker;

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arcstr::ArcStr;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub(crate) use self::definition::Definition;
pub(crate) use self::descriptions::DescriptionId;
use self::descriptions::Descriptions;
pub(crate) use self::helper::run_if_helper;
pub(crate) use self::instance::InstancePath;
pub(crate) use self::libyang::{Match, Violation};
pub(crate) use self::load::{LoadError, Skipped};
pub(crate) use self::module_index::{ModuleFiles, ModuleIndex};
pub(crate) use self::module_list::{ListedModule, ModuleList};
use self::module_set::UnlistedModule;
pub(crate) use self::module_set::{ChosenModules, ModuleSet};
use self::module_text::ModuleText;
use self::nodes::Nodes;
pub(crate) use self::outline::{ANY_TYPE, Omission, Outline, OutlineNode, Provenance, Shape, UNDESCRIBED};
use self::recipe::Recipe;
use self::types::Type;
pub(crate) use self::types::{BaseType, ScalarType};
pub(crate) use self::value::{Value, qualify_path};
use self::worker::{WorkerError, XpathWorker};
use crate::base::limits::Limits;
use crate::base::text::{quoted, some_of, suggestion};
use crate::document::{ModuleRef, Prefixes};

/// The position of a node in its schema's depth-first order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(u32);

impl NodeId {
    /// The parent of every module's top-level nodes.
    pub const ROOT: Self = Self(0);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// The position of a module among those of its schema.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct ModuleId(u32);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Module {
    pub name: Box<str>,
    pub namespace: Box<str>,
    pub prefix: Box<str>,
    pub description: Box<str>,
    pub extensions: Box<[Extension]>,
    /// Whether the module belongs to another schema, and is listed here only so that values can name it.
    pub is_foreign: bool,
}

/// A module or a submodule, as a YANG library lists it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listing {
    pub name: String,
    /// The revision date, or empty if the module has none.
    pub revision: String,
    pub namespace: String,
    pub text: ModuleText,
    pub is_implemented: bool,
    pub is_yang_1_1: bool,
    pub features: Vec<String>,
    pub deviations: Vec<String>,
    pub submodules: Vec<Listing>,
}

impl Listing {
    /// Creates a listing that is not implemented and has no features, deviations or submodules.
    fn new(name: &str, revision: &str, namespace: &str, text: ModuleText) -> Self {
        Self {
            name: name.into(),
            revision: revision.into(),
            namespace: namespace.into(),
            text,
            is_implemented: false,
            is_yang_1_1: false,
            features: Vec::new(),
            deviations: Vec::new(),
            submodules: Vec::new(),
        }
    }
}

/// A case of a choice. The numbers only tell it from the other choices and cases of the same parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Case {
    choice: u32,
    case: u32,
}

/// A use of an extension statement.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Extension {
    /// The module that defines the extension.
    pub module: Box<str>,
    pub name: Box<str>,
    pub argument: Box<str>,
}

/// The kind of a data node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Kind {
    Container {
        presence: bool,
    },
    List {
        /// The number of key leaves.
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

/// A data node of a schema, apart from its place in the tree.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub name: ArcStr,
    pub module: ModuleId,
    pub kind: Kind,
    descendants: u32,
    pub is_config: bool,
    pub is_key: bool,
    /// False for a plain container with no leaf below it, which no instance data can show.
    pub can_hold_data: bool,
    /// Whether the node depends on a `when` statement or is in a case.
    pub is_conditional: bool,
    pub provenance: Provenance,
    pub omission: Omission,
    pub description: DescriptionId,
    pub definition: Arc<Definition>,
    value_type: Option<Arc<Type>>,
}

impl Node {
    /// Returns whether the node's value is four bytes that encode a floating-point number, as in OpenConfig.
    pub fn is_float(&self) -> bool {
        self.definition.types().contains("ieeefloat32")
    }

    /// Returns whether the defaults at and below the node are certain to apply if it is absent. That is never so for
    /// state, which is just unknown when absent.
    pub fn implies_defaults(&self) -> bool {
        self.is_config && !self.is_conditional && self.kind != (Kind::Container { presence: true })
    }

    /// Returns whether the node's type is or derives from a counter, such as `yang:counter64`.
    pub fn has_counter_type(&self) -> bool {
        self.definition.types().split(' ').any(|name| name.ends_with("counter32") || name.ends_with("counter64"))
    }
}

/// A linked list of modules from other schemas. It can be appended to through a shared reference, since devices are
/// added while the schema is in use.
struct ForeignModules {
    modules: Vec<Module>,
    later: OnceLock<Box<ForeignModules>>,
}

/// A compiled set of YANG modules.
pub(crate) struct Schema {
    modules: Vec<Module>,
    foreign_modules: OnceLock<Box<ForeignModules>>,
    module_names: HashMap<Box<str>, ModuleId>,
    module_namespaces: HashMap<Box<str>, ModuleId>,
    nodes: Nodes,
    descriptions: Descriptions,
    /// The top-level nodes whose name another has too, in order.
    shared_tops: Vec<NodeId>,
    /// The top-level nodes, sorted by [`spelling_hash`] and then by id. A release has thousands.
    tops_by_spelling: Vec<(u64, NodeId)>,
    has_outline: bool,
    listings: Vec<Listing>,
    skipped: Vec<Skipped>,
    warnings: Vec<String>,
    list: Option<Arc<ModuleList>>,
    unlisted: Vec<UnlistedModule>,
    recipe: Recipe,
    /// The context for validation, which only the broker's own schema ever needs.
    context: OnceLock<Result<libyang::Context, String>>,
    xpath_worker: XpathWorker,
    limits: Arc<Limits>,
    /// The hashes of the XPaths that libyang has accepted, since each change of the configuration compiles them again.
    checked_xpaths: Mutex<HashSet<u64>>,
}

impl Schema {
    #[inline]
    pub fn node(&self, id: NodeId) -> &Node {
        self.nodes.get(id)
    }

    /// Returns the description of a node, which may have to be read from the cache.
    pub fn description(&self, id: NodeId) -> &str {
        self.descriptions.get(self.node(id).description)
    }

    /// Frees the descriptions that have been read, as after a pass over all of them.
    pub fn release_descriptions(&mut self) {
        self.descriptions.release();
    }

    /// Returns the parent of a node. The root is its own parent.
    #[inline]
    pub fn parent(&self, id: NodeId) -> NodeId {
        self.nodes.parent(id)
    }

    /// Returns one past the last id in a node's subtree.
    #[inline]
    pub fn end(&self, id: NodeId) -> NodeId {
        self.nodes.end(id)
    }

    /// Returns the number of nodes, including the root.
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Returns all nodes but the root, each after its parent.
    pub fn node_ids(&self) -> impl DoubleEndedIterator<Item = NodeId> + use<> {
        self.descendants(NodeId::ROOT)
    }

    pub fn descendants(&self, id: NodeId) -> impl DoubleEndedIterator<Item = NodeId> + use<> {
        (id.0 + 1..self.end(id).0).map(NodeId)
    }

    /// Returns the range of the indexes of a node and its descendants.
    pub fn subtree(&self, id: NodeId) -> Range<usize> {
        id.index()..self.end(id).index()
    }

    pub fn children(&self, parent: NodeId) -> impl Iterator<Item = NodeId> {
        let end = self.end(parent);
        let within = move |id: NodeId| (id < end).then_some(id);
        std::iter::successors(within(NodeId(parent.0 + 1)), move |&child| within(self.end(child)))
    }

    /// Returns, in order, some children of `parent`: at least those whose name is `name` apart from `_` for `-`.
    pub fn children_like(&self, parent: NodeId, name: &str) -> impl Iterator<Item = NodeId> {
        let hash = (parent == NodeId::ROOT).then(|| spelling_hash(name));
        let start = hash.map_or(0, |hash| self.tops_by_spelling.partition_point(|&(own, _)| own < hash));
        let tops = self.tops_by_spelling[start..].iter().take_while(move |&&(own, _)| Some(own) == hash);
        tops.map(|&(_, top)| top).chain(self.children(parent).take_while(move |_| hash.is_none()))
    }

    /// Finds the child `name` that is in the same module as `parent`. The sibling after `previous` is tried first,
    /// since data mostly comes in schema order.
    #[inline]
    pub fn own_child_named(&self, parent: NodeId, name: &[u8], previous: NodeId) -> Option<NodeId> {
        if parent == NodeId::ROOT {
            return None;
        }
        let find = || self.children(parent).find(|&child| self.is_own_child_named(child, name));
        self.next_child_if_named(parent, name, previous).or_else(find)
    }

    /// Returns the sibling after `previous`, if that is what [`Self::own_child_named`] looks for.
    #[inline]
    pub fn next_child_if_named(&self, parent: NodeId, name: &[u8], previous: NodeId) -> Option<NodeId> {
        let is_sibling = |&next: &NodeId| self.parent(previous) == parent && next < self.end(parent);
        Some(self.end(previous)).filter(is_sibling).filter(|&next| self.is_own_child_named(next, name))
    }

    #[inline]
    fn is_own_child_named(&self, child: NodeId, name: &[u8]) -> bool {
        self.node(child).name.as_bytes() == name && !self.starts_module(child)
    }

    /// Returns a list's key leaves in the order of its `key` statement, and nothing for any other node.
    pub fn keys(&self, id: NodeId) -> impl DoubleEndedIterator<Item = NodeId> + ExactSizeIterator + use<> {
        let count = if let Kind::List { keys, .. } = self.node(id).kind { keys.into() } else { 0 };
        (id.0 + 1..id.0 + 1 + count).map(NodeId)
    }

    pub fn is_keyless_list(&self, id: NodeId) -> bool {
        matches!(self.node(id).kind, Kind::List { keys: 0, .. })
    }

    /// Returns the ancestors of `id` from the top level down, followed by `id` itself.
    pub fn lineage(&self, id: NodeId) -> Vec<NodeId> {
        let upwards = std::iter::successors(Some(id), |&id| Some(self.parent(id)));
        let mut lineage: Vec<_> = upwards.take_while(|&id| id != NodeId::ROOT).collect();
        lineage.reverse();
        lineage
    }

    /// Returns the nearest list above a node, or the root if there is none.
    pub fn owner(&self, id: NodeId) -> NodeId {
        let mut above = std::iter::successors(Some(self.parent(id)), |&above| Some(self.parent(above)));
        above
            .find(|&above| above == NodeId::ROOT || matches!(self.node(above).kind, Kind::List { .. }))
            .unwrap_or(NodeId::ROOT)
    }

    /// Returns whether another module has a top-level node with the name of the one that `id` is at or below.
    #[inline]
    pub fn may_have_namesakes(&self, id: NodeId) -> bool {
        let next = self.shared_tops.partition_point(|&top| top <= id);
        next.checked_sub(1).is_some_and(|last| id < self.end(self.shared_tops[last]))
    }

    /// Returns whether a node is in an OpenConfig module. gNMI takes a path without an origin to be OpenConfig's.
    pub fn is_openconfig(&self, id: NodeId) -> bool {
        self.module_of(id).name.starts_with("openconfig-")
    }

    pub fn module(&self, id: ModuleId) -> &Module {
        self.modules
            .get(id.0 as usize)
            .or_else(|| self.foreign_modules().nth(id.0 as usize - self.modules.len()))
            .expect("ids are ours")
    }

    fn foreign_modules(&self) -> impl Iterator<Item = &Module> {
        std::iter::successors(self.foreign_modules.get(), |link| link.later.get()).flat_map(|link| &link.modules)
    }

    fn find_foreign_module(&self, predicate: impl Fn(&Module) -> bool) -> Option<ModuleId> {
        self.foreign_modules().position(predicate).map(|position| ModuleId((self.modules.len() + position) as u32))
    }

    pub fn modules(&self) -> impl Iterator<Item = (ModuleId, &Module)> {
        (0..).map(ModuleId).zip(self.modules.iter().chain(self.foreign_modules()))
    }

    pub fn module_of(&self, id: NodeId) -> &Module {
        self.module(self.node(id).module)
    }

    pub fn module_named(&self, name: &str) -> Option<ModuleId> {
        self.module_names.get(name).copied().or_else(|| self.find_foreign_module(|module| *module.name == *name))
    }

    /// Returns whether the module `name` has top-level nodes in this schema.
    pub fn has_own_module(&self, name: &str) -> bool {
        self.children(NodeId::ROOT).any(|top| *self.module_of(top).name == *name)
    }

    pub fn module_with_namespace(&self, namespace: &str) -> Option<ModuleId> {
        self.module_namespaces
            .get(namespace)
            .copied()
            .or_else(|| self.find_foreign_module(|module| *module.namespace == *namespace))
    }

    /// Looks up the module that an element states. Returns `None` if it states none, and an error if that is not
    /// loaded.
    pub fn module_in(&self, space: &ModuleRef) -> Result<Option<ModuleId>, String> {
        match space {
            ModuleRef::Unstated => Ok(None),
            ModuleRef::Module(name) => self.module_named(name).map(Some).ok_or_else(|| self.unknown_module(name)),
            ModuleRef::Namespace(namespace) => match self.module_with_namespace(namespace) {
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

    /// Returns the message that no module is called `name`, with a suggestion.
    fn unknown_module(&self, name: &str) -> String {
        let hint = suggestion(name, self.modules().map(|(_, module)| &*module.name));
        format!("no loaded module is named {}{hint}", quoted(name))
    }

    /// Finds the child `name` of `parent`. Without a `module`, it takes the child in the parent's module, or else the
    /// only child of that name.
    pub fn child(&self, parent: NodeId, module: Option<ModuleId>, name: &str) -> Option<NodeId> {
        let named = || self.children_like(parent, name).filter(|&child| *self.node(child).name == *name);
        let wanted = module.unwrap_or(self.node(parent).module);
        let exact = named().find(|&child| self.node(child).module == wanted);
        exact.or_else(|| named().next().filter(|_| module.is_none() && named().count() == 1))
    }

    /// Returns the message that `parent` has no child `name`, with a suggestion.
    pub fn no_such_child(&self, parent: NodeId, name: &str) -> String {
        let namesakes = self.children(parent).filter(|&child| *self.node(child).name == *name);
        let modules: Vec<_> = namesakes.map(|child| self.module_of(child).name.to_string()).collect();
        match &modules[..] {
            [] => {}
            [only] if parent != NodeId::ROOT => {
                return format!("the node {} in {} is of the module {only}", quoted(name), self.path(parent));
            }
            [_] => {}
            _ => return format!("several modules have a node {}; name one of {}", quoted(name), some_of(&modules)),
        }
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

    /// Returns whether RFC 7951 prefixes this node with its module: at the top level, and where the module changes.
    #[inline]
    pub fn starts_module(&self, id: NodeId) -> bool {
        let parent = self.parent(id);
        parent == NodeId::ROOT || self.node(parent).module != self.node(id).module
    }

    /// Appends `/name` or `/module:name` to `path`, as RFC 7951 requires.
    pub fn push_step(&self, path: &mut String, id: NodeId) {
        path.push('/');
        if self.starts_module(id) {
            path.extend([&self.module_of(id).name, ":"]);
        }
        path.push_str(&self.node(id).name);
    }

    /// Returns the RFC 7951 path of a node, without predicates.
    pub fn path(&self, id: NodeId) -> String {
        let mut path = String::new();
        for step in self.lineage(id) {
            self.push_step(&mut path, step);
        }
        path
    }

    /// Returns whether two siblings are in different cases of one choice.
    pub fn exclude_each_other(&self, a: NodeId, b: NodeId) -> bool {
        let [a, b] = [a, b].map(|id| self.node(id).definition.cases());
        a.iter().zip(b).any(|(a, b)| a.choice == b.choice && a.case != b.case)
    }

    /// Returns the limits of the broker that loaded this schema. They bound all work on data and filters of the schema.
    pub fn limits(&self) -> &Arc<Limits> {
        &self.limits
    }

    pub fn listings(&self) -> &[Listing] {
        &self.listings
    }

    /// Adds the modules of `other` that this schema lacks as foreign modules, so that values can name them.
    pub fn add_foreign_modules(&self, other: &Self) {
        let new = other.modules.iter().filter(|module| self.module_named(&module.name).is_none());
        let foreign = |module: &Module| Module {
            is_foreign: true,
            description: "".into(),
            extensions: [].into(),
            ..module.clone()
        };
        let modules: Vec<_> = new.map(foreign).collect();
        let mut end = &self.foreign_modules;
        let mut new = Some(modules).filter(|modules| !modules.is_empty());
        // Walk to the end of the list. Another thread may append first, in which case the walk goes on.
        while new.is_some() {
            end = &end
                .get_or_init(|| {
                    ForeignModules { modules: new.take().unwrap_or_default(), later: OnceLock::new() }.into()
                })
                .later;
        }
    }

    /// Has libyang check configuration, given as RFC 7951 text.
    pub fn validate(&self, json: Vec<u8>) -> Result<(), Violation> {
        match self.context.get_or_init(|| self.recipe.context()) {
            Ok(context) => context.validate(json),
            Err(reason) => Err(Violation { message: reason.clone(), path: String::new(), app_tag: String::new() }),
        }
    }

    /// Returns the modules that were left out, each with the reason.
    pub fn skipped(&self) -> &[Skipped] {
        &self.skipped
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Has libyang compile the modules once more, and returns how long that took. It is the baseline of benchmarks.
    pub fn time_of_one_compile(&self) -> Result<std::time::Duration, String> {
        self.recipe.timed_context().map(|(_, time)| time)
    }

    /// Returns whether some nodes are of no loaded module, so that libyang knows nothing of them.
    pub fn has_outline(&self) -> bool {
        self.has_outline
    }

    /// Returns whether modules of the folders are left out because the device does not list them.
    pub fn is_narrowed(&self) -> bool {
        !self.unlisted.is_empty()
    }

    /// Returns the names of the modules that the device is known to implement, whether they are loaded or not.
    pub fn listed_modules(&self) -> impl Iterator<Item = &str> {
        self.list.iter().flat_map(|list| list.implemented()).map(String::as_str)
    }

    /// Returns whether the device is known to implement the module `name`, or else whether the schema does.
    pub fn is_listed(&self, name: &str) -> bool {
        match &self.list {
            Some(list) => list.module(name).is_some_and(|module| module.is_implemented),
            None => self.listings.iter().any(|listing| listing.name == name && listing.is_implemented),
        }
    }

    /// Returns whether `prefix` names a module that is left out because the device does not list it.
    pub fn is_unlisted(&self, prefix: &str, declared: &Prefixes) -> bool {
        self.unlisted.iter().any(|module| match declared.namespace(prefix) {
            Some(namespace) => *module.namespace == **namespace,
            None => module.name == prefix || module.prefix == prefix,
        })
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

    /// Has libyang evaluate each XPath on RFC 7951 data. It is slow, since it builds a libyang tree.
    pub fn evaluate_xpaths(&self, json: Vec<u8>, xpaths: &[&str]) -> Result<Vec<Match>, String> {
        let limit = &self.limits.xpath_time;
        self.xpath_worker.evaluate(self, xpaths, &json, limit.duration()).map_err(|error| match error {
            WorkerError::TimedOut => format!("libyang did not finish within {limit}"),
            other => other.to_string(),
        })
    }
}

/// Hashes a name so that `_` and `-` count as the same.
fn spelling_hash(name: &str) -> u64 {
    let plain = name.bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
    plain.fold(0, |hash, byte| hash.wrapping_mul(131).wrapping_add(byte.into()))
}

/// Why a prefix does not name exactly one module. Each variant holds the message.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PrefixError {
    #[error("{0}")]
    Unknown(String),
    #[error("{0}")]
    Ambiguous(String),
}

#[cfg(test)]
mod tests;
