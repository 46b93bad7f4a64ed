//! Compiles large sets of modules beside a running broker, so that nothing else waits for them.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::models::{LoadedModel, ModelRequest};
use crate::base::offload::offload;
use crate::base::supervise::catch_panic;
use crate::model::ModelError;
use crate::schema::LoadError;
use crate::source::ModuleChanges;

/// The most compilations at once. Each may take a core and a gigabyte.
const AT_ONCE: usize = 2;

pub(super) type Outcome = Result<LoadedModel, Arc<ModelError>>;

pub(super) struct Compilations {
    /// The outcome of each compilation, or `None` while it runs.
    outcomes: Mutex<HashMap<ModelRequest, Option<Outcome>>>,
    turns: Semaphore,
    changes: Arc<ModuleChanges>,
}

impl Compilations {
    /// Makes the set. It tells `changes` whenever a compilation has ended.
    pub fn new(changes: Arc<ModuleChanges>) -> Arc<Self> {
        Arc::new(Self { outcomes: Mutex::default(), turns: Semaphore::new(AT_ONCE), changes })
    }

    /// Returns `None` if `request` was never started, and `Some(None)` while it runs.
    pub fn outcome(&self, request: &ModelRequest) -> Option<Option<Outcome>> {
        self.outcomes.lock().get(request).cloned()
    }

    pub fn start(self: &Arc<Self>, request: ModelRequest, compile: impl FnOnce() -> Outcome + Send + 'static) {
        self.outcomes.lock().insert(request.clone(), None);
        let all = self.clone();
        tokio::spawn(async move {
            let _turn = all.turns.acquire().await;
            let outcome = catch_panic(offload(compile)).await;
            let panicked = |message| Err(Arc::new(LoadError::Compiler(format!("it panicked: {message}")).into()));
            all.outcomes.lock().insert(request, Some(outcome.unwrap_or_else(panicked)));
            all.changes.announce();
        });
    }

    /// Forgets the compilations that have ended, unless `keeps` holds.
    pub fn retain(&self, keeps: impl Fn(&ModelRequest, &Outcome) -> bool) {
        self.outcomes.lock().retain(|request, outcome| outcome.as_ref().is_none_or(|outcome| keeps(request, outcome)));
    }
}
