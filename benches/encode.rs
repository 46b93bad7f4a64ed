//! Times the encoding of 10,000 interfaces of 13 counters. The baseline is a bare loop that writes the same bytes from
//! precomputed fragments.
//!
//! The two take turns, so that a busy machine slows both alike. The run fails if a ratio of medians misses the target.

mod support;

use std::hint::black_box;
use std::process::ExitCode;

use bytes::Bytes;
use prost::encoding::encoded_len_varint;
use tagpush::bench::Push;

use self::support::{median, seconds};

const INTERFACES: usize = 10_000;
const ROUNDS: usize = 301;
const TARGET: f64 = 2.0;

/// The name of each counter, and whether it has 64 bits.
const COUNTERS: [(&str, bool); 13] = [
    ("in-octets", true),
    ("in-unicast-pkts", true),
    ("in-broadcast-pkts", true),
    ("in-multicast-pkts", true),
    ("in-discards", false),
    ("in-errors", false),
    ("in-unknown-protos", false),
    ("out-octets", true),
    ("out-unicast-pkts", true),
    ("out-broadcast-pkts", true),
    ("out-multicast-pkts", true),
    ("out-discards", false),
    ("out-errors", false),
];

type Interface = (String, [u64; 13]);
type BareEncoder<'a> = &'a dyn Fn(&[Interface], usize) -> Vec<u8>;
type TagpushEncoder = fn(&Push) -> Vec<Bytes>;

/// All the text between the values, joined into as few pieces as possible.
struct Fragments {
    first: &'static str,
    before_counters: [String; 13],
    between_interfaces: &'static str,
    last: &'static str,
}

impl Fragments {
    fn json() -> Self {
        let quote = |index: usize| if COUNTERS[index].1 { "\"" } else { "" };
        let before = |index: usize| {
            let previous =
                index.checked_sub(1).map_or("\",\"statistics\":{".into(), |previous| format!("{},", quote(previous)));
            format!("{previous}\"{}\":{}", COUNTERS[index].0, quote(index))
        };
        Self {
            first: r#""ietf-interfaces:interfaces":{"interface":[{"name":""#,
            before_counters: std::array::from_fn(before),
            between_interfaces: r#"}},{"name":""#,
            last: "}}]}",
        }
    }

    fn xml() -> Self {
        let before = |index: usize| {
            let previous = index
                .checked_sub(1)
                .map_or("</name><statistics>".into(), |previous| format!("</{}>", COUNTERS[previous].0));
            format!("{previous}<{}>", COUNTERS[index].0)
        };
        Self {
            first: r#"<interfaces xmlns="urn:ietf:params:xml:ns:yang:ietf-interfaces"><interface><name>"#,
            before_counters: std::array::from_fn(before),
            between_interfaces: "</out-errors></statistics></interface><interface><name>",
            last: "</out-errors></statistics></interface></interfaces>",
        }
    }

    fn write(&self, interfaces: &[Interface], capacity: usize) -> Vec<u8> {
        let (mut out, mut digits) = (Vec::with_capacity(capacity), itoa::Buffer::new());
        for (index, (name, values)) in interfaces.iter().enumerate() {
            out.extend_from_slice(if index == 0 { self.first } else { self.between_interfaces }.as_bytes());
            out.extend_from_slice(name.as_bytes());
            for (before, value) in self.before_counters.iter().zip(values) {
                out.extend_from_slice(before.as_bytes());
                out.extend_from_slice(digits.format(*value).as_bytes());
            }
        }
        out.extend_from_slice(self.last.as_bytes());
        out
    }
}

/// Encodes a length-delimited protobuf field of fewer than 128 bytes.
fn field(number: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    [&[number << 3 | 2, content.len() as u8], &content[..]].concat()
}

/// The encoded paths of gNMI updates: the bytes before an interface's name, and for each counter the bytes after it.
struct Paths(Vec<u8>, [Vec<u8>; 13]);

impl Paths {
    fn new(name: &str) -> Self {
        let element = |name: &str, key: &[u8]| field(3, &[&field(1, &[name.as_bytes()]), key]);
        let key = field(2, &[&field(1, &[b"name"]), &field(2, &[name.as_bytes()])]);
        let mut before = [element("interfaces", &[]), element("interface", &key)].concat();
        before.truncate(before.len() - name.len());
        Self(before, COUNTERS.map(|(counter, _)| [element("statistics", &[]), element(counter, &[])].concat()))
    }

    /// Writes the updates. It relies on all interface names having the same length.
    fn write(&self, interfaces: &[Interface], capacity: usize) -> Vec<u8> {
        let (mut out, mut entry) = (Vec::with_capacity(capacity), self.0.clone());
        for (name, values) in interfaces {
            entry.truncate(self.0.len());
            entry.extend_from_slice(name.as_bytes());
            for (rest, &value) in self.1.iter().zip(values) {
                let (path, typed) = ((entry.len() + rest.len()) as u8, 1 + encoded_len_varint(value) as u8);
                out.extend_from_slice(&[4 << 3 | 2, path + typed + 4, 1 << 3 | 2, path]);
                out.extend_from_slice(&entry);
                out.extend_from_slice(rest);
                out.extend_from_slice(&[3 << 3 | 2, typed, 3 << 3]);
                let mut value = value;
                while value >= 0x80 {
                    out.push(value as u8 | 0x80);
                    value >>= 7;
                }
                out.push(value as u8);
            }
        }
        out
    }
}

fn nanoseconds_per_counter<T>(work: impl FnOnce() -> T) -> f64 {
    seconds(work) * 1e9 / (INTERFACES * COUNTERS.len()) as f64
}

fn main() -> Result<ExitCode, Box<dyn std::error::Error>> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut values = || COUNTERS.map(|(_, is_wide)| random.u64(..if is_wide { 1 << 44 } else { 1 << 16 }));
    let interfaces: Vec<Interface> = (0..INTERFACES).map(|index| (format!("eth{index:05}"), values())).collect();
    let push = Push::new(&String::from_utf8(Fragments::xml().write(&interfaces, 0))?, "ietf:counter", None)?;

    println!("format  bytes     bare loop  tagpush    ratio  (ns a counter, medians of {ROUNDS})");
    let mut is_on_target = true;
    let (json, xml, paths) = (Fragments::json(), Fragments::xml(), Paths::new(&interfaces[0].0));
    let formats: [(_, BareEncoder<'_>, TagpushEncoder); 3] = [
        ("JSON", &|interfaces, capacity| json.write(interfaces, capacity), |push| vec![push.json()]),
        ("XML", &|interfaces, capacity| xml.write(interfaces, capacity), |push| vec![push.xml()]),
        ("gNMI", &|interfaces, capacity| paths.write(interfaces, capacity), Push::gnmi),
    ];
    for (format, write, encode) in formats {
        let expected = write(&interfaces, 0);
        assert!(encode(&push).concat() == expected, "the two write different {format}");
        let round = |_| {
            let bare = nanoseconds_per_counter(|| write(black_box(&interfaces), expected.len() + 1));
            (bare, nanoseconds_per_counter(|| encode(black_box(&push))))
        };
        let (bare, ours) = (0..ROUNDS).map(round).unzip();
        let (bare, ours) = (median(bare), median(ours));
        println!("{format:<6}  {:<8}  {bare:<9.1}  {ours:<9.1}  {:.2}", expected.len(), ours / bare);
        is_on_target &= ours / bare <= TARGET;
    }
    Ok(if is_on_target { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
