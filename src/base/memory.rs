//! Watches the memory of the process, and announces when it nears `memory-limit`. Those that hold much then give way.

use std::time::Duration;

use tracing::{info, warn};

use super::offload;
use crate::base::limits::{MEMORY, Pressure, lack_of_memory};
use crate::schema::{Usage, trim_heap};

/// In percent of the limit.
const RELIEVED: usize = 65;
const SHORT: usize = 75;
const EXHAUSTED: usize = 88;
/// Memory is looked at again before it could be short, were it to grow this fast.
const BYTES_PER_SECOND: f64 = 1e9;
const PAUSES: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(5));

pub(crate) fn resident() -> usize {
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

/// Never returns.
pub(crate) async fn watch() {
    // Loading the models has freed much, and the threads that work from now on do not take from there.
    offload(trim_heap).await;
    let mut next_trim = tokio::time::Instant::now();
    loop {
        let (before, limit, start) = (Pressure::now(), MEMORY.get(), tokio::time::Instant::now());
        if judge(resident(), limit, before) > Pressure::None && start >= next_trim {
            offload(trim_heap).await;
            // It holds up allocations meanwhile.
            next_trim = start + start.elapsed() * 20;
        }
        let resident = resident();
        let pressure = judge(resident, limit, before);
        pressure.announce();
        match (before, pressure) {
            (Pressure::None, Pressure::None) => {}
            (Pressure::None, _) => warn!("{}; full queues and large devices do not grow", lack_of_memory()),
            (_, Pressure::None) => info!("there is enough memory again"),
            _ => {}
        }
        let headroom = (limit / 100 * SHORT).saturating_sub(resident) as f64;
        tokio::time::sleep(Duration::from_secs_f64(headroom / BYTES_PER_SECOND).clamp(PAUSES.0, PAUSES.1)).await;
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
