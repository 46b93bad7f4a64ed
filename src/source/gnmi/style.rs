//! Finds the way in which a router wants to be asked. What its settings give is fixed. For the rest, its platform and its
//! Capabilities say what to try first, and each other choice is tried once if that fails. The caller passes in the time.

use std::mem::{Discriminant, discriminant};
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::time::Instant;

use super::Settings;
use crate::platform::{GnmiEncoding, Platform};
use crate::schema::Schema;
use crate::store::Mode;
use crate::upstream::{Path, Request};
use crate::wire::gnmi::proto::Encoding;

/// After all choices for an aspect have failed, they are not tried again for this long.
const REST: Duration = Duration::from_mins(5);

/// The origins that routers are known to want for OpenConfig's paths and for their own.
const USUAL_ORIGINS: [(Option<&str>, Option<&str>); 6] = [
    (None, None),
    (None, Some("module")),
    (Some("openconfig"), None),
    (Some("module"), Some("module")),
    (Some("rfc7951"), Some("rfc7951")),
    (Some("openconfig"), Some("")),
];

/// One way to ask.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Style {
    #[serde(serialize_with = "write_encoding", deserialize_with = "read_encoding")]
    pub encoding: Encoding,
    /// Whether the encoding is known to have some values that cannot be read.
    has_opaque_values: bool,
    pub spelling: Spelling,
    /// Whether streams leave their mode to the router.
    pub is_target_defined: bool,
    pub has_connection_per_stream: bool,
}

fn write_encoding<S: Serializer>(encoding: &Encoding, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(encoding.as_str_name())
}

fn read_encoding<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Encoding, D::Error> {
    Encoding::from_str_name(&String::deserialize(deserializer)?).ok_or_else(|| D::Error::custom("no such encoding"))
}

/// How paths are written. Each origin is as the setting `origin` gives one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Spelling {
    pub openconfig_origin: Option<String>,
    pub native_origin: Option<String>,
    pub has_wildcards: bool,
}

impl Spelling {
    /// Returns this spelling with those parts of `other` that have a bearing on `usage`.
    fn with_used_parts_of(&self, other: &Self, usage: Usage) -> Self {
        let source = |is_used| if is_used { other } else { self };
        Self {
            openconfig_origin: source(usage.has_openconfig).openconfig_origin.clone(),
            native_origin: source(usage.has_native).native_origin.clone(),
            has_wildcards: source(usage.has_keys).has_wildcards,
        }
    }
}

/// What of a style a request depends on.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    mode: Mode,
    has_openconfig: bool,
    has_native: bool,
    has_keys: bool,
}

impl Usage {
    pub fn of(schema: &Schema, request: &Request) -> Self {
        let mut usage = Self { mode: request.mode, has_openconfig: false, has_native: false, has_keys: false };
        for path in &request.paths {
            let Path::Node(path) = path else { continue };
            let lineage = schema.lineage(path.node);
            usage.has_openconfig |= lineage.first().is_some_and(|&top| schema.is_openconfig(top));
            usage.has_native |= lineage.first().is_some_and(|&top| !schema.is_openconfig(top));
            usage.has_keys |= lineage.iter().map(|&node| schema.keys(node).len()).sum::<usize>() > path.keys.len();
        }
        usage
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Aspect {
    Encoding,
    Spelling,
    Mode,
    Connection,
}

/// The choices for one aspect, the likeliest first, and which of them is in use.
struct Choices<T> {
    all: Vec<T>,
    position: usize,
    has_worked: bool,
}

impl<T: Clone + PartialEq> Choices<T> {
    fn new(choices: impl IntoIterator<Item = T>) -> Self {
        let mut all = Vec::new();
        for choice in choices {
            if !all.contains(&choice) {
                all.push(choice);
            }
        }
        Self { all, position: 0, has_worked: false }
    }

    fn current(&self) -> T {
        self.all[self.position].clone()
    }

    /// Moves to the next choice whose `effect` is new. After the last, goes back to the first and returns false.
    fn advance<E: PartialEq>(&mut self, effect: impl Fn(&T) -> E) -> bool {
        let is_new = |&next: &usize| self.all[..next].iter().all(|earlier| effect(earlier) != effect(&self.all[next]));
        self.position = (self.position + 1..self.all.len()).find(is_new).unwrap_or(0);
        self.position > 0
    }

    fn confirm(&mut self, choice: T) {
        *self = Self { has_worked: true, ..Self::new([choice].into_iter().chain(std::mem::take(&mut self.all))) };
    }
}

pub(super) struct Styles {
    encodings: Choices<Encoding>,
    /// The encodings that have had values which cannot be read.
    demoted: Vec<Encoding>,
    spellings: Choices<Spelling>,
    target_defined: Choices<bool>,
    connection_per_stream: Choices<bool>,
    /// The aspects whose choices have all failed for a kind of request, each with the time of that.
    spent: Vec<(Aspect, Discriminant<Mode>, Instant)>,
    /// The aspect that was changed last, and those that were suspected then.
    last_change: Option<(Aspect, Vec<Aspect>)>,
    /// The aspects whose change has got a request past one refusal, only to meet another.
    have_helped: Vec<Aspect>,
}

impl Styles {
    /// Lists the choices for a router whose Capabilities have `offered` these encodings. It begins with the style that
    /// worked on the connection `before`, if there was one.
    pub fn new(settings: &Settings, platform: &Platform, offered: &[i32], before: Option<Style>) -> Self {
        let (profile, mut usual) = (&platform.gnmi, [Encoding::Proto, Encoding::JsonIetf, Encoding::Json]);
        let is_unlisted = |encoding: &Encoding| !offered.contains(&(*encoding).into());
        // Every router should have JSON.
        usual.sort_by_key(|encoding| (is_unlisted(encoding), is_unlisted(encoding) && *encoding != Encoding::Json));
        let preferred = profile.encodings.iter().map(|encoding| match encoding {
            GnmiEncoding::Proto => Encoding::Proto,
            GnmiEncoding::JsonIetf => Encoding::JsonIetf,
            GnmiEncoding::Json => Encoding::Json,
        });
        let encodings = before.iter().map(|style| style.encoding).chain(preferred).chain(usual);
        let first = Spelling {
            openconfig_origin: profile.openconfig_origin.clone(),
            native_origin: profile.native_origin.clone(),
            has_wildcards: profile.wildcard_keys.unwrap_or(true),
        };
        let others = USUAL_ORIGINS.map(|(openconfig, native)| Spelling {
            openconfig_origin: openconfig.map(Into::into),
            native_origin: native.map(Into::into),
            ..first
        });
        let last = Spelling { has_wildcards: !first.has_wildcards, ..first.clone() };
        let with_settings = |spelling: Spelling| Spelling {
            openconfig_origin: settings.origin.clone().or(spelling.openconfig_origin),
            native_origin: settings.origin.clone().or(spelling.native_origin),
            has_wildcards: settings.has_wildcards.unwrap_or(spelling.has_wildcards),
        };
        let spellings = before.iter().map(|style| style.spelling.clone()).chain([first]).chain(others).chain([last]);
        let has_own_connections =
            profile.connection_per_stream || before.as_ref().is_some_and(|style| style.has_connection_per_stream);
        Self {
            encodings: Choices::new(encodings.map(|encoding| settings.encoding.unwrap_or(encoding))),
            spellings: Choices::new(spellings.map(with_settings)),
            target_defined: Choices::new(before.iter().map(|style| style.is_target_defined).chain([false, true])),
            connection_per_stream: Choices::new([has_own_connections, true]),
            demoted: before.iter().filter(|style| style.has_opaque_values).map(|style| style.encoding).collect(),
            spent: Vec::new(),
            last_change: None,
            have_helped: Vec::new(),
        }
    }

    pub fn current(&self) -> Style {
        Style {
            encoding: self.encodings.current(),
            has_opaque_values: self.demoted.contains(&self.encodings.current()),
            spelling: self.spellings.current(),
            is_target_defined: self.target_defined.current(),
            has_connection_per_stream: self.connection_per_stream.current(),
        }
    }

    /// Returns whether the spelling in use is only a guess after the first has failed.
    pub fn is_guessing_spelling(&self) -> bool {
        self.spellings.position > 0
    }

    /// Returns whether a request with this `usage` has another choice for `aspect`.
    pub fn is_open(&self, aspect: Aspect, usage: Usage, now: Instant) -> bool {
        let is_spent =
            |&(own, kind, since): &_| (own, kind) == (aspect, discriminant(&usage.mode)) && now < since + REST;
        let differs = |other| self.spellings.all[0].with_used_parts_of(other, usage) != self.spellings.all[0];
        !self.spent.iter().any(is_spent)
            && match aspect {
                Aspect::Encoding => !self.encodings.has_worked && self.encodings.all.len() > 1,
                Aspect::Spelling => self.spellings.all.iter().any(differs),
                // What cannot be had on change is sampled first.
                Aspect::Mode => !self.target_defined.has_worked && matches!(usage.mode, Mode::Every(_)),
                Aspect::Connection => self.connection_per_stream.all.len() > 1,
            }
    }

    /// Changes the first of `aspects` that has another choice, since the style `failed` has not worked. Returns whether
    /// there is now another style to try.
    pub fn fall_back(&mut self, failed: &Style, aspects: &[Aspect], usage: Usage, now: Instant) -> bool {
        if self.current() != *failed {
            return !aspects.is_empty();
        }
        self.spent.retain(|(.., since)| now < *since + REST);
        if aspects.is_empty() {
            return false;
        }
        // A router may want two things. The choices that have failed for lack of the one then deserve another try.
        if let Some((changed, suspected)) = self.last_change.take()
            && (!aspects.contains(&changed) || (changed == suspected[0] && suspected != aspects))
            && !self.have_helped.contains(&changed)
        {
            self.have_helped.push(changed);
            self.spent.clear();
        }
        let mut in_order = aspects.to_vec();
        in_order.sort_by_key(|aspect| self.have_helped.contains(aspect));
        let changed = in_order.into_iter().find(|&aspect| {
            if !self.is_open(aspect, usage, now) {
                return false;
            }
            let has_another = match aspect {
                Aspect::Encoding => self.encodings.advance(|encoding| *encoding),
                Aspect::Spelling => {
                    self.spellings.advance(|other| Spelling::default().with_used_parts_of(other, usage))
                }
                Aspect::Mode => self.target_defined.advance(|choice| *choice),
                Aspect::Connection => self.connection_per_stream.advance(|choice| *choice),
            };
            self.spent.extend((!has_another).then_some((aspect, discriminant(&usage.mode), now)));
            has_another
        });
        self.last_change = changed.map(|changed| (changed, aspects.to_vec()));
        changed.is_some()
    }

    /// Notes that a request in `style` has brought data.
    pub fn confirm(&mut self, style: &Style, usage: Usage) {
        self.last_change = None;
        self.encodings.confirm(style.encoding);
        let spellings = self.spellings.all.iter().map(|other| other.with_used_parts_of(&style.spelling, usage));
        self.spellings = Choices::new(spellings);
        if matches!(usage.mode, Mode::Every(_)) {
            self.target_defined.confirm(style.is_target_defined);
        }
        if style.has_connection_per_stream {
            self.use_connection_per_stream();
        }
    }

    /// Makes an encoding with values that cannot be read the last choice, once. Returns whether another now comes first.
    pub fn demote_encoding(&mut self, encoding: Encoding) -> bool {
        if !self.demoted.contains(&encoding) {
            self.demoted.push(encoding);
            let others = self.encodings.all.iter().copied().filter(|other| *other != encoding);
            self.encodings = Choices::new(others.chain([encoding]));
        }
        self.encodings.current() != encoding
    }

    pub fn use_connection_per_stream(&mut self) {
        self.connection_per_stream = Choices::new([true]);
    }
}
