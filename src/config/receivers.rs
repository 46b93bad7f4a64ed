//! `[[receiver]]`.

use serde_json::{Value as Json, json};

use super::reader::Table;
use crate::net::Address;
use crate::{document, export};

const OTHER_PROTOCOLS: [&str; 7] =
    ["gnmi-dialout", "gnmi-tunnel", "cisco-mdt", "udp-notif", "kafka", "otlp", "prometheus"];

/// Each name, with its entry of `/tagpush:receivers` if it is sound.
pub(super) type Receivers = Vec<(String, Option<Json>)>;

pub(super) fn read(file: &Table<'_>) -> Receivers {
    let entries = file.named_entries("receiver", &["name", "protocol", "address", "tls", "buffer-bytes"]);
    entries.into_iter().map(|(name, entry)| (name.clone(), receiver(&name, &entry))).collect()
}

fn receiver(name: &str, entry: &Table<'_>) -> Option<Json> {
    let protocol = entry.required_string("protocol").and_then(|protocol| {
        if OTHER_PROTOCOLS.contains(&protocol.as_str()) {
            return entry.error("protocol", format!("this version has no protocol \"{protocol}\"; it has \"grpc\""));
        }
        entry.choice("protocol", &[("grpc", "grpc")])
    });
    let (buffer_bytes, tls) = (entry.positive_integer("buffer-bytes").map(|bytes| bytes.to_string()), tls(entry));
    entry.require(&["address"]);
    let address = entry.parsed::<Address>("address")?.to_string();
    let receiver = document::without_gaps(
        json!({"name": name, "protocol": protocol, "address": address, "buffer-bytes": buffer_bytes, "tls": tls}),
    );
    entry.check("tls", export::export(&document::element_of("receiver", &receiver)).map(drop))?;
    protocol.map(|_| receiver)
}

fn tls(entry: &Table<'_>) -> Option<Json> {
    if !entry.is_table("tls") {
        return Some(json!({"enabled": entry.boolean("tls")}));
    }
    let tls = entry.table("tls", &["ca", "cert", "key", "server-name", "skip-verify"])?;
    let [ca, cert, key] = ["ca", "cert", "key"]
        .map(|name| tls.check(name, std::path::absolute(tls.path(name)?)).map(|path| path.display().to_string()));
    Some(
        json!({"ca": ca, "cert": cert, "key": key, "server-name": tls.string("server-name"), "skip-verify": tls.boolean("skip-verify")}),
    )
}
