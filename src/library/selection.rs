//! What a query selects in a model.

use foldhash::HashMap;

use super::Error;
use crate::base::time::Centiseconds;
use crate::encode::Encoding;
use crate::fleet::{Fleet, previews};
use crate::schema::{InstancePath, Kind};
use crate::selection::{Filter, Purpose};
use crate::store::Mode;
use crate::subscription::Target;
use crate::tags::registry::{TAGPUSH, is_counter};

/// The period that requests are planned for. It has no bearing on their paths.
const PERIOD: Centiseconds = Centiseconds(6000);

/// The leaves that a query selects, and the paths with which to ask a router for them.
#[derive(Clone, Debug)]
pub struct Selection {
    leaves: Vec<Leaf>,
    xpath: String,
    gnmi_paths: Vec<String>,
    warnings: Vec<String>,
}

/// A leaf or a leaf-list.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Leaf {
    /// The path as RFC 7951 writes it. It has keys only if a tag or the query picks some entries of a list.
    pub path: String,
    /// The description in the leaf's module.
    pub description: String,
    /// The leaf's effective tags, such as `ietf:counter`.
    pub tags: Vec<String>,
    /// The common metrics that are computed from the leaf, such as `interface.io`.
    pub metrics: Vec<String>,
    /// The unit, if the module or the catalogue tells it.
    pub unit: Option<Unit>,
    /// Whether the value only rises, so that its rate is what matters.
    pub is_counter: bool,
}

/// The unit of a leaf's value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Unit {
    /// A name such as `bytes` or `dBm`.
    pub name: String,
    /// What the router's value is multiplied by to be in this unit: 0.01 if it sends hundredths.
    pub factor: f64,
}

impl Selection {
    pub(super) fn new(fleet: &Fleet, query: &str) -> Result<Self, Error> {
        let device = &fleet.devices[0];
        let (schema, tags) = (device.schema(), device.tags());
        let filter = Filter::tags(query, schema.limits()).map_err(Error::of_query)?;
        let plan = fleet
            .plan(Target::operational(filter.clone(), Vec::new()), None, Encoding::Json)
            .map_err(Error::of_query)?;
        let matches = filter
            .for_labels(&device.labels())
            .compile_for(schema, &tags, Purpose::List)
            .map_err(Error::of_query)?
            .matches;
        let units = HashMap::from_iter(plan.units());
        let is_metric = |name: &&str| fleet.catalogue.metrics().any(|(_, metric)| metric.name == *name);
        let leaf = |path: &InstancePath| {
            let (node, own) = (schema.node(path.node), tags.tags_at(path));
            Leaf {
                path: path.to_text(schema),
                description: schema.description(path.node).to_string(),
                tags: own.iter().map(ToString::to_string).collect(),
                metrics: own
                    .iter()
                    .filter_map(|tag| tag.strip_prefix(TAGPUSH))
                    .filter(is_metric)
                    .map(Into::into)
                    .collect(),
                unit: units
                    .get(&schema.path(path.node))
                    .map(|unit| Unit { name: unit.name.clone(), factor: unit.factor }),
                is_counter: is_counter(node, &own),
            }
        };
        let has_value =
            |path: &&InstancePath| matches!(schema.node(path.node).kind, Kind::Leaf | Kind::LeafList { .. });
        let planned = previews(plan.wants(Mode::Every(PERIOD.duration())));
        let requests = planned.iter().flat_map(|group| &group.preview).flat_map(|preview| &preview.requests);
        Ok(Self {
            leaves: matches.iter().filter(has_value).map(leaf).collect(),
            xpath: plan.description.xpath.text(),
            gnmi_paths: requests.flat_map(|request| request.paths.clone()).collect(),
            warnings: plan.warnings.iter().cloned().chain(planned.iter().flat_map(|group| group.warnings())).collect(),
        })
    }

    /// Returns the leaves that match the query, in the order of their modules.
    pub fn leaves(&self) -> &[Leaf] {
        &self.leaves
    }

    /// Returns an XPath that selects exactly those leaves, with module names as its prefixes.
    pub fn xpath(&self) -> &str {
        &self.xpath
    }

    /// Returns the paths of the gNMI subscription that the broker would make, in the platform's spelling.
    ///
    /// They bring the leaves that label a metric too. They leave out lists that grow with the network, such as routing
    /// tables, unless the query has the word `bulk`; [`Self::warnings`] then says so.
    pub fn gnmi_paths(&self) -> &[String] {
        &self.gnmi_paths
    }

    /// Returns what is doubtful about the query, and what [`Self::gnmi_paths`] leaves out.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
