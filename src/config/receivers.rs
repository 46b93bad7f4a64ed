//! `[[receiver]]`.

use super::reader::Table;
use crate::export::Exporter;
use crate::net::{ClientTls, Dialer};

const OTHER_PROTOCOLS: [&str; 7] =
    ["gnmi-dialout", "gnmi-tunnel", "cisco-mdt", "udp-notif", "kafka", "otlp", "prometheus"];

/// Each name, with its exporter if the entry is sound.
pub(super) type Receivers = Vec<(String, Option<Exporter>)>;

pub(super) fn read(file: &Table<'_>) -> Receivers {
    let entries = file.named_entries("receiver", &["name", "protocol", "address", "tls", "buffer-bytes"]);
    entries.into_iter().map(|(name, entry)| (name.clone(), exporter(&name, &entry))).collect()
}

fn exporter(name: &str, entry: &Table<'_>) -> Option<Exporter> {
    let protocol = entry.required_string("protocol").and_then(|protocol| {
        if OTHER_PROTOCOLS.contains(&protocol.as_str()) {
            return entry.error("protocol", format!("this version has no protocol \"{protocol}\"; it has \"grpc\""));
        }
        entry.choice("protocol", &[("grpc", Exporter::grpc)])
    });
    let buffer_bytes = entry.positive_integer("buffer-bytes").unwrap_or(Exporter::BUFFER_BYTES);
    let tls = client_tls(entry);
    entry.require(&["address"]);
    let dialer = entry.check("tls", Dialer::new(entry.parsed("address")?, tls.as_ref()))?;
    Some(protocol?(name, dialer, buffer_bytes))
}

/// Verified TLS, unless the entry says otherwise.
fn client_tls(entry: &Table<'_>) -> Option<ClientTls> {
    if !entry.is_table("tls") {
        return entry.boolean("tls").unwrap_or(true).then(ClientTls::default);
    }
    let tls = entry.table("tls", &["ca", "cert", "key", "server-name", "skip-verify"])?;
    Some(ClientTls {
        ca: tls.path("ca"),
        cert: tls.path("cert"),
        key: tls.path("key"),
        server_name: tls.string("server-name"),
        skip_verify: tls.boolean("skip-verify").unwrap_or(false),
    })
}
