//! Changes the tags of a live broker: checked on every model, then stored, then in force, then told to subscribers.

use std::sync::Arc;

use tracing::{info, warn};

use super::access::Admin;
use super::catalog::{Catalog, Strictness};
use super::running::Running;
use super::{Broker, offload};
use crate::selection::Filter;
use crate::subscription::{Reason, Refusal};
use crate::tags::{Edit, TagFile, TagFileError, TagIndex};
use crate::text::quoted;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ChangeError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("{0}; the change was not made")]
    NotStored(String),
}

impl Broker {
    /// Returns warnings, once the change is on disk and every subscription has been given its new selection.
    pub async fn change_tags(self: &Arc<Self>, _: Admin, edit: Edit) -> Result<Vec<String>, ChangeError> {
        let (broker, mut running) = (self.clone(), self.running.clone().write_owned().await);
        // In one piece of work, which goes on even if the caller hangs up.
        offload(move || {
            let warnings = broker.catalog.apply(&edit, &mut running)?;
            info!(action = ?edit.action, target = %quoted(&edit.target), tag = %quoted(&edit.tag), "tags changed");
            broker.follow_tags();
            Ok(warnings)
        })
        .await
    }

    /// Compiles each tag query again. A subscription whose selection is the same hears nothing.
    fn follow_tags(&self) {
        let subscriptions: Vec<_> = self.registry.lock().subscriptions.values().cloned().collect();
        for shared in subscriptions.iter().map(|subscription| &subscription.shared) {
            let old = shared.orders.borrow().clone();
            if !matches!(old.plan.target.filter, Filter::Tags(_)) {
                continue;
            }
            let is_on_change = old.terms.trigger.is_on_change();
            match self.catalog.plan_with(
                old.plan.target.clone(),
                is_on_change,
                shared.header.encoding,
                Strictness::Tolerate,
            ) {
                Ok(plan) if plan.is_same_as(&old.plan) => {}
                Ok(plan) => shared.orders.send_modify(|orders| orders.plan = plan.into()),
                Err(refusal) => {
                    warn!(subscription = shared.header.id, "cannot follow the new tags: {refusal}");
                    shared.orders.send_modify(|orders| orders.end = Some(Reason::FilterUnavailable));
                }
            }
        }
    }
}

impl Catalog {
    fn apply(&self, edit: &Edit, running: &mut Running) -> Result<Vec<String>, ChangeError> {
        let models = self.models();
        let mut changed = TagFile::clone(&running.tags);
        let warnings = changed
            .apply(edit, &models.iter().map(|model| &*model.schema).collect::<Vec<_>>())
            .map_err(Refusal::invalid)?;
        let indexes = self.indexes_with(&changed).map_err(|error| Refusal::invalid(error.to_string()))?;
        running.store(changed).map_err(ChangeError::NotStored)?;
        models.into_iter().zip(indexes).for_each(|(model, index)| model.set_tags(index));
        self.aggregates.iter().for_each(|aggregate| aggregate.retagged());
        Ok(warnings)
    }

    /// Gives the aggregates' own data the tags that follow from their sources'.
    pub fn tag_aggregates(&self, running: &TagFile) -> Result<(), TagFileError> {
        if !self.aggregates.is_empty() {
            self.models().into_iter().zip(self.indexes_with(running)?).for_each(|(model, index)| model.set_tags(index));
        }
        Ok(())
    }

    /// For each of [`Self::models`], where an aggregate's comes after those of its sources.
    fn indexes_with(&self, running: &TagFile) -> Result<Vec<TagIndex>, TagFileError> {
        let (models, mut indexes) = (self.models(), Vec::new());
        for model in &models {
            let aggregate = self.aggregates.iter().find(|aggregate| Arc::ptr_eq(&aggregate.output.model, model));
            let derived = aggregate.map(|aggregate| aggregate.output_tags(models.iter().copied().zip(&indexes)));
            let files = derived.iter().chain(self.tag_files.iter().map(Arc::as_ref)).chain([running]);
            indexes.push(model.tags_with(files)?);
        }
        Ok(indexes)
    }
}
