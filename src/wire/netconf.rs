//! The two NETCONF framings of RFC 6242. Messages are cut as bytes, and decoded as text only afterwards.

use bytes::{Buf, Bytes, BytesMut};

const END_MARKER: &[u8] = b"]]>]]>";
pub(crate) const BASE_1_0: &str = "urn:ietf:params:netconf:base:1.0";
pub(crate) const BASE_1_1: &str = "urn:ietf:params:netconf:base:1.1";
/// The length of the longest chunk header, `\n#4294967295\n`.
const MAX_HEADER_BYTES: usize = 13;
/// How much of a skipped message is kept, to tell what it was.
const SKIPPED_HEAD_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Framing {
    EndMarker,
    Chunked,
}

impl Framing {
    /// Returns the bytes that stand before and after a message of this length.
    pub fn around(self, length: usize) -> [Bytes; 2] {
        match self {
            Self::EndMarker => [Bytes::new(), END_MARKER.into()],
            Self::Chunked => [format!("\n#{length}\n").into(), "\n##\n".into()],
        }
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum FramingError {
    #[error("a message is larger than the limit of {0} bytes")]
    TooBig(usize),
    /// A message was too large, and has been skipped. This holds its first bytes.
    #[error("a message was skipped")]
    Skipped(Vec<u8>),
    /// The message exceeds a limit that the caller checks, and not the decoder.
    #[error("{0}")]
    Refused(String),
    #[error("a chunk must start with a line feed, \"#\", its size in bytes and a line feed")]
    BadChunk,
}

pub(crate) struct Decoder {
    /// The most bytes in one message.
    pub limit: usize,
    input: BytesMut,
    /// The bytes of the current message that have been taken from `input`.
    message: Vec<u8>,
    /// The bytes of the current chunk that have not been taken yet.
    awaited: usize,
    /// Whether a message beyond the limit is skipped. Otherwise it is an error after which nothing can be read.
    pub skips_large_messages: bool,
    is_skipping: bool,
    /// The framing of the current message.
    framing: Option<Framing>,
}

impl Decoder {
    pub fn new(limit: usize) -> Self {
        let (input, message) = Default::default();
        Self { limit, input, message, awaited: 0, skips_large_messages: false, is_skipping: false, framing: None }
    }

    /// Returns the length of the current message, as far as it is known.
    pub fn least_length(&self) -> usize {
        self.message.len() + self.awaited
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    /// Returns the next whole message. Without an agreed framing, as for a hello, the message's first byte decides.
    pub fn next(&mut self, agreed: Option<Framing>) -> Result<Option<Vec<u8>>, FramingError> {
        if self.framing.is_none() {
            // White space before a message is skipped, since people type a line break after the previous one.
            self.input.advance(self.input.len() - self.input.trim_ascii_start().len());
            let Some(&first) = self.input.first() else { return Ok(None) };
            self.framing = agreed.or(Some(if first == b'#' { Framing::Chunked } else { Framing::EndMarker }));
        }
        let is_whole =
            if self.framing == Some(Framing::Chunked) { self.take_chunks()? } else { self.take_to_marker()? };
        if !is_whole {
            return Ok(None);
        }
        self.framing = None;
        let message = std::mem::take(&mut self.message);
        if std::mem::take(&mut self.is_skipping) { Err(FramingError::Skipped(message)) } else { Ok(Some(message)) }
    }

    /// Checks that the current message has room for `more` bytes, or begins to skip it.
    fn admit(&mut self, more: usize) -> Result<(), FramingError> {
        self.is_skipping |= more > self.limit.saturating_sub(self.message.len());
        if self.is_skipping && !self.skips_large_messages { Err(FramingError::TooBig(self.limit)) } else { Ok(()) }
    }

    /// Moves `length` bytes from the input to the current message.
    fn take(&mut self, length: usize) {
        self.message.extend_from_slice(&self.input[..length]);
        self.input.advance(length);
        if self.is_skipping {
            self.message.truncate(SKIPPED_HEAD_BYTES);
        }
    }

    fn take_to_marker(&mut self) -> Result<bool, FramingError> {
        let marker = self.input.windows(END_MARKER.len()).position(|window| window == END_MARKER);
        // The last bytes may be the start of a marker.
        let length = marker.unwrap_or(self.input.len().saturating_sub(END_MARKER.len() - 1));
        self.admit(length)?;
        self.take(length);
        self.input.advance(marker.map_or(0, |_| END_MARKER.len()));
        Ok(marker.is_some())
    }

    fn take_chunks(&mut self) -> Result<bool, FramingError> {
        loop {
            let length = self.awaited.min(self.input.len());
            self.take(length);
            self.awaited -= length;
            if self.awaited > 0 {
                return Ok(false);
            }
            // The line feed before the first chunk was skipped as white space.
            let start: &[u8] = if self.message.is_empty() { b"#" } else { b"\n#" };
            if !self.input.starts_with(&start[..start.len().min(self.input.len())]) {
                return Err(FramingError::BadChunk);
            }
            let Some(end) = self.input.iter().take(MAX_HEADER_BYTES).skip(start.len()).position(|&byte| byte == b'\n')
            else {
                return if self.input.len() < MAX_HEADER_BYTES { Ok(false) } else { Err(FramingError::BadChunk) };
            };
            let (digits, header) = (&self.input[start.len()..][..end], start.len() + end + 1);
            if digits == b"#" && !self.message.is_empty() {
                self.input.advance(header);
                return Ok(true);
            }
            let size =
                str::from_utf8(digits).ok().filter(|digits| digits.starts_with(|first| ('1'..='9').contains(&first)));
            let size: usize = size.and_then(|digits| digits.parse().ok()).ok_or(FramingError::BadChunk)?;
            self.admit(size)?;
            self.awaited = size;
            self.input.advance(header);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 4 << 20;

    /// Decodes a stream whose first message is a hello, in reads of `read_size` bytes.
    fn decode(stream: &[u8], read_size: usize, agreed: Framing) -> Result<Vec<String>, FramingError> {
        let (mut decoder, mut messages) = (Decoder::new(LIMIT), Vec::new());
        for read in stream.chunks(read_size) {
            decoder.feed(read);
            while let Some(message) = decoder.next((!messages.is_empty()).then_some(agreed))? {
                messages.push(String::from_utf8_lossy(&message).into());
            }
        }
        Ok(messages)
    }

    #[test]
    fn messages_are_cut_as_bytes_wherever_the_reads_end_and_a_hello_may_have_either_framing() {
        for (stream, agreed) in [
            (&b"<h/>]]>]]>\n<a>Z\xC3\xBCrich]]>]</a>]]>]]>"[..], Framing::EndMarker),
            (b"<h/>]]>]]>\n#5\n<a>Z\xC3\n#13\n\xBCrich]]>]</a>\n##\n", Framing::Chunked),
            (b"\n#4\n<h/>\n##\n\n#18\n<a>Z\xC3\xBCrich]]>]</a>\n##\n", Framing::Chunked),
        ] {
            for read_size in 1..=stream.len() {
                assert_eq!(decode(stream, read_size, agreed).unwrap(), ["<h/>", "<a>Zürich]]>]</a>"]);
            }
        }
    }

    #[test]
    fn a_client_skips_a_huge_message_and_reads_the_next() {
        for framing in [Framing::EndMarker, Framing::Chunked] {
            let framed = |text: &[u8]| framing.around(text.len()).join(text);
            let stream = [framed(&[b'a'; 5000]), framed(b"<b/>")].concat();
            let mut decoder = Decoder { skips_large_messages: true, ..Decoder::new(4096) };
            let mut outcomes = Vec::new();
            for read in stream.chunks(7) {
                decoder.feed(read);
                outcomes.extend(std::iter::from_fn(|| decoder.next(Some(framing)).transpose()));
            }
            assert_eq!(outcomes, [Err(FramingError::Skipped(vec![b'a'; SKIPPED_HEAD_BYTES])), Ok(b"<b/>".into())]);
        }
    }

    #[test]
    fn bad_chunks_and_huge_messages_are_refused() {
        for chunk in
            ["\n#0\n", "\n#01\na", "\n#+1\na", "\n##\n", "\n#1\nab\n##\n", "\n#123456789012345", "<rpc/>]]>]]>"]
        {
            assert_eq!(
                decode(format!("<h/>]]>]]>{chunk}").as_bytes(), 3, Framing::Chunked),
                Err(FramingError::BadChunk),
                "{chunk:?}"
            );
        }
        assert_eq!(decode(b"\n#4294967295\n", 3, Framing::Chunked), Err(FramingError::TooBig(LIMIT)));
        assert_eq!(decode(&vec![b'a'; LIMIT + 9], 1 << 20, Framing::EndMarker), Err(FramingError::TooBig(LIMIT)));
    }
}
