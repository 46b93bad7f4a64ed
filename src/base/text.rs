//! Helpers for text: decoding files, locating and quoting text in error messages, and suggesting spellings.

use std::borrow::Cow;
use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::limits::Limits;

/// The text of a file, and a warning if part of it had to be guessed.
#[derive(Debug)]
pub(crate) struct Decoded {
    pub text: String,
    pub warning: Option<String>,
}

/// Reads a regular file of at most `limit` bytes.
pub(crate) fn read_bytes(path: &Path, limit: u64) -> io::Result<Vec<u8>> {
    let too_large =
        || io::Error::new(io::ErrorKind::FileTooLarge, format!("the file is larger than the limit of {limit} bytes"));
    let mut bytes = match path.metadata()? {
        // Opening a FIFO would block for ever.
        metadata if !metadata.is_file() => return Err(io::Error::other("not a regular file")),
        metadata if metadata.len() > limit => return Err(too_large()),
        metadata => Vec::with_capacity(metadata.len() as usize + 1),
    };
    File::open(path)?.take(limit.saturating_add(1)).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit { Err(too_large()) } else { Ok(bytes) }
}

/// Reads and decodes an input file, such as data, a module or tags, of at most `limits.file_bytes`.
pub(crate) fn read_input(path: &Path, limits: &Limits) -> io::Result<Decoded> {
    decode(&read_input_bytes(path, limits)?)
}

/// Like [`read_input`], but leaves the decoding to the caller.
pub(crate) fn read_input_bytes(path: &Path, limits: &Limits) -> io::Result<Vec<u8>> {
    read_bytes(path, limits.file_bytes.get() as u64).map_err(|error| match error.kind() {
        io::ErrorKind::FileTooLarge => io::Error::other(format!("the file is larger than {}", limits.file_bytes)),
        _ => error,
    })
}

/// Reads and decodes a text file of at most `limit` bytes.
pub(crate) fn read(path: &Path, limit: u64) -> io::Result<Decoded> {
    decode(&read_bytes(path, limit)?)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Stray bytes are read as Latin-1, with a warning.
pub(crate) fn decode(bytes: &[u8]) -> io::Result<Decoded> {
    let decoded = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err(io::Error::other("the file is UTF-32; save it as UTF-8"));
        }
        [0xFF, 0xFE, rest @ ..] => decode_utf16(rest, u16::from_le_bytes)?,
        [0xFE, 0xFF, rest @ ..] => decode_utf16(rest, u16::from_be_bytes)?,
        [1..=0x7F, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0, 1..=0x7F, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => decode_utf8(rest),
    };
    match decoded.text.find('\0') {
        Some(offset) => {
            Err(io::Error::other(format!("{}: a NUL byte; this is not text", Place::new(&decoded.text, offset))))
        }
        None => Ok(decoded),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<Decoded> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    match char::decode_utf16(pairs.iter().copied().map(unit)).collect() {
        Ok(text) if odd.is_empty() => Ok(Decoded { text, warning: None }),
        _ => Err(io::Error::other("the file starts as UTF-16 but is damaged or cut short")),
    }
}

fn decode_utf8(bytes: &[u8]) -> Decoded {
    if let Ok(text) = str::from_utf8(bytes) {
        return Decoded { text: text.into(), warning: None };
    }
    let mut text = String::with_capacity(bytes.len());
    let mut warning = None;
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        if let (None, Some(byte)) = (&warning, chunk.invalid().first()) {
            let place = Place::new(&text, text.len());
            warning = Some(format!("{place}: byte 0x{byte:02X} is not UTF-8 and was read as Latin-1"));
        }
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    Decoded { text, warning }
}

/// A position in a text. The line and the column both count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub line: usize,
    pub column: usize,
}

impl Place {
    pub fn new(text: &str, offset: usize) -> Self {
        let before = &text[..text.floor_char_boundary(offset)];
        let last_line = before.rsplit('\n').next().unwrap_or_default();
        Self { line: before.matches('\n').count() + 1, column: last_line.chars().count() + 1 }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}", self.line, self.column)
    }
}

/// Returns `; did you mean "x"?` for the candidate nearest to `word`, or an empty string if none is near.
pub(crate) fn suggestion<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    nearest(word, candidates).map(|near| format!("; did you mean \"{near}\"?")).unwrap_or_default()
}

/// Returns the candidate that `word` is most likely a misspelling of.
pub(crate) fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const LONGEST_WORD: usize = 128;
    if word.len() > LONGEST_WORD {
        return None;
    }
    let word = word.to_lowercase();
    candidates
        .into_iter()
        .filter_map(|candidate| {
            let lowercase = candidate.to_lowercase();
            let is_part =
                word.len().min(lowercase.len()) >= 3 && (lowercase.contains(&word) || word.contains(&lowercase));
            let limit = if is_part { usize::MAX } else { word.len().div_ceil(3) };
            let distance = || strsim::damerau_levenshtein(&word, &lowercase);
            (least_edits(&word, &lowercase) <= limit).then(distance).filter(|&own| own <= limit).zip(Some(candidate))
        })
        .min()
        .map(|(_, candidate)| candidate)
}

/// Returns a lower bound of the edit distance, from the characters that one word has and the other lacks. It rules out
/// most of a release's thousand names at a small part of the cost of the distance.
fn least_edits(a: &str, b: &str) -> usize {
    let mut surplus = [0_isize; 64];
    for (word, step) in [(a, 1), (b, -1)] {
        for character in word.chars() {
            surplus[character as usize % 64] += step;
        }
    }
    let (of_a, difference) = surplus.iter().fold((0, 0), |(of_a, all), &own| (of_a + own.max(0), all + own));
    of_a.max(of_a - difference).unsigned_abs()
}

/// Quotes, escapes and shortens untrusted text for use in a message.
pub(crate) fn quoted(text: &str) -> String {
    const LONGEST_QUOTE: usize = 80;
    let shown = &text[..text.floor_char_boundary(LONGEST_QUOTE)];
    format!("\"{}{}\"", printable(shown), if shown.len() < text.len() { "..." } else { "" })
}

/// Returns whether `character` controls a terminal, breaks a line, or changes the direction of the text around it.
pub(crate) fn is_unprintable(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// Escapes unprintable characters, so that untrusted text cannot control a terminal or forge a log line.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unprintable) {
        return text.into();
    }
    let mut escaped = String::new();
    for character in text.chars() {
        if is_unprintable(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped.into()
}

/// Formats an error with its causes, since the outermost error of some libraries says only "transport error".
pub(crate) fn error_chain(error: &dyn std::error::Error) -> String {
    let mut message = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    // rustls adds a link to its manual.
    message.split(": https://docs.rs/").next().unwrap_or_default().into()
}

/// Removes from a PEM key the white space that pasting it may have added.
pub(crate) fn normalize_pem(text: &str) -> String {
    text.trim().split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n")
}

/// Decodes text from a router, with U+FFFF in place of invalid UTF-8 and forbidden control characters. YANG forbids
/// U+FFFF, so only the value that holds it is rejected, not the whole document.
pub(crate) fn replace_invalid_bytes(bytes: &[u8]) -> Cow<'_, str> {
    let is_bad = |character: char| character < ' ' && !matches!(character, '\t' | '\n' | '\r');
    match str::from_utf8(bytes) {
        Ok(text) if !text.bytes().any(|byte| is_bad(byte.into())) => text.into(),
        _ => {
            let marked = |chunk: std::str::Utf8Chunk<'_>| {
                chunk.valid().replace(is_bad, "\u{FFFF}") + if chunk.invalid().is_empty() { "" } else { "\u{FFFF}" }
            };
            bytes.utf8_chunks().map(marked).collect()
        }
    }
}

/// Limits how often a message is logged, so that a peer cannot fill the log.
#[derive(Default)]
pub(crate) struct LogThrottle(parking_lot::Mutex<Option<std::time::Instant>>);

impl LogThrottle {
    const INTERVAL: std::time::Duration = std::time::Duration::from_secs(5);

    /// Returns whether a message may be logged now, and if so starts a new interval.
    pub fn is_due(&self) -> bool {
        let mut last = self.0.lock();
        let is_due = last.is_none_or(|last| last.elapsed() >= Self::INTERVAL);
        *last = if is_due { Some(std::time::Instant::now()) } else { *last };
        is_due
    }
}

/// Returns the FNV-1a hash of `text`, which unlike the standard hashers is the same in every release.
pub(crate) fn fnv(text: &str) -> u64 {
    text.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// Returns a number with its noun, such as "1 error" or "2 errors".
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Lists the first few of `items`, and says how many more there are.
pub(crate) fn some_of(items: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 3;
    let shown = items.iter().take(SHOWN).map(AsRef::as_ref).collect::<Vec<_>>().join(", ");
    if items.len() > SHOWN { format!("{shown} and {} more", items.len() - SHOWN) } else { shown }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_gives_the_same_text() {
        let text = "{Zürich}\n";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [
            text.as_bytes().to_vec(),
            [b"\xEF\xBB\xBF", text.as_bytes()].concat(),
            [b"\xFF\xFE", &little[..]].concat(),
            [b"\xFE\xFF", &big[..]].concat(),
            little,
            big,
        ] {
            let decoded = decode(&bytes).unwrap();
            assert_eq!((decoded.text.as_str(), decoded.warning), (text, None));
        }
    }

    #[test]
    fn latin_1_is_read_with_a_warning_that_names_the_place() {
        let decoded = decode(b"a\nZ\xFCrich").unwrap();
        assert_eq!(decoded.text, "a\nZürich");
        assert_eq!(decoded.warning.unwrap(), "line 2, column 2: byte 0xFC is not UTF-8 and was read as Latin-1");
    }

    #[test]
    fn binary_and_truncated_files_are_refused() {
        assert!(decode(b"ab\0c").unwrap_err().to_string().contains("line 1, column 3"));
        assert!(decode(b"\xFF\xFEa\0b").unwrap_err().to_string().contains("UTF-16"));
    }

    #[test]
    fn suggests_only_near_words() {
        assert_eq!(nearest("perod", ["period", "name"]), Some("period"));
        assert_eq!(nearest("on_change", ["on-change"]), Some("on-change"));
        assert_eq!(nearest("banana", ["period", "name"]), None);
    }

    #[test]
    fn control_codes_are_escaped() {
        assert_eq!(printable("a\u{1b}[2J\n"), "a\\u{1b}[2J\\n");
    }
}
