//! Decides whether the times in a router's messages count as the times of its values.

use std::time::Duration;

use crate::base::time::Timestamp;

/// How far a router's clock may be from the broker's, and still count as right.
const SKEW: Duration = Duration::from_secs(10);
/// How much the time that a message takes to arrive may vary.
const JITTER: Duration = Duration::from_secs(1);

/// Which clock gives the time of a value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Timestamps {
    Auto,
    Device,
    Receive,
}

/// What one stream has shown of its router's clock.
#[derive(Default)]
pub(super) struct RouterClock {
    /// The latest time in a message that agreed with the broker's clock.
    last_right: Option<Timestamp>,
    wrong: Option<WrongClock>,
}

/// A clock that does not agree with the broker's.
struct WrongClock {
    /// The latest time in a message, and when that was received.
    latest: Timestamp,
    received: Timestamp,
    /// How far the clock is behind, in nanoseconds. It does not follow the jitter, so that a repeated time stays the same.
    lag: i64,
    /// The latest of the times that are far older than `latest`, and when it first came. If such times advance, the clock
    /// has been set back.
    latest_old: Option<(Timestamp, Timestamp)>,
}

impl WrongClock {
    /// Returns whether `observed`, which is before the latest time, is that of values which are no longer refreshed.
    fn is_of_old_values(&mut self, observed: Timestamp, received: Timestamp, patience: Duration) -> bool {
        let age = self.latest.since(observed);
        if age > patience && self.latest_old.is_none_or(|(old, _)| old < observed) {
            self.latest_old = Some((observed, received));
        }
        age <= patience.saturating_mul(2) || self.latest_old.is_some_and(|(_, since)| received.since(since) > JITTER)
    }
}

impl RouterClock {
    /// Returns whether the time `observed` of a message counts. An old time from a clock that is right is the time of an
    /// old value, as from a card that hangs, and must not be made a new one. `patience` is how long the stream may be
    /// silent.
    pub fn counts(&mut self, choice: Timestamps, observed: Timestamp, received: Timestamp, patience: Duration) -> bool {
        if choice != Timestamps::Auto {
            return choice == Timestamps::Device;
        }
        if received.since(observed).max(observed.since(received)) <= SKEW {
            self.last_right = self.last_right.max(Some(observed));
            return true;
        }
        self.last_right.is_some_and(|right| {
            let stands_still = right.since(observed) <= patience;
            observed <= right && (stands_still || received.since(right) <= patience + SKEW)
        })
    }

    /// Returns the time for a sample whose own time `observed` does not count. That is when it was received, unless the
    /// router has just shown a later time: the values are then as much older.
    pub fn stand_in(&mut self, observed: Timestamp, received: Timestamp, patience: Duration) -> Timestamp {
        let lag = received.nanoseconds().saturating_sub(observed.nanoseconds());
        match self.wrong.take().filter(|clock| received.since(clock.received) <= patience) {
            Some(mut clock) if observed <= clock.latest => {
                let shifted = Timestamp::from_nanoseconds(observed.nanoseconds().saturating_add(clock.lag));
                let is_old = observed < clock.latest && clock.is_of_old_values(observed, received, patience);
                self.wrong = Some(clock);
                if is_old { shifted.min(received) } else { received }
            }
            before => {
                let before = before.filter(|clock| Duration::from_nanos(clock.lag.abs_diff(lag)) <= JITTER);
                let (lag, latest_old) = before.map_or((lag, None), |clock| (clock.lag, clock.latest_old));
                self.wrong = Some(WrongClock { latest: observed, received, lag, latest_old });
                received
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_time_counts_while_the_clock_is_seen_to_be_right_or_stands_still() {
        let at = |seconds| Timestamp::default() + Duration::from_secs(seconds);
        let counted = |messages: &[(u64, u64)]| {
            let mut clock = RouterClock::default();
            let counts = |&(observed, received): &(u64, u64)| {
                clock.counts(Timestamps::Auto, at(observed), at(received), Duration::from_secs(7))
            };
            messages.iter().map(counts).collect::<Vec<_>>()
        };
        assert_eq!(counted(&[(100, 1000), (102, 1002)]), [false, false], "a clock that is behind");
        assert_eq!(counted(&[(1000, 1000), (1060, 1002)]), [true, false], "one that jumps ahead");
        assert_eq!(counted(&[(1000, 1000), (400, 1020)]), [true, false], "one that is set back");
        assert_eq!(counted(&[(1000, 1000), (400, 1001)]), [true, true], "one card hangs");
        assert_eq!(counted(&[(1000, 1000), (1000, 5000)]), [true, true], "all cards hang");
    }

    #[test]
    fn under_a_wrong_clock_a_card_that_hangs_keeps_its_old_time() {
        let at = |seconds| Timestamp::default() + Duration::from_secs(seconds);
        let times = |messages: &[(u64, u64)]| {
            let mut clock = RouterClock::default();
            let time = |&(observed, received): &(u64, u64)| {
                clock.stand_in(at(observed), at(received), Duration::from_secs(7)).since(at(0)).as_secs()
            };
            messages.iter().map(time).collect::<Vec<_>>()
        };
        let one_hangs = [(100, 1000), (100, 1000), (102, 1002), (100, 1002), (104, 1005), (100, 1005)];
        assert_eq!(times(&one_hangs), [1000, 1000, 1002, 1000, 1005, 1000]);
        assert_eq!(times(&[(100, 1000), (100, 1002), (100, 1020)]), [1000, 1002, 1020], "it gives one time always");
        let for_long: Vec<_> = (0..20).flat_map(|n| [(100 + 2 * n, 1000 + 2 * n), (100, 1000 + 2 * n)]).collect();
        assert!(times(&for_long).chunks(2).all(|pair| pair[1] == 1000));
        let set_back = [(500, 1000), (100, 1002), (100, 1002), (102, 1004), (106, 1008), (108, 1010)];
        assert_eq!(times(&set_back), set_back.map(|(_, received)| received));
    }
}
