//! Limits the depth and the memory of a document while it is parsed. A few bytes of text can take many bytes of memory.

use crate::base::limits::{BYTES_PER_NODE, Limits, MAX_NESTING, Pressure};

/// A document with fewer nodes is parsed however little memory is left.
const SMALL_DOCUMENT_NODES: usize = 10_000;

/// Counts the nodes of one document against the limits.
pub(super) struct Budget<'a> {
    /// `None` for a document that the broker has written itself, which must open whatever the settings say.
    limits: Option<&'a Limits>,
    spent: usize,
}

impl<'a> Budget<'a> {
    pub fn new(limits: Option<&'a Limits>) -> Self {
        Self { limits, spent: 0 }
    }

    /// Checks that the parser may go one level below `depth`.
    pub fn enter(&self, depth: usize) -> Result<(), String> {
        match self.limits {
            Some(limits) if depth >= limits.nesting.get() => Err(format!("nested deeper than {}", limits.nesting)),
            _ if depth >= MAX_NESTING => Err(format!("nested deeper than {MAX_NESTING} levels")),
            _ => Ok(()),
        }
    }

    /// Counts one node, and the bytes that are copied into it from elsewhere in the text.
    pub fn spend(&mut self, copied_bytes: usize) -> Result<(), String> {
        let Some(limits) = self.limits else { return Ok(()) };
        self.spent += 1 + copied_bytes / (BYTES_PER_NODE / 4);
        match self.spent {
            spent if spent > limits.document_nodes.get() => Err(format!("more than {}", limits.document_nodes)),
            SMALL_DOCUMENT_NODES.. if limits.pressure() == Pressure::Exhausted => Err(limits.lack_of_memory()),
            _ => Ok(()),
        }
    }
}
