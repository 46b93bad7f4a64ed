//! Lets readers ask a local source for values that it reads only on request, such as the kernel's counters.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use crate::schema::NodeId;

/// After this long an update goes out without fresh values, marked as incomplete.
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Sampler {
    /// The leaves that the source reads only when asked, and whose changes it therefore cannot report.
    pub leaves: Vec<NodeId>,
    /// The latest moment that any reader wants a sample to be as new as.
    wanted: watch::Sender<Option<Instant>>,
    /// When the source began the last sample that it has published.
    sampled: watch::Sender<Option<Instant>>,
}

impl Sampler {
    pub fn new(leaves: Vec<NodeId>) -> Self {
        Self { leaves, wanted: watch::Sender::default(), sampled: watch::Sender::default() }
    }

    pub async fn wanted(&self) {
        let sampled = *self.sampled.borrow();
        // Waiting cannot fail, since `self` holds the sender.
        let _ = self.wanted.subscribe().wait_for(|&wanted| wanted > sampled).await;
    }

    pub fn done(&self, begun: Instant) {
        self.sampled.send_replace(Some(begun));
    }

    /// Waits for a sample no older than `moment`, and returns whether one came. Readers with equal ticks share one.
    pub async fn sample(&self, moment: Instant) -> bool {
        self.wanted.send_if_modified(|wanted| std::mem::replace(wanted, (*wanted).max(Some(moment))) != *wanted);
        let mut sampled = self.sampled.subscribe();
        tokio::time::timeout(SAMPLE_TIMEOUT, sampled.wait_for(|&begun| begun >= Some(moment))).await.is_ok()
    }
}
