//! Keeps long computations off the threads that serve connections.

use tokio::runtime::{Handle, RuntimeFlavor};

/// Runs `work` on a blocking thread. A panic in `work` continues in the caller, whose supervisor then sees it.
pub(crate) async fn offload<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Runs `work` on this thread. If it `is_long`, the thread first hands its other tasks to another.
pub(crate) fn block_if<T>(is_long: bool, work: impl FnOnce() -> T) -> T {
    let has_threads =
        || Handle::try_current().is_ok_and(|runtime| runtime.runtime_flavor() == RuntimeFlavor::MultiThread);
    if is_long && has_threads() { tokio::task::block_in_place(work) } else { work() }
}
