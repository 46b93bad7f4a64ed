//! Holds mappings against the schema that they are bound to: do the types, the keys and the units agree?

use super::bind::{Bound, ListStep, Reads};
use super::expression::{Expression, Function};
use super::sources::{Label, Mapping, Sources};
use crate::schema::{BaseType, NodeId, Schema};

/// The units that modules write, by the unit of the catalogue that they convert to, with the factor for that.
const UNITS: [(&str, f64, &[&str]); 25] = [
    ("By", 1.0, &["byte", "octet", "b"]),
    ("By", 1024.0, &["kilobyte", "kbyte", "kb", "kib"]),
    ("By", 1_048_576.0, &["megabyte", "mbyte", "mb", "mib"]),
    ("bit/s", 1.0, &["bit/s", "bps", "bits/second", "bits per second", "bits-per-second"]),
    ("bit/s", 1e3, &["kbit/s", "kbps", "kilobps", "kilobits per second", "kilobits-per-second"]),
    ("bit/s", 1e6, &["mbit/s", "mbps", "megabps", "megabits per second", "megabits-per-second"]),
    ("bit/s", 1e9, &["gbit/s", "gbps"]),
    ("1", 0.01, &["%", "percent", "percentage"]),
    ("1", 1e-4, &["centipercent", "0.01%"]),
    ("dBm", 1.0, &["dbm"]),
    ("dBm", 0.1, &["0.1dbm", "0.1 dbm"]),
    ("dBm", 0.01, &["0.01dbm", "0.01 dbm"]),
    ("W", 1.0, &["w", "watt"]),
    ("W", 1e-3, &["mw", "milliwatt"]),
    ("W", 1e-6, &["uw", "microwatt"]),
    ("A", 1.0, &["a", "amp", "ampere"]),
    ("A", 1e-3, &["ma", "milliamp", "milliampere"]),
    ("A", 1e-6, &["ua", "microamp", "microampere"]),
    ("V", 1.0, &["v", "volt"]),
    ("V", 1e-3, &["mv", "millivolt"]),
    ("Cel", 1.0, &["c", "celsius", "degrees celsius", "degrees-celsius", "centigrade"]),
    ("s", 1.0, &["s", "second"]),
    ("s", 0.01, &["centisecond"]),
    ("s", 1e-3, &["ms", "millisecond"]),
    ("s", 1e-9, &["ns", "nanosecond"]),
];

impl Sources {
    /// Returns what is doubtful about the mappings of the user's files, each with its file and line.
    pub fn warnings(&self, schema: &Schema) -> Vec<String> {
        let of_file = |(file, family): &(String, super::Family)| {
            let misfits = self.misfits.iter().filter(|misfit| misfit.family == family.name && misfit.has_each);
            let misfits = misfits.map(|misfit| (misfit.line, misfit.reason.clone()));
            let all = misfits.chain(self.disagreements(schema, &family.name));
            all.map(|(line, problem)| format!("{file}: line {line}: {problem}")).collect::<Vec<_>>()
        };
        let mut warnings: Vec<_> = self.catalogue.user_families.iter().flat_map(of_file).collect();
        warnings.dedup();
        warnings
    }

    /// Returns where the bound mappings of `family` disagree with the modules, each with the line of its table.
    pub(super) fn disagreements(&self, schema: &Schema, family: &str) -> Vec<(usize, String)> {
        let mut found = Vec::new();
        for (id, sources) in self.iter() {
            let metric = self.catalogue.metric(id);
            for mapping in sources.iter().filter(|source| source.family == family).flat_map(|source| &source.mappings) {
                let mut check = Check { schema, checks_units: mapping.table.checks_units, problems: Vec::new() };
                check.number(&mapping.value, Some((&metric.unit, 1.0)));
                for expression in mapping.table.labels.iter().chain(&mapping.table.when).chain([&mapping.value]) {
                    check.names(expression);
                }
                check.keys(mapping);
                found
                    .extend(check.problems.iter().map(|text| (mapping.table.line, format!("{}: {text}", metric.name))));
            }
        }
        found
    }
}

struct Check<'a> {
    schema: &'a Schema,
    checks_units: bool,
    problems: Vec<String>,
}

fn constant(expression: &Bound) -> Option<f64> {
    match *expression.expanded() {
        Expression::Integer(number) => Some(number as f64),
        Expression::Float(number) => Some(number),
        _ => None,
    }
}

impl Check<'_> {
    /// Checks an expression whose value is used as a number. With `unit`, that times the factor must be in that unit.
    fn number(&mut self, expression: &Bound, unit: Option<(&str, f64)>) {
        let scaled = |by: f64| unit.map(|(unit, factor)| (unit, factor * by));
        let (function, arguments) = match expression.expanded() {
            Expression::Path(path) => return self.leaf(path.end, unit),
            Expression::Call(function, arguments) => (*function, &arguments[..]),
            _ => return,
        };
        let (operands, unit) = match (function, arguments.last().and_then(constant)) {
            (Function::Multiply, Some(by)) => (arguments, scaled(by)),
            (Function::Divide, Some(by)) => (arguments, scaled(1.0 / by)),
            (Function::Multiply | Function::Divide | Function::Power | Function::Rate, _) => (arguments, None),
            (Function::Dbm, _) => (arguments, Some(("W", 1e-3))),
            (Function::Except, _) => (&arguments[..1], unit),
            (Function::If, _) => (&arguments[1..], unit),
            (Function::Add | Function::Subtract | Function::First | Function::Round, _) => (arguments, unit),
            (Function::Sum | Function::Max | Function::Min | Function::Ago | Function::Since, _) => (arguments, unit),
            _ => return,
        };
        for operand in operands {
            self.number(operand, unit);
        }
    }

    fn leaf(&mut self, leaf: NodeId, unit: Option<(&str, f64)>) {
        let node = self.schema.node(leaf);
        let is_binary = matches!(self.schema.base_type(leaf), BaseType::Binary) && !node.is_float();
        if is_binary || self.schema.takes_name(leaf, "").is_some() {
            self.problems.push(format!("{} holds no number", node.name));
        }
        let stated = node.definition.units().trim().to_lowercase();
        let is_spelt = |name: &&str| stated == *name || (name.len() > 2 && stated.strip_suffix('s') == Some(name));
        let known = UNITS.iter().find(|(.., names)| names.iter().any(is_spelt));
        if let Some(((own_unit, own_factor, _), (unit, factor))) = known.zip(unit).filter(|_| self.checks_units)
            && (*own_unit != unit || (factor / own_factor - 1.0).abs() > 0.05)
        {
            self.problems.push(format!("{} is in {stated}, but one of it is taken as {factor} {unit}", node.name));
        }
    }

    /// Checks that a leaf of names can have one of those that it is compared with.
    fn names(&mut self, expression: &Bound) {
        let mut compare = |leaf: NodeId, others: &mut dyn Iterator<Item = &Bound>| {
            let name = |other: &Bound| if let Expression::Text(name) = other { Some(name.to_string()) } else { None };
            let names: Vec<_> = others.filter_map(name).collect();
            if !names.is_empty() && names.iter().all(|name| self.schema.takes_name(leaf, name) == Some(false)) {
                self.problems.push(format!("{} is never {}", self.schema.node(leaf).name, names.join(" or ")));
            }
        };
        let steps = if let Expression::Path(path) = expression { &path.lists[..] } else { &[] };
        for (leaf, wanted) in steps.iter().filter_map(|step| step.lookup.as_ref()) {
            compare(*leaf, &mut std::iter::once(wanted));
        }
        if let Expression::Call(function, arguments) = expression
            && let [subject, others @ ..] = &arguments[..]
            && let Expression::Path(path) = subject.expanded()
        {
            match function {
                Function::Map => compare(path.end, &mut others.chunks_exact(2).map(|pair| &pair[0])),
                Function::Is | Function::Except | Function::Equal | Function::Unequal => {
                    compare(path.end, &mut others.iter())
                }
                _ => {}
            }
        }
        for part in expression.parts().iter().chain(steps.iter().flat_map(ListStep::expressions)) {
            self.names(part);
        }
    }

    /// Checks that the entries of each list on the way are told apart.
    fn keys(&mut self, mapping: &Mapping) {
        let (table, mut reads) = (&mapping.table, Reads::default());
        let label = |(_, label): &(_, Label)| if let Label::OfTable(at) = label { table.labels.get(*at) } else { None };
        for expression in mapping.labels.iter().filter_map(label).chain(&table.when) {
            reads.add(self.schema, expression, 0, true);
        }
        let is_told_apart = |list: &&NodeId| reads.tested.iter().any(|&leaf| self.schema.owner(leaf) == **list);
        for list in table.lists.iter().filter(|list| table.combine.is_none() && !is_told_apart(list)) {
            let name = &self.schema.node(*list).name;
            self.problems.push(format!("no label tells the entries of the list {name} apart, and combine is not set"));
        }
    }
}
