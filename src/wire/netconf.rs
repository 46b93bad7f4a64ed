//! The two NETCONF framings of RFC 6242. Messages are cut as bytes, and decoded as text only afterwards.

use bytes::{Buf, Bytes, BytesMut};

const END_MARKER: &[u8] = b"]]>]]>";
pub(crate) const BASE_1_0: &str = "urn:ietf:params:netconf:base:1.0";
pub(crate) const BASE_1_1: &str = "urn:ietf:params:netconf:base:1.1";
/// The length of the longest chunk header, `\n#4294967295\n`.
const MAX_HEADER_BYTES: usize = 13;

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
    /// The size of a chunk that has not fully arrived yet.
    awaited: usize,
    /// The framing of the current message.
    framing: Option<Framing>,
}

impl Decoder {
    pub fn new(limit: usize) -> Self {
        Self { limit, input: BytesMut::new(), message: Vec::new(), awaited: 0, framing: None }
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
        Ok(is_whole.then(|| {
            self.framing = None;
            std::mem::take(&mut self.message)
        }))
    }

    fn take_to_marker(&mut self) -> Result<bool, FramingError> {
        let marker = self.input.windows(END_MARKER.len()).position(|window| window == END_MARKER);
        // The last bytes may be the start of a marker.
        let length = marker.unwrap_or(self.input.len().saturating_sub(END_MARKER.len() - 1));
        self.message.extend_from_slice(&self.input[..length]);
        self.input.advance(length + marker.map_or(0, |_| END_MARKER.len()));
        if self.message.len() > self.limit { Err(FramingError::TooBig(self.limit)) } else { Ok(marker.is_some()) }
    }

    fn take_chunks(&mut self) -> Result<bool, FramingError> {
        loop {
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
            if size > self.limit.saturating_sub(self.message.len()) {
                return Err(FramingError::TooBig(self.limit));
            }
            self.awaited = size;
            let Some(chunk) = self.input.get(header..header + size) else { return Ok(false) };
            self.awaited = 0;
            self.message.extend_from_slice(chunk);
            self.input.advance(header + size);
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
