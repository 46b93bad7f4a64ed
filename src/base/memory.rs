//! Watches the memory of the process, and raises the [`Pressure`] as it nears `memory-limit`. Queues, caches and
//! parsers then give way.

use std::time::Duration;

use tracing::{info, warn};

use super::heap::{Usage, trim_heap};
use super::limits::{Limits, Pressure};
use super::offload::offload;

/// The share of the limit, in percent, below which a shortage ends. `SHORT` and `EXHAUSTED` are where those pressures
/// begin.
const RELIEVED: usize = 65;
const SHORT: usize = 75;
const EXHAUSTED: usize = 88;
/// The growth that the watch allows for: it looks again before memory could run short at this rate.
const BYTES_PER_SECOND: f64 = 1e9;
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// The memory of the process and its limit, in bytes.
#[derive(Debug)]
pub(crate) struct MemoryStatus {
    pub resident: usize,
    pub limit: usize,
    pub is_short: bool,
}

pub(crate) fn status(limits: &Limits) -> MemoryStatus {
    MemoryStatus { resident: resident(), limit: limits.memory.get(), is_short: limits.is_memory_short() }
}

fn resident() -> usize {
    Usage::now().map_or(0, |usage| usage.resident)
}

fn judge(resident: usize, limit: usize, before: Pressure) -> Pressure {
    match resident / (limit / 100) {
        EXHAUSTED.. => Pressure::Exhausted,
        SHORT.. => Pressure::Short,
        RELIEVED.. if before > Pressure::None => Pressure::Short,
        _ => Pressure::None,
    }
}

/// Keeps the pressure of `limits` up to date. Never returns.
pub(crate) async fn watch(limits: &Limits) {
    // Loading the models has freed much, and the threads that work from now on do not take from there.
    offload(trim_heap).await;
    let mut next_trim = tokio::time::Instant::now();
    loop {
        let (before, limit, start) = (limits.pressure(), limits.memory.get(), tokio::time::Instant::now());
        if judge(resident(), limit, before) > Pressure::None && start >= next_trim {
            offload(trim_heap).await;
            // Trimming holds up allocations, so it gets at most a twentieth of the time.
            next_trim = start + start.elapsed() * 20;
        }
        let resident = resident();
        let pressure = judge(resident, limit, before);
        limits.set_pressure(pressure);
        match (before, pressure) {
            (Pressure::None, Pressure::None) => {}
            (Pressure::None, _) => warn!("{}; full queues and large devices do not grow", limits.lack_of_memory()),
            (_, Pressure::None) => info!("there is enough memory again"),
            _ => {}
        }
        let headroom = (limit / 100 * SHORT).saturating_sub(resident) as f64;
        tokio::time::sleep(Duration::from_secs_f64(headroom / BYTES_PER_SECOND).clamp(SHORTEST_PAUSE, LONGEST_PAUSE))
            .await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shortage_ends_well_below_where_it_began() {
        let pressures = [70, 76, 90, 80, 70, 64, 70].into_iter().scan(Pressure::None, |pressure, percent| {
            *pressure = judge(percent * 10, 1000, *pressure);
            Some(*pressure as u8)
        });
        assert_eq!(pressures.collect::<Vec<_>>(), [0, 1, 2, 1, 1, 0, 0]);
    }
}
