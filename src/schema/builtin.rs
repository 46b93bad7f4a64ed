//! The modules of `yang/`, embedded in the binary.

macro_rules! modules {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../yang/", $name, ".yang")))),*]
    };
}

/// Name and text of each module that can be imported without being in a folder.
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
    "ietf-netconf-acm",
    "ietf-node-tags",
    "ietf-restconf",
    "ietf-subscribed-notifications",
    "ietf-yang-patch",
    "ietf-yang-push",
    "tagpush",
    "tagpush-aggregates",
];

/// The modules that describe a host.
pub(super) const INTERFACE_MODULES: &[&str] = &["ietf-interfaces", "iana-if-type", "ietf-ip"];
