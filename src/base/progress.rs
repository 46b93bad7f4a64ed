//! Shows how far a long piece of work has come: in one line that is rewritten on a terminal, and otherwise in the log.

use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use tracing::info;

/// The log target of progress, which is shown also by the commands that otherwise log only warnings.
pub(crate) const LOG_TARGET: &str = module_path!();
const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// The progress of one piece of work. Dropping it clears its line.
pub(crate) struct Progress {
    title: String,
    is_on_terminal: bool,
    started: Instant,
    logged: Instant,
}

impl Progress {
    /// Starts to show the work `title`. A daemon always logs, since its other lines would break into a rewritten one.
    pub fn start(title: String, is_daemon: bool) -> Self {
        let (is_on_terminal, now) = (!is_daemon && std::io::stderr().is_terminal(), Instant::now());
        let mut progress = Self { title, is_on_terminal, started: now, logged: now };
        if is_on_terminal {
            progress.set(0);
        } else {
            info!("{}", progress.title);
        }
        progress
    }

    pub fn set(&mut self, percent: u8) {
        if self.is_on_terminal {
            // Wrapping is turned off for the line, or a narrow terminal would keep a copy of it for each step.
            let _ = write!(std::io::stderr(), "\r\x1b[K\x1b[?7l{percent:3}% {}\x1b[?7h", self.title);
        } else if self.logged.elapsed() >= LOG_INTERVAL {
            self.logged = Instant::now();
            info!("{}: {percent}%", self.title);
        }
    }

    pub fn finish(self) {
        if !self.is_on_terminal {
            info!("{}: done in {:.1?}", self.title, self.started.elapsed());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_on_terminal {
            let _ = write!(std::io::stderr(), "\r\x1b[K");
        }
    }
}
