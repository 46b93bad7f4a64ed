//! How long to wait between attempts to connect, or to start a task again.

use std::time::Duration;

const SHORTEST: Duration = Duration::from_millis(100);
/// The longest pause, and so the longest that a collector waits for data once it is back.
const LONGEST: Duration = Duration::from_secs(5);
/// An attempt that lasts this long was a working connection, since every timeout is shorter.
const STEADY: Duration = Duration::from_secs(30);

pub(crate) struct Backoff {
    ceiling: Duration,
    random: fastrand::Rng,
}

impl Backoff {
    pub fn new(random: fastrand::Rng) -> Self {
        Self { ceiling: SHORTEST, random }
    }

    /// Returns the pause after an attempt that `lasted` this long. It doubles each time, and starts over after a
    /// working connection. Jitter keeps many brokers from retrying at once.
    pub fn after_attempt(&mut self, lasted: Duration) -> Duration {
        let ceiling = if lasted >= STEADY { SHORTEST } else { self.ceiling };
        self.ceiling = LONGEST.min(ceiling * 2);
        ceiling.mul_f64(0.5 + self.random.f64() / 2.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_to_a_limit_with_jitter_and_start_over_after_a_steady_connection() {
        let mut backoff = Backoff::new(fastrand::Rng::with_seed(1));
        let pauses: Vec<_> = (0..20).map(|_| backoff.after_attempt(Duration::ZERO)).collect();
        assert!(pauses[0] <= SHORTEST && pauses[..6].is_sorted());
        assert!(pauses[6..].iter().all(|pause| (LONGEST / 2..=LONGEST).contains(pause)));
        assert!(pauses[6..].windows(2).all(|pair| pair[0] != pair[1]));
        assert!(backoff.after_attempt(STEADY) <= SHORTEST);
    }
}
