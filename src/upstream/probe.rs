//! Finds out which paths of a request a device refuses.

use std::sync::Arc;
use std::time::Duration;

use super::asks::{Path, Request};
use super::driver::{Connection, SourceError};
use super::writer::StreamWriter;
use crate::broker::Device;
use crate::store::Mode;

/// A request that is not refused by then counts as taken.
const PATIENCE: Duration = Duration::from_secs(5);

/// In seconds, the longest first.
const USUAL_LEAST_PERIODS: [u64; 6] = [60, 30, 10, 5, 2, 1];

/// Makes a request only to see whether it is taken.
pub(super) async fn attempt(
    device: &Arc<Device>,
    connection: &impl Connection,
    request: &Request,
) -> Result<(), SourceError> {
    let writer = Arc::new(StreamWriter::probe(device));
    let taken = writer.accepted.run_until_cancelled(connection.follow(request, &writer));
    tokio::time::timeout(PATIENCE, taken).await.ok().flatten().unwrap_or(Ok(()))
}

/// The paths that are refused alone, of a request that was refused for this reason.
pub(super) async fn culprits(
    device: &Arc<Device>,
    connection: &impl Connection,
    request: &Request,
    reason: SourceError,
) -> Result<Vec<(Path, SourceError)>, SourceError> {
    match attempt(device, connection, request).await {
        Ok(()) => return Err(SourceError::Ended(reason.to_string())),
        Err(again) if again.is_about_paths() => {}
        Err(other) => return Err(other),
    }
    if let (Mode::Every(period), SourceError::Refused(_)) = (request.pace, &reason) {
        check_period(device, connection, request, period).await?;
    }
    let (mut suspects, mut found) = (vec![(&request.paths[..], reason)], Vec::new());
    while let Some((paths, reason)) = suspects.pop() {
        if let [only] = paths {
            found.push((only.clone(), reason));
            continue;
        }
        for half in paths.chunks(paths.len().div_ceil(2)) {
            match attempt(device, connection, &Request { pace: request.pace, paths: half.into() }).await {
                Ok(()) => {}
                Err(reason) if reason.is_about_paths() => suspects.push((half, reason)),
                Err(other) => return Err(other),
            }
        }
    }
    Ok(found)
}

/// Routers refuse a period that is too short in words of their own. One subscriber's haste must not cost all their data.
async fn check_period(
    device: &Arc<Device>,
    connection: &impl Connection,
    request: &Request,
    refused: Duration,
) -> Result<(), SourceError> {
    let mut least = None;
    for period in USUAL_LEAST_PERIODS.map(Duration::from_secs).into_iter().filter(|&period| period > refused) {
        match attempt(device, connection, &Request { pace: Mode::Every(period), ..request.clone() }).await {
            Ok(()) => least = Some(period),
            Err(reason) if reason.is_about_paths() => break,
            Err(other) => return Err(other),
        }
    }
    least.map_or(Ok(()), |least| Err(SourceError::TooFast(least)))
}
