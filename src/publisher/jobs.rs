//! The slow steps of a subscription's devices. Each runs in a task of its own, so that the other devices go on.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::cursor::Comparison;
use crate::base::time::Timestamp;
use crate::feed::Update;
use crate::receiver::Output;
use crate::subscription::MAX_BUSY_DEVICES;

/// What a step has come to.
pub(super) enum Outcome {
    /// A local source has been asked for the values of the update that is `due`.
    Sampled {
        due: Timestamp,
        lacks_data: bool,
    },
    Compared(Comparison),
    Encoded(Box<EncodedUpdate>),
}

pub(super) struct EncodedUpdate {
    pub update: Update,
    pub output: Output,
    /// In a cluster, the epoch in which the device was owned as the encoding began.
    pub ownership_epoch: Option<i64>,
}

pub(super) struct Jobs {
    tasks: JoinSet<(usize, Outcome)>,
    /// Keeps a fleet whose devices all change at once from taking a thread for each.
    turns: Arc<Semaphore>,
}

impl Jobs {
    pub fn new() -> Self {
        Self { tasks: JoinSet::new(), turns: Semaphore::new(MAX_BUSY_DEVICES).into() }
    }

    pub fn is_empty(&self) -> bool {
        self.tasks.is_empty()
    }

    pub fn start(&mut self, device: usize, work: impl Future<Output = Outcome> + Send + 'static) {
        let turns = self.turns.clone();
        self.tasks.spawn(async move {
            let _turn = turns.acquire().await;
            (device, work.await)
        });
    }

    /// Waits for a job to end, and returns its device and outcome. A panic in a job continues in the caller.
    pub async fn next(&mut self) -> Option<(usize, Outcome)> {
        match self.tasks.join_next().await?.map_err(tokio::task::JoinError::try_into_panic) {
            Ok(ended) => Some(ended),
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and will drop the caller.
            Err(Err(_)) => std::future::pending().await,
        }
    }
}
