//! The units in which people are shown the values of leaves.

use foldhash::HashMap;

use crate::catalogue::{Bound, Expression, Function, Sources};
use crate::schema::{NodeId, Schema};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Unit {
    pub name: String,
    /// What a value is multiplied by to be in this unit.
    pub factor: f64,
}

/// Returns the unit of each leaf that a mapping scales or adds up to a common metric.
pub(crate) fn units_of_metrics(sources: &Sources) -> HashMap<NodeId, Unit> {
    let mut units = HashMap::default();
    for (metric, all) in sources.iter() {
        let name = match &*sources.catalogue.metric(metric).unit {
            "By" => "bytes",
            "Cel" => "°C",
            "{rpm}" => "rpm",
            "{packet}" => "packets",
            other if other == "1" || other.starts_with('{') => continue,
            other => other,
        };
        for mapping in all.iter().flat_map(|source| &source.mappings) {
            for_each_term(&mapping.value, 1.0, &mut |leaf, factor| {
                drop(units.insert(leaf, Unit { name: name.into(), factor }))
            });
        }
    }
    units
}

/// Visits each leaf that `value` is proportional to, with its factor.
fn for_each_term(value: &Bound, factor: f64, visit: &mut impl FnMut(NodeId, f64)) {
    match (value, value.parts()) {
        (Expression::Path(path), _) => visit(path.end, factor),
        (Expression::Call(Function::Multiply, _), [term, Expression::Integer(by)]) => {
            for_each_term(term, factor * *by as f64, visit)
        }
        (Expression::Call(Function::Multiply, _), [term, Expression::Float(by)]) => {
            for_each_term(term, factor * by, visit)
        }
        (Expression::Call(Function::Divide, _), [term, Expression::Integer(by)]) => {
            for_each_term(term, factor / *by as f64, visit)
        }
        (Expression::Call(Function::Except, _), [term, ..]) => for_each_term(term, factor, visit),
        (Expression::Variable(..) | Expression::Call(Function::First | Function::Add | Function::Sum, _), terms) => {
            terms.iter().for_each(|term| for_each_term(term, factor, visit));
        }
        _ => {}
    }
}

/// Returns the unit that a leaf's module gives it, or for a counter the one that its name shows.
pub(crate) fn own_unit(schema: &Schema, leaf: NodeId, is_counter: bool) -> Option<Unit> {
    let node = schema.node(leaf);
    let words = [node.definition.units(), if is_counter { &node.name } else { "" }];
    let words = words.into_iter().find(|words| !words.is_empty())?.to_lowercase();
    let has = |all: &[&str]| words.split(['-', '_']).any(|word| all.contains(&word));
    // A name such as "in-frames-64-octets" counts frames.
    let name = match () {
        () if has(&["pkts", "packet", "packets", "frames"]) => "packets",
        () if has(&["octet", "octets", "byte", "bytes"])
            && (node.definition.units().is_empty() || !words.contains(['-', '_'])) =>
        {
            "bytes"
        }
        () => Some(node.definition.units()).filter(|units| !units.is_empty())?,
    };
    Some(Unit { name: name.into(), factor: 1.0 })
}
