//! Finds out which paths of a request a router refuses.

use std::sync::Arc;
use std::time::Duration;

use super::connection::{Connection, SourceError};
use super::planner::{Path, Request};
use crate::device::{Router, StreamWriter};
use crate::store::Mode;

/// A request that is not refused within this time counts as accepted.
const LONGEST_PATIENCE: Duration = Duration::from_secs(5);
const SHORTEST_PATIENCE: Duration = Duration::from_millis(300);

/// The least periods that routers commonly have, in seconds, in the order in which they are tried.
const LONG_PERIODS: [u64; 3] = [60, 120, 300];
const SHORT_PERIODS: [u64; 5] = [30, 10, 5, 2, 1];

/// Makes requests only to see whether a router accepts them.
pub(super) struct Prober<'a, C> {
    router: &'a Router,
    connection: &'a C,
    patience: Duration,
}

impl<'a, C: Connection> Prober<'a, C> {
    pub fn new(router: &'a Router, connection: &'a C) -> Self {
        Self { router, connection, patience: LONGEST_PATIENCE }
    }

    pub async fn attempt(&self, request: &Request) -> Result<(), SourceError> {
        let writer = Arc::new(StreamWriter::probe(self.router));
        let taken = writer.accepted.run_until_cancelled(self.connection.follow(request, &writer));
        tokio::time::timeout(self.patience, taken).await.ok().flatten().unwrap_or(Ok(()))
    }

    /// Returns why the router refuses `paths` in `mode`, if it does. Fails if something other than the request is wrong.
    async fn refusal(&self, mode: Mode, paths: &[Path]) -> Result<Option<SourceError>, SourceError> {
        match self.attempt(&Request { mode, paths: paths.into() }).await {
            Err(reason) if reason.is_about_paths() => Ok(Some(reason)),
            other => other.map(|()| None),
        }
    }

    /// Returns the paths of a request that are refused alone. The router has taken `time` to refuse it for `reason`.
    pub async fn refused_paths(
        &self,
        request: &Request,
        reason: SourceError,
        time: Duration,
    ) -> Result<Vec<(Path, SourceError)>, SourceError> {
        match (&reason, request.mode) {
            (SourceError::Forbidden(_), _) => self.check_permission(request, &reason).await?,
            _ if self.refusal(request.mode, &request.paths).await?.is_none() => {
                return Err(SourceError::Ended(reason.to_string()));
            }
            (SourceError::Refused(_), Mode::Every(period)) => self.check_period(&request.paths, period).await?,
            _ => {}
        }
        // A router may accept a request in silence, and the other paths must not wait long for that.
        let hasty = Self { patience: (time * 4).clamp(SHORTEST_PATIENCE, LONGEST_PATIENCE), ..*self };
        let found = hasty.bisect(request, reason.clone()).await?;
        if found.is_empty() { self.bisect(request, reason).await } else { Ok(found) }
    }

    async fn bisect(&self, request: &Request, reason: SourceError) -> Result<Vec<(Path, SourceError)>, SourceError> {
        let (mut suspects, mut found) = (vec![(&request.paths[..], reason)], Vec::new());
        while let Some((paths, reason)) = suspects.pop() {
            if let [only] = paths {
                found.push((only.clone(), reason));
                continue;
            }
            for half in paths.chunks(paths.len().div_ceil(2)) {
                suspects.extend(self.refusal(request.mode, half).await?.map(|reason| (half, reason)));
            }
        }
        Ok(found)
    }

    /// Fails if the login seems to be permitted nothing. The paths to try are chosen at random, so that a later attempt
    /// finds one that is permitted.
    async fn check_permission(&self, request: &Request, reason: &SourceError) -> Result<(), SourceError> {
        if request.paths.len() == 1 || self.router.has_live_stream() {
            return Ok(());
        }
        for path in fastrand::choose_multiple(request.paths.iter(), 2) {
            if !matches!(self.refusal(request.mode, std::slice::from_ref(path)).await?, Some(SourceError::Forbidden(_)))
            {
                return Ok(());
            }
        }
        Err(SourceError::Denied(reason.to_string()))
    }

    /// Fails with the shortest usual period that the router accepts, if the period is why it refused. Each vendor words
    /// that error differently, and one subscriber's short period must not cost all the others their data.
    async fn check_period(&self, paths: &[Path], refused: Duration) -> Result<(), SourceError> {
        let longer = |seconds: &'static [u64]| {
            seconds.iter().copied().map(Duration::from_secs).filter(move |&period| period > refused)
        };
        for mut least in longer(&LONG_PERIODS) {
            if self.refusal(Mode::Every(least), paths).await?.is_some() {
                continue;
            }
            for period in longer(&SHORT_PERIODS) {
                if self.refusal(Mode::Every(period), paths).await?.is_some() {
                    break;
                }
                least = period;
            }
            return Err(SourceError::TooFast(least));
        }
        Ok(())
    }
}
