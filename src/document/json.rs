//! RFC 7951 JSON to elements. Values are borrowed raw, which gives their place and keeps numbers as written.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::budget::Budget;
use super::{Content, Element, Notation, Space, SyntaxError};
use crate::base::limits::Limits;

pub(crate) fn parse(text: &str, limits: &Limits) -> Result<Vec<Element>, SyntaxError> {
    Parser { text, budget: Budget::new(Some(limits)) }.members(text, &Space::Unstated, 0)
}

/// Of text that the broker has written, which no setting bounds.
pub(crate) fn parse_own(text: &str) -> Result<Vec<Element>, SyntaxError> {
    Parser { text, budget: Budget::new(None) }.members(text, &Space::Unstated, 0)
}

struct Parser<'a> {
    text: &'a str,
    budget: Budget<'a>,
}

impl<'a> Parser<'a> {
    fn members(&mut self, object: &'a str, inherited: &Space, depth: usize) -> Result<Vec<Element>, SyntaxError> {
        self.budget.enter(depth).map_err(|reason| SyntaxError::new(self.text, self.offset(object), reason))?;
        let mut elements = Vec::new();
        // Members that start with "@" are annotations (RFC 7952), not data.
        for (name, value) in self.read::<Members>(object)?.0.into_iter().filter(|(name, _)| !name.starts_with('@')) {
            let (space, name) = match name.split_once(':') {
                Some((module, name)) => (Space::Module(module.into()), name),
                None => (inherited.clone(), name.as_str()),
            };
            let in_array = value.get().starts_with('[');
            for item in if in_array { self.read(value.get())? } else { vec![value] } {
                let offset = self.offset(item.get());
                self.budget.spend(name.len()).map_err(|reason| SyntaxError::new(self.text, offset, reason))?;
                let content = self.content(item.get(), &space, depth)?;
                elements.push(Element {
                    space: space.clone(),
                    name: name.into(),
                    offset,
                    in_array,
                    content,
                    attributes: Box::default(),
                });
            }
        }
        Ok(elements)
    }

    fn content(&mut self, value: &'a str, space: &Space, depth: usize) -> Result<Content, SyntaxError> {
        Ok(match value.as_bytes().first() {
            Some(b'{') => Content::Children(self.members(value, space, depth + 1)?),
            // Half a surrogate pair is the only fault left. U+FFFF is no YANG character, so it costs just this value.
            Some(b'"') => Content::Scalar(self.read(value).unwrap_or_else(|_| "\u{FFFF}".into()), Notation::String),
            Some(b't' | b'f') => Content::Scalar(value.into(), Notation::Boolean),
            Some(b'n') => Content::Scalar("".into(), Notation::Null),
            // An array within an array is a value of no YANG type.
            Some(b'[') => Content::Children(Vec::new()),
            _ => Content::Scalar(value.into(), Notation::Number),
        })
    }

    fn read<T: Deserialize<'a>>(&self, part: &'a str) -> Result<T, SyntaxError> {
        serde_json::from_str(part).map_err(|error| {
            let line_start: usize = part.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
            let message = error.to_string();
            let message = if error.is_eof() {
                "the JSON ends too early"
            } else {
                message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause)
            };
            SyntaxError::new(self.text, self.offset(part) + line_start + error.column().saturating_sub(1), message)
        })
    }

    fn offset(&self, part: &str) -> usize {
        part.as_ptr().addr() - self.text.as_ptr().addr()
    }
}

/// An object's members in their order, repeated names included.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
