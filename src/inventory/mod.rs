//! Reads lists of devices from files and servers. It knows their names, addresses and labels, and not how they are read.

mod ansible;
mod entry;
mod kept;
mod netbox;
mod spreadsheet;
mod targets;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use ipnet::IpNet;

use self::ansible::VariableFolders;
pub(crate) use self::entry::{BadRow, Entry, Listing};
pub(crate) use self::kept::KeptListing;
pub(crate) use self::netbox::NetBox;
use crate::base::offload::offload;
use crate::base::secret::Secret;
use crate::base::text::{self, quoted, suggestion};
use crate::document::yaml::{self, Value};
use crate::net::{ClientTls, Url, is_within};

const MAX_BYTES: usize = 64 << 20;
const UNKNOWN_FORMAT: &str =
    "it is no CSV with the columns name and address, no list of targets, and no Ansible inventory";
const MAX_DEVICES: usize = 100_000;

/// The settings of one `[[inventory]]`.
#[derive(Clone, PartialEq)]
pub(crate) struct Inventory {
    pub name: Arc<str>,
    pub origin: Origin,
    /// The group of the entries that name none.
    pub group: Option<Arc<str>>,
    /// The names of all groups of the settings.
    pub groups: Arc<[Arc<str>]>,
    /// The networks in which the devices may be, unless they may be anywhere.
    pub allowed: Option<Arc<[IpNet]>>,
    /// The names of the labels to take from the list, unless all are taken.
    pub kept_labels: Option<Vec<String>>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Origin {
    File(PathBuf),
    Url(Server),
    NetBox(Server, NetBox),
}

#[derive(Clone, PartialEq)]
pub(crate) struct Server {
    pub url: Url,
    pub tls: ClientTls,
    pub token: Option<Secret>,
    pub refresh: Duration,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Url(server) | Self::NetBox(server, _) => server.url.fmt(f),
        }
    }
}

impl Inventory {
    /// Reads the list as it is now.
    pub async fn read(self: &Arc<Self>) -> Result<Listing, String> {
        let inventory = self.clone();
        match &self.origin {
            Origin::File(path) => {
                offload({
                    let path = path.clone();
                    move || inventory.read_file(&path)
                })
                .await
            }
            Origin::Url(Server { url, tls, token, .. }) => {
                let authorization =
                    token.as_ref().map(|token| token.reveal().map(|text| format!("Bearer {text}"))).transpose()?;
                let body = url.get(&url.dialer(tls)?, authorization.as_deref(), MAX_BYTES).await?;
                offload(move || inventory.parse(&body)).await
            }
            Origin::NetBox(server, netbox) => Ok(self.admit(netbox.read(server).await?)),
        }
    }

    /// Reads the list of an inventory that is a file. It blocks.
    pub fn read_file(&self, path: &Path) -> Result<Listing, String> {
        self.parse_at(&text::read_bytes(path, MAX_BYTES as u64).map_err(|error| error.to_string())?, Some(path))
    }

    /// Returns whether the list may depend on Ansible's folders of variables. It blocks.
    pub fn has_variable_folders(&self) -> bool {
        matches!(&self.origin, Origin::File(path) if ansible::exist_beside(path))
    }

    /// Reads a list in whichever format its content shows.
    pub fn parse(&self, bytes: &[u8]) -> Result<Listing, String> {
        self.parse_at(bytes, None)
    }

    fn parse_at(&self, bytes: &[u8], path: Option<&Path>) -> Result<Listing, String> {
        let labels = self.kept_labels.as_deref().unwrap_or_default();
        let folders = || path.map_or_else(|| Ok(Default::default()), |path| VariableFolders::beside(path, labels));
        let mut text = text::decode(bytes).map_err(|error| error.to_string())?.text;
        if text.contains('\r') {
            text = text.replace("\r\n", "\n").replace('\r', "\n");
        }
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with(['#', ';']));
        let listing = match (spreadsheet::Header::find(&text), lines.next()) {
            (Some(header), _) => header.read(&text)?,
            (None, None) => Listing::default(),
            (None, Some(first)) if ansible::is_ini(first, &text) => {
                ansible::read_ini(&text, &self.groups, &folders()?)?
            }
            (None, Some(first)) => match yaml::parse(&text) {
                Ok(root) if root.is_null() => Listing::default(),
                Ok(root) if matches!(root.value, Value::List(_)) => targets::of_prometheus(&root, &self.groups),
                Ok(root) if ansible::is_yaml(&root) => ansible::read_yaml(&root, &self.groups, &folders()?)?,
                Ok(root) if targets::is_of_gnmic(&root) => targets::of_gnmic(&root),
                Err(reason) if first.starts_with(['[', '{', '-']) || first.contains(':') => return Err(reason),
                _ => return Err(UNKNOWN_FORMAT.into()),
            },
        };
        if listing.entries.len() > MAX_DEVICES {
            return Err(format!("it lists more than the limit of {MAX_DEVICES} devices"));
        }
        Ok(self.admit(listing))
    }

    /// Turns each entry that the settings do not allow into a bad row, and gives the others their group.
    fn admit(&self, Listing { entries, mut bad_rows }: Listing) -> Listing {
        let mut names = HashSet::with_capacity_and_hasher(entries.len(), Default::default());
        let admitted = |mut entry: Entry| {
            entry.group = entry.group.or_else(|| self.group.clone());
            let problem = match &entry.group {
                None => Some("it names no group, and the inventory has none".into()),
                Some(group) if !self.groups.contains(group) => Some(format!(
                    "no group is named {}{}",
                    quoted(group),
                    suggestion(group, self.groups.iter().map(|own| &**own))
                )),
                _ if entry.host.parse().is_ok_and(|ip| !is_within(ip, self.allowed.as_deref())) => {
                    Some(format!("{} is outside allow", entry.host))
                }
                _ => (!names.insert(entry.name.clone())).then(|| "an earlier device has this name".into()),
            };
            if let Some(problem) = problem {
                bad_rows.push(entry.bad_row(&problem));
                return None;
            }
            if let Some(kept) = &self.kept_labels {
                entry.labels = entry.labels.only(|name| kept.iter().any(|own| own == name));
            }
            Some(entry)
        };
        let entries = entries.into_iter().filter_map(admitted).collect();
        bad_rows.sort_by_key(|row| row.line);
        Listing { entries, bad_rows }
    }
}

#[cfg(test)]
mod tests;
