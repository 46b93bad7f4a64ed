//! Finds the period of a stream whose router does not state one, from how often one of its leaves comes again.

use std::time::Duration;

use tokio::time::Instant;

use crate::base::time::Timestamp;
use crate::schema::InstancePath;

/// A leaf that comes again sooner than this is taken to be of the same sample.
const SHORTEST_PERIOD: Duration = Duration::from_millis(200);
/// A shorter period is believed only after this many equal intervals, since it makes data age sooner.
const EQUAL_INTERVALS: usize = 3;

#[derive(Default)]
pub(super) struct PeriodEstimator {
    last: Option<Sighting>,
    intervals: Vec<Duration>,
}

/// A message that began with `leaf`.
pub(super) struct Sighting {
    pub leaf: InstancePath,
    pub received: Instant,
    pub observed: Option<Timestamp>,
}

impl PeriodEstimator {
    /// Returns the stream's period, if this message shows that it is not the `assumed` one.
    pub fn observe(&mut self, new: Sighting, assumed: Duration) -> Option<Duration> {
        let is_given_up = |last: &Sighting| new.received - last.received > assumed.saturating_mul(4);
        if self.last.as_ref().is_some_and(|last| last.leaf != new.leaf && !is_given_up(last)) {
            return None;
        }
        let (old, new) = (self.last.replace(new)?, self.last.as_ref()?);
        // Samples that were held up on their way come closer together than they were taken.
        let by_router = new.observed.zip(old.observed).map(|(new, old)| new.since(old));
        let interval = (new.received - old.received).max(by_router.unwrap_or_default());
        if old.leaf != new.leaf || interval < SHORTEST_PERIOD {
            return None;
        }
        self.intervals.insert(0, interval);
        self.intervals.truncate(EQUAL_INTERVALS);
        let (shortest, longest) = (*self.intervals.iter().min()?, *self.intervals.iter().max()?);
        let is_steady = self.intervals.len() == EQUAL_INTERVALS && longest <= shortest + shortest / 4;
        let period = match interval > assumed + assumed / 2 {
            true => interval,
            false => Some(longest).filter(|&longest| is_steady && longest + longest / 2 < assumed)?,
        };
        Some(SHORTEST_PERIOD.max(Duration::from_millis((period.as_millis() as u64 + 50) / 100 * 100)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::NodeId;

    /// Returns the period after each sample, if those come at these seconds and 60 is assumed at first.
    fn periods(seconds: &[u64]) -> Vec<u64> {
        let (mut estimator, mut period, start) = (PeriodEstimator::default(), Duration::from_secs(60), Instant::now());
        let after = |&second: &u64| {
            let received = start + Duration::from_secs(second);
            let sighting = Sighting { leaf: NodeId::ROOT.into(), received, observed: None };
            period = estimator.observe(sighting, period).unwrap_or(period);
            period.as_secs()
        };
        seconds.iter().map(after).collect()
    }

    #[test]
    fn a_longer_period_counts_at_once_and_a_shorter_one_once_it_is_steady() {
        assert_eq!(periods(&[0, 300, 600]), [60, 300, 300]);
        assert_eq!(periods(&[0, 10, 20, 30, 40]), [60, 60, 60, 10, 10]);
        assert_eq!(periods(&[0, 1, 9, 11, 40]), [60; 5]);
    }
}
