//! Reads each device from where it is owned: from the router itself, or from the member that owns it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::time::sleep;
use tracing::{debug, info};

use super::Member;
use super::placement::Place;
use crate::device::{Device, Router};
use crate::source::{ModuleCache, ModuleChanges, Source, member};
use crate::upstream::keep_subscribed;

/// How long a device may have no owner before that is reported. A handover takes less than this.
const HANDOVER: Duration = Duration::from_secs(3);
/// The time between checks of the owner's modules for a device, while this member has none.
const FIRST_MODULE_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The longest time between those checks, which they grow to once this member has the modules.
const MODULE_CHECK_INTERVAL: Duration = Duration::from_mins(1);

impl Member {
    /// Keeps reading a device that is not pinned to this member, as it moves between owners. `source` is `None` for an
    /// aggregate. Never returns.
    pub async fn run_device(&self, source: Option<&Source>, router: &Router, new_modules: &Arc<ModuleChanges>) {
        let device = &router.device;
        let follow = async {
            loop {
                let place = self.places.borrow().get(&device.name).cloned();
                let mut read_at_place = std::pin::pin!(self.read_at(place.clone(), source, router, new_modules));
                tokio::select! {
                    biased;
                    // The streams are dropped while they are still open, or they would count as lost.
                    () = self.moved(&device.name, place.as_ref()) => router.drop_unwanted_streams(),
                    () = &mut read_at_place => self.moved(&device.name, place.as_ref()).await,
                }
            }
        };
        let _fresh = router.keep_fresh(source.map(|source| source.staleness).unwrap_or_default());
        follow.await
    }

    /// Returns a future that ends once the device is somewhere other than `from`.
    pub(super) fn moved(&self, device: &Arc<str>, from: Option<&Place>) -> impl Future<Output = ()> + use<> {
        let mut places = self.places.subscribe();
        let device = device.clone();
        let from = from.cloned();
        async move { drop(places.wait_for(|places| places.get(&device) != from.as_ref()).await) }
    }

    async fn read_at(
        &self,
        place: Option<Place>,
        source: Option<&Source>,
        router: &Router,
        new_modules: &Arc<ModuleChanges>,
    ) {
        let device = &router.device;
        match place {
            Some(Place::Here) => {
                if let Some(source) = source {
                    source.keep_subscribed(router, new_modules).await;
                }
            }
            Some(Place::At { member, address }) => {
                let owner = member::Client { channels: &self.channels, member, address };
                let modules = source
                    .and_then(Source::module_cache)
                    .map(|cache| self.keep_modules(&owner, cache, device, new_modules));
                let options = member::options();
                tokio::join!(keep_subscribed(router, &owner, &options), OptionFuture::from(modules));
            }
            None => {
                sleep(HANDOVER).await;
                router.report_cut_off("no member of the cluster is known to own it");
            }
        }
    }

    /// Copies the modules or the list of them that the owner has from the device, so that no other member logs in to it.
    async fn keep_modules(
        &self,
        owner: &member::Client<'_>,
        cache: &ModuleCache,
        device: &Device,
        new_modules: &ModuleChanges,
    ) {
        let mut interval = FIRST_MODULE_CHECK_INTERVAL;
        loop {
            let turn = self.copying.lock().await;
            match cache.copy(|name| owner.module_file(&device.name, name)).await {
                Ok(true) => {
                    info!(device = %device.name, "its modules are copied from its owner");
                    new_modules.announce();
                }
                Ok(false) => {}
                Err(reason) => debug!(device = %device.name, "cannot copy its modules: {reason}"),
            }
            drop(turn);
            sleep(interval).await;
            if !device.awaits_modules() {
                interval = MODULE_CHECK_INTERVAL.min(interval * 2);
            }
        }
    }
}
