//! The text of a list entry, with holes for its values. Most entries of a list have the same leaves, and are then
//! written without a look at the schema or the selection.

use super::tree::Syntax;
use crate::schema::{NodeId, Schema};
use crate::selection::NodeSet;
use crate::store::Row;

/// Enough for the end of most leaves and the start of the next.
const STROKE_BYTES: usize = 48;

/// Where in a text the value of a leaf is missing.
pub(super) struct Hole {
    pub leaf: NodeId,
    pub offset: usize,
}

pub(super) struct RowTemplate<'a> {
    model: &'a Row,
    node_set: &'a NodeSet,
    strokes: Vec<Stroke>,
}

/// Some text, and perhaps a value after it.
struct Stroke {
    /// Of a fixed size, which takes no call to copy.
    text: [u8; STROKE_BYTES],
    length: u8,
    position: Option<u32>,
}

impl<'a> RowTemplate<'a> {
    /// `text` is what `node_set` selects of `model`, without the values.
    pub fn new(model: &'a Row, node_set: &'a NodeSet, text: &[u8], holes: &[Hole]) -> Option<Self> {
        let (mut template, mut start) = (Self { model, node_set, strokes: Vec::new() }, 0);
        for hole in holes {
            template.add(&text[start..hole.offset]);
            template.strokes.last_mut()?.position = Some(model.position_of(hole.leaf)?.try_into().ok()?);
            start = hole.offset;
        }
        template.add(&text[start..]);
        Some(template)
    }

    fn add(&mut self, text: &[u8]) {
        for chunk in text.chunks(STROKE_BYTES) {
            let stroke = Stroke { text: [0; _], length: chunk.len() as u8, position: None };
            self.strokes.push_mut(stroke).text[..chunk.len()].copy_from_slice(chunk);
        }
    }

    #[inline]
    pub fn fits(&self, row: &Row, node_set: &NodeSet) -> bool {
        (std::ptr::eq(node_set, self.node_set) || node_set == self.node_set) && row.has_nodes_of(self.model)
    }

    /// Not inlined: of an argument the compiler knows that no write changes it, and keeps its length in a register.
    #[inline(never)]
    pub fn fill<S: Syntax>(&self, out: &mut Vec<u8>, row: &Row, schema: &Schema) {
        for Stroke { text, length, position } in &self.strokes {
            let end = out.len() + usize::from(*length);
            out.extend_from_slice(text);
            out.truncate(end);
            if let Some(value) = position.and_then(|position| row.value_at(position as usize)) {
                S::value(out, value, schema);
            }
        }
    }
}
