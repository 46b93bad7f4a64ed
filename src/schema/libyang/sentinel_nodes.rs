//! Keeps libyang 5.4 from crashing or looping for ever when it sorts a node set, on data with several top-level nodes.
//!
//! When its search for a node's position starts over (`get_node_pos`), it walks the last top-level tree in place of
//! the first. That does no harm if those two are alike and match nothing, so we put an opaque tree at each end.

use std::ptr;

use yang5::ffi;

use super::{Context, string};
use crate::document::xpath::{Token, tokenize};

/// Two extra trees, linked to the top-level nodes for as long as this lives.
pub(super) struct SentinelNodes {
    ends: [*mut ffi::lyd_node; 2],
    first: *mut ffi::lyd_node,
    last: *mut ffi::lyd_node,
    top_level_names: Vec<String>,
}

impl SentinelNodes {
    /// Links a sentinel tree before and after the top-level nodes. Returns `None` if there is at most one such node.
    ///
    /// # Safety
    /// `first` is null or the first top-level node of a tree of `context`, which outlives the result.
    pub unsafe fn around(context: &Context, first: *mut ffi::lyd_node) -> Result<Option<Self>, String> {
        // SAFETY: siblings are linked by `next`, and the first one's `prev` is the last. New nodes are checked for null.
        unsafe {
            if first.is_null() || (*first).next.is_null() {
                return Ok(None);
            }
            let opaque = |parent| {
                let mut node = ptr::null_mut();
                let name = c"tagpush-bookend".as_ptr();
                let status =
                    ffi::lyd_new_opaq(parent, context.raw(), name, ptr::null(), ptr::null(), name, &raw mut node);
                context.check(status).map(|()| node).map_err(|error| error.reason())
            };
            let tree = || opaque(ptr::null_mut()).and_then(|top| opaque(top).map(|_| top));
            let (head, tail) = (tree()?, tree()?);
            let last = (*first).prev;
            let nodes = std::iter::successors(first.as_ref(), |node| node.next.as_ref());
            let mut top_level_names: Vec<_> =
                nodes.filter_map(|node| node.schema.as_ref()).map(|raw| string(raw.name)).collect();
            top_level_names.dedup();
            let top_level_names = top_level_names.into_iter().map(str::to_owned).collect();
            ((*head).prev, (*head).next, (*first).prev) = (tail, first, head);
            ((*last).next, (*tail).prev) = (tail, last);
            Ok(Some(Self { ends: [head, tail], first, last, top_level_names }))
        }
    }

    /// Rewrites each step that may name a top-level node as `*[self::name]`. That makes libyang scan the siblings,
    /// whereas its lookup by name stops at an opaque node.
    pub fn adapt(&self, xpath: &str) -> Result<String, String> {
        let tokens = tokenize(xpath)?;
        let mut adapted = String::new();
        let mut copied = 0;
        let mut expects_operand = true;
        for (index, (token, span)) in tokens.iter().enumerate() {
            let is_operand = expects_operand;
            expects_operand = match token {
                Token::Symbol(symbol) => !matches!(*symbol, ")" | "]" | "." | ".."),
                // After an operand, a name is an operator.
                Token::Name(_) => !is_operand,
                Token::Literal(_) | Token::Number(_) => false,
            };
            let is_function_or_axis = matches!(tokens.get(index + 1), Some((Token::Symbol("(" | "::"), _)));
            let is_attribute = index > 0 && tokens[index - 1].0 == Token::Symbol("@");
            let is_top_level =
                matches!(token, Token::Name(name) if self.top_level_names.iter().any(|top| top == name.local));
            if is_top_level && is_operand && !is_function_or_axis && !is_attribute {
                adapted.extend([&xpath[copied..span.start], "*[self::", &xpath[span.clone()], "]"]);
                copied = span.end;
            }
        }
        Ok(adapted + &xpath[copied..])
    }
}

impl Drop for SentinelNodes {
    fn drop(&mut self) {
        // SAFETY: this undoes the links made in `around`, after which each end is a tree of its own.
        unsafe {
            ((*self.first).prev, (*self.last).next) = (self.last, ptr::null_mut());
            for end in self.ends {
                ((*end).prev, (*end).next) = (end, ptr::null_mut());
                ffi::lyd_free_tree(end);
            }
        }
    }
}
