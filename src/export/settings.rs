//! An entry of `/tagpush:receivers`, as a protocol reads it.

use std::path::{Component, PathBuf};
use std::sync::Arc;

use futures_util::FutureExt;

use super::Exports;
use super::delivery::{Link, Transport};
use crate::base::files;
use crate::broker::Export;
use crate::broker::ReceiverFactory;
use crate::document::Element;
use crate::net::{Address, ClientTls, Dialer};
use crate::receiver::{Format, QueuePool, Receiver, Spool};

/// The default bound of what a receiver has not taken.
const BUFFER_BYTES: usize = 16 << 20;

/// The setting of those protocols whose receivers acknowledge.
pub(super) const SPOOL: (&str, Kind) = ("spool-bytes", Kind::Bytes);

/// What a setting takes.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Text,
    Texts,
    Flag,
    /// A size.
    Bytes,
    /// With its least and its greatest value.
    Number(u32, u32),
    OneOf(&'static [&'static str]),
    Path,
    /// These two are in the settings file alone.
    Secret,
    SecretTable,
}

/// By their setting, or by their name in a table.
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
    pub(super) fn of(key: &'static str) -> impl Fn(String) -> Self {
        move |message| Self { key, message }
    }
}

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

    /// A file whose contents are sent away. Only the settings file may name any, or an admin could read them all.
    pub fn secret_path(&self, key: &'static str) -> Result<Option<PathBuf>, SettingError> {
        let path = absolute(key, self.text(key)).map_err(SettingError::of(key))?;
        let folder = &self.exports.state_folder.join("secrets");
        let is_of_settings = self.text("name").is_some_and(|name| self.exports.secrets.contains_key(name));
        let is_within =
            |path: &PathBuf| path.starts_with(folder) && path.components().all(|part| part != Component::ParentDir);
        match is_of_settings || path.as_ref().is_none_or(is_within) {
            true => Ok(path),
            false => Err(SettingError::new(key, format!("{key} must be in {}", folder.display()))),
        }
    }

    pub fn secrets(&self) -> &[(String, String)] {
        self.exports.secrets(self.text("name").unwrap_or_default())
    }

    pub fn address(&self) -> Result<Address, SettingError> {
        self.text("address").unwrap_or_default().parse().map_err(SettingError::of("address"))
    }

    /// None where it is turned off.
    pub fn tls(&self) -> Result<Option<ClientTls>, SettingError> {
        let leaf = |name| self.entry.child("tls").and_then(|tls| tls.leaf(name));
        let file = |name| absolute(name, leaf(name)).map_err(SettingError::of("tls"));
        let tls = ClientTls {
            ca: file("ca")?,
            cert: file("cert")?,
            key: file("key")?,
            server_name: leaf("server-name").map(Into::into),
            skip_verify: leaf("skip-verify") == Some("true"),
        };
        Ok((leaf("enabled") != Some("false")).then_some(tls))
    }

    pub fn dialer(&self) -> Result<Dialer, SettingError> {
        Dialer::new(self.address()?, self.tls()?.as_ref()).map_err(SettingError::of("tls"))
    }

    pub fn export(&self, format: Arc<dyn Format>, transport: impl Transport) -> Export {
        let [name, address] = ["name", "address"].map(|key| self.text(key).unwrap_or_default());
        let buffer_bytes = self.number("buffer-bytes").unwrap_or(BUFFER_BYTES);
        let receiver = Receiver::new(name, self.protocol, address, buffer_bytes, format, self.queues);
        let spool = self.spool();
        let receiver = Arc::new(if spool.is_some() { receiver.spooled(self.queues) } else { receiver });
        // The link and the transport outlive a panic of the task, since they know what the collector has been sent.
        let parts = Arc::new((Link::new(receiver.clone()), tokio::sync::Mutex::new(transport), spool));
        let run = move |broker| {
            let parts = parts.clone();
            let task = async move {
                let (link, transport, spool) = &*parts;
                let transport = &mut *transport.lock().await;
                let delivery = link.keep_up(transport, broker);
                match spool {
                    Some(spool) => spool.carry(&link.receiver, delivery).await,
                    None => delivery.await,
                }
            };
            task.boxed()
        };
        Export { receiver, run: Box::new(run) }
    }

    /// What it holds is encoded already, so each format has a folder of its own.
    fn spool(&self) -> Option<Spool> {
        let format = self.text("format").filter(|&format| format == "event").map_or("", |_| "-event");
        let name = format!("{}{format}+{}", self.protocol, files::escaped(self.text("name")?));
        Some(Spool { folder: self.exports.state_folder.join("spool").join(name), limit: self.number(SPOOL.0)? as u64 })
    }
}

fn absolute(key: &str, path: Option<&str>) -> Result<Option<PathBuf>, String> {
    match path.map(PathBuf::from) {
        Some(path) if path.is_relative() => Err(format!("{key} must be an absolute path")),
        path => Ok(path),
    }
}
