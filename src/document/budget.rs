//! What one document may take while it is parsed. A few bytes of text can ask for many of memory.

use crate::base::limits::{BYTES_PER_NODE, DOCUMENT_NODES, NESTING, Pressure, lack_of_memory};

/// A document with fewer nodes is parsed however little memory is left.
const SMALL: usize = 10_000;

pub(super) struct Budget {
    nesting: usize,
    nodes: usize,
    spent: usize,
}

impl Budget {
    pub fn of_settings() -> Self {
        Self { nesting: NESTING.get(), nodes: DOCUMENT_NODES.get(), spent: 0 }
    }

    /// For what the broker has written itself, which must open whatever the settings say.
    pub fn ample() -> Self {
        Self { nesting: *NESTING.range.end(), nodes: usize::MAX, spent: 0 }
    }

    pub fn enter(&self, depth: usize) -> Result<(), String> {
        if depth >= self.nesting { Err(format!("nested deeper than {NESTING}")) } else { Ok(()) }
    }

    /// For one node, and for what is copied into it from elsewhere in the text.
    pub fn spend(&mut self, copied_bytes: usize) -> Result<(), String> {
        self.spent += 1 + copied_bytes / (BYTES_PER_NODE / 4);
        match self.spent {
            spent if spent > self.nodes => Err(format!("more than {DOCUMENT_NODES}")),
            SMALL.. if self.nodes < usize::MAX && Pressure::now() == Pressure::Exhausted => Err(lack_of_memory()),
            _ => Ok(()),
        }
    }
}
