//! Points in time and durations. Nothing but [`Timestamp::now`] reads the system's clock.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use crate::base::text::quoted;

/// Microseconds since 1970, UTC: wide enough for any `date-and-time`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Timestamp(i64);

impl Timestamp {
    pub fn now() -> Self {
        Self(jiff::Timestamp::now().as_microsecond())
    }

    pub fn from_nanoseconds(nanoseconds: i64) -> Self {
        Self(nanoseconds / 1000)
    }

    /// Returns the nanoseconds since 1970.
    pub fn nanoseconds(self) -> i64 {
        self.0.saturating_mul(1000)
    }

    /// Returns the time from `earlier` to this one, or zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }

    /// Returns the first time at or after this one that is a whole number of periods from `anchor`.
    pub fn align(self, anchor: Self, period: Duration) -> Self {
        Self(self.0.saturating_add(anchor.0.saturating_sub(self.0).rem_euclid(micros(period).max(1))))
    }
}

/// Where a broker gets the time from. Tests pass in one that follows tokio's paused clock.
#[derive(Clone)]
pub(crate) struct Clock(Arc<dyn Fn() -> Timestamp + Send + Sync>);

impl Clock {
    pub fn new(now: impl Fn() -> Timestamp + Send + Sync + 'static) -> Self {
        Self(Arc::new(now))
    }

    pub fn now(&self) -> Timestamp {
        self.0()
    }
}

fn micros(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(micros(duration)))
    }
}

impl Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration)))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.6}", jiff::Timestamp::from_microsecond(self.0).unwrap_or(jiff::Timestamp::MAX))
    }
}

impl FromStr for Timestamp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().parse::<jiff::Timestamp>() {
            Ok(time) => Ok(Self(time.as_microsecond())),
            Err(_) => Err(format!("{} is not a time such as \"2030-01-31T12:00:00Z\"", quoted(text))),
        }
    }
}

/// Parses `500ms`, `10s`, `1.5m` or `1h30m`.
pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    text.trim()
        .parse::<jiff::SignedDuration>()
        .ok()
        .and_then(|duration| duration.try_into().ok())
        .ok_or_else(|| format!("{} is not a duration such as \"500ms\", \"10s\" or \"5m\"", quoted(text)))
}

/// A period as YANG-Push counts it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Centiseconds(pub u32);

impl Centiseconds {
    pub fn at_least(duration: Duration) -> Self {
        Self(duration.as_nanos().div_ceil(10_000_000).try_into().unwrap_or(u32::MAX))
    }

    pub fn duration(self) -> Duration {
        Duration::from_millis(u64::from(self.0) * 10)
    }
}

impl FromStr for Centiseconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const NANOS: u128 = 10_000_000;
        let nanos = parse_duration(text)?.as_nanos();
        if nanos % NANOS != 0 {
            return Err(format!("{} is not a multiple of 10ms, the unit of YANG-Push", quoted(text)));
        }
        u32::try_from(nanos / NANOS).map(Self).map_err(|_| format!("{} is longer than 497 days", quoted(text)))
    }
}

impl fmt::Display for Centiseconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 % 100 {
            0 => write!(f, "{}s", self.0 / 100),
            _ => write!(f, "{}ms", u64::from(self.0) * 10),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aligns_to_anchors_in_the_past_and_in_the_future() {
        let period = Duration::from_micros(10);
        for anchor in [3, 1003, -997] {
            assert_eq!(Timestamp(95).align(Timestamp(anchor), period), Timestamp(103));
            assert_eq!(Timestamp(93).align(Timestamp(anchor), period), Timestamp(93));
        }
    }

    #[test]
    fn times_print_in_utc() {
        let time: Timestamp = "2030-01-31T13:00:00.5+01:00".parse().unwrap();
        assert_eq!(time.to_string(), "2030-01-31T12:00:00.500000Z");
    }

    #[test]
    fn periods_are_whole_centiseconds() {
        assert_eq!("1.5s".parse(), Ok(Centiseconds(150)));
        assert_eq!("0s".parse(), Ok(Centiseconds(0)));
        for bad in ["15ms", "10", "-1s", "100000h", ""] {
            assert!(bad.parse::<Centiseconds>().is_err(), "{bad}");
        }
    }
}
