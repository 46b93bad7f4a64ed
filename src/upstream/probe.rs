//! Finds out which paths of a request a router refuses.

use std::sync::Arc;
use std::time::Duration;

use super::connection::{Connection, SourceError};
use super::planner::{Path, Request};
use crate::device::{Router, StreamWriter};
use crate::store::Mode;

/// A request that is not refused within this time counts as accepted.
const PATIENCE: Duration = Duration::from_secs(5);

/// The least periods that routers commonly have, in seconds, the longest first.
const USUAL_LEAST_PERIODS: [u64; 6] = [60, 30, 10, 5, 2, 1];

/// Makes a request only to see whether the router accepts it.
pub(super) async fn attempt(
    router: &Router,
    connection: &impl Connection,
    request: &Request,
) -> Result<(), SourceError> {
    let writer = Arc::new(StreamWriter::probe(router));
    let taken = writer.accepted.run_until_cancelled(connection.follow(request, &writer));
    tokio::time::timeout(PATIENCE, taken).await.ok().flatten().unwrap_or(Ok(()))
}

/// Bisects a request that was refused for `reason`, and returns the paths that are refused alone.
pub(super) async fn refused_paths(
    router: &Router,
    connection: &impl Connection,
    request: &Request,
    reason: SourceError,
) -> Result<Vec<(Path, SourceError)>, SourceError> {
    match attempt(router, connection, request).await {
        Ok(()) => return Err(SourceError::Ended(reason.to_string())),
        Err(again) if again.is_about_paths() => {}
        Err(other) => return Err(other),
    }
    if let (Mode::Every(period), SourceError::Refused(_)) = (request.mode, &reason) {
        check_period(router, connection, request, period).await?;
    }
    let (mut suspects, mut found) = (vec![(&request.paths[..], reason)], Vec::new());
    while let Some((paths, reason)) = suspects.pop() {
        if let [only] = paths {
            found.push((only.clone(), reason));
            continue;
        }
        for half in paths.chunks(paths.len().div_ceil(2)) {
            match attempt(router, connection, &Request { mode: request.mode, paths: half.into() }).await {
                Ok(()) => {}
                Err(reason) if reason.is_about_paths() => suspects.push((half, reason)),
                Err(other) => return Err(other),
            }
        }
    }
    Ok(found)
}

/// Fails with the shortest usual period that the router accepts, if the period is why it refused. Each vendor words
/// that error differently, and one subscriber's short period must not cost all the others their data.
async fn check_period(
    router: &Router,
    connection: &impl Connection,
    request: &Request,
    refused: Duration,
) -> Result<(), SourceError> {
    let mut least = None;
    for period in USUAL_LEAST_PERIODS.map(Duration::from_secs).into_iter().filter(|&period| period > refused) {
        match attempt(router, connection, &Request { mode: Mode::Every(period), ..request.clone() }).await {
            Ok(()) => least = Some(period),
            Err(reason) if reason.is_about_paths() => break,
            Err(other) => return Err(other),
        }
    }
    least.map_or(Ok(()), |least| Err(SourceError::TooFast(least)))
}
