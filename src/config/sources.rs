//! The keys of a `[[device]]` that say where its data comes from.

use std::time::Duration;

use super::reader::Table;
use crate::base::limits;
use crate::base::time::Centiseconds;
use crate::broker::{StalenessPolicy, SubscribeOptions, Timestamps};
use crate::document::xpath::tokenize;
use crate::net::ClientTls;
use crate::source::netconf::{self, ModuleCache, Trust};
use crate::source::{Access, Protocol, Sender, Source, gnmi};
use crate::store::Mode;
use crate::wire::gnmi::proto::Encoding;

const KEEPALIVE: Duration = Duration::from_secs(60);
/// Longer than routers usually sample at, so that none is taken for silent.
const UNTOLD_PERIOD: Duration = Duration::from_secs(60);

const OF_ROUTERS: &[&str] =
    &["address", "target", "period", "on-change", "missed-intervals", "withdraw-after", "timestamps"];
const OF_DIALLED: &[&str] = &[
    "username",
    "password",
    "paths",
    "on-change-paths",
    "min-period",
    "max-paths",
    "max-streams",
    "keepalive",
    "max-message-bytes",
];
const SOURCES: [(&str, &[&[&str]]); 6] = [
    ("host", &[]),
    ("file", &[&["path"]]),
    ("gnmi", &[OF_ROUTERS, OF_DIALLED, &["tls", "encoding", "origin", "prefix", "qos", "wildcard-keys"]]),
    ("netconf", &[OF_ROUTERS, OF_DIALLED, &["private-key", "host-key", "known-hosts", "poll"]]),
    ("udp-notif", &[OF_ROUTERS]),
    ("dial-out", &[OF_ROUTERS]),
];

/// Of all sources, each once.
pub(super) fn keys() -> Vec<&'static str> {
    SOURCES.iter().flat_map(|(_, keys)| keys.concat()).collect::<indexmap::IndexSet<_>>().into_iter().collect()
}

/// `cache` is for a device whose modules are to be fetched.
pub(super) fn read(entry: &Table<'_>, cache: ModuleCache) -> Option<Source> {
    entry.require(&["source"]);
    let (name, own_keys) = entry.choice("source", &SOURCES.map(|source| (source.0, source)))?;
    // A group may serve several sources.
    for key in keys().into_iter().filter(|key| entry.has_own(key) && !own_keys.iter().any(|own| own.contains(key))) {
        entry.refuse(key, format!("the source \"{name}\" takes no {key}"));
    }
    let protocol = match name {
        "host" => return Some(Source::Host),
        "file" => {
            entry.require(&["path"]);
            return entry.path("path").map(Source::File);
        }
        "gnmi" => Protocol::Gnmi(gnmi(entry)?, options(entry, |path| gnmi::parse_path(path).map(drop))),
        "netconf" => Protocol::Netconf(netconf(entry, cache)?, options(entry, |path| tokenize(path).map(drop))),
        "udp-notif" => Protocol::UdpNotif(sender(entry)?),
        _ => Protocol::DialOut(sender(entry)?),
    };
    Some(Source::Router(protocol.into(), staleness(entry)))
}

fn duration(entry: &Table<'_>, key: &str) -> Option<Duration> {
    let duration = entry.parsed::<Centiseconds>(key)?.duration();
    entry.check(key, (!duration.is_zero()).then_some(duration).ok_or("must be at least 10ms"))
}

fn staleness(entry: &Table<'_>) -> StalenessPolicy {
    let (default, choices) = (
        StalenessPolicy::default(),
        [("auto", Timestamps::Auto), ("device", Timestamps::Device), ("receive", Timestamps::Receive)],
    );
    StalenessPolicy {
        missed_intervals: entry.integer("missed-intervals", 1..=1000).unwrap_or(default.missed_intervals),
        withdraw_after: entry.parsed("withdraw-after").map_or(default.withdraw_after, Centiseconds::duration),
        timestamps: entry.choice("timestamps", &choices).unwrap_or(default.timestamps),
    }
}

fn options(entry: &Table<'_>, check: fn(&str) -> Result<(), String>) -> SubscribeOptions {
    let default = SubscribeOptions::default();
    let [fixed_paths, fixed_on_change_paths] = ["paths", "on-change-paths"].map(|key| {
        let paths = entry.strings(key).unwrap_or_default();
        entry.check(key, paths.iter().try_for_each(|path| check(path)));
        paths
    });
    SubscribeOptions {
        fixed_paths,
        fixed_on_change_paths,
        period: duration(entry, "period").unwrap_or(default.period),
        least_period: duration(entry, "min-period").unwrap_or(default.least_period),
        reports_changes: entry.boolean("on-change").unwrap_or(default.reports_changes),
        max_paths: entry.positive_integer("max-paths").unwrap_or(default.max_paths),
        max_streams: entry.positive_integer("max-streams").unwrap_or(default.max_streams),
    }
}

fn access(entry: &Table<'_>) -> Option<Access> {
    entry.require(&["address"]);
    Some(Access {
        username: entry.string("username"),
        password: entry.string("password"),
        target: entry.string("target"),
        keepalive: duration(entry, "keepalive").unwrap_or(KEEPALIVE),
        max_message_bytes: entry.bytes("max-message-bytes").unwrap_or(limits::DEVICE_MESSAGE_BYTES.get()),
        address: entry.parsed("address")?,
    })
}

fn gnmi(entry: &Table<'_>) -> Option<gnmi::Settings> {
    let encodings = [("proto", Encoding::Proto), ("json-ietf", Encoding::JsonIetf), ("json", Encoding::Json)];
    let settings = gnmi::Settings {
        tls: client_tls(entry, "tls"),
        encoding: entry.choice("encoding", &encodings),
        origin: entry.string("origin"),
        prefix: entry.string("prefix").and_then(|text| entry.check("prefix", gnmi::parse_path(&text))),
        qos: entry.integer("qos", 0..=63),
        has_wildcards: entry.boolean("wildcard-keys").unwrap_or(true),
        access: access(entry)?,
    };
    if settings.prefix.as_ref().is_some_and(|prefix| !prefix.elem.is_empty())
        && !entry.has("paths")
        && !entry.has("on-change-paths")
    {
        entry.refuse("prefix", "a prefix with a path goes with paths or on-change-paths");
    }
    entry.check("password", settings.credentials());
    entry.check("tls", settings.dialer()).map(|_| settings)
}

pub(super) fn client_tls(entry: &Table<'_>, key: &str) -> Option<ClientTls> {
    if !entry.is_table(key) {
        return entry.boolean(key).unwrap_or(true).then(ClientTls::default);
    }
    let tls = entry.table(key, &["ca", "cert", "key", "server-name", "skip-verify"])?;
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| tls.path(name));
    Some(ClientTls {
        ca,
        cert,
        key,
        server_name: tls.string("server-name"),
        skip_verify: tls.boolean("skip-verify") == Some(true),
    })
}

fn netconf(entry: &Table<'_>, cache: ModuleCache) -> Option<netconf::Settings> {
    entry.require(&["username"]);
    let private_key =
        entry.path("private-key").inspect(|path| drop(entry.check("private-key", netconf::read_private_key(path))));
    let known_hosts = || {
        entry.path("known-hosts").unwrap_or_else(|| std::env::home_dir().unwrap_or_default().join(".ssh/known_hosts"))
    };
    let trust = match entry.has("host-key") {
        true if entry.is_boolean("host-key") && entry.boolean("host-key") == Some(false) => Some(Trust::Any),
        true => entry.string("host-key").and_then(|text| entry.check("host-key", Trust::of_key(&text))),
        false => Some(Trust::KnownHosts(known_hosts())),
    };
    let (polls, cache) = (entry.boolean("poll") == Some(true), (!entry.has("yang")).then_some(cache));
    Some(netconf::Settings { access: access(entry)?, private_key, trust: trust?, polls, cache })
}

fn sender(entry: &Table<'_>) -> Option<Sender> {
    let period = duration(entry, "period").unwrap_or(UNTOLD_PERIOD);
    let mode = if entry.boolean("on-change") == Some(true) { Mode::OnChange } else { Mode::Every(period) };
    let address =
        entry.required_string("address")?.parse().map_err(|_| "not the bare IP address that the device sends from");
    Some(Sender { address: entry.check("address", address)?, target: entry.string("target"), mode })
}
