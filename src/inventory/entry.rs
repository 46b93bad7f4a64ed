//! One device of an inventory, and the checks that every format's rows go through.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::labels::Labels;
use crate::base::text::{quoted, suggestion};
use crate::net::Address;
use crate::platform::Platform;

const MAX_NAME_BYTES: usize = 255;
/// A column or a variable with one of these in its name never becomes a label.
const SECRET_WORDS: [&str; 8] =
    ["password", "passwd", "passphrase", "secret", "token", "community", "credential", "private"];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub name: Arc<str>,
    pub host: Box<str>,
    pub port: Option<u16>,
    pub group: Option<Arc<str>>,
    pub platform: Option<Box<str>>,
    pub labels: Labels,
    /// The line of the entry, or 0 where there are no lines.
    #[serde(skip)]
    pub line: usize,
}

/// A row that gives no device, and why.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct BadRow {
    pub line: usize,
    pub message: String,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Listing {
    pub entries: Vec<Entry>,
    pub bad_rows: Vec<BadRow>,
}

/// A device as a format has it, not yet checked. An empty text stands for one that is not given.
#[derive(Default)]
pub(super) struct Row<'a> {
    pub line: usize,
    pub name: &'a str,
    /// A host, which may have a port or the length of a prefix.
    pub address: &'a str,
    pub port: &'a str,
    pub group: &'a str,
    pub platform: &'a str,
    pub labels: Vec<(&'a str, &'a str)>,
}

impl Entry {
    /// Returns whether both give the same device. Their lines may differ.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (&self.host, self.port, &self.group, &self.platform, &self.labels)
            == (&other.host, other.port, &other.group, &other.platform, &other.labels)
    }

    pub fn bad_row(&self, problem: &str) -> BadRow {
        BadRow::new(self.line, &self.name, problem)
    }
}

impl BadRow {
    pub(super) fn new(line: usize, name: &str, problem: &str) -> Self {
        Self { line, message: if name.is_empty() { problem.into() } else { format!("{}: {problem}", quoted(name)) } }
    }
}

impl fmt::Display for BadRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.line == 0 { f.write_str(&self.message) } else { write!(f, "line {}: {}", self.line, self.message) }
    }
}

impl Listing {
    pub(super) fn add(&mut self, row: &Row<'_>) {
        match row.to_entry(self.entries.last()) {
            Ok(entry) => self.entries.push(entry),
            Err(problem) => self.bad_rows.push(BadRow::new(row.line, row.name, &problem)),
        }
    }
}

impl Row<'_> {
    fn has_labels(&self, labels: &Labels) -> bool {
        self.labels.iter().all(|(name, value)| labels.get(name) == Some(value))
            && labels.iter().all(|label| self.labels.contains(&label))
    }

    /// Makes the entry. It shares the labels of the one `before` if they are equal, as those of a site's routers mostly are.
    fn to_entry(&self, before: Option<&Entry>) -> Result<Entry, String> {
        if self.name.is_empty() {
            return Err("the name is missing".into());
        }
        if self.name.len() > MAX_NAME_BYTES || self.name.contains(char::is_control) {
            return Err(format!("a name has at most {MAX_NAME_BYTES} bytes, and no tab or line break"));
        }
        let (host, own_port) = split_address(self.address)?;
        let port = Some(self.port).filter(|port| !port.is_empty()).map(parse_port).transpose()?;
        if own_port.zip(port).is_some_and(|(a, b)| a != b) {
            return Err("the address has another port than the one that is given beside it".into());
        }
        let platform = Some(self.platform).filter(|name| !name.is_empty()).map(|name| {
            let hint = || suggestion(name, Platform::all().map(|platform| &*platform.name));
            platform_named(name).ok_or_else(|| format!("there is no platform {}{}", quoted(name), hint()))
        });
        Ok(Entry {
            name: self.name.into(),
            host: host.into(),
            port: port.or(own_port),
            group: Some(self.group).filter(|group| !group.is_empty()).map(Into::into),
            platform: platform.transpose()?.map(Into::into),
            labels: match before.filter(|before| self.has_labels(&before.labels)) {
                Some(before) => before.labels.clone(),
                None => Labels::new(self.labels.iter().copied())?,
            },
            line: self.line,
        })
    }
}

fn parse_port(text: &str) -> Result<u16, String> {
    // A spreadsheet may write a whole number with a fraction.
    let whole = text.strip_suffix(".0").or(text.strip_suffix(",0")).unwrap_or(text);
    whole.parse().ok().filter(|&port| port > 0).ok_or_else(|| format!("{} is no port", quoted(text)))
}

/// Returns the host and the port of an address.
fn split_address(text: &str) -> Result<(&str, Option<u16>), String> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    let without_length =
        bare.split_once('/').filter(|(_, length)| length.parse::<u8>().is_ok()).map_or(bare, |(ip, _)| ip);
    let (host, port) = match text.rsplit_once(':') {
        _ if text.is_empty() => return Err("the address is missing".into()),
        _ if text.contains("{{") => return Err("the address is a template, and tagpush expands none".into()),
        _ if without_length.parse::<IpAddr>().is_ok() => return Ok((without_length, None)),
        Some((host, port)) => (host, Some(port)),
        None => (text, None),
    };
    // What precedes an "@" may be a password.
    let malformed = |_| format!("{} is no address", quoted(text.rsplit('@').next().unwrap_or_default()));
    let whole = if text.contains('@') { text.into() } else { format!("{host}:1") };
    whole.parse::<Address>().map_err(malformed)?;
    Ok((host.trim_matches(['[', ']']), port.map(parse_port).transpose()?))
}

/// Returns the name of the platform that `text` spells in any letter case and with any punctuation, or as its title.
pub(super) fn platform_named(text: &str) -> Option<&'static str> {
    let letters = |text: &'_ str| {
        Vec::from_iter(text.bytes().filter(u8::is_ascii_alphanumeric).map(|byte| byte.to_ascii_lowercase()))
    };
    let exact = Platform::all().find(|platform| platform.name == text);
    let spelt_alike = || {
        Platform::all().find(|platform| {
            !letters(text).is_empty()
                && [&platform.name, &platform.title].map(|own| letters(own)).contains(&letters(text))
        })
    };
    exact.or_else(spelt_alike).map(|platform| &*platform.name)
}

/// Returns whether a column or a variable of this name is likely to hold a secret.
pub(super) fn is_secret(name: &str) -> bool {
    const SHORT_WORDS: [&str; 7] = ["pass", "pwd", "pw", "psk", "auth", "md5", "pin"];
    let mut spaced = String::new();
    for (character, before) in name.chars().zip(" ".chars().chain(name.chars())) {
        spaced.extend((character.is_uppercase() && before.is_lowercase()).then_some(' '));
        spaced.extend(character.to_lowercase());
    }
    let mut words = spaced.split(|next: char| !next.is_alphanumeric());
    SECRET_WORDS.iter().any(|word| name.to_lowercase().contains(word))
        || words.any(|word| SHORT_WORDS.contains(&word) || word.ends_with("key") || word.ends_with("keys"))
}
