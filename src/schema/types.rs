//! YANG types, and the parsing of text into a [`Value`]. The schema decides a value's type; how the value is written
//! only chooses between the members of a union.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arcstr::ArcStr;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use foldhash::HashSet;

use super::libyang::Pattern;
use super::value::{is_yang_character, rewrite_path};
use super::{Kind, NodeId, Schema, Value};
use crate::base::text::{quoted, suggestion};
use crate::document::xpath::{Qualify, rewrite_prefixes};
use crate::document::{Notation, Prefixes};

/// The type of a leaf or leaf-list. A leafref is stored as the type that it refers to.
#[derive(Debug)]
pub(super) enum Type {
    Integer {
        is_signed: bool,
        /// Whether the type has 64 bits.
        is_wide: bool,
        ranges: Ranges,
    },
    Decimal {
        scale: u8,
        ranges: Ranges,
    },
    Boolean,
    Empty,
    String {
        lengths: Ranges,
        patterns: Box<[Pattern]>,
    },
    Binary {
        lengths: Ranges,
    },
    Enumeration(Numbered),
    Bits(Numbered),
    /// The allowed identities, as `module:name`.
    Identity(HashSet<ArcStr>),
    InstanceIdentifier,
    /// A string that derives from `yang:xpath1.0`, whose prefixes depend on the encoding.
    Xpath,
    Union(Box<[Arc<Type>]>),
    /// An enumeration or an identity whose names are not known. A name is kept without its module.
    Name,
    /// Whatever type each value is written in.
    Any,
}

/// The enums or the bits of a type.
#[derive(Debug)]
pub(super) struct Numbered {
    pub names: Box<[ArcStr]>,
    /// The position of each bit, or the value of each enum in two's complement.
    pub numbers: Box<[u32]>,
}

impl Numbered {
    pub fn number_of(&self, name: &str) -> Option<u32> {
        self.names.iter().position(|own| own == name).map(|position| self.numbers[position])
    }

    fn name_of(&self, number: u32) -> Option<&str> {
        self.numbers.iter().position(|own| *own == number).map(|position| self.names[position].as_str())
    }

    /// Returns the names of the bits that are set in `bytes`, where position 0 is the lowest bit of the first byte.
    fn names_in(&self, bytes: &[u8]) -> Option<String> {
        let set = (0..bytes.len() * 8).filter(|position| bytes[position / 8] >> (position % 8) & 1 == 1);
        Some(set.map(|position| self.name_of(position.try_into().ok()?)).collect::<Option<Vec<_>>>()?.join(" "))
    }
}

/// The properties of a leaf's type that its [`Value`] does not show.
#[derive(Clone, Copy)]
pub(crate) enum BaseType<'a> {
    /// An unsigned integer, or a union that has no signed integer.
    Unsigned,
    Binary,
    Enumeration(&'a [ArcStr]),
    Other,
}

/// The kind of value that a leaf's type allows, for a store that gives each name one type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ScalarType {
    Text,
    /// An enumeration or an identity.
    Name,
    Boolean,
    Unsigned,
    Signed,
    Float,
}

impl Type {
    fn scalar_type(&self) -> ScalarType {
        match self {
            Self::Integer { is_signed: true, .. } => ScalarType::Signed,
            Self::Integer { .. } => ScalarType::Unsigned,
            Self::Decimal { .. } => ScalarType::Float,
            Self::Boolean | Self::Empty => ScalarType::Boolean,
            Self::Enumeration(_) | Self::Identity(_) | Self::Name => ScalarType::Name,
            // The order of the types puts the one that holds the most numbers last.
            Self::Union(members) => members.iter().map(|own| own.scalar_type()).max().unwrap_or(ScalarType::Text),
            _ => ScalarType::Text,
        }
    }

    /// Returns `name` as a value of this type, if all its values are names.
    fn named(&self, name: &str) -> Option<Value> {
        match self {
            Self::Enumeration(_) => Some(Value::Text(name.into())),
            Self::Identity(_) => Some(Value::Identity(name.into())),
            Self::Union(members) => members.iter().map(|member| member.named(name)).reduce(|a, b| b.and(a))?,
            _ => None,
        }
    }

    fn has_name(&self, name: &str) -> Option<bool> {
        match self {
            Self::Enumeration(enums) => Some(enums.number_of(name).is_some()),
            Self::Identity(all) => Some(all.iter().any(|own| own.rsplit(':').next() == Some(name))),
            Self::Union(members) => {
                members.iter().try_fold(false, |found, member| Some(member.has_name(name)? || found))
            }
            _ => None,
        }
    }

    fn has_signed_integers(&self) -> bool {
        match self {
            Self::Integer { is_signed, .. } => *is_signed,
            Self::Union(members) => members.iter().any(|member| member.has_signed_integers()),
            _ => false,
        }
    }
}

/// The intervals that a `range` or `length` statement allows.
#[derive(Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(super) struct Ranges(pub Box<[RangeInclusive<i128>]>);

impl Ranges {
    fn allow(&self, number: i128) -> bool {
        self.0.iter().any(|range| range.contains(&number))
    }

    /// Checks that `number` is allowed. In the error, `what` names the restriction and `show` formats its bounds.
    fn check(&self, number: i128, what: &str, show: impl Fn(i128) -> String) -> Result<(), String> {
        if self.allow(number) {
            return Ok(());
        }
        let parts: Vec<_> =
            self.0.iter().map(|range| format!("{}..{}", show(*range.start()), show(*range.end()))).collect();
        Err(format!("is outside the {what} {}", parts.join(" | ")))
    }

    fn check_length(&self, length: usize) -> Result<(), String> {
        self.check(length as i128, "length", |bound| bound.to_string())
    }
}

impl Schema {
    /// Parses the value of a leaf, or one value of a leaf-list.
    ///
    /// A `pattern` only chooses between the members of a union: vendors' patterns are often wrong, and a mismatch
    /// must not cost telemetry.
    pub fn parse_value(&self, leaf: NodeId, text: &str, notation: &Notation) -> Result<Value, String> {
        let value_type = self.node(leaf).value_type.as_ref().ok_or("this node takes no value")?;
        let parser = Parser { schema: self, leaf, text, notation };
        parser.parse(value_type).map_err(|reason| match notation {
            Notation::Null => "null is not a value".into(),
            _ => format!("{} {reason}", quoted(text)),
        })
    }

    /// Parses a value like [`Self::parse_value`], but also accepts the non-standard forms that routers report, such as
    /// `1` for true or `5.0` for an integer.
    pub fn parse_reported(&self, leaf: NodeId, text: &str, notation: &Notation) -> Result<Value, String> {
        let node = self.node(leaf);
        let word = text.trim();
        let float = || word.parse::<f64>().ok().filter(|number| number.is_finite());
        let normalized = |value_type: &Type| match value_type {
            Type::Empty => (word == "true").then(String::new),
            Type::Boolean => ["0", "1"].contains(&word).then(|| (word == "1").to_string()),
            // Above 2^53, a double does not say which integer was meant.
            Type::Integer { .. } => {
                float().filter(|n| n.fract() == 0.0 && n.abs() < 2_f64.powi(53)).map(|n| n.to_string())
            }
            Type::Decimal { scale, .. } => float().map(|number| format!("{number:.*}", usize::from(*scale))),
            Type::Binary { .. } if node.is_float() => {
                float().map(|number| BASE64.encode((number as f32).to_be_bytes()))
            }
            // CBOR has the value of an enum, and the bytes of bits (RFC 9254 sections 6.6 and 6.7).
            Type::Enumeration(enums) if matches!(notation, Notation::Number) => {
                enums.name_of(word.parse::<i32>().ok()?.cast_unsigned()).map(Into::into)
            }
            Type::Bits(bits) if matches!(notation, Notation::Bytes) => bits.names_in(&BASE64.decode(word).ok()?),
            Type::Enumeration(_) | Type::Identity(_) => word.split_once(':').map(|(_, name)| name.into()),
            _ => None,
        };
        self.parse_value(leaf, text, notation).or_else(|reason| {
            let mut types: Vec<_> = node.value_type.iter().collect();
            while let Some(value_type) = types.pop() {
                if let Type::Union(members) = &**value_type {
                    types.extend(members.iter().rev());
                }
                let parse = |text: String| Parser { schema: self, leaf, text: &text, notation }.parse(value_type).ok();
                if let Some(value) = normalized(value_type).and_then(parse) {
                    return Ok(value);
                }
            }
            Err(reason)
        })
    }

    /// Returns `text` as the name of an enum or an identity, if `leaf` takes those and it looks like one. Routers have
    /// names that their modules lack.
    pub fn unknown_name(&self, leaf: NodeId, text: &str) -> Option<Value> {
        const LONGEST: usize = 256;
        let (node, name) = (self.node(leaf), text.trim());
        let is_name = name.len() <= LONGEST
            && name.contains(char::is_alphabetic)
            && name.chars().all(|character| is_yang_character(character) && !character.is_control());
        node.value_type.as_deref().filter(|_| is_name && node.kind == super::Kind::Leaf)?.named(name)
    }

    /// Returns `number` as a value of `leaf`, or `None` unless that is a leaf of an integer type that allows the
    /// number.
    #[inline]
    pub fn integer_value(&self, leaf: NodeId, number: i128) -> Option<Value> {
        match (self.node(leaf).kind, self.node(leaf).value_type.as_deref()?) {
            (super::Kind::Leaf, Type::Integer { is_signed, is_wide, ranges }) if ranges.allow(number) => {
                Some(integer(number, *is_wide, *is_signed))
            }
            _ => None,
        }
    }

    /// Converts an XPath to its RFC 7951 form. Text that is not an XPath stays a [`Value::Text`], to be rejected where
    /// it is used.
    pub fn xpath_value(&self, text: &str, declared: &Prefixes) -> Value {
        let module_of = |prefix, is_in_literal: bool| {
            let module = self
                .resolve_prefix(prefix, declared)
                .ok()
                .filter(|_| !is_in_literal || declared.namespace(prefix).is_some());
            module.map(|module| &*self.module(module).name)
        };
        rewrite_prefixes(text, Qualify::WhereModuleChanges, &module_of)
            .map_or_else(|_| Value::Text(text.into()), |path| Value::Path(path.text.into()))
    }

    /// Returns whether `leaf` can have the enum or the identity `name`, or `None` if not all its values are names.
    pub fn takes_name(&self, leaf: NodeId, name: &str) -> Option<bool> {
        self.node(leaf).value_type.as_deref()?.has_name(name)
    }

    pub fn base_type(&self, leaf: NodeId) -> BaseType<'_> {
        match self.node(leaf).value_type.as_deref() {
            Some(Type::Binary { .. }) => BaseType::Binary,
            Some(Type::Any) => BaseType::Unsigned,
            Some(Type::Enumeration(Numbered { names, .. })) => BaseType::Enumeration(names),
            Some(number @ (Type::Integer { .. } | Type::Union(_))) if !number.has_signed_integers() => {
                BaseType::Unsigned
            }
            _ => BaseType::Other,
        }
    }

    /// Returns the type of the values of `leaf`. A leaf-list and anydata count as one text.
    pub fn scalar_type(&self, leaf: NodeId) -> ScalarType {
        match self.node(leaf) {
            node if node.kind != Kind::Leaf => ScalarType::Text,
            node if node.is_float() => ScalarType::Float,
            node => node.value_type.as_deref().map_or(ScalarType::Text, Type::scalar_type),
        }
    }

    pub fn default_of(&self, leaf: NodeId) -> Option<Value> {
        self.parse_value(leaf, self.node(leaf).definition.default_value()?, &Notation::Xml(Prefixes::default())).ok()
    }
}

fn integer(number: i128, is_wide: bool, is_signed: bool) -> Value {
    match (is_wide, is_signed) {
        (false, _) => Value::Integer(number as i64),
        (true, true) => Value::Int64(number as i64),
        (true, false) => Value::Uint64(number as u64),
    }
}

/// Parses one text as a value of one leaf. Its errors complete a sentence that starts with the text.
pub(super) struct Parser<'a> {
    pub schema: &'a Schema,
    pub leaf: NodeId,
    pub text: &'a str,
    pub notation: &'a Notation,
}

impl Parser<'_> {
    pub fn parse(&self, value_type: &Type) -> Result<Value, String> {
        let word = self.text.trim();
        match value_type {
            Type::Union(members) => self
                .exact_member(members)
                .or_else(|| members.iter().find_map(|member| self.parse(member).ok()))
                .ok_or_else(|| "fits no member of the union".into()),
            Type::Empty if word.is_empty() => Ok(Value::Empty),
            Type::Empty => Err("is given for a leaf of type empty".into()),
            Type::Any if matches!(self.notation, Notation::Null) => Ok(Value::Empty),
            _ if matches!(self.notation, Notation::Null) => Err(String::new()),
            Type::Integer { is_signed, is_wide, ranges } => {
                let number: i128 = word.parse().map_err(|_| "is not an integer")?;
                ranges.check(number, "range", |bound| bound.to_string())?;
                Ok(integer(number, *is_wide, *is_signed))
            }
            &Type::Decimal { scale, ref ranges } => {
                let digits = parse_decimal(word, scale.into())
                    .ok_or_else(|| format!("is not a decimal number with at most {scale} fraction digits"))?;
                let value = |digits: i128| Value::Decimal { digits: digits as i64, scale };
                ranges.check(digits, "range", |bound| value(bound).to_string())?;
                Ok(value(digits))
            }
            Type::Boolean => word.parse().map(Value::Boolean).map_err(|_| "is not true or false".into()),
            Type::String { lengths, .. } => {
                self.check_characters()?;
                lengths.check_length(self.text.chars().count())?;
                Ok(Value::Text(self.text.into()))
            }
            Type::Binary { lengths } => {
                let compact: String = word.split_whitespace().collect();
                lengths.check_length(BASE64.decode(&compact).map_err(|_| "is not base64")?.len())?;
                Ok(Value::Text(compact.into()))
            }
            Type::Enumeration(Numbered { names, .. }) => {
                names.iter().find(|name| *name == word).cloned().map(Value::Text).ok_or_else(|| {
                    format!("is not in the enumeration{}", suggestion(word, names.iter().map(ArcStr::as_str)))
                })
            }
            Type::Bits(Numbered { names, .. }) => {
                if let Some(unknown) = word.split_whitespace().find(|&bit| !names.iter().any(|name| name == bit)) {
                    return Err(format!("has the unknown bit {}", quoted(unknown)));
                }
                let set =
                    names.iter().map(ArcStr::as_str).filter(|&name| word.split_whitespace().any(|bit| bit == name));
                Ok(Value::Text(set.collect::<Vec<_>>().join(" ").into()))
            }
            Type::Identity(allowed) => self.identity(word, allowed).cloned().map(Value::Identity),
            Type::Name => self
                .check_characters()
                .map(|()| Value::Text(word.split_once(':').map_or(word, |(_, name)| name).into())),
            Type::Any => match (self.notation, number_as_written(word)) {
                (Notation::Number, Some(number)) => Ok(number),
                (Notation::Boolean, _) => self.parse(&Type::Boolean),
                _ => self.check_characters().map(|()| Value::Text(self.text.into())),
            },
            Type::Xpath => self.check_characters().map(|()| self.schema.xpath_value(word, &self.prefixes())),
            Type::InstanceIdentifier => self.instance_identifier(word).map(|path| Value::Path(path.into())),
        }
    }

    /// Parses the text as the first member of a union that accepts it, taking its JSON type and patterns into account.
    fn exact_member(&self, members: &[Arc<Type>]) -> Option<Value> {
        members.iter().find_map(|member| match &**member {
            Type::Union(inner) => self.exact_member(inner),
            Type::String { patterns, .. } if !patterns.iter().all(|pattern| pattern.accepts(self.text)) => None,
            member => self.parse(member).ok().filter(|value| self.is_written_as(value)),
        })
    }

    /// Returns whether the text has the JSON type that RFC 7951 prescribes for `value`.
    fn is_written_as(&self, value: &Value) -> bool {
        // A key is known by its text alone, since paths and XML cannot tell 5 from "5".
        self.schema.node(self.leaf).is_key
            || match self.notation {
                Notation::Xml(_) => true,
                Notation::Number => matches!(value, Value::Integer(_)),
                Notation::Boolean => matches!(value, Value::Boolean(_)),
                Notation::Null => matches!(value, Value::Empty),
                Notation::String | Notation::Bytes => {
                    !matches!(value, Value::Integer(_) | Value::Boolean(_) | Value::Empty)
                }
            }
    }

    fn check_characters(&self) -> Result<(), String> {
        match self.text.chars().find(|&character| !is_yang_character(character)) {
            Some(character) => Err(format!("holds U+{:04X}, which YANG does not allow", u32::from(character))),
            None => Ok(()),
        }
    }

    fn prefixes(&self) -> Prefixes {
        if let Notation::Xml(prefixes) = self.notation { prefixes.clone() } else { Prefixes::default() }
    }

    fn identity<'t>(&self, word: &str, allowed: &'t HashSet<ArcStr>) -> Result<&'t ArcStr, String> {
        let schema = self.schema;
        let found = match word.split_once(':') {
            Some((prefix, name)) => {
                let module = schema.resolve_prefix(prefix, &self.prefixes()).map_err(|e| format!("is unknown: {e}"))?;
                allowed.get(format!("{}:{name}", schema.module(module).name).as_str())
            }
            // Devices often leave the module out; that is harmless where the name is unique.
            None => allowed.get(format!("{}:{word}", schema.module_of(self.leaf).name).as_str()).or_else(|| {
                let mut named =
                    allowed.iter().filter(|name| name.split_once(':').is_some_and(|(_, name)| name == word));
                named.next().filter(|_| named.next().is_none())
            }),
        };
        found.ok_or_else(|| {
            format!("is not an identity of this leaf{}", suggestion(word, allowed.iter().map(ArcStr::as_str)))
        })
    }

    /// Checks an instance-identifier against the schema, and returns it in the form of RFC 7951.
    fn instance_identifier(&self, word: &str) -> Result<String, String> {
        self.check_characters()?;
        let schema = self.schema;
        let prefixes = self.prefixes();
        let mut step = NodeId::ROOT;
        let path = rewrite_path(word, |out, name| {
            let module = name.prefix.map(|prefix| schema.resolve_prefix(prefix, &prefixes)).transpose();
            let node = schema.child(step, module.map_err(|error| error.to_string())?, name.name);
            let node = node.ok_or_else(|| schema.no_such_child(step, name.name))?;
            if schema.starts_module(node) {
                out.extend([&schema.module_of(node).name, ":"]);
            }
            out.push_str(name.name);
            step = if name.is_in_predicate { step } else { node };
            Ok::<_, String>(())
        });
        match path {
            Ok(path) if path.starts_with('/') && step != NodeId::ROOT => Ok(path),
            Ok(_) => Err("is not an absolute path".into()),
            Err(reason) => Err(format!("is not a path to a node: {reason}")),
        }
    }
}

/// Returns a number in the narrowest type that holds it, or `None` if it needs more digits than a decimal has.
fn number_as_written(word: &str) -> Option<Value> {
    if let Ok(number) = word.parse::<i128>() {
        let is_wide = i32::try_from(number).is_err() && u32::try_from(number).is_err();
        let fits = i64::try_from(number).is_ok() || u64::try_from(number).is_ok();
        return fits.then(|| integer(number, is_wide, number < 0));
    }
    let plain = word.parse::<f64>().ok().filter(|number| number.is_finite())?.to_string();
    let scale = plain.split_once('.').map_or(1, |(_, fraction)| fraction.len());
    let digits = parse_decimal(&plain, scale)?.try_into().ok()?;
    (scale <= 18).then_some(Value::Decimal { digits, scale: scale as u8 })
}

/// Parses a decimal number and returns it times ten to the power of `scale`, if that is a whole number.
fn parse_decimal(word: &str, scale: usize) -> Option<i128> {
    let (whole, fraction) = word.split_once('.').unwrap_or((word, ""));
    let fraction = fraction.trim_end_matches('0');
    let is_well_formed = whole.ends_with(|last: char| last.is_ascii_digit()) && fraction.len() <= scale;
    let digit = |byte: u8| char::from(byte).to_digit(10).map(i128::from);
    let (whole_number, sign) =
        (whole.parse::<i128>().ok().filter(|_| is_well_formed)?, if whole.starts_with('-') { -1 } else { 1 });
    let mut digits = fraction.bytes().chain(std::iter::repeat(b'0')).take(scale);
    digits.try_fold(whole_number, |number, byte| number.checked_mul(10)?.checked_add(sign * digit(byte)?))
}

#[cfg(test)]
impl Type {
    /// Describes the values that the type accepts, ignoring patterns, so that tests can compare types.
    pub fn outline(&self) -> String {
        match self {
            Self::String { lengths, .. } => format!("string {lengths:?}"),
            Self::Identity(names) => format!("{:?}", names.iter().collect::<std::collections::BTreeSet<_>>()),
            Self::Union(members) => members.iter().map(|member| member.outline()).collect(),
            other => format!("{other:?}"),
        }
    }
}
