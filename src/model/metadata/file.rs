//! Metadata files: `/system-capabilities` instance data, read without a schema.

use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use super::{NodeCapabilities, OnChangeSupport};
use crate::base::limits::Limits;
use crate::base::text::{self, Place, quoted};
use crate::base::time::Centiseconds;
use crate::document::{self, Element, Prefixes};
use crate::rpc::{Input, RpcError, input};
use crate::schema::{InstancePath, NodeId, Schema};

const ENTRY: [&str; 8] = [
    "node-selector",
    "minimum-observable-period",
    "suggested-observable-period",
    "optimized-measurement-point",
    "corresponding-mib-oid",
    "related-node",
    "subscription-capabilities",
    "self-describing-capabilities",
];
/// The leaves of `subscription-capabilities`. The last four are accepted and ignored: they say how a device sends, and
/// the broker sends by itself.
const CAPABILITIES: [&str; 7] = [
    "minimum-update-period",
    "minimum-dampening-period",
    "on-change-supported",
    "max-nodes-per-update",
    "periodic-notifications-supported",
    "supported-update-period*",
    "supported-excluded-change-type*",
];

#[derive(Default)]
pub(crate) struct MetadataFile {
    name: String,
    entries: Vec<Entry>,
    warning: Option<String>,
    /// Whether a device supplied the file. Entries that name nothing then cause no warning, since a device describes
    /// more than the loaded modules and the operator cannot mend its file.
    is_supplied_by_device: bool,
}

struct Entry {
    selector: (String, Prefixes),
    related_node: Option<(String, Prefixes)>,
    capabilities: NodeCapabilities,
}

impl MetadataFile {
    /// Returns the metadata of ietf-interfaces and ietf-ip.
    pub(super) fn built_in() -> &'static Self {
        static FILE: LazyLock<MetadataFile> = LazyLock::new(|| {
            MetadataFile::parse(include_str!("../../../yang/built-in-metadata.json"), &Limits::default())
                .expect("a test reads it")
        });
        &FILE
    }

    pub fn read(path: &Path, limits: &Limits) -> Result<Self, String> {
        let name = path.display().to_string();
        let decoded = text::read_input(path, limits).map_err(|error| format!("{name}: {error}"))?;
        let file = Self::parse(&decoded.text, limits).map_err(|reason| format!("{name}: {reason}"))?;
        Ok(Self { name, warning: decoded.warning, ..file })
    }

    pub fn supplied_by_device(self) -> Self {
        Self { is_supplied_by_device: true, ..self }
    }

    pub fn parse(text: &str, limits: &Limits) -> Result<Self, String> {
        let elements = document::parse_instance_data(text, limits).map_err(|error| error.to_string())?;
        let top = elements
            .iter()
            .find(|top| &*top.name == "system-capabilities")
            .ok_or("there is no system-capabilities container")?;
        let located = |element: &Element, error: RpcError| format!("{}: {error}", Place::new(text, element.offset));
        Input::new(top, &["datastore-capabilities*", "subscription-capabilities"])
            .map_err(|error| located(top, error))?;
        let mut file = Self::default();
        for datastore in top.children_named("datastore-capabilities") {
            let name = Input::new(datastore, &["datastore", "per-node-capabilities*"])
                .and_then(|input| input::identity(input.required("datastore")?, "ietf-datastores", "ds"));
            if name.map_err(|error| located(datastore, error))? == "operational" {
                for each in datastore.children_named("per-node-capabilities") {
                    file.entries.push(Input::new(each, &ENTRY).and_then(entry).map_err(|error| located(each, error))?);
                }
            }
        }
        // What holds for the whole system comes last.
        file.entries.push(entry(Input(top)).map_err(|error| located(top, error))?);
        file.entries.retain(|entry| entry.capabilities != NodeCapabilities::default() || entry.related_node.is_some());
        Ok(file)
    }

    pub(super) fn resolve(&self, schema: &Schema, warnings: &mut Vec<String>) -> Vec<(InstancePath, NodeCapabilities)> {
        warnings.extend(self.warning.iter().map(|warning| format!("{}: {warning}", self.name)));
        let find = |(path, prefixes): &(String, Prefixes)| match path.as_str() {
            "/" => Ok(NodeId::ROOT.into()),
            _ => InstancePath::resolve(schema, path, prefixes)
                .map_err(|reason| format!("{}: unresolved {}: {reason}", self.name, quoted(path))),
        };
        let resolve = |entry: &Entry| {
            let related_node = entry.related_node.as_ref().map(find).transpose()?.map(|path| path.to_text(schema));
            Ok((find(&entry.selector)?, NodeCapabilities { related_node, ..entry.capabilities.clone() }))
        };
        self.entries
            .iter()
            .filter_map(|entry| {
                resolve(entry).map_err(|warning| warnings.extend((!self.is_supplied_by_device).then_some(warning))).ok()
            })
            .collect()
    }
}

fn entry(input: Input<'_>) -> Result<Entry, RpcError> {
    let path = |name| {
        input.0.child(name).map(|leaf| Ok::<_, RpcError>((input::text(leaf)?.to_owned(), leaf.prefixes()))).transpose()
    };
    let period = |name| input.parsed(name).map(|nanoseconds| nanoseconds.map(Duration::from_nanos));
    let mut capabilities = NodeCapabilities {
        minimum_period: period("minimum-observable-period")?,
        suggested_period: period("suggested-observable-period")?,
        is_optimized_point: input.has("optimized-measurement-point"),
        oid: input.parsed("corresponding-mib-oid")?,
        ..NodeCapabilities::default()
    };
    if let Some(oid) = capabilities
        .oid
        .as_ref()
        .filter(|oid| !oid.contains('.') || oid.split('.').any(|arc| arc.parse::<u32>().is_err()))
    {
        return Err(RpcError::invalid(format!("{} is not an OID such as 1.3.6.1.2.1.2", quoted(oid))));
    }
    if let Some(container) = input.0.child("subscription-capabilities") {
        let given = Input::new(container, &CAPABILITIES)?;
        capabilities.minimum_update_period = given.parsed("minimum-update-period")?.map(Centiseconds);
        capabilities.minimum_dampening = given.parsed("minimum-dampening-period")?.map(Centiseconds);
        for bits in given.all_parsed::<String>("on-change-supported")? {
            let support = capabilities.on_change.insert(OnChangeSupport::NONE);
            for bit in bits.split_whitespace() {
                match input::choose("on-change-supported", bit, &[("config-changes", true), ("state-changes", false)])?
                {
                    true => support.config = true,
                    false => support.state = true,
                }
            }
        }
    }
    Ok(Entry {
        selector: path("node-selector")?.unwrap_or(("/".into(), Prefixes::default())),
        related_node: path("related-node")?,
        capabilities,
    })
}
