//! Finds out which paths of a request a device refuses.

use std::sync::Arc;
use std::time::Duration;

use super::asks::{Path, Request};
use super::driver::{Connection, Trouble};
use super::inlet::Inlet;
use crate::broker::Device;

/// A request that is not refused by then counts as taken.
const PATIENCE: Duration = Duration::from_secs(3);

/// Makes a request only to see whether it is taken.
pub(super) async fn attempt(
    device: &Arc<Device>,
    connection: &impl Connection,
    request: &Request,
) -> Result<(), Trouble> {
    let inlet = Arc::new(Inlet::probe(device));
    let taken = inlet.accepted.run_until_cancelled(connection.follow(request, &inlet));
    tokio::time::timeout(PATIENCE, taken).await.ok().flatten().unwrap_or(Ok(()))
}

/// The paths that are refused alone, of a request that was refused for this reason.
pub(super) async fn culprits(
    device: &Arc<Device>,
    connection: &impl Connection,
    request: &Request,
    reason: Trouble,
) -> Result<Vec<(Path, Trouble)>, Trouble> {
    let (mut suspects, mut found) = (vec![(&request.paths[..], reason)], Vec::new());
    while let Some((paths, reason)) = suspects.pop() {
        if let [only] = paths {
            found.push((only.clone(), reason));
            continue;
        }
        for half in paths.chunks(paths.len().div_ceil(2)) {
            match attempt(device, connection, &Request { pace: request.pace, paths: half.into() }).await {
                Ok(()) => {}
                Err(reason @ (Trouble::Refused(_) | Trouble::Absent(_))) => suspects.push((half, reason)),
                Err(other) => return Err(other),
            }
        }
    }
    Ok(found)
}
