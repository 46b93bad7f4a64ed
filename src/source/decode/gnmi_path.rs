//! The paths of one gNMI notification. Each mostly begins as the one before it, so only the rest is looked up.

use crate::schema::{InstancePath, NodeId};
use crate::store::BatchBuilder;
use crate::text::marking_bad_bytes as text_of;
use crate::wire::raw::{Malformed, read, repeated};

pub(super) struct Cursor<'m> {
    pub path: InstancePath,
    /// Whether `*` as a key means any.
    has_wildcards: bool,
    outer_origin: &'m [u8],
    origin: &'m [u8],
    steps: Vec<Step<'m>>,
}

/// An element as it was sent, and where the path stood before it.
struct Step<'m> {
    element: Option<&'m [u8]>,
    node: NodeId,
    key_count: usize,
}

impl<'m> Cursor<'m> {
    pub fn new(start: InstancePath, origin: &'m [u8], has_wildcards: bool) -> Self {
        Self { path: start, has_wildcards, outer_origin: origin, origin, steps: Vec::new() }
    }

    /// Goes to a path below the start. False if that leads nowhere, which has been counted.
    pub fn follow(&mut self, batch: &mut BatchBuilder<'_>, path: &'m [u8]) -> Result<bool, Malformed> {
        let ([origin, any_element], []) = read(path, [2, 3], [])?;
        let origin = if origin.is_empty() { self.outer_origin } else { origin };
        if std::mem::replace(&mut self.origin, origin) != origin {
            self.rewind(0);
        }
        let (mut depth, previous) = (0, self.path.node);
        for element in repeated(path, 3) {
            if self.steps.get(depth).is_none_or(|step| step.element != Some(element)) {
                self.begin_step(depth, Some(element));
                if !self.add_element(batch, element, previous)? {
                    self.rewind(depth);
                    return Ok(false);
                }
            }
            depth += 1;
        }
        self.rewind(depth);
        // Before gNMI 0.4, elements were text.
        if any_element.is_empty() {
            self.begin_step(depth, None);
            for text in repeated(path, 1) {
                for element in super::path::parse(&text_of(text)).map_err(|_| Malformed)?.elem {
                    if !self.descend(batch, &element.name)
                        || !element.key.iter().all(|(name, value)| self.add_key(batch, name, value))
                    {
                        return Ok(false);
                    }
                }
            }
        }
        Ok(true)
    }

    fn rewind(&mut self, depth: usize) {
        if let Some(step) = self.steps.get(depth) {
            self.path.node = step.node;
            self.path.keys.truncate(step.key_count);
            self.steps.truncate(depth);
        }
    }

    fn begin_step(&mut self, depth: usize, element: Option<&'m [u8]>) {
        self.rewind(depth);
        self.steps.push(Step { element, node: self.path.node, key_count: self.path.keys.len() });
    }

    fn add_element(
        &mut self,
        batch: &mut BatchBuilder<'_>,
        element: &[u8],
        previous: NodeId,
    ) -> Result<bool, Malformed> {
        let ([name, any_key], []) = read(element, [1, 2], [])?;
        if any_key.is_empty()
            && let Some(child) = batch.schema.own_child_named(self.path.node, name, previous)
        {
            self.path.node = child;
            return Ok(true);
        }
        if !self.descend(batch, &text_of(name)) {
            return Ok(false);
        }
        for pair in repeated(element, 2) {
            let ([name, value], []) = read(pair, [1, 2], [])?;
            if !self.add_key(batch, &text_of(name), &text_of(value)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn descend(&mut self, batch: &mut BatchBuilder<'_>, name: &str) -> bool {
        let in_origin = (self.path.node == NodeId::ROOT && !self.origin.is_empty())
            .then(|| batch.find(NodeId::ROOT, &format!("{}:{name}", text_of(self.origin))));
        in_origin.flatten().map(|top| self.path.node = top).or_else(|| batch.descend(&mut self.path, name)).is_some()
    }

    fn add_key(&mut self, batch: &mut BatchBuilder<'_>, name: &str, value: &str) -> bool {
        (self.has_wildcards && value == "*") || batch.named_key(&mut self.path, name, value).is_some()
    }
}
