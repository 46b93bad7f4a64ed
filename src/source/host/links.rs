//! The machine's links and their addresses, as the kernel has reported them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use rtnetlink::packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};
use rtnetlink::packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, State, Stats64,
};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::base::time::Timestamp;

/// The machine's links, by interface index.
#[derive(Default)]
pub(super) struct Links(pub BTreeMap<u32, Link>);

/// A network interface, which netlink calls a link.
#[derive(Default)]
pub(super) struct Link {
    pub settings: Settings,
    /// When the link was first seen, and so since when its counters are known to be continuous.
    pub since: Timestamp,
    /// When the operational status last changed, if it has since the link was first seen.
    pub last_change: Option<Timestamp>,
    pub counters: Option<Stats64>,
    /// The flags of each address, by address and prefix length.
    pub addresses: BTreeMap<(IpAddr, u8), AddressFlags>,
}

/// The attributes of a link that each event about it repeats in full.
#[derive(Default)]
pub(super) struct Settings {
    pub name: String,
    pub alias: Option<String>,
    /// An identity of iana-if-type.
    pub interface_type: &'static str,
    pub is_enabled: bool,
    pub oper_status: &'static str,
    pub hardware_address: Vec<u8>,
    pub mtu: u32,
    pub bits_per_second: Option<u64>,
    /// The index of the bond or bridge that the link is a port of.
    pub controller: Option<u32>,
    /// The index of the link that this one runs on top of.
    pub parent: Option<u32>,
}

impl Links {
    /// Applies one event from the kernel.
    pub fn apply(&mut self, message: RouteNetlinkMessage) {
        match message {
            RouteNetlinkMessage::NewLink(link) => self.update(&link),
            // A bridge also sends `DelLink` for a port that merely leaves it.
            RouteNetlinkMessage::DelLink(link) if is_about_link(&link) => drop(self.0.remove(&link.header.index)),
            RouteNetlinkMessage::NewAddress(address) => self.update_address(&address, true),
            RouteNetlinkMessage::DelAddress(address) => self.update_address(&address, false),
            _ => {}
        }
    }

    /// Replaces the state by a full dump. A link that stays keeps its `since` and `last_change`.
    pub fn replace_all(&mut self, links: &[LinkMessage], addresses: &[AddressMessage]) {
        let present: BTreeSet<_> = links.iter().map(|link| link.header.index).collect();
        self.0.retain(|index, _| present.contains(index));
        for link in self.0.values_mut() {
            link.addresses.clear();
        }
        for link in links {
            self.update(link);
        }
        for address in addresses {
            self.update_address(address, true);
        }
    }

    /// Updates only the counters of a link. The rest must change in the order of the events, which may still be on
    /// their way.
    pub fn update_counters(&mut self, message: &LinkMessage) {
        if let Some(link) = self.0.get_mut(&message.header.index) {
            link.counters = counters(message);
        }
    }

    fn update(&mut self, message: &LinkMessage) {
        let Some(settings) = settings(message).filter(|_| is_about_link(message)) else { return };
        let now = Timestamp::now();
        let link = self.0.entry(message.header.index).or_insert_with(|| Link {
            since: now,
            counters: counters(message),
            ..Link::default()
        });
        if !link.settings.oper_status.is_empty() && link.settings.oper_status != settings.oper_status {
            link.last_change = Some(now);
        }
        link.settings = settings;
    }

    fn update_address(&mut self, message: &AddressMessage, is_present: bool) {
        let Some(link) = self.0.get_mut(&message.header.index) else { return };
        let mut ip = None;
        let mut flags = AddressFlags::from_bits_retain(message.header.flags.bits().into());
        for attribute in &message.attributes {
            match attribute {
                AddressAttribute::Local(local) => ip = Some(*local),
                // On a point-to-point link this is the peer's address, so `Local` wins.
                AddressAttribute::Address(address) => ip = ip.or(Some(*address)),
                AddressAttribute::Flags(all) => flags = *all,
                _ => {}
            }
        }
        let Some(ip) = ip else { return };
        let key = (ip, message.header.prefix_len);
        if is_present {
            link.addresses.insert(key, flags);
        } else {
            link.addresses.remove(&key);
        }
    }
}

/// Returns whether a message is about the link itself, and not about its role as a bridge port.
fn is_about_link(message: &LinkMessage) -> bool {
    message.header.interface_family == AddressFamily::Unspec
}

fn counters(message: &LinkMessage) -> Option<Stats64> {
    message
        .attributes
        .iter()
        .find_map(|attribute| if let LinkAttribute::Stats64(all) = attribute { Some(*all) } else { None })
}

/// Reads a link's attributes. Returns `None` for a message that does not describe the whole link, such as a wireless
/// event.
fn settings(message: &LinkMessage) -> Option<Settings> {
    let is_enabled = message.header.flags.contains(LinkFlags::Up);
    let mut settings = Settings { is_enabled, oper_status: "unknown", ..Settings::default() };
    let mut mtu = None;
    let mut kind = None;
    let mut is_parent_elsewhere = false;
    for attribute in &message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => settings.name.clone_from(name),
            LinkAttribute::IfAlias(alias) if !alias.is_empty() => settings.alias = Some(alias.clone()),
            LinkAttribute::Address(address) => settings.hardware_address.clone_from(address),
            LinkAttribute::Mtu(octets) => mtu = Some(*octets),
            LinkAttribute::Controller(index) => settings.controller = Some(*index),
            LinkAttribute::Link(index) => settings.parent = Some(*index),
            LinkAttribute::LinkNetNsId(_) => is_parent_elsewhere = true,
            LinkAttribute::OperState(state) => settings.oper_status = oper_status(*state),
            LinkAttribute::LinkInfo(facts) => {
                kind = facts.iter().find_map(|fact| if let LinkInfo::Kind(kind) = fact { Some(kind) } else { None });
            }
            _ => {}
        }
    }
    // The two ends of a pair name each other, but neither is a layer below.
    if is_parent_elsewhere || matches!(kind, Some(InfoKind::Veth | InfoKind::Netkit)) {
        settings.parent = None;
    }
    settings.mtu = mtu?;
    settings.interface_type = interface_type(kind, message.header.link_layer_type);
    settings.bits_per_second = speed(&settings.name, message.header.index);
    Some(settings)
}

fn oper_status(state: State) -> &'static str {
    match state {
        State::Up => "up",
        State::Down => "down",
        State::Testing => "testing",
        State::Dormant => "dormant",
        State::NotPresent => "not-present",
        State::LowerLayerDown => "lower-layer-down",
        _ => "unknown",
    }
}

fn interface_type(kind: Option<&InfoKind>, layer: LinkLayerType) -> &'static str {
    use LinkLayerType::{Ether, Infiniband, Ip6gre, Ipgre, Loopback, Ppp, Sit, Tunnel, Tunnel6};
    match (kind, layer) {
        (_, Loopback) => "softwareLoopback",
        (Some(InfoKind::Bridge), _) => "bridge",
        (Some(InfoKind::Bond | InfoKind::Team), _) => "ieee8023adLag",
        (Some(InfoKind::Vlan), _) => "l2vlan",
        (Some(InfoKind::Dummy | InfoKind::Ifb | InfoKind::Tun | InfoKind::Vrf), _) => "propVirtual",
        (Some(InfoKind::Vxlan | InfoKind::Geneve | InfoKind::Wireguard | InfoKind::GreTap | InfoKind::GreTap6), _)
        | (_, Tunnel | Tunnel6 | Sit | Ipgre | Ip6gre) => "tunnel",
        (_, Ether) => "ethernetCsmacd",
        (_, Ppp) => "ppp",
        (_, Infiniband) => "infiniband",
        _ => "other",
    }
}

/// Reads a link's bits per second from sysfs, since route netlink does not tell them. sysfs may show another network
/// namespace, hence the check of the index.
fn speed(name: &str, index: u32) -> Option<u64> {
    let read = |file| std::fs::read_to_string(format!("/sys/class/net/{name}/{file}")).ok()?.trim().parse::<u32>().ok();
    let megabits = read("ifindex").filter(|&shown| shown == index).and_then(|_| read("speed"))?;
    (megabits > 0).then_some(u64::from(megabits) * 1_000_000)
}
