//! Compiles an XPath filter to a node set where the schema alone decides, and otherwise prepares it for libyang.

mod native;
mod parser;

use std::collections::BTreeSet;
use std::ops::Range;

use foldhash::HashMap;

use self::native::PathCompiler;
use super::UnresolvedNames;
use super::node_set::{Algebra, NodeSet};
use crate::base::limits::Limits;
use crate::document::Prefixes;
use crate::document::xpath::{Name, Qualify, Token, check_tokens, tokenize};
use crate::schema::{ModuleId, PrefixError, Schema, qualify_path};

const MAX_BYTES: usize = 1 << 20;
/// The longest XPath that is left to libyang, which evaluates it for every snapshot.
const MAX_DEFERRED_BYTES: usize = 16 << 10;

/// A compiled XPath: a node set, or a path that is deferred until there is data to evaluate it on.
pub(super) enum Compiled {
    Native(NodeSet),
    Deferred(DeferredPath),
}

/// An XPath for libyang, with module names as its prefixes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct DeferredPath {
    pub text: String,
    pub modules: BTreeSet<ModuleId>,
}

impl DeferredPath {
    /// Returns the names in the XPath, which include those of all top-level nodes that it reads. Returns `None` if it
    /// may read any top-level node.
    pub fn names(&self) -> Option<BTreeSet<&str>> {
        let tokens: Vec<_> = tokenize(&self.text).ok()?.into_iter().map(|(token, _)| token).collect();
        let is_in_step = |token: &Token<'_>| match token {
            Token::Name(name) => !["and", "or", "div", "mod"].contains(&name.local),
            token => matches!(token, Token::Symbol(")" | "]" | "." | "..")),
        };
        let may_reach_any_top = |(at, token): (usize, &Token<'_>)| {
            let is_absolute = !tokens[..at].last().is_some_and(is_in_step);
            match (token, tokens.get(at + 1)) {
                (Token::Symbol("/"), Some(Token::Name(name))) => is_absolute && name.local == "*",
                (Token::Symbol("/" | "//"), _) => is_absolute,
                (Token::Name(name), _) => name.local == "deref" || (at == 0 && name.local == "*"),
                (token, _) => matches!(token, Token::Symbol("::")) || (at == 0 && matches!(token, Token::Symbol("."))),
            }
        };
        let names =
            tokens.iter().filter_map(|token| if let Token::Name(name) = token { Some(name.local) } else { None });
        (!tokens.iter().enumerate().any(may_reach_any_top)).then(|| names.collect())
    }

    pub fn to_text(&self, qualify: Qualify) -> String {
        if qualify == Qualify::Always { qualify_path(&self.text).0 } else { self.text.clone() }
    }
}

/// Checks the length, tokens and nesting of an XPath, which needs no schema.
pub(super) fn check(text: &str, limits: &Limits) -> Result<(), String> {
    if text.len() > MAX_BYTES {
        return Err(format!("the XPath is longer than the limit of {MAX_BYTES} bytes"));
    }
    check_tokens(text, limits)
}

/// Returns whether an XPath is a union of paths with simple predicates.
pub(super) fn is_plain(text: &str) -> bool {
    tokenize(text)
        .is_ok_and(|tokens| parser::parse(&tokens.into_iter().map(|(token, _)| token).collect::<Vec<_>>()).is_some())
}

/// Compiles an XPath for the schema of `algebra`. A prefix that the schema does not know matches nothing and is noted
/// in `unresolved_names`, since one filter may serve devices of several vendors.
pub(super) fn compile(
    algebra: &Algebra<'_>,
    text: &str,
    declared: &Prefixes,
    unresolved_names: &mut UnresolvedNames,
) -> Result<Compiled, String> {
    let spanned = tokenize(text)?;
    let tokens: Vec<_> = spanned.iter().map(|(token, _)| *token).collect();
    let prefixes = tokens.iter().filter_map(|token| if let Token::Name(name) = token { name.prefix } else { None });
    let mut modules = HashMap::default();
    for prefix in prefixes.collect::<BTreeSet<_>>() {
        if !algebra.spend(algebra.schema.modules().count() * Algebra::NODE_SET_COST) {
            break;
        }
        match algebra.schema.resolve_prefix(prefix, declared) {
            Ok(module) if algebra.schema.module(module).is_foreign => {}
            Ok(module) => drop(modules.insert(prefix, module)),
            Err(PrefixError::Unknown(reason)) => {
                drop(unresolved_names.unknown_prefixes.insert(prefix.to_owned(), reason))
            }
            Err(PrefixError::Ambiguous(reason)) => return Err(reason),
        }
    }
    let mut compiler = PathCompiler { algebra, modules: &modules, declared, missing_step: None };
    if let Some(node_set) = parser::parse(&tokens).and_then(|paths| compiler.compile(&paths)) {
        unresolved_names.missing_step = unresolved_names.missing_step.take().or(compiler.missing_step);
        return Ok(Compiled::Native(node_set));
    }
    if text.len() > MAX_DEFERRED_BYTES {
        return Err(format!("an XPath that tests more than keys may have at most {MAX_DEFERRED_BYTES} bytes"));
    }
    let path = with_module_names(algebra.schema, text, &spanned, &modules, declared);
    algebra.schema.check_xpath(&path.text)?;
    Ok(Compiled::Deferred(path))
}

/// Replaces each prefix in `text` by the name of its module. A name with an unknown prefix becomes a step that matches
/// nothing.
fn with_module_names(
    schema: &Schema,
    text: &str,
    tokens: &[(Token<'_>, Range<usize>)],
    modules: &HashMap<&str, ModuleId>,
    declared: &Prefixes,
) -> DeferredPath {
    let mut path = DeferredPath { text: String::new(), modules: BTreeSet::new() };
    let mut copied = tokens.first().map_or(0, |(_, span)| span.start);
    for (token, span) in tokens {
        let (module, prefix_span) = match *token {
            Token::Name(Name { prefix: Some(prefix), .. }) => {
                (modules.get(prefix).copied(), span.start..span.start + prefix.len())
            }
            // The literal may be an identity. Only a declared prefix or a module's name tells one from other text with
            // a colon.
            Token::Literal(literal) => {
                let Some((prefix, _)) = literal.split_once(':') else { continue };
                let by_declaration =
                    declared.namespace(prefix).and_then(|namespace| schema.module_with_namespace(namespace));
                let Some(module) = by_declaration.or_else(|| schema.module_named(prefix)) else { continue };
                (Some(module), span.start + 1..span.start + 1 + prefix.len())
            }
            _ => continue,
        };
        path.text.push_str(&text[copied..prefix_span.start]);
        path.text.push_str(module.map_or("*[false()]", |module| &schema.module(module).name));
        path.modules.extend(module);
        copied = if module.is_some() { prefix_span.end } else { span.end };
    }
    path.text.push_str(text[copied..].trim_end());
    path
}
