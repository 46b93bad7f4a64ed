//! Parses RFC 7951 JSON into elements. Values are borrowed as raw text, which gives their offsets and keeps numbers as
//! they were written.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::budget::Budget;
use super::{Content, Element, ModuleRef, Notation, SyntaxError};
use crate::base::limits::Limits;

pub(crate) fn parse(text: &str, limits: &Limits) -> Result<Vec<Element>, SyntaxError> {
    Parser { text, budget: Budget::new(Some(limits)) }.members(text, &ModuleRef::Unstated, 0)
}

/// Parses JSON that the broker wrote itself. The configurable limits do not apply to it.
pub(crate) fn parse_own_json(text: &str) -> Result<Vec<Element>, SyntaxError> {
    Parser { text, budget: Budget::new(None) }.members(text, &ModuleRef::Unstated, 0)
}

struct Parser<'a> {
    text: &'a str,
    budget: Budget<'a>,
}

impl<'a> Parser<'a> {
    /// Parses a JSON object. A member whose name has no module takes the `inherited` one.
    fn members(&mut self, object: &'a str, inherited: &ModuleRef, depth: usize) -> Result<Vec<Element>, SyntaxError> {
        self.budget.enter(depth).map_err(|reason| SyntaxError::new(self.text, self.offset(object), reason))?;
        let mut elements = Vec::new();
        // Members that start with "@" are annotations (RFC 7952), not data.
        for (name, value) in self.read::<Members>(object)?.0.into_iter().filter(|(name, _)| !name.starts_with('@')) {
            let (space, name) = match name.split_once(':') {
                Some((module, name)) => (ModuleRef::Module(module.into()), name),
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

    fn content(&mut self, value: &'a str, space: &ModuleRef, depth: usize) -> Result<Content, SyntaxError> {
        Ok(match value.as_bytes().first() {
            Some(b'{') => Content::Children(self.members(value, space, depth + 1)?),
            // The only error still possible is half a surrogate pair. YANG forbids U+FFFF, so only this value is
            // rejected later, not the whole document.
            Some(b'"') => Content::Scalar(self.read(value).unwrap_or_else(|_| "\u{FFFF}".into()), Notation::String),
            Some(b't' | b'f') => Content::Scalar(value.into(), Notation::Boolean),
            Some(b'n') => Content::Scalar("".into(), Notation::Null),
            // An array within an array is a value of no YANG type.
            Some(b'[') => Content::Children(Vec::new()),
            _ => Content::Scalar(value.into(), Notation::Number),
        })
    }

    /// Deserializes `part`, a slice of the document. An error gives its position in the whole document.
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

    /// Returns where `part`, which must be a slice of the document, starts in it.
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
