//! The settings file, checked in full and turned into all that a broker needs. Opens no port.

mod access;
mod devices;
mod reader;
mod receivers;
mod subscriptions;

use std::path::Path;

use toml::de::DeTable;

pub(crate) use self::reader::Problem;
use self::reader::{Reader, Table};
use crate::broker::{Catalog, Configured, User};
use crate::export::Exporter;
use crate::net::Listener;
use crate::source::Source;

/// What `serve` uses without a file.
pub(crate) const DEFAULT_SETTINGS: &str = r#"
listen = { grpc = "127.0.0.1:57400", http = "127.0.0.1:8080" }
device = [{ name = "host", source = "host" }]
"#;

const KEYS: &[&str] =
    &["state-dir", "tag-files", "default-device", "listen", "user", "device", "receiver", "subscription"];

pub(crate) struct Setup {
    pub grpc: Option<Listener>,
    pub http: Option<Listener>,
    pub users: Vec<User>,
    pub catalog: Catalog,
    /// One for each device of the catalog.
    pub sources: Vec<Source>,
    pub exporters: Vec<Exporter>,
    pub subscriptions: Vec<Configured>,
}

/// Returns every problem, in the order of the text; and the setup, if none of them is an error.
pub(crate) fn load(
    text: &str,
    folder: &Path,
    environment: &dyn Fn(&str) -> Option<String>,
) -> (Option<Setup>, Vec<Problem>) {
    let reader = Reader { text, folder, environment, problems: Vec::new().into() };
    let (document, syntax_errors) = DeTable::parse_recoverable(text);
    for error in &syntax_errors {
        reader.report(true, error.span().map_or(0, |span| span.start), error.message());
    }
    // What is recovered from broken syntax would give false complaints.
    let setup = syntax_errors.is_empty().then(|| read(&Table::new(&reader, document.get_ref(), 0, KEYS)));
    let problems = reader.into_problems();
    (setup.filter(|_| problems.iter().all(|problem| !problem.is_error)), problems)
}

fn read(file: &Table<'_>) -> Setup {
    // Nothing is stored yet, so it is only checked.
    file.path("state-dir");
    let (users, has_users) = access::users(file);
    let [grpc, http] = access::listeners(file, has_users);
    let devices = devices::read(file);
    let receivers = receivers::read(file);
    let subscriptions = subscriptions::read(file, devices.is_whole.then_some(&devices.catalog), &receivers);
    let exporters = receivers.into_iter().filter_map(|(_, exporter)| exporter).collect();
    Setup { grpc, http, users, catalog: devices.catalog, sources: devices.sources, exporters, subscriptions }
}

#[cfg(test)]
mod tests;
