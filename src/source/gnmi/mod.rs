//! The gNMI client, which makes one Subscribe call for each request. It dials the router, or goes through a tunnel that
//! the router has opened.

mod client;
mod kept_style;
mod offer;
mod requests;
mod session;
mod style;
mod tunnel;

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tonic::metadata::{MetadataMap, MetadataValue};

use self::client::Client;
use self::kept_style::KeptStyle;
use self::requests::GnmiDialect;
use self::style::Styles;
pub(super) use self::tunnel::TunnelEnd;
use super::decode::path::parse as parse_path;
use super::senders::ANY_ADDRESS;
use super::settings::{DIAL_KEYS, ROUTER_KEYS, UNDESCRIBED_KEY};
use super::{Access, ModuleCache, ModuleChanges, Protocol, Reader, RouterClient, Sender, Server, SourceListener};
use crate::device::{Device, Previewer, Router};
use crate::net::{Address, ClientTls, Dialer, LegacyCrypto};
use crate::store::Mode;
use crate::upstream::{self, SubscribeOptions, keep_subscribed};
use crate::wire::gnmi::proto::{self, Encoding};

const KEYS: &[&[&str]] =
    &[ROUTER_KEYS, DIAL_KEYS, &["tls", "encoding", "origin", "prefix", "qos", "wildcard-keys", UNDESCRIBED_KEY]];
/// The port that IANA has given to gNMI.
const USUAL_PORT: u16 = 9339;

pub(super) static PROTOCOL: Protocol = Protocol {
    name: "gnmi",
    keys: KEYS,
    read: |device| read_settings(device, device.access(device.address(USUAL_PORT)), None),
    listener: None,
};

pub(super) static TUNNEL_PROTOCOL: Protocol = Protocol {
    name: "gnmi-tunnel",
    keys: KEYS,
    read: read_tunnel_settings,
    listener: Some(SourceListener {
        title: "gNMI tunnels",
        server: Server::Grpc(|incoming, senders, stop| {
            incoming.serve_each(stop, move |peer, io| tunnel::serve(peer, io, senders.clone())).map(Ok).boxed()
        }),
    }),
};

fn read_tunnel_settings(device: &super::Settings<'_>) -> Option<Reader> {
    let has_address = device.entry.has("address");
    let address = if has_address { device.sender_address()? } else { ANY_ADDRESS };
    let host = if has_address { address.to_string() } else { "tunnel".into() };
    let mut access = device.access(Some(Address { host, port: 443, allowed: None }))?;
    let target = access.target.take().or_else(|| (!has_address).then(|| device.device.into()));
    read_settings(device, Some(access), Some(Sender::new(address, target, Mode::OnChange)))
}

/// Reads the keys of a router. `sender` is given if it is reached through a tunnel.
fn read_settings(device: &super::Settings<'_>, access: Option<Access>, sender: Option<Sender>) -> Option<Reader> {
    let entry = device.entry;
    let encodings = [("proto", Encoding::Proto), ("json-ietf", Encoding::JsonIetf), ("json", Encoding::Json)];
    let has_legacy_crypto = access.as_ref().is_some_and(|access| access.has_legacy_crypto);
    let legacy_crypto = if has_legacy_crypto { LegacyCrypto::On } else { LegacyCrypto::Off };
    let settings = Settings {
        tls: ClientTls::read(entry, "tls").map(|tls| ClientTls { legacy_crypto, ..tls }),
        encoding: entry.choice("encoding", &encodings),
        origin: entry.string("origin"),
        prefix: entry.string("prefix").and_then(|text| entry.check("prefix", parse_path(&text))),
        qos: entry.integer("qos", 0..=63),
        has_wildcards: entry.boolean("wildcard-keys"),
        cache: device.list_cache(),
        kept_style: KeptStyle::new(device.state_folder, device.device),
        sender,
        access: access?,
    };
    let is_verified = settings.tls.as_ref().is_some_and(|tls| !tls.skip_verify);
    if settings.sender.as_ref().is_some_and(|sender| sender.address == ANY_ADDRESS) && !is_verified {
        entry.refuse(
            "tls",
            "anyone could register this target and get its password; give its address, or verify it by tls",
        );
    }
    if settings.prefix.as_ref().is_some_and(|prefix| !prefix.elem.is_empty())
        && !entry.has("paths")
        && !entry.has("on-change-paths")
    {
        entry.refuse("prefix", "a prefix with a path goes with paths or on-change-paths");
    }
    entry.check("password", settings.credentials());
    device.check_tls(&settings.access.address, settings.tls.as_ref())?;
    let options = device.subscribe_options(|path| parse_path(path).map(drop));
    Some(Reader::Dialled(Arc::new(Gnmi { settings: settings.into(), options })))
}

/// The reader of a router that has `source = "gnmi"`.
#[derive(PartialEq)]
struct Gnmi {
    settings: Arc<Settings>,
    options: SubscribeOptions,
}

impl RouterClient for Gnmi {
    fn run<'a>(&'a self, router: &'a Router, new_modules: &'a Arc<ModuleChanges>) -> BoxFuture<'a, ()> {
        let client = Client::new(self.settings.clone(), new_modules.clone());
        Box::pin(async move { keep_subscribed(router, &client, &self.options).await })
    }

    fn access(&self) -> &Access {
        &self.settings.access
    }

    fn module_cache(&self) -> Option<&ModuleCache> {
        self.settings.cache.as_ref()
    }

    fn previewer(&self, device: &Device) -> Arc<dyn Previewer> {
        let (settings, platform) = (self.settings.clone(), device.platform());
        let is_encoding_known = settings.encoding.is_some() || !platform.gnmi.encodings.is_empty();
        let styles = Arc::new(Styles::new(&settings, platform, &[], None).into());
        upstream::previewer(&self.options, device, Arc::new(GnmiDialect { settings, styles, is_encoding_known }))
    }

    fn pinned_paths(&self) -> Vec<&String> {
        let are_whole = self.settings.prefix.as_ref().is_none_or(|prefix| prefix.elem.is_empty());
        self.options.fixed_paths.iter().chain(&self.options.fixed_on_change_paths).filter(|_| are_whole).collect()
    }

    fn sender(&self) -> Option<&Sender> {
        self.settings.sender.as_ref()
    }
}

#[derive(Clone, PartialEq)]
struct Settings {
    pub access: Access,
    pub tls: Option<ClientTls>,
    pub encoding: Option<Encoding>,
    pub origin: Option<String>,
    pub prefix: Option<proto::Path>,
    pub qos: Option<u32>,
    /// Whether a key that may have any value is sent as `*`. Otherwise it is left out.
    pub has_wildcards: Option<bool>,
    /// Where the router's list of modules goes, if its folders are narrowed to that.
    pub cache: Option<ModuleCache>,
    pub kept_style: KeptStyle,
    /// How the listener knows the router, if that opens a tunnel.
    pub sender: Option<Sender>,
}

impl Settings {
    /// Returns a dialer for the router. Blocks while it reads the files that the TLS settings name.
    pub fn dialer(&self) -> Result<Dialer, String> {
        let mut dialer = Dialer::new(self.access.address.clone(), self.tls.as_ref())?;
        if let Some(Sender { tunnel, .. }) = self.sender.clone() {
            dialer.carrier = Some(Arc::new(move || tunnel.clone().connect().boxed()));
        }
        Ok(dialer)
    }

    /// Returns the username and the password as the metadata of a call.
    pub fn credentials(&self) -> Result<MetadataMap, String> {
        let mut metadata = MetadataMap::new();
        for (name, text) in [("username", &self.access.username), ("password", &self.access.password)] {
            if let Some(text) = text {
                let mut value = MetadataValue::try_from(text.as_bytes())
                    .map_err(|_| format!("the {name} has a control character"))?;
                value.set_sensitive(true);
                metadata.insert(name, value);
            }
        }
        Ok(metadata)
    }
}
