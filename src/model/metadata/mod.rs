//! What is known about collecting each node of a device: RFC 9196, and draft-claise-netconf-metadata-for-collection.

mod file;

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::{Value as Json, json};

pub(crate) use self::file::MetadataFile;
use crate::base::time::Centiseconds;
use crate::rpc::RpcError;
use crate::schema::{InstancePath, Kind, NodeId, Schema};
use crate::selection::{FilterError, NodeSet, Sets};
use crate::subscription::Trigger;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct NodeCapabilities {
    pub minimum_period: Option<Duration>,
    pub suggested_period: Option<Duration>,
    minimum_update_period: Option<Centiseconds>,
    minimum_dampening: Option<Centiseconds>,
    on_change: Option<OnChangeSupport>,
    // The nodes below do not inherit the following.
    pub is_optimized_point: bool,
    pub oid: Option<String>,
    pub related_node: Option<String>,
}

/// Whether a device reports changes of configuration, and of state.
#[derive(Clone, Copy, Debug, PartialEq)]
struct OnChangeSupport {
    config: bool,
    state: bool,
}

impl OnChangeSupport {
    const NONE: Self = Self { config: false, state: false };
}

/// The capabilities of a device's nodes. For each capability of a node, the first entry counts that covers the node and
/// gives that capability.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Metadata {
    entries: Vec<(InstancePath, NodeCapabilities)>,
    /// The positions in `entries` of each node's own entries.
    by_node: BTreeMap<NodeId, Vec<usize>>,
}

impl Metadata {
    /// Returns the metadata, and warnings about entries of `files` that name nothing. `sampled` are the leaves that
    /// report no changes.
    pub fn new(schema: &Schema, sampled: &[NodeId], files: &[MetadataFile]) -> (Self, Vec<String>) {
        let mut entries: Vec<_> = sampled
            .iter()
            .map(|&leaf| {
                (
                    leaf.into(),
                    NodeCapabilities { on_change: Some(OnChangeSupport::NONE), ..NodeCapabilities::default() },
                )
            })
            .collect();
        let mut warnings = Vec::new();
        for file in files {
            entries.extend(file.resolve(schema, &mut warnings));
        }
        entries.extend(MetadataFile::built_in().resolve(schema, &mut Vec::new()));
        entries.extend(related_nodes(schema));
        let mut by_node = BTreeMap::<_, Vec<_>>::new();
        for (position, (path, _)) in entries.iter().enumerate() {
            by_node.entry(path.node).or_default().push(position);
        }
        (Self { entries, by_node }, warnings)
    }

    /// Returns the paths that have an entry.
    pub fn paths(&self) -> impl Iterator<Item = &InstancePath> {
        self.entries.iter().map(|(path, _)| path)
    }

    /// Returns the periods and the other capabilities of one node, with those that it inherits.
    pub fn at(&self, schema: &Schema, path: &InstancePath) -> NodeCapabilities {
        let nodes = schema.lineage(path.node).into_iter().chain([NodeId::ROOT]);
        let mut positions: Vec<_> = nodes.filter_map(|node| self.by_node.get(&node)).flatten().collect();
        positions.sort();
        let covering = positions
            .into_iter()
            .map(|&position| &self.entries[position])
            .filter(|(own, _)| own.keys.iter().all(|key| path.keys.contains(key)));
        covering.fold(NodeCapabilities::default(), |mut found, (own, capabilities)| {
            found.minimum_period = found.minimum_period.or(capabilities.minimum_period);
            found.suggested_period = found.suggested_period.or(capabilities.suggested_period);
            if own.node == path.node {
                found.is_optimized_point |= capabilities.is_optimized_point;
                found.oid = found.oid.or_else(|| capabilities.oid.clone());
                found.related_node = found.related_node.or_else(|| capabilities.related_node.clone());
            }
            found
        })
    }

    /// Returns, for each entry that has the `fact`, the instances among `undecided` for which that entry counts.
    fn decided<T>(
        &self,
        sets: &Sets<'_>,
        mut undecided: NodeSet,
        fact: impl Fn(&NodeCapabilities) -> Option<T>,
    ) -> Vec<(&InstancePath, NodeSet, T)> {
        let decide = |(path, capabilities): &'_ (InstancePath, NodeCapabilities)| {
            let (value, covered) = (fact(capabilities)?, sets.of_path(path));
            let own = Some(sets.intersection(&undecided, &covered)).filter(|own| !own.is_nothing())?;
            undecided = sets.difference(&undecided, &covered);
            Some((own, value))
        };
        self.entries
            .iter()
            .map(decide)
            .zip(&self.entries)
            .filter_map(|(found, (path, _))| found.map(|(own, value)| (path, own, value)))
            .collect()
    }

    /// Returns the nodes that cannot be followed on change.
    pub fn without_on_change(&self, schema: &Schema) -> Result<NodeSet, FilterError> {
        let sets = Sets::new(schema, self.entries.len());
        let unsupported = self
            .decided(&sets, NodeSet::Everything, |capabilities| capabilities.on_change)
            .into_iter()
            .map(|(_, own, support)| match support {
                OnChangeSupport::NONE => own,
                OnChangeSupport { config: true, state: true } => NodeSet::Nothing,
                OnChangeSupport { config: of_config, .. } => {
                    let state = sets.of_nodes(&|node| (!schema.node(node).is_config).then_some(true));
                    if of_config { sets.intersection(&own, &state) } else { sets.difference(&own, &state) }
                }
            });
        sets.checked(sets.union(&unsupported.collect::<Vec<_>>()))
    }

    /// Refuses a period that is shorter than any of the `selected` data allows.
    pub fn check(&self, schema: &Schema, selected: &NodeSet, trigger: Trigger, device: &str) -> Result<(), RpcError> {
        type Least = fn(&NodeCapabilities) -> Option<Centiseconds>;
        let (asked, what, limits): (_, _, &[Least]) = match trigger {
            Trigger::Periodic { period, .. } => (
                period,
                "period",
                &[
                    |capabilities| capabilities.minimum_period.map(Centiseconds::at_least),
                    |capabilities| capabilities.minimum_update_period,
                ],
            ),
            Trigger::OnChange { dampening, .. } => {
                (dampening, "dampening period", &[|capabilities| capabilities.minimum_dampening])
            }
            Trigger::Event { .. } => return Ok(()),
        };
        let sets = Sets::new(schema, self.entries.len());
        let longest = limits
            .iter()
            .flat_map(|limit| self.decided(&sets, selected.clone(), limit))
            .max_by_key(|(_, _, least)| *least);
        match sets.checked(longest)? {
            Some((path, _, least)) if asked < least => Err(RpcError::period_too_short(
                least,
                format!("the {what} must be at least {least} for {} on device \"{device}\"", selector(schema, path)),
            )),
            _ => Ok(()),
        }
    }

    pub fn is_optimized_point(&self, schema: &Schema, path: &InstancePath) -> bool {
        self.by_node.contains_key(&path.node) && self.at(schema, path).is_optimized_point
    }

    /// Returns the shortest period at which all of `selected` can be had.
    pub fn least_period(&self, schema: &Schema, selected: &NodeSet) -> Option<Centiseconds> {
        let at_once = Trigger::Periodic { period: Centiseconds(0), anchor: None };
        self.check(schema, selected, at_once, "").err()?.period_hint
    }

    /// Returns the entries of `per-node-capabilities`, in RFC 7951.
    pub fn to_json(&self, schema: &Schema) -> impl Iterator<Item = Json> {
        let nanoseconds = |period: Option<Duration>| period.map(|period| period.as_nanos().to_string());
        self.entries.iter().map(move |(path, capabilities)| {
            let on_change = capabilities.on_change.map(|support| {
                let bits = ["config-changes", "state-changes"].into_iter().zip([support.config, support.state]).filter_map(|(bit, is_set)| is_set.then_some(bit));
                bits.collect::<Vec<_>>().join(" ")
            });
            json!({
                "node-selector": selector(schema, path),
                "ietf-system-node-metadata:minimum-observable-period": nanoseconds(capabilities.minimum_period),
                "ietf-system-node-metadata:suggested-observable-period": nanoseconds(capabilities.suggested_period),
                "ietf-system-node-metadata:optimized-measurement-point": capabilities.is_optimized_point.then_some([()]),
                "ietf-system-node-metadata:corresponding-mib-oid": capabilities.oid,
                "ietf-system-node-metadata:related-node": capabilities.related_node,
                "ietf-notification-capabilities:subscription-capabilities": {
                    "minimum-update-period": capabilities.minimum_update_period.max(capabilities.minimum_period.map(Centiseconds::at_least)).map(|period| period.0),
                    "minimum-dampening-period": capabilities.minimum_dampening.map(|period| period.0),
                    "on-change-supported": on_change,
                },
            })
        })
    }
}

/// Returns `path` as a `node-selector`.
pub(crate) fn selector(schema: &Schema, path: &InstancePath) -> String {
    if path.node == NodeId::ROOT { "/".into() } else { path.to_text(schema) }
}

/// Pairs the leaves of `/x` with those of `/x-state`, where `/x` holds no state and so is from before NMDA.
fn related_nodes(schema: &Schema) -> Vec<(InstancePath, NodeCapabilities)> {
    let tops = || schema.children(NodeId::ROOT);
    let twin = |state: NodeId| {
        let (name, module) =
            (schema.node(state).name.strip_suffix("-state")?, schema.module_of(state).name.trim_end_matches("-state"));
        let config = tops().find(|&top| *schema.node(top).name == *name && *schema.module_of(top).name == *module)?;
        let is_pure = schema.descendants(config).all(|node| schema.node(node).is_config);
        (is_pure && !module.starts_with("openconfig")).then_some((config, state))
    };
    let (mut pairs, mut entries): (Vec<_>, _) =
        (tops().filter(|&top| !schema.node(top).is_config).filter_map(twin).collect(), Vec::new());
    while let Some((config, state)) = pairs.pop() {
        if matches!(schema.node(config).kind, Kind::Leaf | Kind::LeafList { .. }) {
            let pointing = |from: NodeId, to| {
                (from.into(), NodeCapabilities { related_node: Some(schema.path(to)), ..NodeCapabilities::default() })
            };
            entries.extend([pointing(config, state), pointing(state, config)]);
        }
        pairs.extend(
            schema
                .children(config)
                .filter_map(|child| Some((child, schema.child(state, None, &schema.node(child).name)?))),
        );
    }
    entries
}
