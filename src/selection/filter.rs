//! What a subscriber asks for, and its compilation for one schema.

use std::collections::BTreeMap;
use std::fmt;

use fixedbitset::FixedBitSet;

use super::Selection;
use super::from_tags::TagCompiler;
use super::pick::{Algebra, Pick};
use super::xpath::{self, Compiled, DeferredPath};
use crate::document::Prefixes;
use crate::schema::{NodeId, Schema};
use crate::tags::{Query, QueryError, TagIndex};

/// Each doubles the picks of a selection.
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
}

pub(crate) struct Compilation {
    pub selection: Selection,
    /// The nodes that a tag query holds for, or that an XPath may select.
    pub matched: FixedBitSet,
    pub doubts: Doubts,
}

/// What in a filter has no meaning in one schema, though it may in another.
#[derive(Debug, Default)]
pub(crate) struct Doubts {
    /// Each with the reason.
    pub unknown_prefixes: BTreeMap<String, String>,
    /// A step that names no node.
    pub miss: Option<String>,
}

impl Filter {
    pub fn tags(text: &str) -> Result<Self, FilterError> {
        let query: Query = text.parse()?;
        for path in query.paths() {
            xpath::check(&path.xpath).map_err(|message| QueryError { message, column: path.column })?;
        }
        Ok(Self::Tags(query))
    }

    pub fn xpath(text: &str, declared: Prefixes) -> Result<Self, FilterError> {
        xpath::check(text).map_err(FilterError::Xpath)?;
        Ok(Self::Xpath(text.to_owned(), declared))
    }

    pub fn everything() -> Self {
        Self::Xpath("/".into(), Prefixes::default())
    }

    pub fn compile(&self, schema: &Schema, tags: &TagIndex) -> Result<Compilation, FilterError> {
        let (algebra, mut doubts) = (Algebra::new(schema), Doubts::default());
        let (selection, matched) = match self {
            Self::Tags(query) => compile_query(&algebra, query, tags, &mut doubts)?,
            Self::Xpath(text, declared) => {
                let selection =
                    match xpath::compile(&algebra, text, declared, &mut doubts).map_err(FilterError::Xpath)? {
                        Compiled::Native(pick) => Selection { deferred: Vec::new(), picks: vec![pick] },
                        Compiled::Deferred(path) => {
                            Selection { deferred: vec![path], picks: vec![Pick::Nothing, Pick::Everything] }
                        }
                    };
                let matched = selection.nodes(schema);
                (selection, matched)
            }
        };
        if algebra.is_spent() { Err(FilterError::TooComplex) } else { Ok(Compilation { selection, matched, doubts }) }
    }
}

fn compile_query(
    algebra: &Algebra<'_>,
    query: &Query,
    tags: &TagIndex,
    doubts: &mut Doubts,
) -> Result<(Selection, FixedBitSet), QueryError> {
    let mut paths = Vec::new();
    let mut deferred: Vec<(usize, DeferredPath)> = Vec::new();
    for term in query.paths() {
        let fail = |message| QueryError { message, column: term.column };
        match xpath::compile(algebra, &term.xpath, &Prefixes::default(), doubts).map_err(fail)? {
            Compiled::Native(pick) => paths.push(pick),
            Compiled::Deferred(_) if deferred.len() == MAX_DEFERRED_PATHS => {
                return Err(fail(format!("at most {MAX_DEFERRED_PATHS} paths of a query may test more than keys")));
            }
            Compiled::Deferred(path) => {
                deferred.push((paths.len(), path));
                paths.push(Pick::Nothing);
            }
        }
    }
    let expression = query.look_up(tags);
    let mut compiler = TagCompiler::new(algebra, &expression);
    let picks = (0..1_usize << deferred.len()).map(|mask| {
        for (bit, (position, _)) in deferred.iter().enumerate() {
            paths[*position] = Pick::all_if(mask >> bit & 1 == 1);
        }
        compiler.compile(NodeId::ROOT, &paths.iter().collect::<Vec<_>>())
    });
    let picks = picks.collect();
    Ok((Selection { deferred: deferred.into_iter().map(|(_, path)| path).collect(), picks }, compiler.matched))
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tags(query) => query.fmt(f),
            Self::Xpath(text, _) => f.write_str(text),
        }
    }
}
