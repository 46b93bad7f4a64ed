//! Routers: what is wanted of them, what they are asked, and how far their data can be trusted.
//!
//! ```text
//! wants --> demand --> asks --> driver --> (a protocol) --> inlets --> mirror --> store --> each want's verdict
//! ```

mod asks;
mod sample_end;
mod driver;
mod size_limiter;
mod writer;
mod cache;
mod probe;
mod stream;
mod want;

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

pub(crate) use self::asks::{Path, Request, SubscribeOptions};
pub(crate) use self::driver::{Connection, Connector, SourceError};
pub(crate) use self::writer::{MessageFlags, StreamWriter};
use self::cache::Cache;
pub(crate) use self::stream::{StalenessPolicy, StreamStatus, Timestamps};
pub(crate) use self::want::{FIRST_DATA_TIMEOUT, Freshness, DemandGuard};
use crate::base::text::Complaints;
use crate::base::time::Timestamp;

#[derive(Default)]
pub(crate) struct Upstream {
    /// Its modules are yet to be fetched, so nothing can be known of its data.
    pub awaits_modules: bool,
    pub leaves_out: AtomicU64,
    demand: watch::Sender<want::Demand>,
    cache: Mutex<Cache>,
    /// Told when the mirror has an earlier deadline.
    stirred: Notify,
    /// Told when a stream comes, goes or changes its phase.
    reshaped: Notify,
    traffic: Mutex<Traffic>,
    complaints: Complaints,
}

/// What a router has sent.
#[derive(Clone, Debug, Default)]
pub(crate) struct Traffic {
    pub leaves_in: u64,
    /// Nodes that no loaded module describes.
    pub unknown: u64,
    /// The first few.
    pub unknown_paths: BTreeSet<String>,
    pub bad_timestamps: u64,
    pub lost_messages: u64,
    pub bad_messages: u64,
    pub unsupported_messages: u64,
    /// In its last message.
    pub device_time: Option<Timestamp>,
}

#[derive(Debug)]
pub(crate) struct RouterStatus {
    pub traffic: Traffic,
    /// Once for each receiver.
    pub leaves_out: u64,
    pub streams: Vec<StreamStatus>,
}

impl Upstream {
    pub fn status(&self) -> RouterStatus {
        let streams = self.cache.lock().status();
        let leaves_out = self.leaves_out.load(std::sync::atomic::Ordering::Relaxed);
        RouterStatus { traffic: self.traffic.lock().clone(), leaves_out, streams }
    }
}
