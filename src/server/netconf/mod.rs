//! The NETCONF server (RFC 6241, 8526, 8640) over SSH (RFC 6242).

mod keys;
mod reply;
pub(crate) mod rpc;
mod session;
mod ssh;

pub(crate) use self::keys::{HostKey, authorized_keys};
pub(crate) use self::ssh::serve;
use crate::wire::netconf::{BASE_1_0, BASE_1_1};

pub(super) const CAPABILITIES: &[&str] = &[
    BASE_1_0,
    BASE_1_1,
    "urn:ietf:params:netconf:capability:writable-running:1.0",
    "urn:ietf:params:netconf:capability:rollback-on-error:1.0",
    "urn:ietf:params:netconf:capability:validate:1.1",
    "urn:ietf:params:netconf:capability:xpath:1.0",
    "urn:ietf:params:netconf:capability:with-defaults:1.0?basic-mode=explicit&also-supported=report-all,report-all-tagged,trim",
    "urn:ietf:params:netconf:capability:with-operational-defaults:1.0",
];
