//! Fuzzes the spool with any bytes as a segment, and as the body of a record, whose checksums a fuzzer would never hit
//! on.

use super::log::Log;
use super::record::{FIRST_LINE, push_record};

/// The salt of the segment in `tests/fixtures/spool-1`.
const SALT: u32 = 7;

pub(crate) fn read_spool(bytes: &[u8]) {
    let mut wrapped = FIRST_LINE.to_vec();
    push_record(&mut wrapped, SALT, 1, bytes);
    for segment in [bytes, &wrapped] {
        let folder = tempfile::TempDir::new().unwrap();
        std::fs::write(folder.path().join(format!("{:020}-{SALT:08x}.spool", 1)), segment).unwrap();
        std::fs::write(folder.path().join("delivered"), &bytes[..bytes.len().min(12)]).unwrap();
        let Ok(mut log) = Log::open(folder.path().into(), 1 << 20) else { continue };
        let (waiting, mut accounted) = (log.status(true).messages, 0);
        while log.has_unread() {
            let batch = log.read().unwrap();
            assert!(batch.records.is_sorted_by(|a, b| a.0 < b.0));
            accounted += batch.records.len() as u64 + batch.lost;
            log.release(batch.last).unwrap();
        }
        assert_eq!((accounted, log.status(true).messages), (waiting, 0), "each is delivered or counted");
    }
}
