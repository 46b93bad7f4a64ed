//! The counters and histograms of a whole broker, recorded through the `metrics` crate.
//!
//! Each broker has its own recorder, so that two in one process do not mix their counts. The series of each device,
//! subscription and receiver are not kept here: a recorder took 100 MB for those of 1,000 routers, so `/metrics` writes
//! them from the status.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use indexmap::IndexMap;
use metrics::{
    Counter, Gauge, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder, SharedString, Unit, counter,
    describe_counter, describe_histogram, histogram,
};
use parking_lot::Mutex;

/// The upper bounds of every histogram's buckets, in seconds: from one small encoding to a slow period.
const BUCKET_BOUNDS: [f64; 14] =
    [0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 60.0];

/// What a supervised task serves.
#[derive(Clone, Copy)]
pub(crate) enum TaskKind {
    Device,
    Receiver,
    Subscription,
    Listener,
}

impl TaskKind {
    const ALL: [Self; 4] = [Self::Device, Self::Receiver, Self::Subscription, Self::Listener];

    pub fn name(self) -> &'static str {
        match self {
            Self::Device => "device",
            Self::Receiver => "receiver",
            Self::Subscription => "subscription",
            Self::Listener => "listener",
        }
    }
}

/// The handles of a broker's series. [`Metrics::new`] describes each.
pub(crate) struct Metrics {
    pub updates: Counter,
    pub update_bytes: Counter,
    pub incomplete_updates: Counter,
    pub suspensions: Counter,
    pub skipped_updates: Counter,
    pub unknown_sender_messages: Counter,
    pub cut_labels: Counter,
    pub closed_scrapes: Counter,
    pub router_to_collector: Histogram,
    pub encode_time: Histogram,
    pub queue_wait: Histogram,
    task_panics: [Counter; TaskKind::ALL.len()],
    recorder: Arc<TextRecorder>,
}

impl Metrics {
    pub fn new() -> Arc<Self> {
        let recorder = Arc::new(TextRecorder::default());
        let counter = |name: &'static str, help: &'static str| {
            describe_counter!(name, help);
            counter!(name)
        };
        let histogram = |name: &'static str, help: &'static str| {
            describe_histogram!(name, help);
            histogram!(name)
        };
        let panics = |kind: TaskKind| {
            describe_counter!("task_panics_total", "Tasks that panicked and were started again.");
            counter!("task_panics_total", "kind" => kind.name())
        };
        let register = || Self {
            updates: counter("updates_total", "Updates queued for receivers."),
            update_bytes: counter("update_bytes_total", "The size of those updates."),
            incomplete_updates: counter("incomplete_updates_total", "Updates marked as incomplete."),
            suspensions: counter("suspensions_total", "Times that a subscription was suspended."),
            skipped_updates: counter(
                "skipped_updates_total",
                "Periodic updates and events that were due and not made.",
            ),
            unknown_sender_messages: counter("unknown_sender_messages_total", "Messages from no configured device."),
            cut_labels: counter("cut_labels_total", "Label values that were cut to limits.label-bytes."),
            closed_scrapes: counter("closed_scrapes_total", "Scrapes that were closed unread, to free their memory."),
            router_to_collector: histogram(
                "router_to_collector_seconds",
                "Time from the arrival of a router's data until a message with it is sent to a collector.",
            ),
            encode_time: histogram("encode_seconds", "Time to encode an update; equal subscriptions share one."),
            queue_wait: histogram("queue_wait_seconds", "Time that a message of an update waits in a queue."),
            task_panics: TaskKind::ALL.map(panics),
            recorder: recorder.clone(),
        };
        Arc::new(metrics::with_local_recorder(&*recorder, register))
    }

    pub fn count_panic(&self, kind: TaskKind) {
        self.task_panics[kind as usize].increment(1);
    }

    /// Returns all series in Prometheus's text format.
    pub fn render(&self) -> String {
        let mut text = String::new();
        for (name, family) in &*self.recorder.families.lock() {
            // Writing to memory cannot fail.
            let _ = family.write(&mut text, &format!("tagpush_{}", name.as_str()));
        }
        text
    }
}

/// A recorder whose memory is fixed. `metrics-exporter-prometheus` keeps every sample of a histogram until a periodic
/// task drains them.
#[derive(Default)]
struct TextRecorder {
    families: Mutex<IndexMap<KeyName, Family>>,
}

/// The series that share a name.
#[derive(Default)]
struct Family {
    help: SharedString,
    counters: IndexMap<Key, Arc<AtomicU64>>,
    histogram: Option<Arc<Buckets>>,
}

impl Family {
    fn write(&self, text: &mut String, name: &str) -> std::fmt::Result {
        let kind = if self.histogram.is_some() { "histogram" } else { "counter" };
        writeln!(text, "# HELP {name} {}\n# TYPE {name} {kind}", self.help)?;
        for (key, count) in &self.counters {
            let labels: Vec<_> = key.labels().map(|label| format!("{}=\"{}\"", label.key(), label.value())).collect();
            let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
            writeln!(text, "{name}{labels} {}", count.load(Ordering::Relaxed))?;
        }
        self.histogram.as_ref().map_or(Ok(()), |buckets| buckets.write(text, name))
    }
}

#[derive(Default)]
struct Buckets {
    /// The samples in each bucket alone. The last has those above every bound.
    counts: [AtomicU64; BUCKET_BOUNDS.len() + 1],
    sum_in_microseconds: AtomicU64,
}

impl Buckets {
    fn write(&self, text: &mut String, name: &str) -> std::fmt::Result {
        let bounds = BUCKET_BOUNDS.iter().map(f64::to_string).chain(["+Inf".into()]);
        let mut total = 0;
        for (bound, count) in bounds.zip(&self.counts) {
            total += count.load(Ordering::Relaxed);
            writeln!(text, "{name}_bucket{{le=\"{bound}\"}} {total}")?;
        }
        let sum = self.sum_in_microseconds.load(Ordering::Relaxed) as f64 / 1e6;
        writeln!(text, "{name}_sum {sum}\n{name}_count {total}")
    }
}

impl HistogramFn for Buckets {
    fn record(&self, seconds: f64) {
        self.counts[BUCKET_BOUNDS.partition_point(|&bound| bound < seconds)].fetch_add(1, Ordering::Relaxed);
        self.sum_in_microseconds.fetch_add((seconds * 1e6).round() as u64, Ordering::Relaxed);
    }
}

impl TextRecorder {
    fn with_family<T>(&self, name: KeyName, change: impl FnOnce(&mut Family) -> T) -> T {
        change(self.families.lock().entry(name).or_default())
    }
}

/// Gauges are not recorded, and histograms have no labels: the status has all of those that there are.
impl Recorder for TextRecorder {
    fn describe_counter(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        self.with_family(name, |family| family.help = help);
    }

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        self.with_family(name, |family| family.help = help);
    }

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        let register = |family: &mut Family| family.counters.entry(key.clone()).or_default().clone();
        Counter::from_arc(self.with_family(key.name().to_owned().into(), register))
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        let register = |family: &mut Family| family.histogram.get_or_insert_default().clone();
        Histogram::from_arc(self.with_family(key.name().to_owned().into(), register))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn buckets_are_cumulative_and_include_their_bound_and_two_brokers_count_apart() {
        let (metrics, other) = (Metrics::new(), Metrics::new());
        metrics.updates.increment(3);
        for milliseconds in [1, 2, 100_000] {
            metrics.queue_wait.record(Duration::from_millis(milliseconds));
        }
        let text = metrics.render();
        for line in [
            "# TYPE tagpush_updates_total counter",
            "tagpush_updates_total 3",
            "# TYPE tagpush_queue_wait_seconds histogram",
            "tagpush_queue_wait_seconds_bucket{le=\"0.00025\"} 0",
            "tagpush_queue_wait_seconds_bucket{le=\"0.001\"} 1",
            "tagpush_queue_wait_seconds_bucket{le=\"60\"} 2",
            "tagpush_queue_wait_seconds_bucket{le=\"+Inf\"} 3",
            "tagpush_queue_wait_seconds_sum 100.003",
            "tagpush_queue_wait_seconds_count 3",
        ] {
            assert!(text.lines().any(|own| own == line), "{line}\n{text}");
        }
        assert!(other.render().contains("tagpush_updates_total 0\n"));
    }
}
