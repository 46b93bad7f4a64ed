//! The answer to a gRPC call, as bytes.
//!
//! tonic copies all that comes into a buffer for each call, which never shrinks. Here a message is a slice of what was
//! read, unless it lies across two frames, so a router that is between samples holds no buffer.

use std::io::Read;

use bytes::{Buf, Bytes};
use flate2::read::GzDecoder;
use h2::RecvStream;
use tonic::codegen::http::{HeaderMap, HeaderValue, StatusCode};
use tonic::{Code, Status};

use crate::net::{Call, Http2};

const HEADERS: [(&str, &str); 4] = [
    ("te", "trailers"),
    ("content-type", "application/grpc"),
    ("grpc-accept-encoding", "gzip,identity"),
    ("user-agent", concat!("tagpush/", env!("CARGO_PKG_VERSION"))),
];
/// Whether the message is compressed, and its length.
const HEADER_BYTES: usize = 5;

#[derive(Debug)]
pub(crate) enum Failure {
    Status(Status),
    TooLarge,
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self::Status(status)
    }
}

impl From<h2::Error> for Failure {
    fn from(error: h2::Error) -> Self {
        Status::from_error(error.into()).into()
    }
}

/// What a method takes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Requests {
    One,
    /// It stays open until the answer is dropped, or some servers would end the call.
    Stream,
}

pub(crate) struct Responses {
    /// None once the server has said that all is well.
    body: Option<RecvStream>,
    messages: Messages,
    _call: Call,
}

impl Responses {
    /// Sends one request. No message of the answer may be larger than `limit`.
    pub async fn of_call(
        connection: &Http2,
        (method, requests): (&str, Requests),
        mut headers: HeaderMap,
        request: &[u8],
        limit: usize,
    ) -> Result<Self, Failure> {
        HEADERS.into_iter().for_each(|(name, value)| _ = headers.insert(name, HeaderValue::from_static(value)));
        let mut call = connection.call(method, headers).await?;
        let frame = [&[0][..], &(request.len() as u32).to_be_bytes(), request].concat();
        // It fails if the server has ended the call already, and then the answer says why.
        let _ = call.requests.send_data(frame.into(), requests == Requests::One);
        let (head, body) = (&mut call.response).await?.into_parts();
        let body = match Status::from_header_map(&head.headers) {
            Some(status) if status.code() == Code::Ok => None,
            Some(status) => return Err(status.into()),
            None if head.status == StatusCode::OK => Some(body),
            None => return Err(of_http(head.status).into()),
        };
        let is_gzip = head.headers.get("grpc-encoding").is_some_and(|encoding| encoding == "gzip");
        Ok(Self { body, messages: Messages { limit, is_gzip, ..Messages::default() }, _call: call })
    }

    /// None at a good end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            if let Some((message, is_compressed)) = self.messages.next()? {
                return Ok(Some(if is_compressed { self.messages.inflate(&message)? } else { message }));
            }
            let Some(body) = &mut self.body else { return Ok(None) };
            if let Some(data) = body.data().await.transpose()? {
                body.flow_control().release_capacity(data.len())?;
                self.messages.unread = data;
                continue;
            }
            let trailers = body.trailers().await?.unwrap_or_default();
            match Status::from_header_map(&trailers) {
                Some(status) if status.code() != Code::Ok => return Err(status.into()),
                Some(_) if self.messages.partial.is_empty() => self.body = None,
                _ => return Err(Status::unavailable("the answer breaks off").into()),
            }
        }
    }

    /// The messages that came in one frame with the last, and so cost neither a wait nor much work.
    pub fn at_hand(&mut self) -> impl Iterator<Item = Bytes> {
        std::iter::from_fn(|| self.messages.next_plain())
    }
}

/// As gRPC's "HTTP to gRPC status code mapping" has it.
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

/// Cuts frames into messages.
#[derive(Default)]
struct Messages {
    limit: usize,
    is_gzip: bool,
    unread: Bytes,
    /// The start of a message that earlier frames had, with its header.
    partial: Vec<u8>,
}

/// Whether it is compressed, and where it ends.
fn header_of(start: &[u8]) -> Option<(bool, usize)> {
    let &[flag, ref length @ ..] = start.first_chunk::<HEADER_BYTES>()?;
    Some((flag != 0, (u32::from_be_bytes(*length) as usize).saturating_add(HEADER_BYTES)))
}

impl Messages {
    /// One that is whole in the frame at hand, and is not compressed.
    fn next_plain(&mut self) -> Option<Bytes> {
        let (is_compressed, end) = header_of(&self.unread).filter(|_| self.partial.is_empty())?;
        let is_plain = !is_compressed && end <= self.unread.len() && end - HEADER_BYTES <= self.limit;
        is_plain.then(|| {
            self.unread.advance(HEADER_BYTES);
            self.unread.split_to(end - HEADER_BYTES)
        })
    }

    /// With whether it is compressed. None once the frame at hand is used up.
    fn next(&mut self) -> Result<Option<(Bytes, bool)>, Failure> {
        if let Some(message) = self.next_plain() {
            return Ok(Some((message, false)));
        }
        self.gather(HEADER_BYTES);
        let Some((is_compressed, end)) = header_of(&self.partial) else { return Ok(None) };
        if end - HEADER_BYTES > self.limit {
            return Err(Failure::TooLarge);
        }
        self.partial.reserve_exact(end - self.partial.len());
        self.gather(end);
        let is_whole = self.partial.len() == end;
        Ok(is_whole.then(|| (Bytes::from(std::mem::take(&mut self.partial)).slice(HEADER_BYTES..), is_compressed)))
    }

    fn gather(&mut self, end: usize) {
        let count = end.saturating_sub(self.partial.len()).min(self.unread.len());
        // Not `advance`, after which even an empty rest would hold on to the frame's memory.
        self.partial.extend_from_slice(&self.unread.split_to(count));
    }

    fn inflate(&self, compressed: &[u8]) -> Result<Bytes, Failure> {
        let mut message = Vec::new();
        match GzDecoder::new(compressed).take(self.limit as u64 + 1).read_to_end(&mut message) {
            Ok(length) if length > self.limit => Err(Failure::TooLarge),
            Ok(_) if self.is_gzip => Ok(message.into()),
            _ => Err(Status::internal("a message is compressed, but not with gzip").into()),
        }
    }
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

    /// The messages, and then the failure or "end".
    async fn read(stream: &[u8], frame_bytes: usize, code: Option<&str>) -> Vec<String> {
        let (client, mut server) = Http2::in_memory(None).await;
        let (stream, code) = (stream.to_vec(), code.map(|code| code.parse().unwrap()));
        tokio::spawn(async move {
            let (_request, mut respond) = server.accept().await.unwrap().unwrap();
            let head = tonic::codegen::http::Response::builder().header("grpc-encoding", "gzip").body(()).unwrap();
            let mut out = respond.send_response(head, false).unwrap();
            stream.chunks(frame_bytes).for_each(|frame| out.send_data(frame.to_vec().into(), false).unwrap());
            out.send_trailers(code.map(|code| (Status::GRPC_STATUS, code)).into_iter().collect()).unwrap();
            server.accept().await;
        });
        let mut responses =
            Responses::of_call(&client, ("/test", Requests::Stream), HeaderMap::new(), &[], LIMIT).await.unwrap();
        let mut all = Vec::new();
        let end = loop {
            match responses.next().await {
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
