//! The descriptions of a schema's nodes. A release has megabytes of them and a broker needs those of a few leaves, so they
//! stay with the modules' texts, and a page of them is read when one is first asked for.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::module_text::ModuleText;

const PER_PAGE: usize = 128;
/// Parts the descriptions of a page. YANG's text cannot have it.
const SEPARATOR: char = '\0';

/// Identifies a description within its schema. Equal texts have the same id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct DescriptionId(pub(super) u32);

impl DescriptionId {
    /// The id of the empty description.
    pub const NONE: Self = Self(u32::MAX);
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Descriptions(Vec<Page>);

#[derive(Clone, Serialize, Deserialize)]
struct Page {
    text: ModuleText,
    #[serde(skip)]
    expanded: OnceLock<Arc<str>>,
}

impl Descriptions {
    /// Stores `all`, whose positions are their ids.
    pub fn new(all: &[String]) -> Self {
        let separator = SEPARATOR.to_string();
        let page = |own: &[String]| Page { text: ModuleText::new(&own.join(&separator)), expanded: OnceLock::new() };
        Self(all.chunks(PER_PAGE).map(page).collect())
    }

    pub fn get(&self, DescriptionId(id): DescriptionId) -> &str {
        let Some(page) = self.0.get(id as usize / PER_PAGE) else { return "" };
        let mut texts = page.expanded.get_or_init(|| page.text.expand()).split(SEPARATOR);
        texts.nth(id as usize % PER_PAGE).unwrap_or_default()
    }

    /// Frees the pages that have been read.
    pub fn release(&mut self) {
        self.0.iter_mut().for_each(|page| page.expanded = OnceLock::new());
    }

    pub fn texts(&mut self) -> impl Iterator<Item = &mut ModuleText> {
        self.0.iter_mut().map(|page| &mut page.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_page_of_a_description_is_read() {
        let all = Vec::from_iter((0..300).map(|number| format!("Leaf {number}.")));
        let mut descriptions = Descriptions::new(&all);
        let read_pages = |own: &Descriptions| own.0.iter().filter(|page| page.expanded.get().is_some()).count();
        assert_eq!([DescriptionId(128), DescriptionId::NONE].map(|id| descriptions.get(id)), ["Leaf 128.", ""]);
        assert_eq!(read_pages(&descriptions), 1);
        descriptions.release();
        assert_eq!(read_pages(&descriptions), 0);
        assert!((0..).zip(&all).all(|(id, text)| descriptions.get(DescriptionId(id)) == text));
    }
}
