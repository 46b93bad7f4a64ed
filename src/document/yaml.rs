//! Reads the YAML and the JSON of other programs into a plain tree, in which each node knows its line.

use std::borrow::Cow;

use foldhash::HashMap;
use saphyr_parser::{Event, Parser, ScalarStyle};
use serde_json::Value as Json;
use serde_json::value::RawValue;

const MAX_DEPTH: usize = 64;
/// The most nodes and bytes of text in a document, with each alias counted as a copy.
const MAX_WEIGHT: usize = 256 << 20;
const NODE_WEIGHT: usize = 64;
/// The tag by which Ansible marks a text that is no template.
const PLAIN_TAG: &str = "unsafe";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Node {
    pub line: usize,
    pub value: Value,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    Null,
    /// A string, a number or a boolean, as it is written.
    Text(String),
    /// A value with a tag of its program's own, such as Ansible's `!vault`.
    Opaque,
    List(Vec<Node>),
    /// Each member has the line of its key.
    Map(Vec<(String, Node)>),
}

impl Node {
    pub fn text(&self) -> Option<&str> {
        if let Value::Text(text) = &self.value { Some(text) } else { None }
    }

    pub fn is_null(&self) -> bool {
        self.value == Value::Null
    }

    pub fn members(&self) -> &[(String, Self)] {
        if let Value::Map(members) = &self.value { members } else { &[] }
    }

    /// Returns the member `key`, unless it is null. Of several, the last counts.
    pub fn get(&self, key: &str) -> Option<&Self> {
        self.members().iter().rfind(|(own, _)| own == key).map(|(_, node)| node).filter(|node| !node.is_null())
    }

    /// Returns the items of a list. Any other value is a list of itself.
    pub fn items(&self) -> &[Self] {
        match &self.value {
            Value::List(items) => items,
            Value::Null => &[],
            _ => std::slice::from_ref(self),
        }
    }

    pub fn from_json(json: Json, line: usize) -> Self {
        let value = match json {
            Json::Null => Value::Null,
            Json::String(text) => Value::Text(text),
            Json::Array(items) => Value::List(items.into_iter().map(|item| Self::from_json(item, line)).collect()),
            Json::Object(all) => {
                Value::Map(all.into_iter().map(|(key, each)| (key, Self::from_json(each, line))).collect())
            }
            other => Value::Text(other.to_string()),
        };
        Self { line, value }
    }
}

/// Parses one document. An error begins with its line, and quotes nothing.
pub(crate) fn parse(text: &str) -> Result<Node, String> {
    if let Some(list) = parse_json_list(text) {
        return Ok(list);
    }
    let mut reader = Reader { parser: Parser::new_from_str(text), anchors: HashMap::default(), weight: 0 };
    let mut root = None;
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(root.unwrap_or(Node { line: 1, value: Value::Null })),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd | Event::Nothing, _) => {}
            (event, line) => match (reader.node(event, line, 0)?, &root) {
                (node, _) if node.is_null() => {}
                (node, None) => root = Some(node),
                _ => return Err(format!("line {line}: a second document")),
            },
        }
    }
}

/// Parses a JSON array, which is several times as fast as through YAML. All within an item has the item's line.
fn parse_json_list(text: &str) -> Option<Node> {
    let (mut line, mut counted) = (1, 0);
    let item = |raw: &RawValue| {
        let offset = raw.get().as_ptr().addr() - text.as_ptr().addr();
        line += memchr::memchr_iter(b'\n', &text.as_bytes()[std::mem::replace(&mut counted, offset)..offset]).count();
        Some(Node::from_json(serde_json::from_str(raw.get()).ok()?, line))
    };
    let items = serde_json::from_str::<Vec<&RawValue>>(text).ok()?.into_iter().map(item).collect::<Option<_>>()?;
    Some(Node { line: 1, value: Value::List(items) })
}

struct Reader<'a> {
    parser: Parser<'a, saphyr_parser::StrInput<'a>>,
    /// Each anchor's node, with its weight and its depth.
    anchors: HashMap<usize, (Node, usize, usize)>,
    weight: usize,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, usize), String> {
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, span.start.line())),
            Some(Err(error)) => Err(format!("line {}: {}", error.marker().line(), error.info())),
            None => Ok((Event::StreamEnd, 0)),
        }
    }

    fn add_weight(&mut self, weight: usize, line: usize) -> Result<(), String> {
        self.weight += weight;
        (self.weight <= MAX_WEIGHT).then_some(()).ok_or_else(|| format!("line {line}: the document is too large"))
    }

    fn node(&mut self, event: Event<'a>, line: usize, depth: usize) -> Result<Node, String> {
        let (before, too_deep) = (self.weight, || format!("line {line}: nested deeper than {MAX_DEPTH}"));
        self.add_weight(NODE_WEIGHT, line)?;
        let (value, anchor) = match event {
            _ if depth > MAX_DEPTH => return Err(too_deep()),
            Event::Alias(anchor) => {
                let &(_, weight, levels) =
                    self.anchors.get(&anchor).ok_or_else(|| format!("line {line}: an alias within its own anchor"))?;
                self.add_weight(weight, line)?;
                return if depth + levels > MAX_DEPTH { Err(too_deep()) } else { Ok(self.anchors[&anchor].0.clone()) };
            }
            Event::Scalar(_, _, anchor, Some(tag)) if !tag.is_yaml_core_schema() && tag.suffix != PLAIN_TAG => {
                (Value::Opaque, anchor)
            }
            Event::Scalar(text, style, anchor, _) => {
                self.add_weight(text.len(), line)?;
                let is_null = style == ScalarStyle::Plain && ["", "~", "null", "Null", "NULL"].contains(&&*text);
                (if is_null { Value::Null } else { Value::Text(Cow::into_owned(text)) }, anchor)
            }
            Event::SequenceStart(anchor, _) => {
                let mut items = Vec::new();
                while let Some(item) = self.next_node(depth + 1)? {
                    items.push(item);
                }
                (Value::List(items), anchor)
            }
            Event::MappingStart(anchor, _) => (Value::Map(self.members(depth + 1)?), anchor),
            _ => return Err(format!("line {line}: a value is missing")),
        };
        let node = Node { line, value };
        if anchor != 0 {
            let weight = self.weight - before;
            self.add_weight(weight, line)?;
            self.anchors.insert(anchor, (node.clone(), weight, levels(&node)));
        }
        Ok(node)
    }

    /// Returns the next node of a list or a map, or `None` at its end.
    fn next_node(&mut self, depth: usize) -> Result<Option<Node>, String> {
        match self.next()? {
            (Event::SequenceEnd | Event::MappingEnd, _) => Ok(None),
            (event, line) => self.node(event, line, depth).map(Some),
        }
    }

    fn members(&mut self, depth: usize) -> Result<Vec<(String, Node)>, String> {
        let (mut merged, mut own) = (Vec::new(), Vec::new());
        while let Some(Node { line, value: key }) = self.next_node(depth)? {
            let node = self.next_node(depth)?.unwrap_or(Node { line, value: Value::Null });
            match key {
                Value::Text(key) if key == "<<" => {
                    merged.extend(node.items().iter().rev().flat_map(Node::members).cloned())
                }
                Value::Text(key) => own.push((key, Node { line, ..node })),
                _ => return Err(format!("line {line}: a key must be text")),
            }
        }
        merged.append(&mut own);
        Ok(merged)
    }
}

fn levels(node: &Node) -> usize {
    match &node.value {
        Value::List(items) => 1 + items.iter().map(levels).max().unwrap_or(0),
        Value::Map(members) => 1 + members.iter().map(|(_, member)| levels(member)).max().unwrap_or(0),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn anchors_are_merged_and_members_have_their_lines() {
        let root = parse("base: &b {a: 1, b: 2}\nown:\n  <<: *b\n  b: 3\n  c: !vault x\n").unwrap();
        let own = root.get("own").unwrap();
        assert_eq!(["a", "b", "c"].map(|key| own.get(key).unwrap().text()), [Some("1"), Some("3"), None]);
        assert_eq!((own.line, own.get("b").unwrap().line), (2, 4));
        assert_eq!(parse("[\n{\"a\": 1},\n\n{}]").unwrap().items()[1].line, 4);
    }

    #[test]
    fn aliases_and_nesting_are_bounded() {
        let doubling = (1..60).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1));
        let text = format!("a0: &a0 {}\n{}", "x".repeat(1 << 16), String::from_iter(doubling));
        assert!(parse(&text).unwrap_err().contains("too large"));
        assert!(parse(&"- ".repeat(1000)).is_err());
        assert!(parse("a: &a [*a]").is_err());
    }
}
