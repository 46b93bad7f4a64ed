//! Has libyang evaluate, on a copy of the data, the XPaths that tagpush does not compile itself.

use std::ffi::CString;
use std::ptr;

use foldhash::HashSet;
use yang5::ffi;

use super::sentinel_nodes::SentinelNodes;
use super::{Context, string};
use crate::schema::{NodeId, Schema};

/// What an XPath selected at or below one data node.
#[derive(Debug)]
pub(crate) enum Match {
    /// The node itself is selected, with everything below it.
    Whole,
    /// The children that hold a match, in document order, each with its position among the instances of its node.
    Within(Vec<(NodeId, usize, Match)>),
}

/// A data node that an XPath selected, or an ancestor of one. It is identified by name rather than by id, since a
/// worker has no [`Schema`].
#[derive(serde::Serialize, serde::Deserialize)]
pub(in crate::schema) struct NamedMatch {
    module: String,
    name: String,
    /// The position among the instances of its schema node.
    position: usize,
    /// The children that hold a match, or `None` if the node itself is selected.
    children: Option<Vec<NamedMatch>>,
}

impl Match {
    /// Converts the matches that a worker found by looking up their names in `schema`.
    pub(in crate::schema) fn new(schema: &Schema, top_level: &[NamedMatch]) -> Self {
        Self::among(schema, NodeId::ROOT, top_level)
    }

    fn among(schema: &Schema, parent: NodeId, children: &[NamedMatch]) -> Self {
        let resolve = |child: &NamedMatch| {
            let node = schema.child(parent, schema.module_named(&child.module), &child.name)?;
            let below = child.children.as_ref().filter(|_| schema.children(node).next().is_some());
            Some((node, child.position, below.map_or(Self::Whole, |below| Self::among(schema, node, below))))
        };
        Self::Within(children.iter().filter_map(resolve).collect())
    }
}

/// A libyang data tree, freed on drop. Null when there is no data.
struct Tree(*mut ffi::lyd_node);

impl Drop for Tree {
    fn drop(&mut self) {
        // SAFETY: the tree is ours alone, and null is allowed.
        unsafe { ffi::lyd_free_all(self.0) }
    }
}

/// The nodes that an XPath selected, and their ancestors.
#[derive(Default)]
struct MarkedNodes {
    selected: HashSet<*const ffi::lyd_node>,
    above: HashSet<*const ffi::lyd_node>,
}

impl Context {
    /// Checks that `xpath` is valid for the modules of this context.
    pub fn check_xpath(&self, xpath: &str) -> Result<(), String> {
        let xpath = CString::new(xpath).map_err(|error| error.to_string())?;
        let mut set = ptr::null_mut();
        // SAFETY: the context and the string are valid; the set is freed at once, and null is allowed.
        let status = unsafe {
            let status = ffi::lys_find_xpath_atoms(self.raw(), ptr::null(), xpath.as_ptr(), 0, &raw mut set);
            ffi::ly_set_free(set, None);
            status
        };
        self.check(status).map_err(|error| error.reason())
    }

    /// Parses `json` and returns, for each of `xpaths`, the top-level nodes that hold a match.
    pub fn evaluate(&self, json: Vec<u8>, xpaths: &[String]) -> Result<Vec<Vec<NamedMatch>>, String> {
        let json = CString::new(json).map_err(|error| error.to_string())?;
        let mut tree = Tree(ptr::null_mut());
        // ORDERED keeps entries where we put them, so that positions lead back to our rows.
        let options = ffi::LYD_PARSE_STORE_ONLY | ffi::LYD_PARSE_ORDERED;
        let format = ffi::LYD_FORMAT::LYD_JSON;
        // SAFETY: the context and the string are valid, and `tree` owns the result.
        let status = unsafe { ffi::lyd_parse_data_mem(self.raw(), json.as_ptr(), format, options, 0, &raw mut tree.0) };
        self.check(status).map_err(|error| error.reason())?;
        let evaluate = |xpath: &String| {
            let marked = self.select(&tree, xpath)?;
            // SAFETY: the pointer is null or the first top-level node of a live tree.
            Ok(unsafe { matches_among(tree.0, &marked) })
        };
        xpaths.iter().map(evaluate).collect()
    }

    /// Evaluates one XPath on `tree`.
    fn select(&self, tree: &Tree, xpath: &str) -> Result<MarkedNodes, String> {
        let mut marked = MarkedNodes::default();
        if tree.0.is_null() {
            return Ok(marked);
        }
        // SAFETY: the tree is of this context, and outlives this call.
        let sentinels = unsafe { SentinelNodes::around(self, tree.0) }?;
        let xpath = sentinels.as_ref().map_or_else(|| Ok(xpath.to_owned()), |sentinels| sentinels.adapt(xpath))?;
        let xpath = CString::new(xpath).map_err(|error| error.to_string())?;
        // SAFETY: the tree and the string are live. The call fills a set of `count` nodes of that tree or leaves it
        // null; the set is freed after its last use.
        let status = unsafe {
            let mut set = ptr::null_mut();
            let context_node = ptr::null();
            let format = ffi::LY_VALUE_FORMAT::LY_VALUE_JSON;
            let status = ffi::lyd_find_xpath3(
                context_node,
                tree.0,
                xpath.as_ptr(),
                format,
                ptr::null_mut(),
                ptr::null(),
                &raw mut set,
            );
            if let Some(found) = set.as_ref() {
                for index in 0..found.count as usize {
                    let mut node = *found.__bindgen_anon_1.dnodes.add(index);
                    marked.selected.insert(node);
                    while !(*node).parent.is_null() && marked.above.insert((*node).parent) {
                        node = (*node).parent;
                    }
                }
            }
            ffi::ly_set_free(set, None);
            status
        };
        match self.check(status) {
            // RFC 8641: an expression that gives no node set selects nothing.
            Err(error) if !error.is_about_result_type() => Err(error.reason()),
            _ => Ok(marked),
        }
    }
}

/// Returns the marked nodes among `first` and its siblings, each with the marked nodes below it.
///
/// # Safety
/// `first` is null or the first of a sibling list in a live tree.
unsafe fn matches_among(first: *const ffi::lyd_node, marked: &MarkedNodes) -> Vec<NamedMatch> {
    let mut found = Vec::new();
    let mut previous = ptr::null();
    let mut position = 0;
    // SAFETY: a data node's links are valid or null; its schema node, if it has one, has a name and a module.
    unsafe {
        for node in std::iter::successors(first.as_ref(), |node| node.next.as_ref()) {
            position = if node.schema == previous { position + 1 } else { 0 };
            previous = node.schema;
            let is_selected = marked.selected.contains(&ptr::from_ref(node));
            if !is_selected && !marked.above.contains(&ptr::from_ref(node)) {
                continue;
            }
            let Some(raw) = node.schema.as_ref() else { continue };
            // A node with a marked descendant is an inner node.
            let inner = ptr::from_ref(node).cast::<ffi::lyd_node_inner>();
            let children = (!is_selected).then(|| matches_among((*inner).child, marked));
            let module = string((*raw.module).name).into();
            let name = string(raw.name).into();
            found.push(NamedMatch { module, name, position, children });
        }
    }
    found
}
