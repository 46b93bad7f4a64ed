//! Keeps the number of open requests on a connection within the limit, whoever makes them.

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

/// A connection whose requests wait for their turn.
pub(super) struct Limited<C> {
    inner: C,
    max_streams: usize,
    streams: Semaphore,
    reads: Semaphore,
    /// When each stream that has ended stops counting, earliest first.
    closing: Mutex<VecDeque<Instant>>,
}

impl<C> Limited<C> {
    pub fn new(inner: C, max_streams: usize) -> Self {
        let max_streams = max_streams.min(Semaphore::MAX_PERMITS);
        let (streams, reads) = (Semaphore::new(max_streams), Semaphore::new(MAX_READS));
        Self { inner, max_streams, streams, reads, closing: Mutex::default() }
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
        if !request.mode.is_read() {
            return self.as_stream(self.inner.follow(request, writer)).await;
        }
        let _turn = self.reads.acquire().await;
        match self.inner.follow(request, writer).await {
            Err(refusal @ SourceError::Unimplemented(_)) if self.has_room_for_stream() => {
                self.as_stream(self.inner.read_by_stream(request, writer, refusal)).await
            }
            outcome => outcome,
        }
    }

    async fn lost(&self) -> String {
        self.inner.lost().await
    }
}
