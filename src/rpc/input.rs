//! Reads the parameters of an operation, and reports each mistake with the error that NETCONF defines for it.

use std::fmt::Display;
use std::str::FromStr;

use super::{ErrorTag, RpcError};
use crate::base::text::{quoted, suggestion};
use crate::document::{Element, ModuleRef, NETCONF_NAMESPACE};

/// The element that holds the parameters of an operation. [`Input::new`] checks that they are all known.
#[derive(Clone, Copy)]
pub(crate) struct Input<'a>(pub &'a Element);

impl<'a> Input<'a> {
    /// Checks that `element` has only the children in `known`, each at most once unless its name there ends in `*`.
    ///
    /// The namespaces of standard modules are not told apart, since clients mix them up.
    pub fn new(element: &'a Element, known: &[&str]) -> Result<Self, RpcError> {
        if !element.is_interior() {
            return Err(RpcError::tagged(ErrorTag::BadElement, format!("{} takes no value", element.name))
                .with_bad_element(&element.name));
        }
        let mut seen = Vec::new();
        for child in element.children() {
            let name = &*child.name;
            let names = || known.iter().map(|name| name.trim_end_matches('*'));
            if let ModuleRef::Namespace(namespace) = &child.space
                && &**namespace != NETCONF_NAMESPACE
                && !["urn:ietf:params:xml:ns:", "urn:tagpush:yang:"].iter().any(|start| namespace.starts_with(start))
            {
                let message = format!("{} has the unknown namespace {}", quoted(name), quoted(namespace));
                return Err(RpcError::tagged(ErrorTag::UnknownNamespace, message).with_bad_element_and_namespace(child));
            } else if !names().any(|known| known == name) {
                let message =
                    format!("{} has no parameter {}{}", element.name, quoted(name), suggestion(name, names()));
                return Err(RpcError::tagged(ErrorTag::UnknownElement, message).with_bad_element(name));
            } else if seen.contains(&name) {
                return Err(
                    RpcError::tagged(ErrorTag::BadElement, format!("{name} is given twice")).with_bad_element(name)
                );
            }
            seen.extend(known.contains(&name).then_some(name));
        }
        Ok(Self(element))
    }

    pub fn has(self, name: &str) -> bool {
        self.0.child(name).is_some()
    }

    /// Returns the error that says that one of `names` is required.
    pub fn missing(self, names: &[&str]) -> RpcError {
        let message = format!("{} needs {}", self.0.name, names.join(" or "));
        RpcError::tagged(ErrorTag::MissingElement, message).with_bad_element(names.first().unwrap_or(&""))
    }

    pub fn required(self, name: &str) -> Result<&'a Element, RpcError> {
        self.0.child(name).ok_or_else(|| self.missing(&[name]))
    }

    /// Returns whichever of the parameters `names` is given, if any. It is an error to give more than one.
    pub fn one_of(self, names: &[&str]) -> Result<Option<&'a Element>, RpcError> {
        let mut given = names.iter().filter_map(|name| self.0.child(name));
        match (given.next(), given.next()) {
            (Some(first), Some(second)) => {
                Err(RpcError::tagged(ErrorTag::BadElement, format!("{} does not go with {}", second.name, first.name))
                    .with_bad_element(&second.name))
            }
            (first, _) => Ok(first),
        }
    }

    /// Parses the leaf `name`, if it is given.
    pub fn parsed<T: FromStr<Err: Display>>(self, name: &str) -> Result<Option<T>, RpcError> {
        self.0.child(name).map(parse).transpose()
    }

    pub fn required_parsed<T: FromStr<Err: Display>>(self, name: &str) -> Result<T, RpcError> {
        parse(self.required(name)?)
    }

    /// Parses all values of the leaf-list `name`.
    pub fn all_parsed<T: FromStr<Err: Display>>(self, name: &str) -> Result<Vec<T>, RpcError> {
        self.0.children_named(name).map(parse).collect()
    }

    /// Looks up the text of the leaf `name` in `options`, if the leaf is given.
    pub fn choice<T: Copy>(self, name: &str, options: &[(&str, T)]) -> Result<Option<T>, RpcError> {
        self.0.child(name).map(|leaf| choose(name, text(leaf)?, options)).transpose()
    }
}

/// Looks up `word` in `options`. `name` is the parameter to blame in the error.
pub(crate) fn choose<T: Copy>(name: &str, word: &str, options: &[(&str, T)]) -> Result<T, RpcError> {
    options.iter().find(|(known, _)| *known == word).map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<_> = options.iter().map(|(name, _)| *name).collect();
        RpcError::invalid(format!("{name}: {} is not one of {}", quoted(word), names.join(", "))).with_bad_element(name)
    })
}

/// Returns the trimmed text of a leaf, or an error if the element has children.
pub(crate) fn text(leaf: &Element) -> Result<&str, RpcError> {
    leaf.text().map(str::trim).ok_or_else(|| {
        RpcError::invalid(format!("{} holds a value, not other nodes", leaf.name)).with_bad_element(&leaf.name)
    })
}

fn parse<T: FromStr<Err: Display>>(leaf: &Element) -> Result<T, RpcError> {
    let text = text(leaf)?;
    text.parse().map_err(|reason| {
        RpcError::invalid(format!("{} cannot be {}: {reason}", leaf.name, quoted(text))).with_bad_element(&leaf.name)
    })
}

/// Returns the name of the identity in `leaf`, without its prefix if it belongs to the IETF module `module`.
///
/// The module's name and `usual_prefix` work as prefixes without being declared. Any other identity keeps its prefix.
pub(crate) fn identity<'a>(leaf: &'a Element, module: &str, usual_prefix: &str) -> Result<&'a str, RpcError> {
    let text = text(leaf)?;
    let is_of_module = |prefix: &str| match leaf.prefixes().namespace(prefix) {
        Some(namespace) => namespace.strip_prefix("urn:ietf:params:xml:ns:yang:") == Some(module),
        None => prefix == module || prefix == usual_prefix,
    };
    Ok(text.split_once(':').filter(|(prefix, _)| is_of_module(prefix)).map_or(text, |(_, name)| name))
}
