//! The bounds that `memory-limit` and `[limits]` set.
//!
//! Each broker has one [`Limits`], and hands it to every parser and queue. A reload changes the values in place, so
//! that open connections and running tasks follow it.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering};
use std::time::Duration;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;

/// The most memory that a value takes, in the store and in the snapshots and encodings of it.
pub(crate) const BYTES_PER_VALUE: usize = 128;
/// The memory that a node of a parsed document takes until it is bound to the schema.
pub(crate) const BYTES_PER_NODE: usize = 256;
/// The highest `nesting` that can be set: every recursive walk of a document has the stack for this depth.
pub(crate) const MAX_NESTING: usize = 256;
/// The highest `query-nesting` that can be set, for the same reason.
pub(crate) const MAX_QUERY_NESTING: usize = 96;

const MEMORY_KEY: &str = "memory-limit";

/// The limits of one broker, and how near it is to its memory limit. `docs/limits.md` describes each.
#[derive(Debug)]
pub(crate) struct Limits {
    pub memory: Limit,
    pub message_bytes: Limit,
    pub device_message_bytes: Limit,
    pub file_bytes: Limit,
    pub document_nodes: Limit,
    pub nesting: Limit,
    pub query_nesting: Limit,
    pub query_tags: Limit,
    pub tags: Limit,
    pub xpath_time: Limit,
    pub device_values: Limit,
    pub label_bytes: Limit,
    pub subscriptions: Limit,
    pub subscriptions_per_user: Limit,
    pub events: Limit,
    pub connections: Limit,
    pub connections_per_user: Limit,
    pub login_time: Limit,
    pub reassembly_bytes: Limit,
    pub reassembly_time: Limit,
    pressure: AtomicU8,
}

impl Default for Limits {
    fn default() -> Self {
        let bytes = |key, default, most| Limit::new(key, Unit::Bytes, default, 4 * KIB..=most);
        let count = |key, things, default, range| Limit::new(key, Unit::Count(things), default, range);
        let time = |key, default, most| Limit::new(key, Unit::Milliseconds, default, 100..=most);
        let limits = Self {
            memory: Limit::new(MEMORY_KEY, Unit::Bytes, default_memory_limit(), 64 * MIB..=usize::MAX),
            message_bytes: bytes("message-bytes", 16 * MIB, GIB).within_memory(32),
            device_message_bytes: bytes("device-message-bytes", 64 * MIB, GIB).within_memory(32),
            file_bytes: bytes("file-bytes", 256 * MIB, 3 * GIB).within_memory(16),
            document_nodes: count("document-nodes", "nodes", 20_000_000, 10_000..=1_000_000_000)
                .within_memory(4 * BYTES_PER_NODE),
            // No real module nests as deep as the default.
            nesting: count("nesting", "levels", 128, 16..=MAX_NESTING),
            query_nesting: count("query-nesting", "levels", 64, 8..=MAX_QUERY_NESTING),
            query_tags: count("query-tags", "tags", 1024, 8..=16_384),
            tags: count("tags", "tags and masks", 1_000_000, 1..=100_000_000),
            xpath_time: time("xpath-time", 10_000, 600_000),
            device_values: count("device-values", "values", 20_000_000, 100..=1_000_000_000)
                .within_memory(4 * BYTES_PER_VALUE),
            label_bytes: Limit::new("label-bytes", Unit::Bytes, KIB, 32..=MIB),
            subscriptions: count("subscriptions", "dynamic subscriptions", 65_536, 1..=10_000_000),
            subscriptions_per_user: count("subscriptions-per-user", "subscriptions", 16_384, 1..=10_000_000),
            events: count("events", "events", 10_000, 100..=1_000_000),
            connections: count("connections", "connections", 16_384, 1..=1_000_000),
            connections_per_user: count("connections-per-user", "connections", 2048, 1..=1_000_000),
            login_time: time("login-time", 60_000, 3_600_000),
            reassembly_bytes: bytes("reassembly-bytes", 64 * MIB, 3 * GIB).within_memory(16),
            reassembly_time: time("reassembly-time", 10_000, 600_000),
            pressure: AtomicU8::new(Pressure::None as u8),
        };
        limits.configure(|_| None);
        limits
    }
}

impl Limits {
    /// Returns the limits that `[limits]` has a key for, which are all but `memory`.
    pub fn table(&self) -> [&Limit; 19] {
        [
            &self.message_bytes,
            &self.device_message_bytes,
            &self.file_bytes,
            &self.document_nodes,
            &self.nesting,
            &self.query_nesting,
            &self.query_tags,
            &self.tags,
            &self.xpath_time,
            &self.device_values,
            &self.label_bytes,
            &self.subscriptions,
            &self.subscriptions_per_user,
            &self.events,
            &self.connections,
            &self.connections_per_user,
            &self.login_time,
            &self.reassembly_bytes,
            &self.reassembly_time,
        ]
    }

    /// Sets each limit to the value that `given` has for it, or else to its default.
    pub fn configure(&self, given: impl Fn(&Limit) -> Option<usize>) {
        let memory = given(&self.memory).unwrap_or(self.memory.default);
        self.memory.value.store(memory, Ordering::Relaxed);
        for limit in self.table() {
            let value = given(limit).unwrap_or(limit.default.min(memory / limit.memory_divisor));
            limit.value.store(value, Ordering::Relaxed);
        }
    }

    /// Returns a function that sets every limit back to its present value, for a reload that fails.
    pub fn checkpoint(&self) -> impl FnOnce() {
        let all = self.table().into_iter().chain([&self.memory]);
        let saved: Vec<_> = all.map(|limit| (limit, limit.get())).collect();
        move || {
            for (limit, value) in saved {
                limit.value.store(value, Ordering::Relaxed);
            }
        }
    }

    pub fn pressure(&self) -> Pressure {
        [Pressure::None, Pressure::Short, Pressure::Exhausted][usize::from(self.pressure.load(Ordering::Relaxed))]
    }

    pub fn set_pressure(&self, pressure: Pressure) {
        self.pressure.store(pressure as u8, Ordering::Relaxed);
    }

    pub fn is_memory_short(&self) -> bool {
        self.pressure() > Pressure::None
    }

    /// Returns the reason to give for a refusal while memory is short.
    pub fn lack_of_memory(&self) -> String {
        format!("the broker's memory is near {}", self.memory)
    }

    /// Checks the size of a client's request. A small one passes even when memory is short, so that an admin can act.
    pub fn check_message(&self, bytes: usize) -> Result<(), String> {
        const SMALL_BYTES: usize = 64 * KIB;
        match bytes {
            _ if bytes > self.message_bytes.get() => Err(format!("the message is larger than {}", self.message_bytes)),
            SMALL_BYTES.. if self.is_memory_short() => {
                Err(format!("the message is large, and {}", self.lack_of_memory()))
            }
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Unit {
    Bytes,
    Milliseconds,
    /// A number of things, with their name in the plural.
    Count(&'static str),
}

impl Unit {
    pub fn show(self, value: usize) -> String {
        match self {
            Self::Bytes => format!("{value} bytes"),
            Self::Milliseconds => format!("{:?}", Duration::from_millis(value as u64)),
            Self::Count(things) => format!("{value} {things}"),
        }
    }
}

/// One limit. It prints as "the limit of 128 levels (limits.nesting)", so that an error names the setting to change.
#[derive(Debug)]
pub(crate) struct Limit {
    pub key: &'static str,
    pub unit: Unit,
    /// The values that the settings may give.
    pub range: RangeInclusive<usize>,
    default: usize,
    /// The default is lowered to the memory limit divided by this number.
    memory_divisor: usize,
    value: AtomicUsize,
}

impl Limit {
    fn new(key: &'static str, unit: Unit, default: usize, range: RangeInclusive<usize>) -> Self {
        Self { key, unit, range, default, memory_divisor: 1, value: AtomicUsize::new(default) }
    }

    fn within_memory(self, memory_divisor: usize) -> Self {
        Self { memory_divisor, ..self }
    }

    pub fn get(&self) -> usize {
        self.value.load(Ordering::Relaxed)
    }

    /// Returns the value of a limit whose unit is [`Unit::Milliseconds`].
    pub fn duration(&self) -> Duration {
        Duration::from_millis(self.get() as u64)
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = if self.key == MEMORY_KEY { "" } else { "limits." };
        write!(f, "the limit of {} ({table}{})", self.unit.show(self.get()), self.key)
    }
}

/// Returns nine tenths of the memory that the machine has, or that the process's control group allows.
fn default_memory_limit() -> usize {
    static AVAILABLE: LazyLock<usize> = LazyLock::new(|| {
        let read = |path: &Path| std::fs::read_to_string(path).unwrap_or_default();
        let (machine, groups) = (read("/proc/meminfo".as_ref()), read("/proc/self/cgroup".as_ref()));
        let machine = machine.split_whitespace().nth(1).and_then(|total| total.parse::<usize>().ok()?.checked_mul(KIB));
        let group = groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or_default();
        let group = format!("/sys/fs/cgroup{group}");
        let files = Path::new(&group)
            .ancestors()
            .flat_map(|group| ["memory.max", "memory/memory.limit_in_bytes"].map(|name| group.join(name)));
        files.filter_map(|file| read(&file).trim().parse().ok()).chain(machine).min().unwrap_or(usize::MAX)
    });
    *AVAILABLE / 10 * 9
}

/// How near the process is to its memory limit.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) enum Pressure {
    None,
    /// Queues and caches stop growing.
    Short,
    /// The parsing of large documents is given up too.
    Exhausted,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_a_row_for_each_limit() {
        let manual = include_str!("../../docs/limits.md");
        for limit in Limits::default().table() {
            let default = match limit.unit {
                Unit::Bytes if limit.default < MIB => format!("{} KiB", limit.default / KIB),
                Unit::Bytes => format!("{} MiB", limit.default / MIB),
                Unit::Milliseconds => format!("{}s", limit.default / 1000),
                Unit::Count(_) => limit.default.to_string(),
            };
            assert!(manual.replace(',', "").contains(&format!("| `{}` | {default} |", limit.key)), "{}", limit.key);
        }
    }

    #[test]
    fn defaults_follow_the_memory_limit_and_a_checkpoint_undoes_a_change() {
        let limits = Limits::default();
        limits.configure(|limit| (limit.key == MEMORY_KEY).then_some(64 * MIB));
        assert_eq!((limits.message_bytes.get(), limits.nesting.get()), (2 * MIB, 128));
        let restore = limits.checkpoint();
        limits.configure(|limit| (limit.key == "nesting").then_some(20));
        assert_eq!(limits.nesting.to_string(), "the limit of 20 levels (limits.nesting)");
        restore();
        assert_eq!((limits.message_bytes.get(), limits.nesting.get()), (2 * MIB, 128));
    }
}
