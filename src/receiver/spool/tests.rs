use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::*;
use crate::base::time::Timestamp;
use crate::receiver::outbox::Message;
use crate::subscription::{Header, Origin};

const LIMIT: u64 = 16 << 10;

fn entry(number: u64) -> Entry {
    let header = Header { id: 1, origin: Origin::Configured, name: None, encoding: Default::default(), uri: None };
    let (header, payload) = (header.into(), vec![format!("{number:100}").into()].into());
    (
        Message {
            received: None,
            sequence: 0,
            header,
            time: Timestamp::default(),
            device: None,
            change: None,
            payload,
        },
        None,
    )
}

fn open(folder: &Path) -> Log {
    Log::open(folder.into(), LIMIT).unwrap()
}

/// Appends records to the log, and returns the number of the last that there was room for.
fn fill(log: &mut Log, numbers: std::ops::RangeInclusive<u64>) -> u64 {
    numbers.take_while(|&number| log.append(&[entry(number)]).unwrap() == 1).last().unwrap()
}

/// Reads the whole log, and returns the numbers in the payloads and how many records are lost.
fn read_all(log: &mut Log) -> (Vec<u64>, u64) {
    let (mut numbers, mut lost) = (Vec::new(), 0);
    while log.has_unread() {
        let batch = log.read().unwrap();
        let text = |(_, (message, _)): &(u64, Entry)| String::from_utf8(message.payload.joined().into()).unwrap();
        numbers.extend(batch.records.iter().map(|record| text(record).trim().parse::<u64>().unwrap()));
        lost += batch.lost;
    }
    (numbers, lost)
}

fn segments(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some());
    paths.sort();
    paths
}

#[test]
fn format_1_opens_whole_and_a_later_one_is_left_alone() {
    let folder = TempDir::new().unwrap();
    for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/spool-1")).unwrap().flatten() {
        fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    let batch = open(folder.path()).read().unwrap();
    let describe =
        |(number, (Message { header, time, device, change, payload, .. }, start_notification)): &(u64, Entry)| {
            let (Header { id, name, encoding, .. }, start_notification) =
                (&**header, start_notification.as_ref().map(|text| text.joined()));
            format!(
                "{number} {id} {name:?} {encoding:?} {time} {device:?} {change:?} {:?} {start_notification:?}",
                payload.joined()
            )
        };
    let expected = [
        r#"2 5 Some("loss") Json 2030-01-01T00:00:00.000000Z None Some(Modified) b"modified" Some(b"started")"#,
        r#"3 6 None Xml 2030-01-01T00:00:01.000000Z Some("r1") None b"<update/>" None"#,
    ];
    assert_eq!(
        (batch.records.iter().map(describe).collect::<Vec<_>>(), batch.lost),
        (expected.map(String::from).into(), 0)
    );
    fs::write(&segments(folder.path())[0], "tagpush spool 2\n").unwrap();
    assert!(Log::open(folder.path().into(), LIMIT).err().unwrap().to_string().contains("a newer tagpush"));
}

#[test]
fn it_stays_within_its_bytes_and_goes_on_in_order_after_a_restart() {
    let folder = TempDir::new().unwrap();
    let mut log = open(folder.path());
    let last = fill(&mut log, 1..=1000);
    let on_disk: u64 = segments(folder.path()).iter().map(|path| path.metadata().unwrap().len()).sum();
    assert!((LIMIT - 200..=LIMIT).contains(&on_disk) && log.status(true).bytes == on_disk);
    assert_eq!(Log::open(folder.path().into(), LIMIT).err().unwrap().kind(), ErrorKind::WouldBlock);
    read_all(&mut log);
    log.release(40).unwrap();
    drop(log);
    let mut log = open(folder.path());
    assert_eq!(fill(&mut log, last + 1..=last + 20), last + 20);
    assert_eq!(read_all(&mut log), ((41..=last + 20).collect(), 0));
}

#[test]
fn damage_costs_only_the_records_that_it_hits_and_those_are_counted() {
    let original = TempDir::new().unwrap();
    fill(&mut open(original.path()), 1..=60);
    for seed in 0..100 {
        let (folder, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(seed));
        let paths = segments(original.path());
        let hit = random.usize(..paths.len());
        for (index, path) in paths.iter().enumerate() {
            let mut bytes = fs::read(path).unwrap();
            let position = random.usize(record::FIRST_LINE.len()..bytes.len());
            match (index == hit, seed % 2) {
                (true, 0) => bytes[position] ^= random.u8(1..),
                (true, _) => bytes.truncate(bytes.len() - random.usize(1..100)),
                _ => {}
            }
            fs::write(folder.path().join(path.file_name().unwrap()), bytes).unwrap();
        }
        let (numbers, lost) = read_all(&mut open(folder.path()));
        assert!(numbers.is_sorted() && (numbers.len(), lost) == (59, 1), "seed {seed}: {numbers:?} and {lost}");
    }
}
