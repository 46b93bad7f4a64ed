//! Keeps the requests on a connection within their limits, whoever makes them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use super::connection::{Connection, Dialect, SourceError};
use super::planner::Request;
use crate::device::StreamWriter;

/// How long a router is given to notice that a stream has ended, before that stream stops counting.
const CLOSING_TIME: Duration = Duration::from_millis(100);
/// The most requests of reads at once. They end by themselves, and are not counted as streams.
const MAX_READS: usize = 2;
/// The most requests in [`DENIAL_WINDOW`] to a router that has denied one and has permitted none.
const MAX_DENIED: usize = 5;
const DENIAL_WINDOW: Duration = Duration::from_secs(10);

/// What a router has said of the login's permissions.
#[derive(Default)]
struct Permissions {
    has_permitted: bool,
    denial: Option<String>,
    /// When the latest requests were made, earliest first.
    requests: VecDeque<Instant>,
}

impl Permissions {
    /// Counts a request, or fails if one more might get the account locked.
    fn admit(&mut self, now: Instant) -> Result<(), SourceError> {
        let is_full = self.requests.len() == MAX_DENIED && now < self.requests[0] + DENIAL_WINDOW;
        if let Some(denial) = self.denial.as_ref().filter(|_| is_full && !self.has_permitted) {
            return Err(SourceError::Denied(denial.clone()));
        }
        self.requests.push_back(now);
        self.requests.drain(..self.requests.len().saturating_sub(MAX_DENIED));
        Ok(())
    }
}

/// Counts a request as permitted if it ends in any other way than with an error.
struct Unrefused<'a>(Option<&'a Mutex<Permissions>>);

impl Drop for Unrefused<'_> {
    fn drop(&mut self) {
        if let Some(permissions) = self.0 {
            permissions.lock().has_permitted = true;
        }
    }
}

/// A connection whose requests wait for their turn.
pub(super) struct Limited<C> {
    inner: C,
    max_streams: usize,
    streams: Semaphore,
    reads: Semaphore,
    /// When each stream that has ended stops counting, earliest first.
    closing: Mutex<VecDeque<Instant>>,
    permissions: Mutex<Permissions>,
}

impl<C> Limited<C> {
    pub fn new(inner: C, max_streams: usize) -> Self {
        let max_streams = max_streams.min(Semaphore::MAX_PERMITS);
        let (streams, reads) = (Semaphore::new(max_streams), Semaphore::new(MAX_READS));
        Self { inner, max_streams, streams, reads, closing: Mutex::default(), permissions: Mutex::default() }
    }

    /// Makes `request` for `writer`, unless the router has denied too many.
    async fn unless_denied(
        &self,
        writer: &StreamWriter,
        request: impl Future<Output = Result<(), SourceError>>,
    ) -> Result<(), SourceError> {
        if !writer.router().has_live_stream() {
            self.permissions.lock().admit(Instant::now())?;
        }
        let mut unrefused = Unrefused(Some(&self.permissions));
        let outcome = request.await;
        unrefused.0.take_if(|_| outcome.is_err());
        if let Err(SourceError::Forbidden(reason)) = &outcome {
            self.permissions.lock().denial = Some(reason.clone());
        }
        outcome
    }

    /// Runs `stream` once the router has room for it.
    async fn as_stream<T>(&self, stream: impl Future<Output = T>) -> T {
        let _turn = self.streams.acquire().await;
        let _open = Open(&self.closing);
        if let Some(moment) = self.room_at() {
            sleep_until(moment).await;
        }
        stream.await
    }

    /// Returns until when a stream that has its permit must wait for an ended one to stop counting, if at all.
    fn room_at(&self) -> Option<Instant> {
        let (mut closing, now) = (self.closing.lock(), Instant::now());
        closing.retain(|&end| end > now);
        let open = self.max_streams - self.streams.available_permits();
        if open + closing.len() > self.max_streams { closing.pop_front() } else { None }
    }
}

/// Counts a stream as closing once it is dropped.
struct Open<'a>(&'a Mutex<VecDeque<Instant>>);

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.0.lock().push_back(Instant::now() + CLOSING_TIME);
    }
}

impl<C: Connection> Connection for Limited<C> {
    fn modules(&self) -> &[String] {
        self.inner.modules()
    }

    fn dialect(&self) -> Arc<dyn Dialect> {
        self.inner.dialect()
    }

    fn has_room_for_stream(&self) -> bool {
        self.streams.available_permits() > 0
    }

    async fn follow(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        // Each function that is handed the future would otherwise hold a copy of it for as long as the stream lasts.
        let follow = self.unless_denied(writer, Box::pin(self.inner.follow(request, writer)));
        if !request.mode.is_read() {
            return self.as_stream(follow).await;
        }
        let _turn = self.reads.acquire().await;
        match follow.await {
            Err(refusal @ SourceError::Unimplemented(_)) if self.has_room_for_stream() => {
                self.as_stream(Box::pin(self.inner.read_by_stream(request, writer, refusal))).await
            }
            outcome => outcome,
        }
    }

    async fn lost(&self) -> String {
        self.inner.lost().await
    }
}
