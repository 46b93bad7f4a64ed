//! The modules of `yang/`, embedded in the binary.

macro_rules! modules {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../yang/", $name, ".yang")))),*]
    };
}

/// The name and text of each module that can be imported without being in a folder.
pub(super) const MODULES: &[(&str, &str)] = modules![
    "iana-if-type",
    "ietf-data-node-tags",
    "ietf-data-node-tags-state",
    "ietf-data-object-tags",
    "ietf-data-object-tags-state",
    "ietf-datastores",
    "ietf-interfaces",
    "ietf-ip",
    "ietf-module-tags",
    "ietf-module-tags-state",
    "ietf-netconf",
    "ietf-netconf-acm",
    "ietf-netconf-monitoring",
    "ietf-netconf-nmda",
    "ietf-netconf-notifications",
    "ietf-netconf-with-defaults",
    "ietf-node-tags",
    "ietf-notification-capabilities",
    "ietf-origin",
    "ietf-restconf",
    "ietf-restconf-monitoring",
    "ietf-restconf-subscribed-notifications",
    "ietf-subscribed-notifications",
    "ietf-system-capabilities",
    "ietf-system-node-metadata",
    "ietf-udp-notif-transport",
    "ietf-yang-library",
    "ietf-yang-patch",
    "ietf-yang-push",
    "ietf-yang-push-revision",
    "ietf-yp-notification",
    "tagpush",
    "tagpush-aggregates",
    "tagpush-deviations",
    "tagpush-events",
];

/// The modules that describe a host's interfaces.
pub(super) const INTERFACE_MODULES: &[&str] = &["ietf-interfaces", "iana-if-type", "ietf-ip"];

/// The modules of the broker's own schema. The modules that they import are loaded too.
pub(super) const BROKER_MODULES: &[&str] = &[
    "ietf-data-node-tags",
    "ietf-data-node-tags-state",
    "ietf-data-object-tags",
    "ietf-data-object-tags-state",
    "ietf-module-tags",
    "ietf-module-tags-state",
    "ietf-netconf-acm",
    "ietf-netconf-monitoring",
    "ietf-netconf-notifications",
    "ietf-notification-capabilities",
    "ietf-restconf-monitoring",
    "ietf-restconf-subscribed-notifications",
    "ietf-subscribed-notifications",
    "ietf-system-capabilities",
    "ietf-udp-notif-transport",
    "ietf-yang-library",
    "ietf-yang-push-revision",
    "ietf-yp-notification",
    "tagpush",
    "tagpush-deviations",
    "tagpush-events",
];

/// The modules whose notifications are read as data, if the module set asks for that.
pub(super) const EVENT_MODULES: &[&str] = &["ietf-netconf-notifications", "tagpush-events"];
