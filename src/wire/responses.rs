//! Makes a gRPC call, and reads its responses as bytes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use h2::RecvStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tonic::codegen::http::{HeaderMap, HeaderValue, StatusCode};
use tonic::{Code, Status};

use super::deframer::{Deframer, Unreadable, framed};
use crate::net::{Call, Http2};

const HEADERS: [(&str, &str); 4] = [
    ("te", "trailers"),
    ("content-type", "application/grpc"),
    ("grpc-accept-encoding", "gzip,identity"),
    ("user-agent", concat!("tagpush/", env!("CARGO_PKG_VERSION"))),
];
/// With this many bytes waiting in memory, a call catches up before it yields to other tasks.
const BACKLOG_BYTES: usize = 32 << 10;
/// The most turns that a call takes in a row to catch up. A large table would otherwise keep its thread for seconds.
const MAX_TURNS_IN_A_ROW: u8 = 3;
/// The longest turn while other calls wait for theirs. An update takes several rounds of tasks to go out, so under
/// overload long turns would leave little time for sending.
const CONTENDED_TURN_BYTES: usize = 8 << 10;

/// Yields to other tasks, and lets only a few calls go on in each round of a thread's tasks. If routers send more than can
/// be read, hundreds of calls would otherwise get a turn for each one that subscriptions get, and little would go out.
/// Returns whether other calls were ahead.
async fn wait_for_turn() -> bool {
    thread_local!(static TURNS: Arc<Semaphore> = Arc::new(Semaphore::new(2)));
    let turns = TURNS.with(Arc::clone);
    let is_contended = turns.available_permits() == 0;
    // A call that has a turn is not polled while its router's requests are planned, which must not hold up the others.
    let _turn = timeout(Duration::from_secs(1), turns.acquire()).await;
    tokio::task::yield_now().await;
    is_contended
}

#[derive(Debug)]
pub(crate) enum Failure {
    Status(Status),
    /// A response was skipped. The call goes on.
    TooLarge,
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self::Status(status)
    }
}

impl From<Unreadable> for Failure {
    fn from(fault: Unreadable) -> Self {
        match fault {
            Unreadable::TooLarge => Self::TooLarge,
            Unreadable::NotGzip => Status::internal("a message is compressed, but not with gzip").into(),
        }
    }
}

impl From<h2::Error> for Failure {
    fn from(error: h2::Error) -> Self {
        // Only an error that has a source ends the connection.
        match error.is_reset() {
            true => Status::aborted(format!("the call was reset: {error}")).into(),
            false => Status::from_error(error.into()).into(),
        }
    }
}

/// Whether a gRPC method takes one request or a stream.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Requests {
    One,
    /// The request stream stays open until the responses are dropped, since some servers would otherwise end the call.
    Stream,
}

pub(crate) struct Responses {
    /// The response body, or `None` once the server has ended the call with OK.
    body: Option<RecvStream>,
    messages: Deframer,
    /// The bytes that may still be read before yielding to other tasks, or `None` after a wait.
    left_of_turn: Option<usize>,
    turns_in_a_row: u8,
    /// Whether other calls were ahead when this one last waited for its turn.
    is_contended: bool,
    _call: Call,
}

impl Responses {
    /// Starts a call with one request. No response may be larger than `limit`.
    pub async fn of_call(
        connection: &Http2,
        (method, requests): (&str, Requests),
        mut headers: HeaderMap,
        request: &[u8],
        limit: usize,
    ) -> Result<Self, Failure> {
        for (name, value) in HEADERS {
            headers.insert(name, HeaderValue::from_static(value));
        }
        let mut call = connection.call(method, headers).await?;
        // Sending fails if the server has ended the call already, and then the response says why.
        let _ = call.requests.send_data(framed(request), requests == Requests::One);
        let (mut head, body) = (&mut call.response).await?.into_parts();
        let body = match status_in(&mut head.headers) {
            Some(status) if status.code() == Code::Ok => None,
            Some(status) => return Err(status.into()),
            None if head.status == StatusCode::OK => Some(body),
            None => return Err(of_http(head.status).into()),
        };
        let is_gzip = head.headers.get("grpc-encoding").is_some_and(|encoding| encoding == "gzip");
        let messages = Deframer::new(limit, is_gzip);
        Ok(Self { body, messages, left_of_turn: None, turns_in_a_row: 0, is_contended: false, _call: call })
    }

    /// Returns the next message, or `None` if the call has ended with OK. It yields to other tasks after `turn_bytes`
    /// without a wait.
    pub async fn next(&mut self, turn_bytes: usize) -> Result<Option<Bytes>, Failure> {
        let message = self.receive().await?;
        let has_backlog = |body: &mut RecvStream| body.flow_control().used_capacity() >= BACKLOG_BYTES;
        if self.left_of_turn == Some(0) {
            self.turns_in_a_row += 1;
            if self.turns_in_a_row >= MAX_TURNS_IN_A_ROW || !self.body.as_mut().is_some_and(has_backlog) {
                self.turns_in_a_row = 0;
                self.is_contended = wait_for_turn().await;
            }
        }
        let turn_bytes = if self.is_contended { turn_bytes.min(CONTENDED_TURN_BYTES) } else { turn_bytes };
        let left = self.left_of_turn.filter(|&left| left > 0).unwrap_or(turn_bytes);
        self.left_of_turn = Some(left.saturating_sub(message.as_ref().map_or(0, Bytes::len)));
        Ok(message)
    }

    async fn receive(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            if let Some(message) = self.messages.next()? {
                return Ok(Some(message));
            }
            let Some(body) = &mut self.body else { return Ok(None) };
            let data = std::future::poll_fn(|context| {
                let data = body.poll_data(context);
                if data.is_pending() {
                    self.left_of_turn = None;
                }
                data
            });
            if let Some(data) = data.await.transpose()? {
                body.flow_control().release_capacity(data.len())?;
                self.messages.feed(data);
                continue;
            }
            let mut trailers = body.trailers().await?.unwrap_or_default();
            match status_in(&mut trailers) {
                Some(status) if status.code() != Code::Ok => return Err(status.into()),
                Some(_) if !self.messages.is_within_message() => self.body = None,
                _ => return Err(Status::unavailable("the answer breaks off").into()),
            }
        }
    }

    /// Returns the first message, once the call has ended with OK.
    pub async fn only(mut self) -> Result<Option<Bytes>, Failure> {
        let first = self.receive().await?;
        while self.receive().await?.is_some() {}
        Ok(first)
    }

    /// Iterates over the messages that have already arrived and need neither copying nor decompressing, within this
    /// turn.
    pub fn at_hand(&mut self) -> impl Iterator<Item = Bytes> {
        std::iter::from_fn(|| {
            let left = self.left_of_turn.filter(|&left| left > 0)?;
            self.take_waiting_frame();
            let message = self.messages.next_plain()?;
            self.left_of_turn = Some(left.saturating_sub(message.len().max(1)));
            Some(message)
        })
    }

    /// Takes the next frame if it has arrived, since many servers give each message a frame of its own. An error or the
    /// end stays for [`Self::next`] to find.
    fn take_waiting_frame(&mut self) {
        if self.messages.is_frame_used_up()
            && let Some(body) = &mut self.body
            && let Some(Some(Ok(data))) = body.data().now_or_never()
        {
            // Releasing fails only for more bytes than have arrived.
            let _ = body.flow_control().release_capacity(data.len());
            self.messages.feed(data);
        }
    }
}

/// Returns the status of a call without its details, at which tonic panics unless they are base64.
fn status_in(headers: &mut HeaderMap) -> Option<Status> {
    headers.remove(Status::GRPC_STATUS_DETAILS);
    Status::from_header_map(headers)
}

/// Converts an HTTP status, as gRPC's "HTTP to gRPC status code mapping" says.
fn of_http(status: StatusCode) -> Status {
    let code = match status.as_u16() {
        400 => Code::Internal,
        401 => Code::Unauthenticated,
        403 => Code::PermissionDenied,
        404 => Code::Unimplemented,
        429 | 502..=504 => Code::Unavailable,
        _ => Code::Unknown,
    };
    Status::new(code, format!("the answer is not gRPC, but HTTP's {status}"))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    const LIMIT: usize = 100;

    fn framed(flag: u8, message: &[u8]) -> Vec<u8> {
        [&[flag][..], &(message.len() as u32).to_be_bytes(), message].concat()
    }

    fn gzip(message: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        encoder.write_all(message).unwrap();
        framed(1, &encoder.finish().unwrap())
    }

    async fn answer(stream: &[u8], frame_bytes: usize, code: Option<&str>) -> Responses {
        let (client, mut server) = Http2::in_memory(None).await;
        let (stream, code) = (stream.to_vec(), code.map(|code| code.parse().unwrap()));
        tokio::spawn(async move {
            let (_request, mut respond) = server.accept().await.unwrap().unwrap();
            let head = tonic::codegen::http::Response::builder().header("grpc-encoding", "gzip").body(()).unwrap();
            let mut out = respond.send_response(head, false).unwrap();
            for frame in stream.chunks(frame_bytes) {
                out.send_data(frame.to_vec().into(), false).unwrap();
            }
            let details = (Status::GRPC_STATUS_DETAILS, HeaderValue::from_static("no base64!"));
            out.send_trailers(code.map(|code| (Status::GRPC_STATUS, code)).into_iter().chain([details]).collect())
                .unwrap();
            server.accept().await;
        });
        Responses::of_call(&client, ("/test", Requests::Stream), HeaderMap::new(), &[], LIMIT).await.unwrap()
    }

    /// Returns the messages of a stream, followed by the failure or "end".
    async fn read(stream: &[u8], frame_bytes: usize, code: Option<&str>) -> Vec<String> {
        let (mut responses, mut all) = (answer(stream, frame_bytes, code).await, Vec::new());
        let end = loop {
            match responses.next(1000).await {
                Ok(Some(first)) => all.extend([first].into_iter().chain(responses.at_hand())),
                Ok(None) => break "end".into(),
                Err(Failure::TooLarge) => break "too large".into(),
                Err(Failure::Status(status)) => break format!("{:?}", status.code()),
            }
        };
        all.iter().map(|message| String::from_utf8_lossy(message).into()).chain([end]).collect()
    }

    #[tokio::test]
    async fn messages_are_the_same_wherever_the_frames_end() {
        let longest = "x".repeat(LIMIT);
        let stream =
            [framed(0, b"a"), framed(0, b""), gzip(b"bc"), framed(0, longest.as_bytes()), framed(0, b"")].concat();
        for frame_bytes in 1..=stream.len() {
            assert_eq!(read(&stream, frame_bytes, Some("0")).await, ["a", "", "bc", &longest, "", "end"]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn messages_in_frames_of_their_own_are_taken_together_but_only_for_one_turn() {
        let message = framed(0, &[0; LIMIT]);
        let mut responses = answer(&message.repeat(200), message.len(), Some("0")).await;
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        responses.next(10 * LIMIT).await.unwrap();
        assert_eq!(1 + responses.at_hand().count(), 10);
    }

    #[tokio::test(start_paused = true)]
    async fn turns_are_short_only_while_other_calls_wait_for_theirs() {
        const TURN_BYTES: usize = 4 * CONTENDED_TURN_BYTES;
        let stream = framed(0, &[0; LIMIT]).repeat(4000);
        let last_turn = async || {
            let mut responses = answer(&stream, LIMIT + 5, Some("0")).await;
            tokio::time::sleep(Duration::from_secs(1)).await;
            let mut bytes = 0;
            for _ in 0..=MAX_TURNS_IN_A_ROW {
                responses.next(TURN_BYTES).await.unwrap();
                bytes = (1 + responses.at_hand().count()) * LIMIT;
            }
            bytes
        };
        assert_eq!(last_turn().await, TURN_BYTES.next_multiple_of(LIMIT));
        let turns = futures_util::future::join_all((0..5).map(|_| last_turn())).await;
        assert_eq!(turns.last(), Some(&CONTENDED_TURN_BYTES.next_multiple_of(LIMIT)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_burst_of_small_messages_is_taken_whole() {
        let message = framed(0, &[0; 20]);
        let mut responses = answer(&message.repeat(20_000), message.len(), Some("0")).await;
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        for _ in 0..20_000 {
            assert!(responses.next(1000).await.unwrap().is_some());
        }
    }

    #[tokio::test]
    async fn a_reset_ends_only_its_call() {
        let (client, mut server) = Http2::in_memory(None).await;
        tokio::spawn(async move {
            while let Some(Ok((_, mut respond))) = server.accept().await {
                respond.send_reset(h2::Reason::INTERNAL_ERROR);
            }
        });
        let call = Responses::of_call(&client, ("/test", Requests::Stream), HeaderMap::new(), &[], LIMIT).await;
        assert!(matches!(call, Err(Failure::Status(status)) if std::error::Error::source(&status).is_none()));
    }

    #[tokio::test]
    async fn an_error_after_the_only_message_is_not_missed() {
        assert_eq!(answer(&framed(0, b"a"), 100, Some("0")).await.only().await.unwrap().unwrap(), "a");
        let outcome = answer(&framed(0, b"a"), 100, Some("16")).await.only().await;
        assert!(matches!(outcome, Err(Failure::Status(status)) if status.code() == Code::Unauthenticated));
    }

    #[tokio::test]
    async fn an_answer_that_is_cut_off_too_large_or_garbled_fails_after_its_good_messages() {
        for (rest, code, expected) in [
            (Vec::new(), Some("5"), "NotFound"),
            (Vec::new(), None, "Unavailable"),
            (vec![0, 0, 0, 0, 2, 9], Some("0"), "Unavailable"),
            (framed(0, &[0; LIMIT + 1]), Some("0"), "too large"),
            (vec![0, 255, 255, 255, 255], Some("0"), "too large"),
            (gzip(&[0; LIMIT + 1]), Some("0"), "too large"),
            (framed(1, b"plain"), Some("0"), "Internal"),
        ] {
            for frame_bytes in [1, 7, 1000] {
                assert_eq!(read(&[&framed(0, b"a")[..], &rest].concat(), frame_bytes, code).await, ["a", expected]);
            }
        }
    }
}
