//! Describes the metric that a leaf becomes: its name, type, units and help text.

use super::names::{NodeNames, identifier};
use crate::schema::{NodeId, Schema};
use crate::tags::TagIndex;
use crate::tags::registry::is_counter;

/// A metric family: what all series of one leaf have in common.
pub(crate) struct Family {
    /// The leaf's path, as identifiers with dots between them.
    pub name: String,
    pub is_counter: bool,
    /// Whether the leaf's values are text, which goes in a label.
    pub is_info: bool,
    pub units: String,
    /// The first sentence of the leaf's description, or its path if it has no description.
    pub help: String,
}

impl Family {
    pub fn new(schema: &Schema, names: &NodeNames, tags: &TagIndex, leaf: NodeId, is_info: bool) -> Self {
        let node = schema.node(leaf);
        let description = node.definition.description.split_whitespace().collect::<Vec<_>>().join(" ");
        let help = match description.split_inclusive(". ").next() {
            Some(sentence) => sentence.trim().into(),
            None => schema.path(leaf),
        };
        Self {
            name: names.series_name(leaf),
            is_counter: !is_info && is_counter(node, tags.tags_of(leaf)),
            is_info,
            units: if is_info { String::new() } else { node.definition.units.to_string() },
            help,
        }
    }
}

/// Returns `units` as a suffix for the series `name`, or nothing if the name's last step already contains them.
pub(crate) fn unit_suffix(name: &str, units: &str) -> String {
    let units = identifier(&units.to_lowercase().replace('/', " per ").replace('%', "percent"));
    let units = units.split('_').filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_");
    if name.rsplit('.').next().is_some_and(|last| last.contains(&units)) { String::new() } else { format!("_{units}") }
}
