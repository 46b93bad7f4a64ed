//! Detects the end of a sample, which gNMI does not signal, without waiting for the pause after it.

use std::time::Duration;

use tokio::time::Instant;

use crate::schema::{InstancePath, NodeId};

/// A sample is over this long after its last message.
pub(crate) const PAUSE: Duration = Duration::from_millis(20);

/// Predicts the last message of a sample: a sample mostly has as many messages as the one before, and ends with the
/// same list entry.
#[derive(Default)]
pub(crate) struct SampleEndDetector {
    heard: Option<Instant>,
    so_far: Progress,
    before: Progress,
}

#[derive(PartialEq)]
struct Progress {
    messages: usize,
    entry: InstancePath,
}

impl Default for Progress {
    fn default() -> Self {
        Self { messages: 0, entry: NodeId::ROOT.into() }
    }
}

impl SampleEndDetector {
    /// Counts a message about `entry`, and returns whether the sample before ended at this point.
    pub fn is_last(&mut self, entry: &InstancePath, now: Instant) -> bool {
        if self.heard.replace(now).is_some_and(|heard| heard + PAUSE <= now) {
            self.before = std::mem::take(&mut self.so_far);
        }
        self.so_far.messages += 1;
        self.so_far.entry.node = entry.node;
        self.so_far.entry.keys.clone_from(&entry.keys);
        self.so_far == self.before
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::Value;

    #[test]
    fn a_sample_ends_early_only_with_the_count_and_the_last_entry_of_the_one_before() {
        let (mut sample_end, mut now) = (SampleEndDetector::default(), Instant::now());
        let ends = ["abc", "abc", "abxc", "abxc", "cxba", "cx", "cx"].map(|sample| {
            now += PAUSE;
            let is_last = |&name: &char| {
                now += PAUSE / 2;
                let keys = vec![(NodeId::ROOT, Value::Text(name.to_string().into()))];
                sample_end.is_last(&InstancePath { node: NodeId::ROOT, keys }, now)
            };
            sample.chars().filter(is_last).collect::<String>()
        });
        assert_eq!(ends, ["", "c", "", "c", "", "", "x"]);
    }
}
