//! Reads a CSV file, as it is written by hand or saved by a spreadsheet.

use std::borrow::Cow;

use csv::{ReaderBuilder, StringRecord};
use smallvec::SmallVec;

use super::entry::{BadRow, Listing, Row, is_secret};
use crate::base::labels::label_name;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The most lines of titles and notes above the header.
const MAX_TITLE_LINES: usize = 50;

pub(super) struct Header {
    delimiter: u8,
    /// The number of lines up to the end of the header, and their size.
    lines: usize,
    bytes: usize,
    /// The name of each column in lower case, or an empty one for a column that is not read.
    columns: Vec<String>,
}

fn reader(delimiter: u8, text: &str) -> csv::Reader<&[u8]> {
    ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

impl Header {
    /// Finds the first line that has the columns `name` and `address`.
    pub fn find(text: &str) -> Option<Self> {
        let mut bytes = 0;
        text.split_inclusive('\n').take(MAX_TITLE_LINES).zip(1..).find_map(|(line, lines)| {
            bytes += line.len();
            let lowercase = Some(line)
                .filter(|line| line.len() < 1 << 16 && !line.trim_start().starts_with(['[', '{']))?
                .to_lowercase();
            DELIMITERS.into_iter().filter(|_| lowercase.contains("address")).find_map(|delimiter| {
                let record = reader(delimiter, &lowercase).records().next()?.ok()?;
                let name = |heading| Some(label_name(heading)).filter(|name| !is_secret(name)).unwrap_or_default();
                let columns: Vec<_> = record.iter().map(name).collect();
                let has = |wanted| columns.iter().any(|name| name == wanted);
                (has("name") && has("address")).then_some(Self { delimiter, lines, bytes, columns })
            })
        })
    }

    pub fn read(&self, text: &str) -> Result<Listing, String> {
        let is_repeated =
            |&(position, name): &(usize, &String)| !name.is_empty() && self.columns[..position].contains(name);
        if let Some((_, name)) = self.columns.iter().enumerate().find(is_repeated) {
            return Err(format!("line {}: two columns are named {name}", self.lines));
        }
        let body = &text[self.bytes..];
        let (mut rows, mut record, mut listing) =
            (reader(self.delimiter, body), StringRecord::new(), Listing::default());
        let (mut line, mut start) = (self.lines + 1, 0);
        while rows.read_record(&mut record).map_err(|error| format!("line {line}: {error}"))? {
            let end = rows.position().byte() as usize;
            let (raw, own) = (&body[start..end], body[start..end].trim_start_matches('\n'));
            let own_line = line + raw.len() - own.len();
            // An open quote takes the rows after it for one cell, and their devices must not seem to be gone.
            let has_rows = |cell: &str| {
                cell.lines()
                    .skip(1)
                    .any(|line| line.matches(char::from(self.delimiter)).count() + 1 >= self.columns.len())
            };
            if own.trim_end().contains('\n') && (own.matches('"').count() % 2 == 1 || record.iter().any(has_rows)) {
                return Err(format!("line {own_line}: a quote is not closed"));
            }
            self.add_row(&record, own_line, &mut listing);
            (line, start) = (line + memchr::memchr_iter(b'\n', raw.as_bytes()).count(), end);
        }
        Ok(listing)
    }

    fn add_row(&self, record: &StringRecord, line: usize, listing: &mut Listing) {
        let cells: SmallVec<[_; 16]> = record.iter().map(plain).collect();
        let mut row = Row { line, ..Row::default() };
        for (column, cell) in self.columns.iter().zip(&cells) {
            match &**column {
                "" => {}
                "name" => row.name = cell,
                "address" => row.address = cell,
                "port" => row.port = cell,
                "group" => row.group = cell,
                "platform" => row.platform = cell,
                label => row.labels.push((label, cell)),
            }
        }
        let is_header = row.name.eq_ignore_ascii_case("name") && row.address.eq_ignore_ascii_case("address");
        if is_header
            || cells
                .iter()
                .find(|cell| !cell.is_empty())
                .is_none_or(|first| first.starts_with('#') && cells[0] == *first)
        {
            return;
        }
        if cells.iter().skip(self.columns.len()).any(|cell| !cell.is_empty()) {
            let problem = format!("it has {} cells, and the header has {}", cells.len(), self.columns.len());
            return listing.bad_rows.push(BadRow::new(line, row.name, &problem));
        }
        listing.add(&row);
    }
}

/// Returns a cell without the spaces around it, the quotes that follow a space, and its line breaks.
fn plain(cell: &str) -> Cow<'_, str> {
    let trimmed = cell.trim();
    let unquoted = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).filter(|_| cell.starts_with(' '));
    let text = unquoted.unwrap_or(trimmed);
    if text.contains(['\n', '\t']) { text.replace(['\n', '\t'], " ").into() } else { text.into() }
}
