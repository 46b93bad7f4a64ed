//! Finds the compiled nodes that deviations name, for the deviations that are applied without libyang.

use std::ptr;

use foldhash::HashMap;
use yang5::ffi;

use super::{Context, string};
use crate::schema::header::Step;

/// What deviations change about one node, apart from its type.
#[derive(Clone, Default, PartialEq)]
pub(in crate::schema) struct NodeChange {
    pub is_not_supported: bool,
    pub is_config: Option<bool>,
    /// The new default, which is `Some(None)` if it is deleted.
    pub default: Option<Option<Box<str>>>,
    pub units: Option<Box<str>>,
}

/// The children of a node by module and name. An action or a notification is there as `None`.
type Children<'a> = HashMap<(&'a str, &'a str), Option<&'a ffi::lysc_node>>;

/// The changes to the nodes of one context.
pub(in crate::schema) struct Deviations<'a> {
    context: &'a Context,
    changes: HashMap<*const ffi::lysc_node, NodeChange>,
    /// The children of the nodes and modules that a path has led through, by their address.
    children: HashMap<usize, Children<'a>>,
}

impl<'a> Deviations<'a> {
    pub fn new(context: &'a Context) -> Self {
        Self { context, changes: HashMap::default(), children: HashMap::default() }
    }

    /// Adds a change of the node at the schema path `target`. Fails if the deviation makes no sense.
    pub fn add(&mut self, target: &[Step], change: &NodeChange) -> Result<(), String> {
        let Some(module) = target.first().and_then(|top| self.context.implemented(&top.module)) else { return Ok(()) };
        let mut found = None::<&ffi::lysc_node>;
        for step in target {
            let address = found.map_or(ptr::from_ref(module).addr(), |node| ptr::from_ref(node).addr());
            // SAFETY: both are compiled, and belong to the context.
            let children = self.children.entry(address).or_insert_with(|| unsafe { children_of(module, found) });
            match children.get(&(&*step.module, &*step.name)) {
                Some(None) => return Ok(()),
                Some(&child) => found = child,
                None => return Err(format!("its target has no node {}:{}", step.module, step.name)),
            }
        }
        let Some(node) = found else { return Ok(()) };
        if change.is_not_supported
            && u32::from(node.nodetype) == ffi::LYS_LEAF
            && u32::from(node.flags) & ffi::LYS_KEY != 0
        {
            return Err("its target is the key of a list".into());
        }
        let known = self.changes.entry(node).or_default();
        *known = NodeChange {
            is_not_supported: known.is_not_supported || change.is_not_supported,
            is_config: change.is_config.or(known.is_config),
            default: change.default.clone().or(known.default.take()),
            units: change.units.clone().or(known.units.take()),
        };
        Ok(())
    }

    pub(super) fn of(&self, node: &ffi::lysc_node) -> Option<&NodeChange> {
        self.changes.get(&ptr::from_ref(node))
    }
}

/// Returns the children of `parent`, or without one the top-level nodes of `module`.
///
/// # Safety
/// Both belong to a compiled context that lives for `'a`.
unsafe fn children_of<'a>(module: &ffi::lys_module, parent: Option<&ffi::lysc_node>) -> Children<'a> {
    // SAFETY: the caller's promise. An action and a notification begin with the fields of a node.
    unsafe {
        let lists: [*const ffi::lysc_node; 3] = match (parent, module.compiled.as_ref()) {
            (Some(node), _) => {
                [ffi::lysc_node_child(node), ffi::lysc_node_actions(node).cast(), ffi::lysc_node_notifs(node).cast()]
            }
            (None, Some(compiled)) => [compiled.data, compiled.rpcs.cast(), compiled.notifs.cast()],
            (None, None) => [ptr::null(); 3],
        };
        let mut children = Children::default();
        for (first, is_data) in lists.into_iter().zip([true, false, false]) {
            for node in std::iter::successors(first.as_ref(), |node| node.next.as_ref()) {
                children.entry((string((*node.module).name), string(node.name))).or_insert(is_data.then_some(node));
            }
        }
        children
    }
}
