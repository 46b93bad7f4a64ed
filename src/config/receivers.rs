//! Reads the `[[receiver]]` entries.

use std::collections::BTreeMap;

use serde_json::{Value as Json, json};

use super::subscriptions::device_globs;
use crate::base::settings::Table;
use crate::base::text::quoted;
use crate::export::{COMMON_KEYS, Exports, HEADER_PREFIX, Kind, PROTOCOLS, Secrets, SettingError};
use crate::fleet::Fleet;
use crate::metric::matches_label_path;
use crate::receiver::QueuePool;
use crate::{document, server};

pub(super) struct Receivers {
    /// The name of each receiver, with its entry of `/tagpush:receivers` unless that has errors.
    pub entries: Vec<(String, Option<Json>)>,
    pub exports: Exports,
}

/// Reads the receivers. Without `fleet`, the devices and the leaves that they name are not checked.
pub(super) fn read(
    file: &Table<'_>,
    fleet: Option<&Fleet>,
    has_users: bool,
    state_folder: &std::path::Path,
) -> Receivers {
    let mut keys = COMMON_KEYS.to_vec();
    for (key, _) in PROTOCOLS.iter().flat_map(|protocol| protocol.keys()) {
        keys.extend((!keys.contains(&key)).then_some(key));
    }
    let state_folder = std::path::absolute(state_folder).unwrap_or_else(|_| state_folder.into());
    let mut exports =
        Exports { secrets: BTreeMap::new(), state_folder, has_users, serve_gnmi: server::gnmi::serve_device };
    let mut writers = BTreeMap::new();
    let entries = file.named_entries("receiver", &keys).into_iter().map(|(name, entry)| {
        let receiver = receiver(&name, &entry, &keys[COMMON_KEYS.len()..], &mut exports);
        let path = receiver.as_ref().and_then(|own| own["path"].as_str()).filter(|path| *path != "-");
        if let Some(other) = path.and_then(|path| writers.insert(std::path::PathBuf::from(path), name.clone())) {
            let other = quoted(&other);
            entry.warn("path", format!("the receiver {other} writes this file too, so a rotation may lose lines"));
        }
        if let Some(fleet) = fleet {
            check_names(&entry, fleet);
        }
        (name, receiver)
    });
    Receivers { entries: entries.collect(), exports }
}

fn receiver(name: &str, entry: &Table<'_>, special_keys: &[&str], exports: &mut Exports) -> Option<Json> {
    entry.require(&["protocol"]);
    let protocol = entry.choice("protocol", &PROTOCOLS.map(|protocol| (protocol.name, protocol)));
    let (buffer_bytes, tls) = (entry.bytes("buffer-bytes").map(|bytes| bytes.to_string()), tls(entry));
    let mut receiver = json!({"name": name, "buffer-bytes": buffer_bytes, "tls": tls});
    let (keys, places, protocol) = (protocol?.keys(), protocol?.places, protocol?.name);
    entry.require(&Vec::from_iter(places.iter().map(|(key, _)| *key)));
    receiver["protocol"] = json!(protocol);
    for key in special_keys.iter().filter(|&key| entry.has(key) && !keys.clone().any(|(own, _)| own == *key)) {
        entry.refuse(key, format!("{key} does not go with the protocol {protocol}"));
    }
    let secrets = exports.secrets.entry(name.into()).or_default();
    for (key, kind) in keys {
        receiver[key] = json!(setting(entry, key, kind, secrets));
    }
    let receiver = document::without_empty_members(receiver);
    places.iter().find_map(|(key, _)| receiver.get(key))?;
    match exports.build(&document::element_of("receiver", &receiver), &QueuePool::detached()) {
        Ok(_) => Some(receiver),
        Err(SettingError { key: key @ ("address" | "url" | "tls"), message }) => entry.check(key, Err(message)),
        // The messages about other settings already begin with their name.
        Err(SettingError { key, message }) => entry.error(key, message),
    }
}

/// Reads one setting of a protocol. A secret goes to `secrets`, and gives `None`.
fn setting(entry: &Table<'_>, key: &str, kind: Kind, secrets: &mut Secrets) -> Option<Json> {
    let header = |(name, value)| (format!("{HEADER_PREFIX}{name}"), value);
    let within = |number, least, most| match u32::try_from(number) {
        Ok(number) if (least..=most).contains(&number) => Some(number.into()),
        _ => entry.error(key, format!("{key} must be from {least} to {most}")),
    };
    match kind {
        Kind::Text => entry.string(key).map(Into::into),
        Kind::Texts => entry.strings(key).map(Into::into),
        Kind::Flag => entry.boolean(key).map(Into::into),
        Kind::Pairs if entry.is_list(key) => entry.strings(key).map(Into::into),
        Kind::Pairs => Some(entry.map(key, Table::string).iter().map(|(old, new)| format!("{old} => {new}")).collect()),
        Kind::Path => match entry.string(key)? {
            text if text == "-" => Some(text.into()),
            text => absolute(entry, key, entry.beside(&text)).map(Into::into),
        },
        // The file's text is among the secrets too, so that the receiver is made again when it changes.
        Kind::SecretFile => {
            if let Some(plain) = key.strip_suffix("-file").filter(|plain| entry.has(plain) && entry.has(key)) {
                entry.warn(plain, format!("{plain} is not used, since {key} is given too"));
            }
            secrets.push((key.into(), entry.secret_file(key)?));
            absolute(entry, key, entry.path(key)?).map(Into::into)
        }
        Kind::HeaderFiles => {
            secrets.extend(entry.map(key, Table::secret_file).into_iter().map(header));
            None
        }
        Kind::OneOf(words) => {
            entry.choice(key, &words.iter().map(|&word| (word, word)).collect::<Vec<_>>()).map(Into::into)
        }
        Kind::Bytes => entry.bytes(key).map(|bytes| bytes.to_string().into()),
        Kind::BytesWithin(least, most) => within(entry.bytes(key)?, least, most),
        Kind::Number(least, most) => within(entry.positive_integer(key)?, least, most),
        Kind::Secret => {
            secrets.extend(entry.string(key).map(|secret| (key.into(), secret)));
            None
        }
        Kind::Headers => {
            secrets.extend(entry.map(key, Table::string).into_iter().map(header));
            None
        }
    }
}

fn check_names(entry: &Table<'_>, fleet: &Fleet) {
    if entry.has("devices") {
        device_globs(entry, Some(fleet));
    }
    for label in entry.strings("labels").unwrap_or_default() {
        let is_in = |schema: &crate::schema::Schema| {
            schema
                .node_ids()
                .any(|node| label.ends_with(&*schema.node(node).name) && matches_label_path(schema, node, &label))
        };
        if !fleet.awaits_modules()
            && fleet.models().iter().all(|model| model.undescribed().is_none())
            && !fleet.models().iter().any(|model| is_in(&model.schema))
        {
            entry.warn("labels", format!("no list of any device has a leaf {}", quoted(&label)));
        }
    }
}

fn tls(entry: &Table<'_>) -> Option<Json> {
    if !entry.is_table("tls") {
        return Some(json!({"enabled": entry.boolean("tls")}));
    }
    let tls = entry.table("tls", &["ca", "cert", "key", "server-name", "skip-verify"])?;
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| absolute(&tls, name, tls.key_path(name)?));
    Some(
        json!({"ca": ca, "cert": cert, "key": key, "server-name": tls.string("server-name"), "skip-verify": tls.boolean("skip-verify")}),
    )
}

fn absolute(table: &Table<'_>, key: &str, path: std::path::PathBuf) -> Option<String> {
    table.check(key, std::path::absolute(path)).map(|path| path.display().to_string())
}
