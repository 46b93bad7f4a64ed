//! HTTP/2 connections with routers, with no layer between them and their calls.
//!
//! A tonic channel adds three tasks and two queues, which is more memory than a small router's data takes.

use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use h2::client::{Builder, ResponseFuture, SendRequest};
use h2::{Ping, PingPong, SendStream};
use tokio::time::{sleep, timeout};
use tonic::codegen::http::{HeaderMap, Request};

use super::Transport;
use super::dial::ping_timeout;
use super::watched::{Watch, Watched};
use crate::base::supervise::catch_panic;

/// The most bytes of one call that may be in flight or unread.
const CALL_WINDOW_BYTES: u32 = 2 << 20;
/// The most bytes of all calls that may be in flight or unread, which bounds the memory of a connection.
const CONNECTION_WINDOW_BYTES: u32 = 5 << 20;
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// What h2's guard against floods may count for small frames that are unread. It counts up to 256 bytes for each, so this
/// lets a router fill the window with messages of 16 bytes.
const DATA_FRAME_BUDGET: usize = CONNECTION_WINDOW_BYTES as usize * 16;
const MAX_SERVED_CALLS: u32 = 256;

/// Makes the server's handshake on a connection from a router.
pub(crate) async fn accept_http2<T: Transport>(io: T) -> Result<h2::server::Connection<T, Bytes>, h2::Error> {
    h2::server::Builder::new()
        .initial_window_size(CALL_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_header_list_size(MAX_HEADER_BYTES)
        .data_frame_budget(DATA_FRAME_BUDGET)
        .max_concurrent_streams(MAX_SERVED_CALLS)
        .handshake(io)
        .await
}

/// Returns whether the server has hung up with ENHANCE_YOUR_CALM, as gRPC does at too many pings.
fn is_complaint(error: &h2::Error) -> bool {
    error.is_go_away() && error.is_remote() && error.reason() == Some(h2::Reason::ENHANCE_YOUR_CALM)
}

/// An HTTP/2 connection. It closes once this handle and all its calls are dropped.
pub(crate) struct Http2 {
    sender: SendRequest<Bytes>,
    origin: String,
    watch: Arc<Watch>,
    /// Counts the open calls, each of which holds a clone.
    calls: Arc<()>,
    /// The message of a panic in the connection's task. That task may outlive this handle, so it is no `Subtask`.
    panic: Arc<OnceLock<String>>,
}

/// One request and its response. The call counts as open until it is dropped.
pub(crate) struct Call {
    pub requests: SendStream<Bytes>,
    pub response: ResponseFuture,
    _open: Arc<()>,
}

impl Http2 {
    /// Makes the HTTP/2 handshake on `io`. `origin` is the scheme and the authority for requests.
    pub(super) async fn over(io: Watched, origin: String, keepalive: Option<Duration>) -> Result<Self, h2::Error> {
        let watch = io.watch.clone();
        let (sender, mut connection) = Builder::new()
            .initial_window_size(CALL_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_header_list_size(MAX_HEADER_BYTES)
            .data_frame_budget(DATA_FRAME_BUDGET)
            .enable_push(false)
            .handshake(io)
            .await?;
        let (pings, calls) = (connection.ping_pong().zip(keepalive), Arc::new(()));
        let (own_watch, open) = (watch.clone(), Arc::downgrade(&calls));
        let panic = Arc::new(OnceLock::new());
        let own_panic = panic.clone();
        tokio::spawn(async move {
            let silence = async {
                let Some((pings, interval)) = pings else { return std::future::pending().await };
                until_silent(pings, interval, &own_watch, || open.strong_count() > 1).await;
                own_watch.error.get_or_init(|| "a keepalive ping got no answer".into());
            };
            let serve = async {
                tokio::select! {
                    outcome = &mut connection => if let Err(error) = outcome {
                        own_watch.has_complained.store(is_complaint(&error), Ordering::Relaxed);
                        own_watch.error.get_or_init(|| error.to_string());
                    },
                    () = silence => {}
                }
            };
            // The connection is dropped only after this, so whoever sees it lost also sees the panic.
            if let Err(message) = catch_panic(serve).await {
                own_panic.get_or_init(|| message);
            }
        });
        Ok(Self { sender, origin, watch, calls, panic })
    }

    /// Starts a POST request to `path`.
    pub async fn call(&self, path: &str, headers: HeaderMap) -> Result<Call, h2::Error> {
        let request = Request::post(format!("{}{path}", self.origin)).body(());
        let mut request = request.map_err(|_| h2::Reason::PROTOCOL_ERROR)?;
        *request.headers_mut() = headers;
        let (response, requests) = self.sender.clone().ready().await?.send_request(request, false)?;
        Ok(Call { requests, response, _open: self.calls.clone() })
    }

    pub async fn lost(&self) {
        self.watch.lost.cancelled().await;
        self.pass_on_panic();
    }

    /// Makes a panic of the connection's task one of the calling task, which is supervised.
    fn pass_on_panic(&self) {
        if let Some(message) = self.panic.get() {
            std::panic::resume_unwind(Box::new(message.clone()));
        }
    }

    /// Returns whether the server has ended the connection over too many pings. The calls see only that it is closed.
    pub fn has_had_too_many_pings(&self) -> bool {
        let refusal = self.sender.clone().ready().now_or_never().and_then(Result::err);
        self.watch.has_complained.load(Ordering::Relaxed) || refusal.is_some_and(|error| is_complaint(&error))
    }

    /// Returns the number of calls that are open.
    pub fn call_count(&self) -> usize {
        Arc::strong_count(&self.calls) - 1
    }

    /// Returns whether the connection has as many calls as the server allows.
    pub fn is_full(&self) -> bool {
        self.call_count() >= self.sender.current_max_send_streams()
    }

    /// Returns why the connection was lost, for causes that its calls cannot see.
    pub fn fault(&self) -> Option<&str> {
        self.pass_on_panic();
        self.watch.error.get().map(String::as_str)
    }
}

/// Returns when a ping gets no answer. It pings only while a call is open and nothing arrives, since gRPC servers hang
/// up over other pings.
async fn until_silent(mut pings: PingPong, interval: Duration, watch: &Watch, has_calls: impl Fn() -> bool) {
    loop {
        let quiet = watch.quiet_for();
        if quiet < interval {
            sleep(interval - quiet).await;
        } else if !has_calls() {
            sleep(interval).await;
        } else {
            match timeout(ping_timeout(interval), pings.ping(Ping::opaque())).await {
                Ok(Ok(_)) => {}
                // The connection is ending, and reports the cause itself.
                Ok(Err(_)) => std::future::pending().await,
                Err(_) => return,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{DuplexStream, duplex};
    use tokio::time::Instant;

    use super::*;

    const INTERVAL: Duration = Duration::from_secs(10);

    impl Http2 {
        /// Returns an in-memory connection, and the server's end of it.
        pub async fn in_memory(keepalive: Option<Duration>) -> (Self, h2::server::Connection<DuplexStream, Bytes>) {
            let (near, far) = duplex(1 << 16);
            let client = Self::over(Watched::new(Box::new(near), Arc::default()), "http://test".into(), keepalive);
            let (client, server) = tokio::join!(client, h2::server::handshake(far));
            (client.unwrap(), server.unwrap())
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_server_that_hangs_is_found_by_a_ping_but_only_during_a_call() {
        let (client, mut server) = Http2::in_memory(Some(INTERVAL)).await;
        let call = client.call("/", HeaderMap::new()).await.unwrap();
        let accepted = server.accept().await;
        assert!(timeout(INTERVAL * 10 + INTERVAL / 2, server.accept()).await.is_err());
        drop((call, accepted));
        // From here on the server answers nothing.
        assert!(timeout(INTERVAL * 10, client.lost()).await.is_err());
        let (_call, start) = (client.call("/", HeaderMap::new()).await.unwrap(), Instant::now());
        client.lost().await;
        assert!(start.elapsed() <= INTERVAL + ping_timeout(INTERVAL));
        assert_eq!(client.fault(), Some("a keepalive ping got no answer"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_panic_in_the_connections_task_reaches_its_owner() {
        let (near, _far) = duplex(1 << 16);
        let failing = tokio_util::io::StreamReader::new(futures_util::stream::poll_fn(
            |_| -> std::task::Poll<Option<std::io::Result<Bytes>>> { panic!("injected") },
        ));
        let transport = Watched::new(Box::new(tokio::io::join(failing, near)), Arc::default());
        let client = Http2::over(transport, "http://test".into(), None).await.unwrap();
        assert_eq!(catch_panic(client.lost()).await, Err("injected".into()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_complaint_of_pings_is_known_although_the_call_sees_only_a_closed_connection() {
        for (reason, expected) in [(h2::Reason::ENHANCE_YOUR_CALM, true), (h2::Reason::INTERNAL_ERROR, false)] {
            let (client, mut server) = Http2::in_memory(None).await;
            let _call = client.call("/", HeaderMap::new()).await.unwrap();
            let _accepted = server.accept().await;
            server.abrupt_shutdown(reason);
            server.accept().await;
            drop(server);
            client.lost().await;
            assert_eq!(client.has_had_too_many_pings(), expected);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_connection_closes_when_it_is_dropped() {
        let (client, mut server) = Http2::in_memory(Some(INTERVAL)).await;
        drop(client);
        assert!(timeout(INTERVAL, server.accept()).await.unwrap().is_none_or(|request| request.is_err()));
    }
}
