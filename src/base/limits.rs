//! The bounds that `memory-limit` and `[limits]` set. They hold for the whole process, as its memory does, so a parser
//! reads its own here.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};
use std::time::Duration;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;

/// What a value takes at most, in the store and in the snapshots and encodings of it.
pub(crate) const BYTES_PER_VALUE: usize = 128;
/// What a node of a parsed document takes, and so what it takes to bind it.
pub(crate) const BYTES_PER_NODE: usize = 256;

pub(crate) static MEMORY: Limit = Limit::new("memory-limit", Unit::Bytes, usize::MAX, 64 * MIB..=usize::MAX);

pub(crate) static MESSAGE_BYTES: Limit = Limit::new("message-bytes", Unit::Bytes, 16 * MIB, 4 * KIB..=GIB).within(32);
pub(crate) static DEVICE_MESSAGE_BYTES: Limit =
    Limit::new("device-message-bytes", Unit::Bytes, 64 * MIB, 4 * KIB..=GIB).within(32);
pub(crate) static FILE_BYTES: Limit = Limit::new("file-bytes", Unit::Bytes, 256 * MIB, 4 * KIB..=3 * GIB).within(16);
pub(crate) static DOCUMENT_NODES: Limit =
    Limit::new("document-nodes", Unit::Of("nodes"), 20_000_000, 10_000..=1_000_000_000).within(4 * BYTES_PER_NODE);
/// Deeper than any real module nests. The most is what every recursive walk has the stack for.
pub(crate) static NESTING: Limit = Limit::new("nesting", Unit::Of("levels"), 128, 16..=256);
pub(crate) static QUERY_NESTING: Limit = Limit::new("query-nesting", Unit::Of("levels"), 64, 8..=96);
pub(crate) static QUERY_TAGS: Limit = Limit::new("query-tags", Unit::Of("tags"), 1024, 8..=16_384);
pub(crate) static TAGS: Limit = Limit::new("tags", Unit::Of("tags and masks"), 1_000_000, 1..=100_000_000);
pub(crate) static XPATH_TIME: Limit = Limit::new("xpath-time", Unit::Milliseconds, 10_000, 100..=600_000);
pub(crate) static DEVICE_VALUES: Limit =
    Limit::new("device-values", Unit::Of("values"), 20_000_000, 100..=1_000_000_000).within(4 * BYTES_PER_VALUE);
pub(crate) static SUBSCRIPTIONS: Limit =
    Limit::new("subscriptions", Unit::Of("dynamic subscriptions"), 65_536, 1..=10_000_000);
pub(crate) static SUBSCRIPTIONS_PER_USER: Limit =
    Limit::new("subscriptions-per-user", Unit::Of("subscriptions"), 16_384, 1..=10_000_000);
pub(crate) static EVENTS: Limit = Limit::new("events", Unit::Of("events"), 10_000, 100..=1_000_000);
pub(crate) static CONNECTIONS: Limit = Limit::new("connections", Unit::Of("connections"), 16_384, 1..=1_000_000);
pub(crate) static CONNECTIONS_PER_USER: Limit =
    Limit::new("connections-per-user", Unit::Of("connections"), 2048, 1..=1_000_000);
pub(crate) static LOGIN_TIME: Limit = Limit::new("login-time", Unit::Milliseconds, 60_000, 100..=3_600_000);
pub(crate) static REASSEMBLY_BYTES: Limit =
    Limit::new("reassembly-bytes", Unit::Bytes, 64 * MIB, 4 * KIB..=3 * GIB).within(16);
pub(crate) static REASSEMBLY_TIME: Limit = Limit::new("reassembly-time", Unit::Milliseconds, 10_000, 100..=600_000);

/// Those of `[limits]`.
pub(crate) static TABLE: [&Limit; 18] = [
    &MESSAGE_BYTES,
    &DEVICE_MESSAGE_BYTES,
    &FILE_BYTES,
    &DOCUMENT_NODES,
    &NESTING,
    &QUERY_NESTING,
    &QUERY_TAGS,
    &TAGS,
    &XPATH_TIME,
    &DEVICE_VALUES,
    &SUBSCRIPTIONS,
    &SUBSCRIPTIONS_PER_USER,
    &EVENTS,
    &CONNECTIONS,
    &CONNECTIONS_PER_USER,
    &LOGIN_TIME,
    &REASSEMBLY_BYTES,
    &REASSEMBLY_TIME,
];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Unit {
    Bytes,
    Milliseconds,
    Of(&'static str),
}

impl Unit {
    pub fn show(self, value: usize) -> String {
        match self {
            Self::Bytes => format!("{value} bytes"),
            Self::Milliseconds => format!("{:?}", Duration::from_millis(value as u64)),
            Self::Of(things) => format!("{value} {things}"),
        }
    }
}

/// It prints as "the limit of 128 levels (limits.nesting)", so that a refusal names its setting.
pub(crate) struct Limit {
    pub key: &'static str,
    pub unit: Unit,
    pub range: RangeInclusive<usize>,
    default: usize,
    /// The default is at most the memory limit, divided by this.
    memory_divisor: usize,
    /// 0 while the settings do not give it.
    given: AtomicUsize,
}

impl Limit {
    const fn new(key: &'static str, unit: Unit, default: usize, range: RangeInclusive<usize>) -> Self {
        Self { key, unit, range, default, memory_divisor: 1, given: AtomicUsize::new(0) }
    }

    const fn within(mut self, memory_divisor: usize) -> Self {
        self.memory_divisor = memory_divisor;
        self
    }

    pub fn get(&self) -> usize {
        static DEFAULT_MEMORY: LazyLock<usize> = LazyLock::new(|| available_memory() / 10 * 9);
        let or_default = || self.default.min(MEMORY.given().unwrap_or(*DEFAULT_MEMORY) / self.memory_divisor);
        self.given().unwrap_or_else(or_default)
    }

    pub fn duration(&self) -> Duration {
        Duration::from_millis(self.get() as u64)
    }

    fn given(&self) -> Option<usize> {
        Some(self.given.load(Ordering::Relaxed)).filter(|&given| given > 0)
    }

    /// None is the default.
    pub fn set(&self, value: Option<usize>) {
        self.given.store(value.unwrap_or(0), Ordering::Relaxed);
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = if std::ptr::eq(self, &MEMORY) { "" } else { "limits." };
        write!(f, "the limit of {} ({table}{})", self.unit.show(self.get()), self.key)
    }
}

/// Returns what puts all limits back as they are now.
pub(crate) fn saved() -> impl FnOnce() {
    let saved: Vec<_> = TABLE.into_iter().chain([&MEMORY]).map(|limit| (limit, limit.given())).collect();
    move || saved.into_iter().for_each(|(limit, given)| limit.set(given))
}

/// That of the machine, or less if a control group says so.
fn available_memory() -> usize {
    let read = |path: &std::path::Path| std::fs::read_to_string(path).unwrap_or_default();
    let (machine, groups) = (read("/proc/meminfo".as_ref()), read("/proc/self/cgroup".as_ref()));
    let machine = machine.split_whitespace().nth(1).and_then(|total| total.parse::<usize>().ok()?.checked_mul(KIB));
    let own = format!("/sys/fs/cgroup{}", groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or_default());
    let files = std::path::Path::new(&own)
        .ancestors()
        .flat_map(|group| ["memory.max", "memory/memory.limit_in_bytes"].map(|name| group.join(name)));
    files.filter_map(|file| read(&file).trim().parse().ok()).chain(machine).min().unwrap_or(usize::MAX)
}

/// How near the process is to its memory limit.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) enum Pressure {
    None,
    /// Nothing that can wait may grow.
    Short,
    /// Large work is given up.
    Exhausted,
}

static PRESSURE: AtomicU8 = AtomicU8::new(0);

impl Pressure {
    pub fn now() -> Self {
        [Self::None, Self::Short, Self::Exhausted][usize::from(PRESSURE.load(Ordering::Relaxed))]
    }

    pub fn announce(self) {
        PRESSURE.store(self as u8, Ordering::Relaxed);
    }
}

pub(crate) fn is_memory_short() -> bool {
    Pressure::now() > Pressure::None
}

/// Why something is refused while it is.
pub(crate) fn lack_of_memory() -> String {
    format!("the broker's memory is near {MEMORY}")
}

/// Whether a client's request may be this large. Small ones pass even when memory is short, so an admin can act.
pub(crate) fn check_message(bytes: usize) -> Result<(), String> {
    const SMALL_BYTES: usize = 64 * KIB;
    match bytes {
        _ if bytes > MESSAGE_BYTES.get() => Err(format!("the message is larger than {MESSAGE_BYTES}")),
        SMALL_BYTES.. if is_memory_short() => Err(format!("the message is large, and {}", lack_of_memory())),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_a_row_for_each() {
        let manual = include_str!("../../docs/limits.md");
        for limit in TABLE {
            let default = match limit.unit {
                Unit::Bytes => format!("{} MiB", limit.default / MIB),
                Unit::Milliseconds => format!("{}s", limit.default / 1000),
                Unit::Of(_) => limit.default.to_string(),
            };
            assert!(manual.replace(',', "").contains(&format!("| `{}` | {default} |", limit.key)), "{}", limit.key);
        }
    }
}
