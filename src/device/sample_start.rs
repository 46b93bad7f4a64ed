//! Tells when a sampled stream begins its next sample, which starts a new generation.
//!
//! A router may take many periods to walk a table, so a sample usually lasts until one of its leaves comes again. Where
//! every key is new, none ever does, and a sample then lasts as long as the router's walks have taken.

use std::time::Duration;

use tokio::time::Instant;

use crate::schema::InstancePath;

/// Generations last at least this long, since each costs a pass over the data that it has changed.
pub(super) const SHORTEST_GENERATION: Duration = Duration::from_millis(100);
/// The longest that a router is given, beyond its period, to walk a table once.
const LONGEST_WALK: Duration = Duration::from_mins(5);

#[derive(Default)]
pub(super) struct SampleStartDetector {
    /// How long the router last took to send all its data, once that is known.
    walk: Option<Duration>,
    /// When the present sample last had a leaf of an earlier one.
    last_known: Option<Instant>,
    /// The first leaf of a sample that was begun although nothing had come again. If this leaf comes again, the router
    /// is only slow.
    witness: Option<Witness>,
}

struct Witness {
    leaf: InstancePath,
    /// The generation that the leaf began, once that is known.
    generation: Option<u32>,
    since: Instant,
}

/// The sample that a stream is sending.
pub(super) struct Sample {
    pub generation: u32,
    pub start: Instant,
    pub period: Duration,
    /// Whether the router will say when it has first sent all its data.
    pub signals_sync: bool,
}

impl SampleStartDetector {
    /// Notes that the router has sent all its data in `walk`.
    pub fn set_walk(&mut self, walk: Duration) {
        (self.walk, self.witness) = (Some(walk), None);
    }

    /// Returns whether a message starts the next sample. `first_leaf` gives the first leaf of the message, and
    /// `generation_at` the generation that last had a leaf.
    pub fn is_start(
        &mut self,
        Sample { generation, start, period, signals_sync }: Sample,
        now: Instant,
        first_leaf: impl FnOnce() -> Option<InstancePath>,
        generation_at: impl Fn(&InstancePath) -> Option<u32>,
    ) -> bool {
        // Samples come a little early or late.
        let is_over = |since: Instant, length: Duration| since + length.max(SHORTEST_GENERATION).mul_f32(0.9) <= now;
        if !is_over(start, period) {
            return false;
        }
        let Some(leaf) = first_leaf() else { return true };
        let is_back =
            |witness: &mut Witness| generation_at(&witness.leaf) > Some(*witness.generation.get_or_insert(generation));
        if let Some(back) = self.witness.take_if(is_back) {
            self.walk = Some(now - back.since);
        }
        self.witness.take_if(|witness| witness.since + period + LONGEST_WALK <= now);
        match generation_at(&leaf) {
            _ if start + period + LONGEST_WALK <= now => self.walk = Some(period),
            Some(last) if last >= generation => self.set_walk(now - start),
            Some(_) => {
                self.last_known = Some(now);
                return false;
            }
            None if signals_sync && self.walk.is_none() => return false,
            None if !is_over(start.max(self.last_known.unwrap_or(start)), period.max(self.walk.unwrap_or(period))) => {
                return false;
            }
            None => _ = self.witness.get_or_insert(Witness { leaf, generation: None, since: now }),
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::schema::{NodeId, Value};

    /// Returns the seconds at which samples begin, if a router with a period of 1 s sends one of `keys` each 100 ms.
    fn starts(walk: Option<u64>, keys: impl Iterator<Item = i64>) -> Vec<u64> {
        let mut detector = SampleStartDetector { walk: walk.map(Duration::from_secs), ..Default::default() };
        let (zero, mut generations, mut starts) = (Instant::now(), HashMap::new(), vec![Duration::ZERO]);
        for (key, tenths) in keys.zip(0..) {
            let leaf = InstancePath { node: NodeId::ROOT, keys: vec![(NodeId::ROOT, Value::Integer(key))] };
            let (elapsed, period) = (Duration::from_millis(100) * tenths, Duration::from_secs(1));
            let (generation, start) = (starts.len() as u32, zero + starts[starts.len() - 1]);
            let sample = Sample { generation, start, period, signals_sync: true };
            if detector.is_start(sample, zero + elapsed, || Some(leaf.clone()), |leaf| generations.get(leaf).copied()) {
                starts.push(elapsed);
            }
            generations.insert(leaf, starts.len() as u32);
        }
        starts.iter().map(|start| start.as_secs_f32().round() as u64).collect()
    }

    #[test]
    fn a_sample_lasts_until_a_leaf_comes_again_or_as_long_as_a_walk_if_none_does() {
        assert_eq!(starts(Some(0), (0..5).cycle().take(35)), [0, 1, 2, 3]);
        assert_eq!(starts(None, (0..50).cycle().take(140)), [0, 5, 10], "a slow walk is one sample");
        assert_eq!(starts(Some(0), 0..35), [0, 1, 2, 3], "every key is new");
        assert_eq!(starts(Some(3), 0..70), [0, 3, 5], "every key is new, and the walk is slow");
    }
}
