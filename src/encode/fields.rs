//! Writes the fixed parts of notifications and replies, so that each is described once for both encodings.

use std::ops::Range;

use bytes::Bytes;

use super::Encoding;
use super::json::{self, Json};
use super::tree::{Syntax, Tag};
use super::xml::{self, Xml};
use crate::base::time::Timestamp;
use crate::schema::{Schema, Value};
use crate::selection::Xpath;

/// A module whose nodes the broker writes by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Module {
    pub name: &'static str,
    pub namespace: &'static str,
}

/// Expands to the [`Module`] of the IETF module with this name.
macro_rules! ietf_module {
    ($name:literal) => {
        $crate::encode::Module { name: $name, namespace: concat!("urn:ietf:params:xml:ns:yang:", $name) }
    };
}
pub(crate) use ietf_module;

/// A whole message, held in pieces so that subscriptions can share the large piece with the data.
#[derive(Clone, Debug, Default)]
pub(crate) struct Payload(Vec<Bytes>);

impl From<Vec<Bytes>> for Payload {
    fn from(mut pieces: Vec<Bytes>) -> Self {
        pieces.retain(|piece| !piece.is_empty());
        Self(pieces)
    }
}

impl Payload {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the message as one buffer, copying only if it has several pieces.
    pub fn joined(&self) -> Bytes {
        if let [only] = &self.0[..] { only.clone() } else { self.0.concat().into() }
    }

    /// Returns the bytes in `range`, without copying them.
    pub fn part(&self, range: Range<usize>) -> Self {
        let mut parts = Vec::new();
        let mut offset = 0;
        for piece in &self.0 {
            let [start, end] = [range.start, range.end].map(|bound| bound.saturating_sub(offset).min(piece.len()));
            parts.extend((start < end).then(|| piece.slice(start..end)));
            offset += piece.len();
        }
        Self(parts)
    }

    pub fn pieces(&self) -> &[Bytes] {
        &self.0
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(Bytes::len).sum()
    }
}

/// Writes named fields as JSON or XML.
pub(crate) struct Fields {
    encoding: Encoding,
    /// The finished pieces of the message, which come before `out`.
    done: Vec<Bytes>,
    out: Vec<u8>,
    /// The module of the next field, if it differs from that of the field's parent.
    next_module: Option<Module>,
    /// The module of all fields at the current level, if it differs from that of their parent.
    level_module: Option<Module>,
}

impl Fields {
    pub(super) fn new(encoding: Encoding) -> Self {
        Self { encoding, done: Vec::new(), out: Vec::new(), next_module: None, level_module: None }
    }

    /// Builds a whole document, whose top-level field `body` writes.
    pub fn document(encoding: Encoding, body: impl FnOnce(&mut Self)) -> Payload {
        let mut fields = Self::new(encoding);
        if encoding == Encoding::Json {
            fields.out.push(b'{');
        }
        body(&mut fields);
        if encoding == Encoding::Json {
            Json::end_fragment(&mut fields.out);
            fields.out.push(b'}');
        }
        fields.finish_piece();
        Payload(fields.done)
    }

    /// Builds fields with nothing around them, which can be put into another message with [`Self::shared`].
    pub fn unenclosed(encoding: Encoding, body: impl FnOnce(&mut Self)) -> Payload {
        let mut fields = Self::new(encoding);
        body(&mut fields);
        let mut pieces = std::mem::take(&mut fields.done);
        pieces.push(fields.into_fragment());
        Payload(pieces)
    }

    /// Builds a notification in its envelope. `event` writes its one field.
    pub fn notification(encoding: Encoding, time: Timestamp, event: impl FnOnce(&mut Self)) -> Payload {
        const ENVELOPE: Module =
            Module { name: "ietf-restconf", namespace: "urn:ietf:params:xml:ns:netconf:notification:1.0" };
        Self::document(encoding, |fields| {
            fields.in_module(ENVELOPE).container("notification", |fields| {
                fields.text("eventTime", &time.to_string());
                event(fields);
            });
        })
    }

    /// Writes the envelope of draft-ietf-netconf-notif-envelope. `sender` is the host name and the sequence number.
    pub fn envelope(&mut self, time: Timestamp, sender: Option<(&str, u32)>, notification: impl FnOnce(&mut Self)) {
        self.in_module(ietf_module!("ietf-yp-notification")).container("envelope", |fields| {
            fields.text("event-time", &time.to_string());
            if let Some((host, number)) = sender {
                fields.text("hostname", host);
                fields.number("sequence-number", number);
            }
            fields.container("contents", notification);
        });
    }

    /// Qualifies the next field with `module`.
    pub fn in_module(&mut self, module: Module) -> &mut Self {
        self.next_module = Some(module);
        self
    }

    /// Qualifies each field that `body` writes at this level with `module`.
    pub fn all_of(&mut self, module: Module, body: impl FnOnce(&mut Self)) {
        self.level_module = Some(module);
        body(self);
        self.level_module = None;
    }

    /// Writes a list with an entry for each item, or nothing if there are no items.
    pub fn entries<T>(&mut self, name: &str, items: &[T], write: impl Fn(&mut Self, &T)) {
        if !items.is_empty() {
            self.list(name, |fields| {
                for item in items {
                    fields.entry(name, |fields| write(fields, item));
                }
            });
        }
    }

    pub fn container(&mut self, name: &str, body: impl FnOnce(&mut Self)) {
        let [open, close] = self.tag(name);
        self.out.extend_from_slice(open.as_bytes());
        self.interior(&close, body);
    }

    pub fn text(&mut self, name: &str, text: &str) {
        self.leaf(name, &Value::repaired_text(text), []);
    }

    pub fn number(&mut self, name: &str, number: u32) {
        self.leaf(name, &Value::Integer(number.into()), []);
    }

    /// Writes a leaf of any type. `schema` supplies the namespaces of the modules that the value names.
    pub fn value(&mut self, name: &str, value: &Value, schema: &Schema) {
        let [open, close] = self.tag(name);
        let tag = Tag { open: open.as_bytes(), close: close.as_bytes() };
        match self.encoding {
            Encoding::Json => Json::leaf(&mut self.out, tag, value, schema),
            Encoding::Xml => Xml::leaf(&mut self.out, tag, value, schema),
        }
    }

    pub fn boolean(&mut self, name: &str, truth: bool) {
        self.leaf(name, &Value::Boolean(truth), []);
    }

    /// Writes a leaf of type `empty`.
    pub fn flag(&mut self, name: &str) {
        if self.encoding == Encoding::Json {
            return self.leaf(name, &Value::Empty, []);
        }
        // The element is self-closing, since scripts search for the text <ok/>.
        let [open, _] = self.tag(name);
        self.out.extend(open.trim_end_matches('>').bytes().chain(*b"/>"));
    }

    pub fn identity(&mut self, name: &str, module: Module, identity: &str) {
        self.leaf(name, &Value::Text(arcstr::format!("{}:{identity}", module.name)), [(module.name, module.namespace)]);
    }

    pub fn xpath(&mut self, name: &str, xpath: &Xpath) {
        let namespaces = xpath.namespaces.iter().map(|(module, namespace)| (module.as_str(), namespace.as_str()));
        self.leaf(name, &Value::repaired_text(&xpath.text()), namespaces);
    }

    pub fn leaf_list(&mut self, name: &str, texts: &[impl AsRef<str>]) {
        let [open, close] = self.tag(name);
        let values = texts.iter().map(|text| Value::repaired_text(text.as_ref()));
        match self.encoding {
            _ if texts.is_empty() => {}
            Encoding::Json => {
                Json::open_list(&mut self.out, Tag { open: open.as_bytes(), close: &[] });
                for value in values {
                    json::push_item(&mut self.out, &value);
                }
                Json::close_list(&mut self.out);
            }
            Encoding::Xml => {
                for value in values {
                    self.xml_leaf([&open, &close], &value, []);
                }
            }
        }
    }

    /// Inserts fields that are already encoded, without copying them. They must be the last fields of their parent.
    pub fn shared(&mut self, fragment: Bytes) {
        if !fragment.is_empty() {
            self.finish_piece();
            self.done.push(fragment);
        }
    }

    /// Writes a list, whose entries `body` adds with [`Self::entry`].
    pub(super) fn list(&mut self, name: &str, body: impl FnOnce(&mut Self)) {
        if self.encoding == Encoding::Xml {
            return body(self);
        }
        let [open, _] = self.tag(name);
        Json::open_list(&mut self.out, Tag { open: open.as_bytes(), close: &[] });
        body(self);
        Json::close_list(&mut self.out);
    }

    pub(super) fn entry(&mut self, name: &str, body: impl FnOnce(&mut Self)) {
        match self.encoding {
            Encoding::Json => self.interior("", body),
            Encoding::Xml => self.container(name, body),
        }
    }

    pub(super) fn encoding(&self) -> Encoding {
        self.encoding
    }

    /// Returns the output buffer, for writing data nodes directly.
    pub(super) fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.out
    }

    /// Returns the fields in the buffer, without a trailing comma.
    pub(super) fn into_fragment(mut self) -> Bytes {
        if self.encoding == Encoding::Json {
            Json::end_fragment(&mut self.out);
        }
        self.out.into_boxed_slice().into()
    }

    /// Moves the buffer to the finished pieces.
    fn finish_piece(&mut self) {
        self.done.push(std::mem::take(&mut self.out).into_boxed_slice().into());
    }

    /// Returns the opening and the closing text of the next field.
    fn tag(&mut self, name: &str) -> [String; 2] {
        let module = self.next_module.take().or(self.level_module).map(|module| (module.name, module.namespace));
        match self.encoding {
            Encoding::Json => Json::tag(name, module),
            Encoding::Xml => Xml::tag(name, module),
        }
    }

    /// Writes the fields of a container or a list entry whose opening tag is already written, and closes it.
    fn interior(&mut self, close: &str, body: impl FnOnce(&mut Self)) {
        let tag = Tag { open: &[], close: close.as_bytes() };
        if self.encoding == Encoding::Json {
            self.out.push(b'{');
        }
        let level_module = self.level_module.take();
        body(self);
        self.level_module = level_module;
        match self.encoding {
            Encoding::Json => Json::close_interior(&mut self.out, tag),
            Encoding::Xml => Xml::close_interior(&mut self.out, tag),
        }
    }

    /// Writes a leaf. `namespaces` are the prefixes and namespaces that XML must declare for its value.
    fn leaf<'a>(&mut self, name: &str, value: &Value, namespaces: impl IntoIterator<Item = (&'a str, &'a str)>) {
        let [open, close] = self.tag(name);
        match self.encoding {
            Encoding::Json => {
                self.out.extend_from_slice(open.as_bytes());
                json::push_item(&mut self.out, value);
            }
            Encoding::Xml => self.xml_leaf([&open, &close], value, namespaces),
        }
    }

    fn xml_leaf<'a>(
        &mut self,
        [open, close]: [&str; 2],
        value: &Value,
        namespaces: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) {
        self.out.extend_from_slice(open.as_bytes());
        for (prefix, namespace) in namespaces {
            xml::declare(&mut self.out, Some(prefix), namespace);
        }
        xml::push_text(&mut self.out, &value.to_string());
        self.out.extend_from_slice(close.as_bytes());
    }
}
