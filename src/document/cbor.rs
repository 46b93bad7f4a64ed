//! Parses YANG data in CBOR with names (RFC 9254) into elements.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use ciborium_ll::{Decoder, Header, simple};

use super::budget::Budget;
use super::{Content, Element, ModuleRef, Notation};
use crate::base::limits::Limits;
use crate::base::text::replace_invalid_bytes;

const DECIMAL_FRACTION: u64 = 4;
const TOO_SHORT: &str = "it ends too early";

type Parsed<T> = Result<T, String>;

pub(crate) fn parse(bytes: &[u8], limits: &Limits) -> Parsed<Vec<Element>> {
    let mut parser = Parser { rest: bytes, budget: Budget::new(Some(limits)) };
    let parsed = parser.header().and_then(|header| match parser.content(header, &ModuleRef::Unstated, 0)? {
        Content::Children(elements) => Ok(elements),
        Content::Scalar(..) => Err("it is not a map".into()),
    });
    parsed.map_err(|reason| format!("byte {} of its CBOR: {reason}", bytes.len() - parser.rest.len()))
}

struct Parser<'a> {
    rest: &'a [u8],
    budget: Budget<'a>,
}

impl Parser<'_> {
    fn header(&mut self) -> Parsed<Header> {
        Decoder::from(&mut self.rest).pull().map_err(|_| "it is malformed, or ends too early".into())
    }

    /// Returns the header of the next of `left` items, or of those before a break if their number is not given.
    fn next_item(&mut self, left: &mut Option<usize>) -> Parsed<Option<Header>> {
        match left {
            Some(0) => Ok(None),
            Some(left) => {
                *left -= 1;
                self.header().map(Some)
            }
            None => Ok(Some(self.header()?).filter(|header| *header != Header::Break)),
        }
    }

    fn bytes(&mut self, length: Option<usize>) -> Parsed<Vec<u8>> {
        if let Some(length) = length {
            return Ok(self.rest.split_off(..length).ok_or(TOO_SHORT)?.into());
        }
        let mut all = Vec::new();
        while let Some(header) = self.next_item(&mut None)? {
            let (Header::Bytes(length @ Some(_)) | Header::Text(length @ Some(_))) = header else {
                return Err("a string has a part that is no string".into());
            };
            all.extend(self.bytes(length)?);
        }
        Ok(all)
    }

    /// Parses a map. A member whose name has no module takes the `inherited` one.
    fn members(&mut self, mut left: Option<usize>, inherited: &ModuleRef, depth: usize) -> Parsed<Vec<Element>> {
        let mut elements = Vec::new();
        while let Some(header) = self.next_item(&mut left)? {
            let Header::Text(length) = header else { return Err("it has SIDs; have the router send names".into()) };
            let name = replace_invalid_bytes(&self.bytes(length)?).into_owned();
            let (space, local) = match name.split_once(':') {
                Some((module, local)) => (ModuleRef::Module(module.into()), local),
                None => (inherited.clone(), name.as_str()),
            };
            let first = self.header()?;
            let (in_array, mut items) = if let Header::Array(count) = first { (true, count) } else { (false, Some(0)) };
            let mut next = if in_array { self.next_item(&mut items)? } else { Some(first) };
            while let Some(header) = next {
                self.budget.spend(name.len())?;
                let (content, space) = (self.content(header, &space, depth + 1)?, space.clone());
                let attributes = Box::default();
                elements.push(Element { space, name: local.into(), offset: 0, in_array, content, attributes });
                next = self.next_item(&mut items)?;
            }
        }
        Ok(elements)
    }

    fn content(&mut self, header: Header, space: &ModuleRef, depth: usize) -> Parsed<Content> {
        self.budget.enter(depth)?;
        let scalar = |text: &str, notation| Content::Scalar(text.into(), notation);
        Ok(match header {
            Header::Map(count) => Content::Children(self.members(count, space, depth)?),
            Header::Text(length) => scalar(&replace_invalid_bytes(&self.bytes(length)?), Notation::String),
            Header::Bytes(length) => scalar(&BASE64.encode(self.bytes(length)?), Notation::Bytes),
            Header::Positive(_) | Header::Negative(_) => scalar(&integer(header)?.to_string(), Notation::Number),
            Header::Float(number) => scalar(&number.to_string(), Notation::Number),
            Header::Simple(simple::FALSE) => scalar("false", Notation::Boolean),
            Header::Simple(simple::TRUE) => scalar("true", Notation::Boolean),
            Header::Simple(_) => scalar("", Notation::Null),
            Header::Tag(DECIMAL_FRACTION) => scalar(&self.decimal()?, Notation::Number),
            // The other tags tell the members of a union apart, which the schema does as well.
            Header::Tag(_) => self.header().and_then(|inner| self.content(inner, space, depth + 1))?,
            Header::Array(_) | Header::Break => return Err("a value is of no YANG type".into()),
        })
    }

    /// Parses the exponent and the digits of a decimal number.
    fn decimal(&mut self) -> Parsed<String> {
        const NO_DECIMAL: &str = "a decimal number is malformed";
        let Header::Array(mut left) = self.header()? else { return Err(NO_DECIMAL.into()) };
        let mut next = || self.next_item(&mut left)?.map(integer).transpose();
        let (Some(exponent @ -38..=38), Some(digits), None) = (next()?, next()?, next()?) else {
            return Err(NO_DECIMAL.into());
        };
        let (sign, digits, shift) = (if digits < 0 { "-" } else { "" }, digits.abs(), exponent.unsigned_abs() as usize);
        if exponent >= 0 {
            return Ok(format!("{sign}{digits}{}", "0".repeat(shift)));
        }
        let unit = 10_i128.pow(shift as u32);
        Ok(format!("{sign}{}.{:0shift$}", digits / unit, digits % unit))
    }
}

fn integer(header: Header) -> Parsed<i128> {
    match header {
        Header::Positive(number) => Ok(number.into()),
        Header::Negative(complement) => Ok(-1 - i128::from(complement)),
        _ => Err("an integer is expected".into()),
    }
}
