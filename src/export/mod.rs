//! Dial-out: keeps a connection to each configured receiver, and empties its outbox into it.

mod backoff;
mod grpc;

use std::path::PathBuf;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::time::Instant;

use self::backoff::Backoff;
use crate::broker::{Export, Receiver};
use crate::document::Element;
use crate::net::{ClientTls, Dialer};

/// The default bound of what a receiver has not acknowledged.
const BUFFER_BYTES: usize = 16 << 20;

/// Of an entry of `/tagpush:receivers`. Reads the files that it names.
pub(crate) fn export(entry: &Element) -> Result<Export, String> {
    let tls = |name| entry.child("tls").and_then(|tls| tls.leaf(name));
    let file = |name| match tls(name).map(PathBuf::from) {
        Some(path) if path.is_relative() => Err(format!("{name} must be an absolute path")),
        path => Ok(path),
    };
    let settings = ClientTls {
        ca: file("ca")?,
        cert: file("cert")?,
        key: file("key")?,
        server_name: tls("server-name").map(Into::into),
        skip_verify: tls("skip-verify") == Some("true"),
    };
    let dialer = Dialer::new(
        entry.leaf("address").unwrap_or_default().parse()?,
        (tls("enabled") != Some("false")).then_some(&settings),
    )?;
    let buffer_bytes = entry.leaf("buffer-bytes").and_then(|bytes| bytes.parse().ok()).unwrap_or(BUFFER_BYTES);
    let receiver = Arc::new(Receiver::new(
        entry.leaf("name").unwrap_or_default(),
        "grpc",
        &dialer.address.to_string(),
        buffer_bytes,
    ));
    Ok((receiver.clone(), run(receiver, dialer).boxed()))
}

/// Tries for ever. Returns once the outbox is closed, and is either delivered or cannot be.
async fn run(receiver: Arc<Receiver>, dialer: Dialer) {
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
