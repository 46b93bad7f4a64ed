//! Dial-out: keeps a connection to each configured receiver, and empties its outbox into it.

mod backoff;
mod grpc;

use std::sync::Arc;

use tokio::time::Instant;
use tracing::warn;

use self::backoff::Backoff;
use crate::broker::Receiver;
use crate::net::Dialer;

/// A receiver, and how to reach it.
pub(crate) struct Exporter {
    pub receiver: Arc<Receiver>,
    dialer: Dialer,
}

impl Exporter {
    /// The default bound of what a receiver has not acknowledged.
    pub const BUFFER_BYTES: usize = 16 << 20;

    pub fn grpc(name: &str, dialer: Dialer, buffer_bytes: usize) -> Self {
        Self { receiver: Receiver::new(name, "grpc", &dialer.address.to_string(), buffer_bytes).into(), dialer }
    }

    /// Tries for ever. Returns once the outbox is closed, and is either delivered or cannot be.
    pub async fn run(self) {
        let Self { receiver, dialer } = self;
        let (mut stream, mut backoff) = (grpc::Stream::new(&receiver), Backoff::new(fastrand::Rng::new()));
        loop {
            let began = Instant::now();
            let Err(reason) = stream.connect_and_send(&dialer).await else { return };
            receiver.report_failure(&reason);
            tokio::select! {
                biased;
                () = receiver.outbox.closed() => return,
                () = tokio::time::sleep(backoff.after_attempt(began.elapsed())) => {}
            }
        }
    }
}

/// Says what a receiver never got, for when the broker stops.
pub(crate) fn report_undelivered(receiver: &Receiver) {
    let messages = receiver.outbox.backlog().messages;
    if messages > 0 {
        warn!(receiver = %receiver.name, "stopping with {messages} notifications that were not acknowledged");
    }
}
