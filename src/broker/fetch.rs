//! Fetches the present data of a target from each of its devices, once.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::join_all;

use super::{Broker, find_sources};
use crate::access::Principal;
use crate::encode::Encoding;
use crate::feed::Update;
use crate::fleet::{Fleet, Plan, Strictness};
use crate::rpc::RpcError;
use crate::subscription::Target;

/// How often a fetch starts again because it has shown nodes that no module describes.
const MAX_NEW_MODELS: usize = 3;
const NEW_MODEL_TIMEOUT: Duration = Duration::from_secs(10);

impl Broker {
    /// Reads the devices of `target` side by side, and returns what the user may read of each. `told` has the update that
    /// the user last got of each device, if any.
    pub async fn fetch(
        self: &Arc<Self>,
        who: &Principal,
        target: Target,
        told: &HashMap<String, Update>,
    ) -> Result<Vec<Result<Update, RpcError>>, RpcError> {
        let rights = self.authorize(who, "ietf-netconf", "get")?;
        let compile = move |fleet: &Fleet| fleet.plan_for(target, None, Encoding::Json, &rights, Strictness::Refuse);
        let mut models_left = MAX_NEW_MODELS;
        loop {
            let mut plan = self.with_fleet(who, compile.clone()).await?;
            if self.gets_new_models(&plan, &mut models_left).await {
                continue;
            }
            if find_sources(plan.feeds.iter().map(|feed| (feed.device(), feed.selection(), feed.needed_nodes()))).await
            {
                plan = self.with_fleet(who, compile.clone()).await?;
            }
            self.refresh_system_data(&plan).await;
            let (now, updates) = (self.now(), Vec::from_iter(plan.updates(self.now())));
            let reads = join_all(updates.iter().map(|update| update.read_fresh(now, told.get(update.device()))));
            // A device that gets a new model is stopped, and its fetch would then wait in vain.
            let outcomes = tokio::select! {
                outcomes = reads => outcomes,
                () = self.replaced(&plan), if models_left > 0 => {
                    models_left -= 1;
                    continue;
                }
            };
            if !self.gets_new_models(&plan, &mut models_left).await {
                return Ok(outcomes);
            }
        }
    }

    /// If a model of `plan` lacks nodes that have been noted, waits for the next. Returns whether that has come.
    async fn gets_new_models(&self, plan: &Plan, models_left: &mut usize) -> bool {
        let mut models = plan.kinds.iter().map(|kind| &kind.device().model);
        if *models_left == 0
            || !models.any(|model| model.is_outgrown() && model.undescribed().is_some_and(|own| own.is_prompt()))
        {
            return false;
        }
        *models_left -= 1;
        tokio::time::timeout(NEW_MODEL_TIMEOUT, self.replaced(plan)).await.is_ok()
    }

    /// Waits until one of the devices that stand for those of `plan` has been replaced.
    async fn replaced(&self, plan: &Plan) {
        let is_replaced = |fleet: &Arc<Fleet>| {
            let mut own = plan.kinds.iter().map(|kind| kind.device()).filter(|device| device.is_router());
            own.any(|own| !fleet.devices.iter().any(|device| Arc::ptr_eq(device, own)))
        };
        // Waiting cannot fail, since `self` holds the sender.
        let _ = self.fleet.subscribe().wait_for(is_replaced).await;
    }
}
