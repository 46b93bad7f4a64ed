//! How much work a step takes, and so which thread does it.

use crate::base::offload::offload;

/// Work on fewer values than this takes less time than handing it to another thread and back would add.
pub(super) const LIGHT_WORK: usize = 2048;
/// After work on more values than this, other tasks get their turn.
const TINY_WORK: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Effort {
    Tiny,
    Light,
    Heavy,
}

impl Effort {
    /// Returns the effort of work on `count` values. `None` stands for too many to count.
    pub(super) fn for_values(count: Option<usize>) -> Self {
        match count {
            Some(..=TINY_WORK) => Self::Tiny,
            Some(..=LIGHT_WORK) => Self::Light,
            _ => Self::Heavy,
        }
    }

    /// Runs `work`, off the I/O threads if it is heavy.
    pub(super) async fn run<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> T {
        if self == Self::Heavy {
            return offload(work).await;
        }
        let outcome = work();
        if self == Self::Light {
            tokio::task::yield_now().await;
        }
        outcome
    }
}
