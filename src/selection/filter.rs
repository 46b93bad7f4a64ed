//! The filters that subscribers give, and their compilation for one schema.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::from_tags::TagCompiler;
use super::node_set::{Algebra, NodeSet};
use super::xpath::{self, Compiled, DeferredPath, NamedStep};
use super::{Selection, subtree};
use crate::base::labels::Labels;
use crate::base::limits::Limits;
use crate::document::xpath::{Name, Token, tokenize};
use crate::document::{Element, Prefixes};
use crate::rpc::{Reason, RpcError};
use crate::schema::{InstancePath, NodeId, Schema};
use crate::tags::{Query, QueryError, TagIndex};

/// The most paths in a query that test more than keys. Each doubles the number of node sets in the selection.
const MAX_DEFERRED_PATHS: usize = 4;

/// A well-formed filter. It depends on no schema, so one serves every device.
#[derive(Clone, Debug)]
pub(crate) enum Filter {
    Tags(Query),
    Xpath(String, Prefixes),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FilterError {
    #[error(transparent)]
    Query(#[from] QueryError),
    #[error("{0}")]
    Xpath(String),
    #[error("the filter takes too much work to compile; use fewer predicates and \"//\"")]
    TooComplex,
    #[error(
        "the query selects too many separate nodes; narrow it, or give the device's list of modules (capabilities)"
    )]
    TooWide,
}

/// What a filter is compiled for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    /// A subscription.
    Push,
    /// A single read. Its depth counts from the nodes that the filter names, so the selection must show which those
    /// are.
    Read,
    /// A listing of the matches, in [`Compilation::matches`].
    List,
}

/// The result of compiling a filter for one schema.
pub(crate) struct Compilation {
    pub selection: Selection,
    /// What a tag query matches, or the nodes that an XPath may select. It is empty except for [`Purpose::List`].
    pub matches: BTreeSet<InstancePath>,
    pub unresolved_names: UnresolvedNames,
}

/// The names in a filter that one schema does not know, although another may.
#[derive(Debug, Default)]
pub(crate) struct UnresolvedNames {
    /// The prefixes that name no module, each with an error message.
    pub unknown_prefixes: BTreeMap<String, String>,
    /// The first step that names no node in each path that has one, by the position of that path in the filter.
    pub missing_steps: BTreeMap<usize, MissingStep>,
    /// The number of paths that have been compiled.
    pub(super) path_count: usize,
    /// Whether a prefix names a module of the folders that the device does not list.
    pub names_unlisted_module: bool,
}

/// A step of an XPath that names no node of the schema.
#[derive(Clone, Debug)]
pub(crate) struct MissingStep {
    pub message: String,
    /// Whether the message names a node that the schema has. That schema is then likely the one that the user meant.
    pub names_a_node: bool,
}

impl Filter {
    pub fn tags(text: &str, limits: &Limits) -> Result<Self, FilterError> {
        let query = Query::parse(text, limits)?;
        for path in query.paths() {
            xpath::check(&as_xpath(&path.xpath, limits), limits)
                .map_err(|message| QueryError { message, column: path.column })?;
        }
        Ok(Self::Tags(query))
    }

    pub fn xpath(text: &str, declared: Prefixes, limits: &Limits) -> Result<Self, FilterError> {
        // Samples of RFC 8640 and RFC 8650 end in a slash.
        let ends_a_step = |rest: &&str| rest.ends_with(|last: char| last.is_ascii_alphanumeric() || last == ']');
        let text = text.trim_end().strip_suffix('/').filter(ends_a_step).unwrap_or(text);
        let text = as_xpath(text, limits);
        xpath::check(&text, limits).map_err(FilterError::Xpath)?;
        Ok(Self::Xpath(text, declared))
    }

    pub fn subtree(elements: &[Element], limits: &Limits) -> Result<Self, FilterError> {
        let (text, declared) = subtree::to_xpath(elements).map_err(FilterError::Xpath)?;
        Self::xpath(&text, declared, limits)
    }

    /// Returns the filter as a test of events: it selects a whole event if this filter is true of it, whether or not
    /// the filter's value is a node set.
    pub fn as_condition(&self) -> Self {
        match self {
            Self::Xpath(text, declared) if !xpath::is_plain(text) => {
                Self::Xpath(format!("/*[parent::node()[boolean({text})]]"), declared.clone())
            }
            _ => self.clone(),
        }
    }

    /// Returns whether the filter is an XPath that names a module with data in `schema`, by a prefix or by a top-level
    /// node. Only the modules for which `counts` returns true are considered.
    pub fn names_data_of(&self, schema: &Schema, counts: impl Fn(&str) -> bool) -> bool {
        let Self::Xpath(text, declared) = self else { return false };
        let tokens: Vec<_> = tokenize(text).unwrap_or_default().into_iter().map(|(token, _)| token).collect();
        let prefixes: BTreeSet<_> =
            tokens.iter().filter_map(|token| if let Token::Name(name) = token { name.prefix } else { None }).collect();
        let mut modules: BTreeSet<_> =
            prefixes.into_iter().filter_map(|prefix| schema.resolve_prefix(prefix, declared).ok()).collect();
        for branch in tokens.split(|token| *token == Token::Symbol("|")) {
            if let [Token::Symbol("/"), Token::Name(Name { prefix: None, local }), ..] = branch {
                modules.extend(schema.child(NodeId::ROOT, None, local).map(|top| schema.node(top).module));
            }
        }
        modules.retain(|&module| counts(&schema.module(module).name));
        !modules.is_empty() && schema.node_ids().any(|node| modules.contains(&schema.node(node).module))
    }

    /// Visits the paths that a plain XPath names. A tag query names none.
    pub fn for_each_named_path(&self, schema: &Schema, visit: impl FnMut(Vec<NamedStep<'_>>)) {
        if let Self::Xpath(text, _) = self {
            xpath::for_each_named_path(schema, text, visit);
        }
    }

    /// Returns the filter's query, if that tests the labels of devices.
    pub fn label_query(&self) -> Option<&Query> {
        if let Self::Tags(query) = self { query.tests_labels().then_some(query) } else { None }
    }

    /// Returns the filter as it is for a device with `labels`.
    pub fn for_labels(&self, labels: &Labels) -> Cow<'_, Self> {
        self.label_query().map_or(Cow::Borrowed(self), |query| Cow::Owned(Self::Tags(query.for_labels(labels))))
    }

    /// Returns whether the filter is the same for devices with these labels.
    pub fn treats_alike(&self, a: &Labels, b: &Labels) -> bool {
        self.label_query().is_none_or(|query| query.label_mask(a) == query.label_mask(b))
    }

    /// Returns whether `labels` alone keep the filter from selecting anything.
    pub fn excludes(&self, labels: &Labels) -> bool {
        self.label_query().is_some_and(|query| query.excludes(labels))
    }

    pub fn everything() -> Self {
        Self::Xpath("/".into(), Prefixes::default())
    }

    /// Compiles the filter for a subscription.
    pub fn compile(&self, schema: &Schema, tags: &TagIndex) -> Result<Compilation, FilterError> {
        self.compile_for(schema, tags, Purpose::Push)
    }

    pub fn compile_for(&self, schema: &Schema, tags: &TagIndex, purpose: Purpose) -> Result<Compilation, FilterError> {
        let instance_entries = if let Self::Tags(_) = self { tags.instance_entry_count() } else { 0 };
        let lists_matches = purpose == Purpose::List;
        let keeps_levels = purpose == Purpose::Read && matches!(self, Self::Xpath(..));
        let algebra = Algebra::new(schema).allowing_for(instance_entries).keeping_levels(keeps_levels);
        let mut unresolved_names = UnresolvedNames::default();
        let (deferred, node_sets, matches) = match self {
            Self::Tags(query) => {
                let expression = query.look_up(tags);
                let mut compiler = TagCompiler::new(&algebra, &expression, lists_matches);
                let (deferred, node_sets) = compile_query(&algebra, query, &mut compiler, &mut unresolved_names)?;
                (deferred, node_sets, compiler.matches)
            }
            Self::Xpath(text, declared) => {
                match xpath::compile(&algebra, text, declared, &mut unresolved_names).map_err(FilterError::Xpath)? {
                    Compiled::Native(node_set) => (Vec::new(), vec![node_set], None),
                    Compiled::Deferred(path) => (vec![path], vec![NodeSet::Nothing, NodeSet::Everything], None),
                }
            }
        };
        let selection = Selection {
            deferred,
            node_sets,
            instance_entries,
            visible: NodeSet::Everything,
            keeps_levels,
            withheld: NodeSet::Nothing,
            too_wide: NodeSet::Nothing,
            metrics: None,
        };
        let selected_nodes = || {
            let nodes = Selection::new(selection.bound(schema)).nodes(schema);
            schema.node_ids().filter(|node| nodes.contains(node.index())).map(InstancePath::from).collect()
        };
        let matches = matches.or_else(|| lists_matches.then(selected_nodes)).unwrap_or_default();
        match self {
            _ if !algebra.is_exhausted() => Ok(Compilation { selection, matches, unresolved_names }),
            Self::Tags(query) if query.paths().is_empty() => Err(FilterError::TooWide),
            _ => Err(FilterError::TooComplex),
        }
    }
}

/// Returns `text`, or its XPath if it is a path as gNMI's tools write one.
fn as_xpath(text: &str, limits: &Limits) -> String {
    xpath::from_gnmi_style(text, xpath::check(text, limits).is_ok()).unwrap_or_else(|| text.to_owned())
}

/// Compiles a tag query. Returns its deferred paths, and a node set for each combination of their results.
fn compile_query(
    algebra: &Algebra<'_>,
    query: &Query,
    compiler: &mut TagCompiler<'_>,
    unresolved_names: &mut UnresolvedNames,
) -> Result<(Vec<DeferredPath>, Vec<NodeSet>), QueryError> {
    let mut paths = Vec::new();
    let mut deferred: Vec<(usize, DeferredPath)> = Vec::new();
    for term in query.paths() {
        let fail = |message| QueryError { message, column: term.column };
        match xpath::compile(
            algebra,
            &as_xpath(&term.xpath, algebra.schema.limits()),
            &Prefixes::default(),
            unresolved_names,
        )
        .map_err(fail)?
        {
            Compiled::Native(node_set) => paths.push(node_set),
            Compiled::Deferred(_) if deferred.len() == MAX_DEFERRED_PATHS => {
                return Err(fail(format!("at most {MAX_DEFERRED_PATHS} paths of a query may test more than keys")));
            }
            Compiled::Deferred(path) => {
                deferred.push((paths.len(), path));
                paths.push(NodeSet::Nothing);
            }
        }
    }
    let node_sets = (0..1_usize << deferred.len()).map(|mask| {
        for (bit, (position, _)) in deferred.iter().enumerate() {
            paths[*position] = NodeSet::all_if(mask >> bit & 1 == 1);
        }
        compiler.compile(&paths.iter().collect::<Vec<_>>())
    });
    let node_sets = node_sets.collect();
    Ok((deferred.into_iter().map(|(_, path)| path).collect(), node_sets))
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tags(query) => query.fmt(f),
            Self::Xpath(text, _) => f.write_str(text),
        }
    }
}

impl From<FilterError> for RpcError {
    fn from(error: FilterError) -> Self {
        let mut rpc_error = Self::new(Reason::FilterUnsupported, error.to_string());
        if let FilterError::Query(QueryError { column, .. }) = error {
            rpc_error.details.column = Some(column);
        }
        rpc_error
    }
}
