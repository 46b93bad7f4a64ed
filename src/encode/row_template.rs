//! The text of a list entry, with placeholders for its values. Most entries of a list have the same leaves, and can
//! then be written without consulting the schema or the selection.

use super::tree::Syntax;
use crate::schema::{NodeId, Schema};
use crate::selection::NodeSet;
use crate::store::Row;

/// The size of a segment's text, which is enough for the end of most leaves and the start of the next.
const SEGMENT_BYTES: usize = 48;

/// The offset in a template's text where the value of a leaf goes.
pub(super) struct Placeholder {
    pub leaf: NodeId,
    pub offset: usize,
}

/// Writes any list entry that has the same nodes and the same node set as the `model` entry.
pub(super) struct RowTemplate<'a> {
    model: &'a Row,
    node_set: &'a NodeSet,
    segments: Vec<Segment>,
}

/// A piece of a template's text, optionally followed by a value.
struct Segment {
    /// The text, padded to a fixed size so that copying it needs no call to `memcpy`.
    text: [u8; SEGMENT_BYTES],
    length: u8,
    /// The index in the row of the value that follows the text.
    position: Option<u32>,
}

impl<'a> RowTemplate<'a> {
    /// Builds a template. `text` is the encoding of what `node_set` selects from `model`, without the values.
    pub fn new(model: &'a Row, node_set: &'a NodeSet, text: &[u8], placeholders: &[Placeholder]) -> Option<Self> {
        let mut template = Self { model, node_set, segments: Vec::new() };
        let mut start = 0;
        for placeholder in placeholders {
            template.add(&text[start..placeholder.offset]);
            template.segments.last_mut()?.position = Some(model.position_of(placeholder.leaf)?.try_into().ok()?);
            start = placeholder.offset;
        }
        template.add(&text[start..]);
        Some(template)
    }

    fn add(&mut self, text: &[u8]) {
        for chunk in text.chunks(SEGMENT_BYTES) {
            let segment = Segment { text: [0; _], length: chunk.len() as u8, position: None };
            self.segments.push_mut(segment).text[..chunk.len()].copy_from_slice(chunk);
        }
    }

    /// Returns whether this template can write what `node_set` selects from `row`.
    #[inline]
    pub fn fits(&self, row: &Row, node_set: &NodeSet) -> bool {
        (std::ptr::eq(node_set, self.node_set) || node_set == self.node_set) && row.has_nodes_of(self.model)
    }

    /// Writes `row`, which must fit the template.
    ///
    /// This is not inlined, because the compiler knows that no write aliases the argument `out`, and so keeps its
    /// length in a register.
    #[inline(never)]
    pub fn fill<S: Syntax>(&self, out: &mut Vec<u8>, row: &Row, schema: &Schema) {
        for Segment { text, length, position } in &self.segments {
            let end = out.len() + usize::from(*length);
            out.extend_from_slice(text);
            out.truncate(end);
            if let Some(value) = position.and_then(|position| row.value_at(position as usize)) {
                S::value(out, value, schema);
            }
        }
    }
}
