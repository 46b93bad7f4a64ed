//! Converts links to the data of ietf-interfaces and ietf-ip.
//!
//! Nodes are found by path and values are parsed by type, so a user's revision or deviation of the modules is obeyed.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::net::IpAddr;

use foldhash::HashMap;
use rtnetlink::packet_route::address::AddressFlags;
use rtnetlink::packet_route::link::Stats64;

use super::links::{Link, Links};
use crate::document::{Notation, Prefixes};
use crate::schema::{NodeId, Schema, Value};
use crate::store::{Row, RowBuilder};

type CounterField = fn(&Stats64) -> u64;

/// The path of each counter, and how to read it from the kernel's statistics. Linux does not count broadcasts apart,
/// nor multicasts that are sent: they are among the unicasts. Discards and errors are 32-bit counters in the module,
/// and wrap.
const COUNTERS: [(&str, CounterField); 9] = [
    ("statistics/in-octets", |all| all.rx_bytes),
    ("statistics/in-unicast-pkts", |all| all.rx_packets.saturating_sub(all.multicast)),
    ("statistics/in-multicast-pkts", |all| all.multicast),
    ("statistics/in-discards", |all| all.rx_dropped.wrapping_add(all.rx_missed_errors) % (1 << 32)),
    ("statistics/in-errors", |all| all.rx_errors % (1 << 32)),
    ("statistics/out-octets", |all| all.tx_bytes),
    ("statistics/out-unicast-pkts", |all| all.tx_packets),
    ("statistics/out-discards", |all| all.tx_dropped % (1 << 32)),
    ("statistics/out-errors", |all| all.tx_errors % (1 << 32)),
];

/// Returns every counter leaf of the statistics, whether Linux has it or not.
pub(crate) fn counter_leaves(schema: &Schema) -> Vec<NodeId> {
    let statistics = LISTS.iter().filter_map(|list| schema.find(&format!("{list}/statistics")).ok());
    let leaves = statistics.flat_map(|container| schema.children(container));
    leaves.filter(|&leaf| &*schema.node(leaf).name != "discontinuity-time").collect()
}

/// The lists that may hold the state of interfaces. The module's first revision has it only in `interfaces-state`.
const LISTS: [&str; 2] = ["/ietf-interfaces:interfaces/interface", "/ietf-interfaces:interfaces-state/interface"];

/// The nodes of a schema that the data of interfaces goes into.
pub(super) struct Layout<'a> {
    schema: &'a Schema,
    list: NodeId,
    /// The nodes below `list`, by their RFC 7951 paths from an interface.
    nodes: HashMap<String, NodeId>,
    notation: Notation,
}

impl<'a> Layout<'a> {
    /// Returns `None` if the schema has no list of interfaces with an `oper-status`.
    pub fn new(schema: &'a Schema) -> Option<Self> {
        let mut lists = LISTS.iter().filter_map(|path| schema.find(path).ok());
        let list = lists.find(|&list| schema.child(list, None, "oper-status").is_some())?;
        let skipped = schema.path(list).len() + 1;
        let nodes = schema.descendants(list).map(|node| (schema.path(node).split_off(skipped), node)).collect();
        Some(Self { schema, list, nodes, notation: Notation::Xml(Prefixes::default()) })
    }

    /// Builds the device's whole data from `links`.
    pub fn root(&self, links: &Links) -> Row {
        let stacked = links.0.iter().flat_map(|(&index, link)| {
            [link.settings.controller.map(|upper| (upper, index)), link.settings.parent.map(|lower| (index, lower))]
        });
        let mut layers: BTreeMap<(u32, &str), BTreeSet<&str>> = BTreeMap::new();
        for (upper, lower) in stacked.flatten().filter(|(upper, lower)| upper != lower) {
            if let (Some(upper_link), Some(lower_link)) = (links.0.get(&upper), links.0.get(&lower)) {
                layers.entry((lower, "higher-layer-if")).or_default().insert(&upper_link.settings.name);
                layers.entry((upper, "lower-layer-if")).or_default().insert(&lower_link.settings.name);
            }
        }
        let rows = links.0.iter().filter_map(|(&index, link)| {
            let mut entry = EntryBuilder::new(self, self.list);
            entry.add_link(index, link);
            for path in ["higher-layer-if", "lower-layer-if"] {
                entry.leaf_list(path, layers.get(&(index, path)).into_iter().flatten());
            }
            entry.finish()
        });
        let mut root = RowBuilder::new(self.schema, NodeId::ROOT);
        root.list(self.list, rows.collect());
        root.finish()
    }

    fn value(&self, node: NodeId, text: impl Display) -> Option<Value> {
        self.schema.parse_value(node, &Value::repaired_text(&text.to_string()).to_string(), &self.notation).ok()
    }
}

/// Builds one list entry. A value that the schema has no place for is left out.
struct EntryBuilder<'a> {
    layout: &'a Layout<'a>,
    list: NodeId,
    row: RowBuilder<'a>,
}

impl<'a> EntryBuilder<'a> {
    fn new(layout: &'a Layout<'a>, list: NodeId) -> Self {
        Self { layout, list, row: RowBuilder::new(layout.schema, list) }
    }

    fn leaf(&mut self, path: &str, text: impl Display) {
        if let Some((node, value)) =
            self.layout.nodes.get(path).and_then(|&node| Some((node, self.layout.value(node, text)?)))
        {
            self.row.leaf(node, value);
        }
    }

    fn optional_leaf(&mut self, path: &str, text: Option<impl Display>) {
        if let Some(text) = text {
            self.leaf(path, text);
        }
    }

    fn leaf_list(&mut self, path: &str, texts: impl Iterator<Item = impl Display>) {
        if let Some(&node) = self.layout.nodes.get(path) {
            self.row.leaf_list(node, texts.filter_map(|text| self.layout.value(node, text)).collect());
        }
    }

    /// Returns the entry, or `None` if it lacks a key.
    fn finish(self) -> Option<Row> {
        let row = self.row.finish();
        self.layout.schema.keys(self.list).all(|key| row.children().leaf(key).is_some()).then_some(row)
    }

    fn add_link(&mut self, index: u32, link: &Link) {
        let settings = &link.settings;
        let octets: Vec<_> = settings.hardware_address.iter().map(|octet| format!("{octet:02x}")).collect();
        self.leaf("name", &settings.name);
        self.optional_leaf("description", settings.alias.as_ref());
        self.leaf("type", format_args!("iana-if-type:{}", settings.interface_type));
        self.leaf("enabled", settings.is_enabled);
        self.leaf("admin-status", if settings.is_enabled { "up" } else { "down" });
        self.leaf("oper-status", settings.oper_status);
        self.optional_leaf("last-change", link.last_change);
        self.leaf("if-index", index);
        self.optional_leaf(
            "phys-address",
            settings.hardware_address.iter().any(|&octet| octet != 0).then(|| octets.join(":")),
        );
        self.optional_leaf("speed", settings.bits_per_second);
        self.leaf("statistics/discontinuity-time", link.since);
        for (path, read) in COUNTERS {
            self.optional_leaf(path, link.counters.as_ref().map(read));
        }
        // An IPv4 packet has at most 65,535 octets, though the loopback takes more.
        self.add_addresses(link, "ietf-ip:ipv4", IpAddr::is_ipv4, settings.mtu.min(u16::MAX.into()));
        self.add_addresses(link, "ietf-ip:ipv6", IpAddr::is_ipv6, settings.mtu);
    }

    fn add_addresses(&mut self, link: &Link, family: &str, is_of_family: fn(&IpAddr) -> bool, mtu: u32) {
        let Some(&list) = self.layout.nodes.get(&format!("{family}/address")) else { return };
        let rows = link.addresses.iter().filter(|((ip, _), _)| is_of_family(ip)).filter_map(
            |((ip, prefix_length), &flags)| {
                let mut entry = EntryBuilder::new(self.layout, list);
                entry.leaf(&format!("{family}/address/ip"), ip);
                entry.leaf(&format!("{family}/address/prefix-length"), prefix_length);
                entry.optional_leaf(&format!("{family}/address/origin"), origin(ip, flags));
                entry.leaf(&format!("{family}/address/status"), status(flags));
                entry.finish()
            },
        );
        let rows: Vec<_> = rows.collect();
        if !rows.is_empty() {
            self.leaf(&format!("{family}/mtu"), mtu);
            self.row.list(list, rows);
        }
    }
}

/// Returns the `origin` of an address, or `None` if the kernel's flags do not tell it.
fn origin(ip: &IpAddr, flags: AddressFlags) -> Option<&'static str> {
    match ip {
        // For IPv6, the flag "secondary" means "temporary".
        IpAddr::V6(_) if flags.intersects(AddressFlags::Secondary | AddressFlags::StablePrivacy) => Some("random"),
        IpAddr::V6(ip) if ip.octets()[11..13] == [0xFF, 0xFE] => Some("link-layer"),
        _ => flags.contains(AddressFlags::Permanent).then_some("static"),
    }
}

fn status(flags: AddressFlags) -> &'static str {
    let states = [
        (AddressFlags::Dadfailed, "duplicate"),
        (AddressFlags::Optimistic, "optimistic"),
        (AddressFlags::Tentative, "tentative"),
        (AddressFlags::Deprecated, "deprecated"),
    ];
    states.into_iter().find(|(flag, _)| flags.contains(*flag)).map_or("preferred", |(_, name)| name)
}
