//! Has libyang evaluate XPath in another process.
//!
//! An XPath comes from a subscriber. It can take libyang any time or memory, and some crash it; none of that may cost
//! the broker. So each schema gets a worker when it first needs one: this program, started again with exec, which
//! compiles the same modules and then lives as long as the schema. The broker never forks, since a fork of a threaded
//! process can inherit a lock that nobody will release.

#[allow(unsafe_code)]
mod process;
mod protocol;

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use parking_lot::Mutex;
use tracing::{debug, warn};

pub(crate) use self::process::run_if_xpath_worker;
use self::protocol::{Job, Modules, Reply};
use super::libyang::NamedMatch;
use super::{Match, Schema};

/// The argument that makes this program a worker.
const WORKER_ARGUMENT: &str = "--internal-xpath-worker";
/// How long a worker may take to compile its modules. The largest vendor releases take a few minutes.
const START_TIMEOUT: Duration = Duration::from_mins(15);
/// A job gives way to the broker, so on a busy machine it may last this many times its time on a processor.
const WAITING_FACTOR: u32 = 6;
/// A worker that has not even reported a job's timeout this long after it is stuck, and is replaced.
const STUCK_AFTER: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub(super) enum WorkerError {
    /// libyang has refused the XPath or the data.
    #[error("{0}")]
    Invalid(String),
    #[error("libyang has run out of time")]
    TimedOut,
    #[error("libyang failed on this XPath")]
    Crashed,
    #[error("cannot run libyang: {0}")]
    Io(#[from] io::Error),
}

/// The worker of one schema, which is started on first use and again after it has died.
#[derive(Default)]
pub(super) struct XpathWorker {
    process: Mutex<Option<Process>>,
}

struct Process {
    child: Child,
    /// The worker's standard input. Each job is passed over it as a socket of its own, and the worker ends when it closes.
    control: UnixStream,
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both calls fail only if the process has already ended and been waited for.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Process {
    fn start(schema: &Schema) -> io::Result<Self> {
        let (control, theirs) = UnixStream::pair()?;
        // Once an upgrade has replaced the program's file, only /proc leads to the running version. That path is not the
        // first choice, since under valgrind it leads to valgrind.
        let program = std::env::current_exe().ok().filter(|path| path.exists());
        let child = Command::new(program.unwrap_or_else(|| "/proc/self/exe".into()))
            .arg0("tagpush")
            .arg(WORKER_ARGUMENT)
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            // A Ctrl-C at the terminal is for the broker, which then ends the worker.
            .process_group(0)
            .spawn()?;
        debug!("started an XPath worker with the process id {}", child.id());
        let process = Self { child, control };
        process.control.set_write_timeout(Some(STUCK_AFTER))?;
        process.control.set_read_timeout(Some(START_TIMEOUT))?;
        protocol::send(&process.control, &Modules::new(schema))?;
        protocol::receive::<Result<(), String>>(&process.control)?.map_err(io::Error::other)?;
        Ok(process)
    }
}

impl XpathWorker {
    /// Checks that `xpath` is valid for the schema.
    pub fn check(&self, schema: &Schema, xpath: &str, time: Duration) -> Result<(), WorkerError> {
        self.run(schema, &[xpath], None, time).map(drop)
    }

    /// Returns what each of `xpaths` selects of `json`, which is RFC 7951 data.
    pub fn evaluate(
        &self,
        schema: &Schema,
        xpaths: &[&str],
        json: &[u8],
        time: Duration,
    ) -> Result<Vec<Match>, WorkerError> {
        let selected = self.run(schema, xpaths, Some(json), time)?;
        Ok(selected.iter().map(|top_level| Match::new(schema, top_level)).collect())
    }

    fn run(
        &self,
        schema: &Schema,
        xpaths: &[&str],
        json: Option<&[u8]>,
        time: Duration,
    ) -> Result<Vec<Vec<NamedMatch>>, WorkerError> {
        let job = Job {
            xpaths: xpaths.iter().map(|&xpath| xpath.to_owned()).collect(),
            has_data: json.is_some(),
            time,
            memory: schema.limits.memory.get() / 4,
        };
        let socket = self.open_job(schema)?;
        let patience = Some(time * WAITING_FACTOR + STUCK_AFTER);
        socket.set_read_timeout(patience)?;
        socket.set_write_timeout(patience)?;
        let reply = protocol::send(&socket, &job)
            .and_then(|()| protocol::send_bytes(&socket, json.unwrap_or_default()))
            .and_then(|()| protocol::receive(&socket));
        match reply {
            Ok(Reply::Selected(selected)) => Ok(selected),
            Ok(Reply::Invalid(reason)) => Err(WorkerError::Invalid(reason)),
            Ok(Reply::TimedOut) => Err(WorkerError::TimedOut),
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {
                warn!("the XPath worker does not answer, and is replaced");
                *self.process.lock() = None;
                Err(WorkerError::TimedOut)
            }
            Err(_) => Err(WorkerError::Crashed),
        }
    }

    /// Returns a socket whose other end the worker serves. Starts the worker if none is running.
    fn open_job(&self, schema: &Schema) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        let mut process = self.process.lock();
        if let Some(running) = &*process {
            match protocol::send_socket(&running.control, &theirs) {
                Ok(()) => return Ok(ours),
                Err(error) => warn!("the XPath worker has ended, and is started again: {error}"),
            }
            *process = None;
        }
        let started = process.insert(Process::start(schema)?);
        protocol::send_socket(&started.control, &theirs).map(|()| ours)
    }
}

#[cfg(test)]
mod tests {
    use rustix::process::{Pid, Signal, kill_process};

    use super::*;
    use crate::dev::testing::{model, module};

    const TIME: Duration = Duration::from_secs(10);
    const DATA: &[u8] = br#"{"m:v": [1, 2, 3]}"#;

    fn pid(worker: &XpathWorker) -> u32 {
        worker.process.lock().as_ref().unwrap().child.id()
    }

    fn positions(worker: &XpathWorker, schema: &Schema) -> Vec<usize> {
        match &worker.evaluate(schema, &["/m:v[. > 1]"], DATA, TIME).unwrap()[..] {
            [Match::Within(found)] => found.iter().map(|(_, position, _)| *position).collect(),
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn one_worker_serves_many_jobs_and_outlives_those_that_are_invalid_or_too_slow() {
        let (model, worker) = (model(&[module("m", "leaf-list v { type uint32; }")]), XpathWorker::default());
        assert_eq!(positions(&worker, &model.schema), [1, 2]);
        let first = pid(&worker);
        assert!(matches!(worker.check(&model.schema, "/m:v[nonsense()]", TIME), Err(WorkerError::Invalid(_))));
        let many = format!("{{\"m:v\": {:?}}}", Vec::from_iter(0..1000));
        let endless = "/m:v[count(/m:v[count(/m:v[count(/m:v) > 0]) > 0]) > 0]";
        let outcome = worker.evaluate(&model.schema, &[endless], many.as_bytes(), Duration::from_millis(100));
        assert!(matches!(outcome, Err(WorkerError::TimedOut)), "{outcome:?}");
        assert_eq!((positions(&worker, &model.schema), pid(&worker)), (vec![1, 2], first));
    }

    #[test]
    fn a_worker_that_dies_is_started_again_and_one_that_is_dropped_ends() {
        let (model, worker) = (model(&[module("m", "leaf-list v { type uint32; }")]), XpathWorker::default());
        positions(&worker, &model.schema);
        let first = pid(&worker);
        kill_process(Pid::from_raw(first as i32).unwrap(), Signal::KILL).unwrap();
        worker.process.lock().as_mut().unwrap().child.wait().unwrap();
        assert_eq!(positions(&worker, &model.schema), [1, 2]);
        let second = pid(&worker);
        assert_ne!(first, second);
        drop(worker);
        assert!(!std::fs::exists(format!("/proc/{second}")).unwrap());
    }
}
