//! Turns a subtree filter (RFC 6241 section 6) into the XPath that selects the same.

use crate::base::text::quoted;
use crate::document::xpath::{is_identifier, literal};
use crate::document::{Element, ModuleRef, Prefixes};

const MAX_BYTES: usize = 1 << 20;

/// Returns the XPath for a subtree filter, and the prefixes that it uses.
pub(super) fn to_xpath(elements: &[Element]) -> Result<(String, Prefixes), String> {
    let mut writer = Writer::default();
    writer.siblings("", elements)?;
    Ok((writer.paths.strip_prefix(" | ").unwrap_or("/*[false()]").into(), writer.prefixes))
}

/// Builds the union of paths for a subtree filter.
#[derive(Default)]
struct Writer {
    paths: String,
    /// The namespaces seen so far. The one at position `n` has the prefix `_n`.
    namespaces: Vec<std::sync::Arc<str>>,
    prefixes: Prefixes,
}

impl Writer {
    /// Adds the paths for `elements`, which are the children of the node at the path `parent`.
    fn siblings(&mut self, parent: &str, elements: &[Element]) -> Result<(), String> {
        let mut parent = parent.to_owned();
        // The root takes no predicate.
        for element in elements.iter().filter(|_| !parent.is_empty()).collect::<Vec<_>>() {
            if let Some(literal) = self.content_match(element) {
                parent += &format!("[{}={literal}]", self.name(element)?);
            }
        }
        if !parent.is_empty() && elements.iter().all(|element| self.content_match(element).is_some()) {
            return self.select(&parent);
        }
        for element in elements {
            let path = format!("{parent}/{}", self.name(element)?);
            match self.content_match(element) {
                // No data has attributes to match.
                _ if !element.attributes.is_empty() => {}
                Some(literal) if parent.is_empty() => self.select(&format!("{path}[.={literal}]"))?,
                _ if element.children().is_empty() => self.select(&path)?,
                _ => self.siblings(&path, element.children())?,
            }
        }
        Ok(())
    }

    /// Adds `path` to the union.
    fn select(&mut self, path: &str) -> Result<(), String> {
        self.paths.extend([" | ", path]);
        if self.paths.len() > MAX_BYTES {
            Err(format!("the filter is larger than the limit of {MAX_BYTES} bytes as XPath"))
        } else {
            Ok(())
        }
    }

    /// Returns the name of `element` for use in a step, with a prefix if it states its module.
    fn name(&mut self, element: &Element) -> Result<String, String> {
        const MAX_NAMESPACES: usize = 512;
        let name = &*element.name;
        match &element.space {
            _ if !is_identifier(name) => Err(format!("{} is not a name that YANG allows", quoted(name))),
            // Clients leave the namespace of <rpc> in force where they mean none.
            ModuleRef::Namespace(namespace) if &**namespace == crate::document::NETCONF_NAMESPACE => Ok(name.into()),
            ModuleRef::Unstated => Ok(name.into()),
            // A sample of RFC 8650 has a slash before the module.
            ModuleRef::Module(module) if is_identifier(module.trim_start_matches('/')) => {
                Ok(format!("{}:{name}", module.trim_start_matches('/')))
            }
            ModuleRef::Module(module) => Err(format!("{} is not the name of a module", quoted(module))),
            ModuleRef::Namespace(_) if self.namespaces.len() > MAX_NAMESPACES => {
                Err(format!("more than the limit of {MAX_NAMESPACES} namespaces"))
            }
            ModuleRef::Namespace(namespace) => {
                let position = self.namespaces.iter().position(|known| known == namespace).unwrap_or_else(|| {
                    self.prefixes.declare(&format!("_{}", self.namespaces.len()), namespace);
                    self.namespaces.push(namespace.clone());
                    self.namespaces.len() - 1
                });
                Ok(format!("_{position}:{name}"))
            }
        }
    }

    /// Returns the text of a content match node as an XPath literal, or `None` if `element` has no text.
    fn content_match(&mut self, element: &Element) -> Option<String> {
        let text = element.text().map(str::trim).filter(|text| !text.is_empty())?;
        // The text may be an identity or a path, whose prefixes must be declared for the XPath too.
        for prefix in text.rsplit(':').skip(1).filter_map(|before| before.rsplit(['/', '[', ' ']).next()) {
            if let Some(namespace) =
                element.prefixes().namespace(prefix).filter(|_| self.prefixes.namespace(prefix).is_none())
            {
                self.prefixes.declare(prefix, namespace);
            }
        }
        Some(literal(text))
    }
}
