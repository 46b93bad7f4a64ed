//! The folder of one spool: segments named `FIRST-SALT.spool`, whose records are numbered without gaps, and `delivered`,
//! which has the last number that was acknowledged, with its CRC-32. Each call may wait for the disk.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::record::{Entry, FIRST_LINE, FORMAT_NAME, body_of, push_record, records, size_of_record};
use crate::base::files;
use crate::receiver::spool::SpoolStatus;

const START: u64 = FIRST_LINE.len() as u64;
/// A segment is read whole, and freed whole.
const LARGEST_SEGMENT: u64 = 2 << 20;
const MAX_RECORD_BYTES: u64 = 1 << 30;
const CURSOR: &str = "delivered";

#[derive(Clone, Copy)]
struct Segment {
    first: u64,
    salt: u32,
    bytes: u64,
}

impl Segment {
    fn from_entry(file: &fs::DirEntry) -> Option<Self> {
        let name = file.file_name().into_string().ok()?;
        let (first, salt) = name.strip_suffix(".spool")?.split_once('-')?;
        let first = first.parse().ok().filter(|first| (1..1 << 62).contains(first))?;
        Some(Self { first, salt: u32::from_str_radix(salt, 16).ok()?, bytes: file.metadata().ok()?.len() })
    }

    fn path(&self, folder: &Path) -> PathBuf {
        folder.join(format!("{:020}-{:08x}.spool", self.first, self.salt))
    }

    /// Reads the segment from the offset `from`. A part that is missing is left out.
    fn read(&self, folder: &Path, from: u64) -> io::Result<Bytes> {
        let file = File::open(self.path(folder))?;
        let end = self.bytes.min(file.metadata()?.len()).min(LARGEST_SEGMENT + MAX_RECORD_BYTES);
        let mut bytes = vec![0; end.saturating_sub(from) as usize];
        file.read_exact_at(&mut bytes, from).map(|()| bytes.into())
    }
}

/// The result of one read of the log.
pub(super) struct Batch {
    pub records: Vec<(u64, Entry)>,
    /// The number of the last record that the read covers.
    pub last: u64,
    /// How many records up to `last` are damaged or gone.
    pub lost: u64,
}

pub(super) struct Log {
    folder: PathBuf,
    limit: u64,
    /// The folder, held open for its lock, or `None` until the folder exists.
    lock: Option<File>,
    /// The file that records `delivered`, once it has been opened.
    cursor: Option<File>,
    segments: VecDeque<Segment>,
    bytes: u64,
    /// The last segment, if this run has begun it.
    tail: Option<File>,
    /// The number of the last record that is acknowledged.
    delivered: u64,
    /// The number of the last record that has been read.
    read: u64,
    /// The number of the last record of all.
    written: u64,
    /// The first record number of the segment that was last read, and the offset reached in it.
    place: (u64, u64),
}

impl Log {
    /// Opens the log. It writes nothing, so it works on a full disk. It fails with `WouldBlock` while another log has
    /// the folder.
    pub fn open(folder: PathBuf, limit: u64) -> io::Result<Self> {
        let mut log = Self {
            folder,
            limit,
            lock: None,
            cursor: None,
            segments: VecDeque::new(),
            bytes: 0,
            tail: None,
            delivered: 0,
            read: 0,
            written: 0,
            place: (0, 0),
        };
        if log.folder.exists() {
            log.lock = Some(lock_of(&log.folder)?);
            log.recover()?;
        }
        Ok(log)
    }

    fn recover(&mut self) -> io::Result<()> {
        let files = fs::read_dir(&self.folder)?.collect::<io::Result<Vec<_>>>()?;
        self.segments = files.iter().filter_map(Segment::from_entry).collect();
        self.segments.make_contiguous().sort_by_key(|segment| segment.first);
        if let Some(&last) = self.segments.back() {
            let mut bytes = last.read(&self.folder, 0)?;
            let line = bytes.split_to(FIRST_LINE.len().min(bytes.len()));
            if let Some([b'2'..=b'9', b'\n']) = line.strip_prefix(FORMAT_NAME) {
                return Err(io::Error::other("its format is not 1; a newer tagpush may have written it"));
            }
            let (records, ends_well) = records(bytes, last.salt);
            let numbers =
                records.iter().map(|(number, _)| *number).filter(|number| (last.first..1 << 62).contains(number));
            // What a crash has cut short, or left empty, counts as one record that is lost.
            self.written = numbers.max().map_or(last.first, |number| number + u64::from(!ends_well));
        }
        let stored = crate::base::text::read_bytes(&self.folder.join(CURSOR), 64).unwrap_or_default();
        let number = stored.first_chunk().map(|number| u64::from_le_bytes(*number));
        let number = number.filter(|&number| number < 1 << 62 && stored == cursor_of(number));
        // Without a readable `delivered` file, all records are sent again.
        self.delivered = number.max(self.segments.front().map(|oldest| oldest.first - 1)).unwrap_or(0);
        (self.read, self.written) = (self.delivered, self.written.max(self.delivered));
        self.bytes = self.segments.iter().map(|segment| segment.bytes).sum();
        Ok(())
    }

    pub fn written(&self) -> u64 {
        self.written
    }

    pub fn has_unread(&self) -> bool {
        self.read < self.written
    }

    pub fn status(&self, is_working: bool) -> SpoolStatus {
        SpoolStatus { limit: self.limit, bytes: self.bytes, messages: self.written - self.delivered, is_working }
    }

    /// Writes as many of the first entries as there is room for, and returns their number once they are on disk. After
    /// an error, none is written.
    pub fn append(&mut self, entries: &[Entry]) -> io::Result<usize> {
        let segment_bytes = LARGEST_SEGMENT.min(self.limit / 8);
        let mut bodies = entries.iter().map(body_of).peekable();
        let Some(first_size) = bodies.peek().map(|body| size_of_record(body)) else { return Ok(0) };
        if self.segments.back().is_some_and(|last| last.bytes >= segment_bytes) || self.bytes + first_size > self.limit
        {
            self.tail = None;
            self.remove_delivered_segments()?;
        }
        let open = self.segments.back().filter(|_| self.tail.is_some()).copied();
        let segment = open.unwrap_or_else(|| Segment { first: self.written + 1, salt: fastrand::u32(..), bytes: 0 });
        let (mut out, mut count) = (if open.is_some() { Vec::new() } else { FIRST_LINE.to_vec() }, 0);
        while count == 0 || segment.bytes + (out.len() as u64) < segment_bytes {
            let room = self.limit.saturating_sub(self.bytes + out.len() as u64).min(MAX_RECORD_BYTES);
            let Some(body) = bodies.next().filter(|body| size_of_record(body) <= room) else { break };
            count += 1;
            push_record(&mut out, segment.salt, self.written + count, &body);
        }
        if count > 0 {
            self.write(segment, &out)?;
            self.segments.truncate(self.segments.len() - usize::from(open.is_some()));
            self.segments.push_back(Segment { bytes: segment.bytes + out.len() as u64, ..segment });
            (self.written, self.bytes) = (self.written + count, self.bytes + out.len() as u64);
        }
        Ok(count as usize)
    }

    fn write(&mut self, segment: Segment, bytes: &[u8]) -> io::Result<()> {
        let write = |file: &File| file.write_all_at(bytes, segment.bytes).and_then(|()| file.sync_data());
        if let Some(tail) = self.tail.take() {
            // After a failure the segment ends here. What stays of the write has numbers that the next one outranks.
            write(&tail).inspect_err(|_| drop(tail.set_len(segment.bytes)))?;
            self.tail = Some(tail);
            return Ok(());
        }
        let folder = match &self.lock {
            Some(folder) => folder,
            None => self.lock.insert(files::make_folder(&self.folder).and_then(|()| lock_of(&self.folder))?),
        };
        let path = segment.path(&self.folder);
        let file = files::create(&path)?;
        write(&file).and_then(|()| folder.sync_all()).inspect_err(|_| drop(fs::remove_file(&path)))?;
        self.tail = Some(file);
        Ok(())
    }

    /// Reads the rest of the segment that has the next record. After an error it can be called again.
    pub fn read(&mut self) -> io::Result<Batch> {
        let following = self.segments.partition_point(|segment| segment.first <= self.read + 1);
        let last = self.segments.get(following).map_or(self.written, |next| next.first - 1);
        let mut found = Vec::new();
        if let Some(&segment) = following.checked_sub(1).and_then(|position| self.segments.get(position)) {
            match segment.read(&self.folder, if self.place.0 == segment.first { self.place.1 } else { START }) {
                Ok(bytes) => found = records(bytes, segment.salt).0,
                Err(error) if error.kind() == ErrorKind::NotFound || error.raw_os_error() == Some(libc::EIO) => {}
                Err(error) => return Err(error),
            }
            self.place = (segment.first, segment.bytes);
        }
        let before = self.read;
        found.retain(|&(number, _)| (self.read < number && number <= last).then(|| self.read = number).is_some());
        self.read = last;
        Ok(Batch { lost: last - before - found.len() as u64, records: found, last })
    }

    /// Frees all records up to `number`. This is not synced, since losing it only repeats messages.
    pub fn release(&mut self, number: u64) -> io::Result<()> {
        self.delivered = number;
        let mut note = || {
            let cursor = self.cursor.take().map_or_else(|| files::create(&self.folder.join(CURSOR)), Ok)?;
            self.cursor.insert(cursor).write_all_at(&cursor_of(number), 0)
        };
        let noted = note();
        self.remove_delivered_segments().and(noted)
    }

    fn remove_delivered_segments(&mut self) -> io::Result<()> {
        while let Some(&oldest) = self.segments.front() {
            let last = self.segments.get(1).map(|next| next.first - 1).or(self.tail.is_none().then_some(self.written));
            if last.is_none_or(|last| last > self.delivered) {
                break;
            }
            match fs::remove_file(oldest.path(&self.folder)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => self.bytes -= oldest.bytes,
            }
            self.segments.pop_front();
        }
        Ok(())
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        // Unlock explicitly and not by closing, since a forked child may hold the descriptor too.
        if let Some(folder) = &self.lock {
            let _ = folder.unlock();
        }
    }
}

fn lock_of(folder: &Path) -> io::Result<File> {
    let folder = File::open(folder)?;
    folder.try_lock()?;
    Ok(folder)
}

fn cursor_of(number: u64) -> Vec<u8> {
    [&number.to_le_bytes()[..], &crc32fast::hash(&number.to_le_bytes()).to_le_bytes()].concat()
}
