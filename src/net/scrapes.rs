//! Bounds the memory of the scrapes that are under way. Each holds the page of its moment until it has been read.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, stream};
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::Peer;
use crate::base::metrics::Metrics;
use crate::base::text::LogThrottle;

/// The scrapes of one listener may hold the memory limit divided by this.
const MEMORY_DIVISOR: usize = 16;
/// What the HTTP server buffers for a scrape that is not read.
const BUFFER_BYTES: usize = 512 << 10;
/// A scrape that has taken nothing for this long is not being read.
const STALL: Duration = Duration::from_millis(250);

/// The open scrapes of one listener, the newest first.
#[derive(Default)]
pub(crate) struct Scrapes {
    open: Mutex<VecDeque<Weak<Scrape>>>,
    log_throttle: LogThrottle,
}

struct Scrape {
    peer: Peer,
    bytes: usize,
    last_read: Mutex<Instant>,
}

impl Scrapes {
    /// Returns the body of a scrape, whose `pieces` hold `bytes` of memory. Where the earlier scrapes hold too much, it
    /// closes the connections of the oldest: first those that are not read, and at twice the bound any but the last.
    pub fn body<I: Iterator<Item = Bytes>>(
        &self,
        peer: Peer,
        (pieces, bytes): (I, usize),
        metrics: &Metrics,
    ) -> impl Stream<Item = Result<Bytes, Infallible>> + use<I> {
        let (limits, now) = (peer.limits(), Instant::now());
        let bound = if limits.is_memory_short() { 0 } else { limits.memory.get() / MEMORY_DIVISOR };
        let (mut open, mut held) = (self.open.lock(), 0);
        open.retain(|scrape| {
            let Some(scrape) = scrape.upgrade() else { return false };
            let total = held + scrape.bytes + BUFFER_BYTES;
            if total <= bound || (*scrape.last_read.lock() + STALL > now && (held == 0 || total <= bound * 2)) {
                held = total;
                return true;
            }
            scrape.peer.hang_up();
            metrics.closed_scrapes.increment(1);
            if self.log_throttle.is_due() {
                let address = scrape.peer.address();
                warn!(
                    "the scrape of {address} is closed: unread scrapes may take 1/{MEMORY_DIVISOR} of {}",
                    limits.memory
                );
            }
            false
        });
        let scrape = Arc::new(Scrape { peer, bytes, last_read: now.into() });
        open.push_front(Arc::downgrade(&scrape));
        stream::iter(pieces.map(move |piece| {
            *scrape.last_read.lock() = Instant::now();
            Ok(piece)
        }))
    }
}
