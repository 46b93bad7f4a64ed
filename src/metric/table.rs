//! What a format remembers of each series from one update to the next.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::base::time::Timestamp;

/// The state of each series of one device, by its [`super::series_id`].
pub(crate) type DeviceSeries<S> = HashMap<u64, S>;

type SharedSeries<S> = Arc<Mutex<DeviceSeries<S>>>;

pub(crate) struct SeriesTable<S> {
    devices: Mutex<HashMap<Box<str>, SharedSeries<S>>>,
    last_sweep: Mutex<Timestamp>,
    /// How long a series is remembered after it was last seen. Not every series ends with a delete.
    retention: Duration,
    /// Returns when that was, by the broker's clock. A router's may be wrong, or stand still.
    last_seen: fn(&S) -> Timestamp,
}

impl<S> SeriesTable<S> {
    pub fn new(retention: Duration, last_seen: fn(&S) -> Timestamp) -> Self {
        Self { devices: Mutex::default(), last_sweep: Mutex::default(), retention, last_seen }
    }

    /// Runs `work` on the series of `device`. The work on other devices does not wait for it.
    pub fn with<T>(&self, device: &str, now: Timestamp, work: impl FnOnce(&mut DeviceSeries<S>) -> T) -> T {
        self.sweep(now);
        let own = self.devices.lock().entry(device.into()).or_default().clone();
        let outcome = work(&mut own.lock());
        // The series of a device that leaves all end, and its table would otherwise stay until the next sweep.
        if own.lock().is_empty() {
            drop(own);
            let mut devices = self.devices.lock();
            if devices.get_mut(device).and_then(Arc::get_mut).is_some_and(|series| series.get_mut().is_empty()) {
                devices.remove(device);
            }
        }
        outcome
    }

    fn sweep(&self, now: Timestamp) {
        let mut last_sweep = self.last_sweep.lock();
        if now.since(*last_sweep).max(last_sweep.since(now)) < self.retention / 4 {
            return;
        }
        *last_sweep = now;
        self.devices.lock().retain(|_, series| {
            // A device that is being worked on has its turn in the next sweep.
            let Some(series) = Arc::get_mut(series).map(Mutex::get_mut) else { return true };
            series.retain(|_, state| now.since((self.last_seen)(state)) < self.retention);
            series.shrink_to_fit();
            !series.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_series_without_samples_is_forgotten_and_then_its_device() {
        let table = SeriesTable::new(Duration::from_mins(8), |time| *time);
        let minute = |count| Timestamp::default() + Duration::from_mins(count);
        table.with("gone", minute(100), |series| series.insert(1, minute(100)));
        table.with("kept", minute(100), |series| series.extend([(1, minute(100)), (2, minute(105))]));
        assert_eq!(table.with("kept", minute(107), |series| series.len()), 2);
        assert_eq!(table.with("kept", minute(110), |series| Vec::from_iter(series.keys().copied())), [2]);
        assert_eq!(table.devices.lock().len(), 1);
        table.with("kept", minute(110), |series| series.remove(&2));
        assert!(table.devices.lock().is_empty());
    }
}
