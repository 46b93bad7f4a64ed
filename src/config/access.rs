//! `[[user]]` and `[listen]`, with the rules that keep an open port safe.

use super::reader::Table;
use crate::broker::{Password, Role, User};
use crate::net::{Address, Listener, ServerTls};

/// The sound users, and whether there is any entry at all.
pub(super) fn users(file: &Table<'_>) -> (Vec<User>, bool) {
    let entries = file.named_entries("user", &["name", "password", "password-hash", "authorized-keys", "role"]);
    let has_entries = !entries.is_empty();
    (entries.into_iter().filter_map(|(name, entry)| user(name, &entry)).collect(), has_entries)
}

fn user(name: String, entry: &Table<'_>) -> Option<User> {
    let role = entry.choice("role", &[("admin", Role::Admin), ("reader", Role::Reader)]).unwrap_or(Role::Reader);
    if entry.has("authorized-keys") {
        entry.refuse("authorized-keys", "authorized-keys is for NETCONF, which this version does not serve");
    }
    entry.require(&["password", "password-hash"]);
    let password = match (entry.string("password"), entry.string("password-hash")) {
        (Some(_), Some(_)) => entry.error("password-hash", "give password or password-hash, not both"),
        (Some(password), None) if password.is_empty() => entry.error("password", "the password is empty"),
        (Some(password), None) => Some(Password::Plain(password)),
        (None, hash) => {
            entry.check("password-hash", Password::from_hash(&hash?).ok_or("not an Argon2 hash ($argon2id$...)"))
        }
    };
    Some(User { name, password: password?, role })
}

/// Those for gRPC and for HTTP.
pub(super) fn listeners(file: &Table<'_>, has_users: bool) -> [Option<Listener>; 2] {
    let Some(listen) = file.table("listen", &["grpc", "http", "netconf"]) else { return [None, None] };
    if listen.has("netconf") {
        listen.refuse("netconf", "this version does not serve NETCONF");
    }
    [("grpc", "h2"), ("http", "http/1.1")].map(|(key, protocol)| listener(&listen, key, protocol, has_users))
}

fn listener(listen: &Table<'_>, key: &str, protocol: &str, has_users: bool) -> Option<Listener> {
    let (address, tls, is_protected): (Address, _, _) = if listen.is_table(key) {
        let entry = listen.table(key, &["address", "tls", "insecure"])?;
        entry.require(&["address"]);
        let has_tls = entry.is_table("tls");
        if !has_tls && entry.boolean("tls") == Some(true) {
            entry.refuse("tls", "a listener's tls is a table: { cert = \"...\", key = \"...\" }");
        }
        let tls = has_tls.then(|| server_tls(&entry)).flatten();
        let is_insecure = entry.boolean("insecure") == Some(true);
        (entry.parsed("address")?, tls, has_tls || is_insecure)
    } else {
        (listen.parsed(key)?, None, false)
    };
    if !address.is_loopback() && !has_users {
        listen.refuse(key, format!("{address} is not loopback, so there must be a [[user]]"));
    }
    if !address.is_loopback() && !is_protected {
        let example = format!("{key} = {{ address = \"{address}\", tls = {{ cert = \"...\", key = \"...\" }} }}");
        listen.refuse(key, format!("{address} is not loopback, so it needs TLS or insecure = true: {example}"));
    }
    listen.check(key, Listener::new(address, tls.as_ref(), protocol))
}

fn server_tls(entry: &Table<'_>) -> Option<ServerTls> {
    let tls = entry.table("tls", &["cert", "key", "ca"])?;
    let [cert, key] = ["cert", "key"].map(|name| {
        tls.require(&[name]);
        tls.path(name)
    });
    Some(ServerTls { ca: tls.path("ca"), cert: cert?, key: key? })
}
