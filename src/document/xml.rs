//! Parses XML into elements. Several top-level elements are allowed, as in yanglint's files; a DTD is not.

use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::name::PrefixDeclaration;
use quick_xml::{Reader, XmlVersion};

use super::budget::Budget;
use super::{Attribute, Content, Element, ModuleRef, Notation, Prefixes, SyntaxError};
use crate::base::limits::Limits;
use crate::base::text::quoted;

/// The most namespace declarations in scope. Each element that declares a prefix copies all of them.
const MAX_PREFIXES: usize = 512;
const MAX_ATTRIBUTES: usize = 64;

pub(crate) fn parse(text: &str, limits: &Limits) -> Result<Vec<Element>, SyntaxError> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let mut top = Vec::new();
    let mut budget = Budget::new(Some(limits));
    let mut open: Vec<OpenElement> = Vec::new();
    loop {
        let offset = reader.buffer_position() as usize;
        let error_here = |message: String| SyntaxError::new(text, offset, message);
        let event =
            reader.read_event().map_err(|error| SyntaxError::new(text, reader.error_position() as usize, error))?;
        let characters = match event {
            Event::Start(start) => {
                budget.enter(open.len()).map_err(error_here)?;
                let inherited = open.last().map(|parent| parent.prefixes.clone()).unwrap_or_default();
                let element = open.push_mut(OpenElement::new(&start, inherited.clone(), offset).map_err(error_here)?);
                budget.spend(element.extra_bytes(&inherited)).map_err(error_here)?;
                continue;
            }
            Event::End(_) => {
                let element = open.pop().map(OpenElement::close);
                open.last_mut().map_or(&mut top, |parent| &mut parent.children).extend(element);
                continue;
            }
            Event::Text(characters) => characters.xml10_content(),
            Event::CData(characters) => characters.xml10_content(),
            Event::GeneralRef(reference) => resolve(&reference).map_err(error_here)?.into(),
            Event::DocType(_) => return Err(error_here("a DTD is not allowed".into())),
            Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => continue,
            Event::Eof => {
                return match open.last() {
                    Some(element) => Err(error_here(format!("the XML ends inside {}", quoted(&element.name)))),
                    None if top.is_empty() => Err(error_here("the XML has no element".into())),
                    None => Ok(top),
                };
            }
        };
        match open.last_mut() {
            Some(element) => element.text.push_str(&characters),
            None if characters.trim().is_empty() => {}
            None => return Err(error_here("text outside any element".into())),
        }
    }
}

/// Returns the root element without its content. It works on a document that is broken after its first tag.
pub(crate) fn first_start_tag(text: &str) -> Option<Element> {
    let mut reader = Reader::from_str(text);
    loop {
        match reader.read_event().ok()? {
            Event::Start(start) | Event::Empty(start) => {
                return OpenElement::new(&start, Prefixes::default(), 0).ok().map(OpenElement::close);
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}

/// Returns the text that a character reference or a predefined entity stands for.
fn resolve(reference: &BytesRef<'_>) -> Result<String, String> {
    match reference.resolve_char_ref().map_err(|error| error.to_string())? {
        Some(character) => Ok(character.into()),
        None => resolve_predefined_entity(reference)
            .map(str::to_owned)
            .ok_or_else(|| format!("unknown entity {}", quoted(reference))),
    }
}

/// An element whose end tag has not been read yet.
struct OpenElement {
    space: ModuleRef,
    name: Box<str>,
    offset: usize,
    prefixes: Prefixes,
    attributes: Box<[Attribute]>,
    text: String,
    children: Vec<Element>,
}

impl OpenElement {
    fn new(start: &BytesStart<'_>, mut prefixes: Prefixes, offset: usize) -> Result<Self, String> {
        let mut attributes = Vec::new();
        for attribute in start.attributes().with_checks(false) {
            let attribute = attribute.map_err(|error| error.to_string())?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|error| error.to_string())?;
            let prefix = match attribute.key.as_namespace_binding() {
                Some(PrefixDeclaration::Default) => "",
                Some(PrefixDeclaration::Named(prefix)) => prefix,
                None if attributes.len() == MAX_ATTRIBUTES => {
                    return Err(format!("more than the limit of {MAX_ATTRIBUTES} attributes"));
                }
                None => {
                    attributes.push((attribute.key.0, value));
                    continue;
                }
            };
            if prefixes.0.len() >= MAX_PREFIXES {
                return Err(format!("more than the limit of {MAX_PREFIXES} namespace declarations in scope"));
            }
            prefixes.declare(prefix, value.trim());
        }
        let attributes = attributes.into_iter().map(|(name, value)| Attribute {
            name: name.into(),
            value: value.into(),
            prefixes: prefixes.clone(),
        });
        let attributes = attributes.collect();
        let qualified = start.name().0;
        let (prefix, name) = qualified.split_once(':').unwrap_or(("", qualified));
        let space = match prefixes.namespace(prefix) {
            Some(namespace) if !namespace.is_empty() => ModuleRef::Namespace(namespace.clone()),
            _ if prefix.is_empty() => ModuleRef::Unstated,
            _ => return Err(format!("the prefix {} is not declared", quoted(prefix))),
        };
        Ok(Self { space, name: name.into(), offset, prefixes, attributes, text: String::new(), children: Vec::new() })
    }

    /// Estimates the memory that the element's attributes and its copy of the `inherited` prefixes take.
    fn extra_bytes(&self, inherited: &Prefixes) -> usize {
        const BYTES_PER_PREFIX: usize = 16;
        let copied = inherited.0.iter().filter(|_| self.prefixes.0.len() > inherited.0.len());
        copied.map(|(prefix, _)| prefix.len() + BYTES_PER_PREFIX).sum::<usize>() + size_of_val(&*self.attributes)
    }

    fn close(self) -> Element {
        let content = if self.children.is_empty() {
            Content::Scalar(self.text.into(), Notation::Xml(self.prefixes))
        } else {
            Content::Children(self.children)
        };
        Element {
            space: self.space,
            name: self.name,
            offset: self.offset,
            in_array: false,
            content,
            attributes: self.attributes,
        }
    }
}
