//! Resolves the paths of one gNMI notification. A path mostly begins like the one before it, so only the rest is looked
//! up.

use smallvec::SmallVec;

use crate::base::text::replace_invalid_bytes as text_of;
use crate::model::ElementCache;
use crate::schema::{InstancePath, NodeId, Schema};
use crate::store::BatchBuilder;
use crate::wire::raw::{Malformed, read, repeated};

/// A position in the schema that moves from one path of a notification to the next.
pub(super) struct Cursor<'m> {
    pub path: InstancePath,
    /// Whether `*` as the value of a key matches any entry.
    has_wildcards: bool,
    /// The origin of the prefix, which applies to a path that has none.
    outer_origin: &'m [u8],
    origin: &'m [u8],
    steps: SmallVec<[Step<'m>; 8]>,
    /// The bytes of the last path up to its last element, if that element was only a name.
    parent_bytes: Option<&'m [u8]>,
    lookups: Option<Lookups<'m>>,
}

/// What earlier notifications have looked up.
pub(super) struct Lookups<'a> {
    pub elements: &'a mut ElementCache,
    /// The last top-level node. It depends on what was asked for, so it holds only for one stream.
    pub top: &'a mut Option<Top>,
}

impl Lookups<'_> {
    pub fn reborrow(&mut self) -> Lookups<'_> {
        Lookups { elements: self.elements, top: self.top }
    }
}

pub(super) struct Top {
    origin: Box<[u8]>,
    name: Box<str>,
    node: NodeId,
    is_bare: bool,
}

/// One element of the last path as it was sent, and where the cursor stood before it.
struct Step<'m> {
    element: Option<&'m [u8]>,
    node: NodeId,
    key_count: usize,
}

impl<'m> Cursor<'m> {
    pub fn new(start: InstancePath, origin: &'m [u8], has_wildcards: bool) -> Self {
        Self {
            path: start,
            has_wildcards,
            outer_origin: origin,
            origin,
            steps: SmallVec::new(),
            parent_bytes: None,
            lookups: None,
        }
    }

    /// Makes a cursor without wildcards that uses `lookups`, and adds to them.
    pub fn with_lookups(start: InstancePath, origin: &'m [u8], lookups: Lookups<'m>) -> Self {
        Self { lookups: Some(lookups), ..Self::new(start, origin, false) }
    }

    /// Moves to `path`, which is relative to the start. Returns false if it leads nowhere, which `batch` has then
    /// counted.
    #[inline(always)]
    pub fn move_to(&mut self, batch: &mut BatchBuilder<'_>, path: &'m [u8]) -> Result<bool, Malformed> {
        if self.move_to_sibling(batch.schema, path).is_some() { Ok(true) } else { self.walk(batch, path) }
    }

    /// Moves to `path` if it differs from the last path only in its last name, as most do.
    #[inline(always)]
    fn move_to_sibling(&mut self, schema: &Schema, path: &'m [u8]) -> Option<()> {
        let parent_bytes = self.parent_bytes?;
        let (element, name) =
            plain_element(if parent_bytes.is_empty() { path } else { path.strip_prefix(parent_bytes)? })?;
        let step = self.steps.last_mut()?;
        let known = || Some(self.lookups.as_ref()?.elements.get(step.node, element)?.0);
        self.path.node = schema.next_child_if_named(step.node, name, self.path.node).or_else(known)?;
        step.element = Some(element);
        Some(())
    }

    /// Moves to any path, and looks up only the elements after those that it shares with the last path.
    #[inline(never)]
    fn walk(&mut self, batch: &mut BatchBuilder<'_>, path: &'m [u8]) -> Result<bool, Malformed> {
        self.parent_bytes = None;
        let ([origin, any_element], []) = read(path, [2, 3], [])?;
        let origin = if origin.is_empty() { self.outer_origin } else { origin };
        if std::mem::replace(&mut self.origin, origin) != origin {
            self.rewind(0);
        }
        let previous = self.path.node;
        let mut depth = 0;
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
        // The last element's field begins with two bytes: its tag and its length.
        let parts = path.len().checked_sub(any_element.len() + 2).map(|length| path.split_at(length));
        let is_last = |field| plain_element(field).is_some_and(|(element, _)| std::ptr::eq(element, any_element));
        self.parent_bytes = parts.filter(|(_, field)| is_last(field)).map(|(parent_bytes, _)| parent_bytes);
        // Before gNMI 0.4, elements were text.
        if any_element.is_empty() {
            self.begin_step(depth, None);
            for text in repeated(path, 1) {
                for element in crate::source::decode::path::parse(&text_of(text)).map_err(|_| Malformed)?.elem {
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

    /// Moves from the start along the elements of `path` after its first `skipped`. The keys of those go to the lists
    /// above the start that have keys of their names.
    pub fn move_skipping(
        &mut self,
        batch: &mut BatchBuilder<'_>,
        path: &[u8],
        skipped: usize,
    ) -> Result<bool, Malformed> {
        let (schema, start) = (batch.schema, self.path.node);
        for pair in repeated(path, 3).take(skipped).flat_map(|element| repeated(element, 2)) {
            let ([name, value], []) = read(pair, [1, 2], [])?;
            let (name, has_key) =
                (text_of(name), |list| self.path.keys_of(schema, list).count() == schema.keys(list).len());
            let takes_key = |&list: &NodeId| !has_key(list) && batch.list_with_key(list, &name) == Some(list);
            let Some(list) = schema.lineage(start).into_iter().find(takes_key) else { return Ok(false) };
            self.path.node = list;
            if !self.add_key(batch, &name, &text_of(value)) {
                return Ok(false);
            }
        }
        self.path.node = start;
        for element in repeated(path, 3).skip(skipped) {
            if !self.add_element(batch, element, start)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Goes back to where the cursor stood after `depth` elements.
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
        let (parent, key_count) = (self.path.node, self.path.keys.len());
        if let Some((node, keys)) = self.lookups.as_ref().and_then(|own| own.elements.get(parent, element)) {
            self.path.node = node;
            self.path.keys.extend_from_slice(keys);
            return Ok(true);
        }
        let is_found = self.look_up_element(batch, element, previous)?;
        // What a path has gone over to in another module depends on what was asked for.
        let is_child = parent != NodeId::ROOT && batch.schema.parent(self.path.node) == parent;
        if let Some(lookups) = self.lookups.as_mut().filter(|_| is_found && is_child) {
            lookups.elements.insert(parent, element, self.path.node, &self.path.keys[key_count..]);
        }
        Ok(is_found)
    }

    fn look_up_element(
        &mut self,
        batch: &mut BatchBuilder<'_>,
        element: &[u8],
        previous: NodeId,
    ) -> Result<bool, Malformed> {
        let ([name, any_key], []) = read(element, [1, 2], [])?;
        // An element may have only keys, which then say what list it is.
        let nameless = name.is_empty().then(|| read(any_key, [1], [])).transpose()?;
        let list = nameless.and_then(|([key], [])| batch.list_with_key(self.path.node, &text_of(key)));
        match list.or_else(|| batch.schema.own_child_named(self.path.node, name, previous)) {
            Some(child) => self.path.node = child,
            None if self.descend(batch, &text_of(name)) => {}
            None => return Ok(false),
        }
        for pair in repeated(element, 2) {
            let ([name, value], []) = read(pair, [1, 2], [])?;
            if !self.add_key(batch, &text_of(name), &text_of(value)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Moves from the root to the node `name`. The origin is tried first as the name of its module.
    fn enter_top(&mut self, batch: &mut BatchBuilder<'_>, name: &str) -> Option<()> {
        let last = self.lookups.as_ref().and_then(|lookups| lookups.top.as_ref());
        if let Some(top) = last.filter(|top| *top.name == *name && *top.origin == *self.origin) {
            (self.path.node, batch.is_bare) = (top.node, top.is_bare);
            return Some(());
        }
        let in_origin =
            (!self.origin.is_empty()).then(|| batch.find(NodeId::ROOT, &format!("{}:{name}", text_of(self.origin))));
        match in_origin.flatten() {
            Some(top) => (self.path.node, batch.is_bare) = (top, false),
            None => batch.descend(&mut self.path, name)?,
        }
        if let Some(lookups) = &mut self.lookups {
            let (origin, name) = (self.origin.into(), name.into());
            *lookups.top = Some(Top { origin, name, node: self.path.node, is_bare: batch.is_bare });
        }
        Some(())
    }

    /// Moves down to the child `name`.
    fn descend(&mut self, batch: &mut BatchBuilder<'_>, name: &str) -> bool {
        if self.path.node == NodeId::ROOT {
            return self.enter_top(batch, name).is_some();
        }
        let (schema, parent) = (batch.schema, self.path.node);
        let has_moved = batch.descend(&mut self.path, name).is_some();
        if has_moved && schema.parent(self.path.node) != parent {
            // The path has gone over to another module, so the steps that lead to it must too.
            let (old, new) = (schema.lineage(parent), schema.lineage(self.path.node));
            for step in &mut self.steps {
                step.node = old.iter().position(|&node| node == step.node).map_or(step.node, |depth| new[depth]);
            }
        }
        has_moved
    }

    fn add_key(&mut self, batch: &mut BatchBuilder<'_>, name: &str, value: &str) -> bool {
        (self.has_wildcards && value == "*") || batch.named_key(&mut self.path, name, value).is_some()
    }
}

/// Returns the element and its name, if `field` is exactly one path element with nothing but a short name.
#[inline]
fn plain_element(field: &[u8]) -> Option<(&[u8], &[u8])> {
    const ELEMENT: u8 = 3 << 3 | 2;
    const NAME: u8 = 1 << 3 | 2;
    let [ELEMENT, length @ ..0x80, element @ ..] = field else { return None };
    let [NAME, name_length, name @ ..] = element else { return None };
    (element.len() == usize::from(*length) && name.len() == usize::from(*name_length)).then_some((element, name))
}
