//! An entry of `/tagpush:receivers`, as a protocol reads it.

use std::path::{Component, PathBuf};
use std::sync::Arc;

use futures_util::FutureExt;

use super::Exports;
use super::delivery::{DeliveryTracker, Transport};
use crate::base::{files, secret};
use crate::broker::Export;
use crate::broker::ReceiverFactory;
use crate::document::Element;
use crate::net::{Address, ClientTls, Dialer, Url};
use crate::receiver::{Format, QueuePool, Receiver, Spool};

/// The default of `buffer-bytes`, which bounds the messages that wait for a receiver.
const BUFFER_BYTES: usize = 16 << 20;

/// A setting's name, and the type of its value.
pub(crate) type Key = (&'static str, Kind);

pub(super) const ADDRESS: Key = ("address", Kind::Text);
pub(super) const URL: Key = ("url", Kind::Text);
/// The setting that turns on a spool, for the protocols whose receivers acknowledge.
pub(super) const SPOOL: Key = ("spool-bytes", Kind::Bytes);
/// The settings that [`Settings::login`] reads.
pub(super) const LOGIN: &[Key] =
    &[("username", Kind::Text), ("password", Kind::Secret), ("password-file", Kind::SecretFile)];
pub(super) const TOKEN: &[Key] = &[("token", Kind::Secret), ("token-file", Kind::SecretFile)];
/// What the name of a header begins with among a receiver's secrets, which no setting's name does.
pub(crate) const HEADER_PREFIX: &str = "header ";

/// The type of a setting's value.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Text,
    Texts,
    Flag,
    /// A size in bytes.
    Bytes,
    /// A size in bytes, with its least and its greatest value.
    BytesWithin(u32, u32),
    /// An integer, with its least and its greatest value.
    Number(u32, u32),
    OneOf(&'static [&'static str]),
    /// A table of texts, which the configuration has as a list of `NAME => VALUE`.
    Pairs,
    /// The path of a file, or `-` for standard output.
    Path,
    /// The path of a file whose one line is a secret.
    SecretFile,
    /// A text that only the settings file may hold.
    Secret,
    /// A table of headers, which only the settings file may hold.
    Headers,
    /// A table of files, each with the value of a header.
    HeaderFiles,
}

/// The secrets of one receiver, as names and values. A name is that of a setting, or of a header after [`HEADER_PREFIX`].
pub(crate) type Secrets = Vec<(String, String)>;

/// Why a receiver cannot be made from its entry.
#[derive(Debug)]
pub(crate) struct SettingError {
    /// The setting to correct.
    pub key: &'static str,
    pub message: String,
}

impl SettingError {
    pub(super) fn new(key: &'static str, message: impl Into<String>) -> Self {
        Self { key, message: message.into() }
    }

    /// Returns a function for `map_err` that puts an error down to the setting `key`.
    pub(super) fn for_key(key: &'static str) -> impl Fn(String) -> Self {
        move |message| Self { key, message }
    }
}

/// How a client logs in. It is not `Debug`, so that it cannot reach a log.
pub(super) enum Login {
    /// A name and a password.
    User(String, String),
    Token(String),
}

/// A receiver's entry, with what a protocol needs to build the receiver.
pub(super) struct Settings<'a> {
    pub queues: &'a Arc<QueuePool>,
    pub entry: &'a Element,
    pub protocol: &'static str,
    pub exports: &'a Exports,
}

impl Settings<'_> {
    pub fn text(&self, key: &str) -> Option<&str> {
        self.entry.leaf(key)
    }

    pub fn texts(&self, key: &str) -> Vec<String> {
        self.entry.children_named(key).filter_map(Element::text).map(Into::into).collect()
    }

    pub fn flag(&self, key: &str) -> bool {
        self.text(key) == Some("true")
    }

    pub fn number(&self, key: &str) -> Option<usize> {
        self.text(key)?.parse().ok()
    }

    /// Reads a setting that must be one of `words`. The first is its default.
    pub fn choice(&self, key: &'static str, words: &[&'static str]) -> Result<&'static str, SettingError> {
        let given = self.text(key).unwrap_or(words[0]);
        let wrong = || format!("{key} must be \"{}\" with the protocol {}", words.join("\" or \""), self.protocol);
        words.iter().copied().find(|word| *word == given).ok_or_else(|| SettingError::new(key, wrong()))
    }

    /// Reads the path of a file that is sent to the receiver, or written. Only the settings file may name one outside
    /// `subfolder` of the state folder, since an admin could otherwise read or overwrite any file.
    pub fn confined_path(&self, key: &'static str, subfolder: &str) -> Result<Option<PathBuf>, SettingError> {
        let path = absolute(key, self.text(key)).map_err(SettingError::for_key(key))?;
        let folder = &self.exports.state_folder.join(subfolder);
        let is_within =
            |path: &PathBuf| path.starts_with(folder) && path.components().all(|part| part != Component::ParentDir);
        match self.is_of_settings_file() || path.as_ref().is_none_or(is_within) {
            true => Ok(path),
            false => Err(SettingError::new(key, format!("{key} must be in {}", folder.display()))),
        }
    }

    pub fn is_of_settings_file(&self) -> bool {
        self.text("name").is_some_and(|name| self.exports.secrets.contains_key(name))
    }

    fn secrets(&self) -> &[(String, String)] {
        self.exports.secrets(self.text("name").unwrap_or_default())
    }

    /// Reads a secret that is given as `key`, or in the file that `file_key` names.
    fn secret(&self, key: &'static str, file_key: &'static str) -> Result<Option<String>, SettingError> {
        let given = self.secrets().iter().find(|(name, _)| name == key).map(|(_, secret)| secret.clone());
        let Some(path) = self.confined_path(file_key, "secrets")? else { return Ok(given) };
        let failed = |reason| SettingError::new(file_key, format!("{file_key} {}: {reason}", path.display()));
        secret::read(&path).map(Some).map_err(failed)
    }

    pub fn password(&self) -> Result<Option<String>, SettingError> {
        self.secret("password", "password-file")
    }

    /// Reads a user name with its password, or a token.
    pub fn login(&self) -> Result<Option<Login>, SettingError> {
        match (self.text("username"), self.password()?, self.secret("token", "token-file")?) {
            (None, None, None) => Ok(None),
            (None, None, Some(token)) => Ok(Some(Login::Token(token))),
            (Some(name), password, None) => Ok(Some(Login::User(name.into(), password.unwrap_or_default()))),
            (None, Some(_), None) => Err(SettingError::new("password", "a password goes with username")),
            _ => Err(SettingError::new("token", "give a token or a username, not both")),
        }
    }

    /// Returns the name and the value of each header that the receiver's requests are to have.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.secrets().iter().filter_map(|(name, value)| Some((name.strip_prefix(HEADER_PREFIX)?, &**value)))
    }

    /// Reads an `address` that may name several servers.
    #[cfg(any(feature = "kafka", feature = "nats"))]
    pub fn addresses(&self) -> Result<Vec<Address>, SettingError> {
        let servers = self.text("address").unwrap_or_default().split(',').map(|server| server.trim().parse());
        servers.collect::<Result<_, _>>().map_err(SettingError::for_key("address"))
    }

    /// Returns the error for a protocol that this program was built without.
    #[cfg(not(all(feature = "kafka", feature = "nats")))]
    pub fn not_built(&self) -> SettingError {
        SettingError::new("protocol", format!("this tagpush was built without the feature \"{}\"", self.protocol))
    }

    pub fn address(&self) -> Result<Address, SettingError> {
        self.text("address").unwrap_or_default().parse().map_err(SettingError::for_key("address"))
    }

    /// Reads the TLS settings. Returns `None` if TLS is turned off.
    pub fn tls(&self) -> Result<Option<ClientTls>, SettingError> {
        let leaf = |name| self.entry.child("tls").and_then(|tls| tls.leaf(name));
        let file = |name| absolute(name, leaf(name)).map_err(SettingError::for_key("tls"));
        let tls = ClientTls {
            ca: file("ca")?,
            cert: file("cert")?,
            key: file("key")?,
            server_name: leaf("server-name").map(Into::into),
            skip_verify: leaf("skip-verify") == Some("true"),
            ..ClientTls::default()
        };
        Ok((leaf("enabled") != Some("false")).then_some(tls))
    }

    pub fn dialer(&self) -> Result<Dialer, SettingError> {
        Dialer::new(self.address()?, self.tls()?.as_ref()).map_err(SettingError::for_key("tls"))
    }

    /// Makes the receiver, and the task that delivers its messages in `format` through `transport`.
    pub fn export(&self, format: Arc<dyn Format>, transport: impl Transport) -> Export {
        self.export_variant("", format, transport)
    }

    /// Like [`Self::export`], for a format other than the protocol's default. A spool holds encoded messages, so each
    /// `variant` has a folder of its own.
    pub fn export_variant(&self, variant: &str, format: Arc<dyn Format>, transport: impl Transport) -> Export {
        let url = self.text("url").and_then(|url| Some(url.parse::<Url>().ok()?.to_string()));
        let address = url.as_deref().or(self.text("address")).or(self.text("path")).unwrap_or_default();
        let name = self.text("name").unwrap_or_default();
        let buffer_bytes = self.number("buffer-bytes").unwrap_or(BUFFER_BYTES);
        let receiver = Receiver::new(name, self.protocol, address, buffer_bytes, format, self.queues);
        let spool = self.spool(variant);
        let receiver = Arc::new(if spool.is_some() { receiver.spooled(self.queues) } else { receiver });
        let state = Arc::new(TaskState {
            delivery: DeliveryTracker::new(receiver.clone()),
            transport: tokio::sync::Mutex::new(transport),
            spool,
        });
        let run = move |broker| {
            let state = state.clone();
            let task = async move {
                let TaskState { delivery, transport, spool } = &*state;
                let transport = &mut *transport.lock().await;
                let deliver = delivery.run(transport, broker);
                match spool {
                    Some(spool) => spool.carry(&delivery.receiver, deliver).await,
                    None => deliver.await,
                }
            };
            task.boxed()
        };
        Export { receiver, run: Box::new(run) }
    }

    /// Returns the receiver's spool, if it is to have one.
    fn spool(&self, variant: &str) -> Option<Spool> {
        let dash = if variant.is_empty() { "" } else { "-" };
        let name = format!("{}{dash}{variant}+{}", self.protocol, files::escaped(self.text("name")?));
        Some(Spool { folder: self.exports.state_folder.join("spool").join(name), limit: self.number(SPOOL.0)? as u64 })
    }
}

/// The state of a receiver's task. It outlives a panic of the task, since it knows what the collector has been sent.
struct TaskState<T> {
    delivery: DeliveryTracker,
    transport: tokio::sync::Mutex<T>,
    spool: Option<Spool>,
}

fn absolute(key: &str, path: Option<&str>) -> Result<Option<PathBuf>, String> {
    match path.map(PathBuf::from) {
        Some(path) if path.is_relative() => Err(format!("{key} must be an absolute path")),
        path => Ok(path),
    }
}
