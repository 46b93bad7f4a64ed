//! Tells the daemon that some device has other modules than its model, and tells the device when that is dealt with.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::{Notify, watch};

#[derive(Default)]
pub(crate) struct ModuleChanges {
    announced: Notify,
    count: AtomicU64,
    handled: watch::Sender<Handled>,
}

#[derive(Default)]
struct Handled {
    /// The number of changes that the last reload knew of.
    count: u64,
    /// The devices whose new models were not ready for that reload.
    compiling: BTreeSet<Arc<str>>,
}

impl ModuleChanges {
    /// Asks for a reload, and returns the number of this change.
    pub fn announce(&self) -> u64 {
        let number = self.count.fetch_add(1, Ordering::SeqCst) + 1;
        self.announced.notify_one();
        number
    }

    /// Asks for a reload, and waits until it is known that `device` keeps its model. If it gets another, the device's
    /// task ends first.
    pub async fn announce_and_wait(&self, device: &str) {
        let number = self.announce();
        let is_done = |handled: &Handled| handled.count >= number && !handled.compiling.contains(device);
        // Waiting cannot fail, since `self` holds the sender.
        let _ = self.handled.subscribe().wait_for(is_done).await;
    }

    /// Waits until a change has been announced.
    pub async fn announced(&self) {
        self.announced.notified().await;
    }

    /// Returns the number of changes so far, for [`Self::mark_handled`].
    pub fn count(&self) -> u64 {
        self.count.load(Ordering::SeqCst)
    }

    /// Records that a reload has dealt with `count` changes, but for the devices that are still `compiling`.
    pub fn mark_handled(&self, count: u64, compiling: BTreeSet<Arc<str>>) {
        self.handled.send_replace(Handled { count, compiling });
    }
}
