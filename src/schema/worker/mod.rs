//! Has libyang evaluate XPath in another process.
//!
//! An XPath comes from a subscriber. It can take libyang any time or memory, and some crash it; none of that may cost
//! the broker. So each schema gets a worker when it first needs one. The worker compiles only the batches of modules that
//! its jobs name, and is replaced when a job names more.

#[allow(unsafe_code)]
mod process;
mod protocol;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use foldhash::HashSet;
use parking_lot::Mutex;
use tracing::{debug, warn};

pub(super) use self::process::serve;
use self::protocol::{Job, Reply};
use super::helper::{self, Helper};
use super::libyang::NamedMatch;
use super::{Match, Schema};

/// The argument that makes this program a worker.
pub(super) const ARGUMENT: &str = "--internal-xpath-worker";
/// How long a worker may take to compile its modules.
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
    /// Each job is passed over the helper's socket as a socket of its own, and the worker ends when that closes.
    helper: Helper,
    /// The batches of the schema's recipe that the worker has compiled.
    batches: BTreeSet<usize>,
}

impl Process {
    fn start(schema: &Schema, batches: BTreeSet<usize>) -> io::Result<Self> {
        let helper = Helper::start(ARGUMENT)?;
        debug!("started an XPath worker with the process id {}", helper.child.id());
        helper.socket.set_write_timeout(Some(STUCK_AFTER))?;
        helper.socket.set_read_timeout(Some(START_TIMEOUT))?;
        helper::send(&helper.socket, &schema.recipe.part(&batches))?;
        helper::receive::<Result<(), String>>(&helper.socket)?.map_err(io::Error::other)?;
        Ok(Self { helper, batches })
    }

    /// Waits until the worker has forked for each job that it was passed. Those jobs then outlive it.
    fn finish_passed_jobs(&self) {
        let socket = &self.helper.socket;
        // The worker closes its end once it has read all jobs. Every failure here means that it is of no more use.
        let _ = socket.shutdown(std::net::Shutdown::Write).and_then(|()| socket.set_read_timeout(Some(STUCK_AFTER)));
        let _ = helper::receive_bytes(socket);
    }
}

/// Returns each name in `text` that a colon follows. Those include all modules that an XPath or RFC 7951 data names.
fn prefixes_in(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.');
    let names =
        memchr::memchr_iter(b':', text).filter_map(move |colon| text[..colon].rsplit(|byte| !is_in_name(byte)).next());
    names.filter(|name| !name.is_empty())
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
        let texts = xpaths.iter().map(|xpath| xpath.as_bytes()).chain(json);
        let named: HashSet<_> = texts.flat_map(prefixes_in).collect();
        let socket = self.open_job(schema, schema.recipe.batches_of(|module| named.contains(module.as_bytes())))?;
        let patience = Some(time * WAITING_FACTOR + STUCK_AFTER);
        socket.set_read_timeout(patience)?;
        socket.set_write_timeout(patience)?;
        let reply = helper::send(&socket, &job)
            .and_then(|()| helper::send_bytes(&socket, json.unwrap_or_default()))
            .and_then(|()| helper::receive(&socket));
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

    /// Returns a socket whose other end the worker serves. Starts a worker unless one is running that has `batches`.
    fn open_job(&self, schema: &Schema, mut batches: BTreeSet<usize>) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        let mut process = self.process.lock();
        if let Some(running) = process.as_ref().filter(|running| running.batches.is_superset(&batches)) {
            match protocol::send_socket(&running.helper.socket, &theirs) {
                Ok(()) => return Ok(ours),
                Err(error) => warn!("the XPath worker has ended, and is started again: {error}"),
            }
        }
        if let Some(mut old) = process.take() {
            batches.append(&mut old.batches);
            old.finish_passed_jobs();
        }
        let started = process.insert(Process::start(schema, batches)?);
        protocol::send_socket(&started.helper.socket, &theirs).map(|()| ours)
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
        worker.process.lock().as_ref().unwrap().helper.child.id()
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
        worker.process.lock().as_mut().unwrap().helper.child.wait().unwrap();
        assert_eq!(positions(&worker, &model.schema), [1, 2]);
        let second = pid(&worker);
        assert_ne!(first, second);
        drop(worker);
        assert!(!std::fs::exists(format!("/proc/{second}")).unwrap());
    }
}
