//! Keeps the requests on one connection in line with the demand, and learns from what the router refuses.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use futures_util::future::{AbortHandle, Abortable, BoxFuture, FutureExt, abortable};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::debug;

use super::DenialPauses;
use super::connection::{Connection, SourceError};
use super::planner::{Obstacle, Path, PerRequestKind, PlannedRequest, Planner, Request, SubscribeOptions};
use super::probe::Prober;
use crate::base::backoff::Backoff;
use crate::device::{DemandTable, Router, StartStage, Stream, StreamWriter, Turnover};
use crate::schema::{NodeId, Provenance};
use crate::selection::Sets;
use crate::store::{Demand, Mode, StreamState};
use crate::tags::TagIndex;

/// How long a new demand waits, so that subscriptions which come together make one request.
const GATHERING: Duration = Duration::from_millis(50);
/// How long a stream outlives its demand, so that a collector which connects again finds it still there.
const LINGER: Duration = Duration::from_secs(5);
/// The pause before a refused path is tried again. It doubles up to [`LONGEST_RECHECK`].
const FIRST_RECHECK: Duration = Duration::from_secs(10);
const LONGEST_RECHECK: Duration = Duration::from_mins(5);
/// A router that samples more slowly than it has agreed to is given up to this many times the usual time.
const MAX_LENIENCY: u32 = 32;
/// The most paths that the status names of an entry that is not asked for. `tagpush plan` names them all.
const MAX_SHOWN_PATHS: usize = 64;
/// The most fetches at once. Further reads wait, and then share one.
const MAX_FETCHES: usize = 2;

/// A planned request that has been started.
struct Run {
    planned: PlannedRequest,
    writer: Arc<StreamWriter>,
    task: AbortHandle,
    /// Whether the request goes on only until those that replace it deliver.
    is_obsolete: bool,
    /// Whether the request has failed, and waits to be made again.
    is_waiting: bool,
}

impl Run {
    fn mode(&self) -> Mode {
        self.planned.request.mode
    }

    /// Returns whether the router has this request open.
    fn is_open(&self) -> bool {
        self.planned.obstacle.is_none() && !self.task.is_aborted() && !self.is_waiting
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// How the task of a [`Run`] has ended.
enum Outcome {
    Done,
    Failed(SourceError),
    /// The router refuses the request. These are the paths that it also refuses alone.
    Refused(Vec<(Path, SourceError)>),
    /// The router now accepts the paths that it had refused, at least in a read.
    Accepted {
        by_read: bool,
    },
    /// The pause after a failure is over.
    RetryDue,
}

/// The task of a [`Run`]. It ends with the run's writer, which identifies the run.
type Task<'a> = Abortable<BoxFuture<'a, (Arc<StreamWriter>, Outcome)>>;

pub(super) struct Driver<'a, C> {
    router: &'a Router,
    connection: &'a C,
    planner: Planner,
    demand_table: watch::Receiver<DemandTable>,
    /// The demands that are being served, with several reads joined into each fetch.
    demands: Vec<Demand>,
    /// What their queries select, and do not ask for.
    withheld: Vec<Demand>,
    /// The tags decide which lists are bulk, and so which paths may stand for others.
    tag_changes: watch::Receiver<Arc<TagIndex>>,
    /// When the demand for streams is next looked at.
    review: Option<Instant>,
    runs: Vec<Run>,
    tasks: FuturesUnordered<Task<'a>>,
    backoff: Backoff,
    denials: DenialPauses,
    last_failure: Instant,
    /// The turnover of the demand table when it was last looked at.
    turnover: Turnover,
    leniency: u32,
    /// Whether anything has been asked on this connection.
    has_asked: bool,
    /// Whether the router has accepted any request of each kind.
    has_accepted: PerRequestKind<bool>,
    /// When the paths that were refused for reads may be tried again.
    reads_recheck: Instant,
    /// The refused paths that were asked for again because a read of them worked. If one is refused again, reads say
    /// nothing about it, and trusting them would restart its stream for ever.
    accepted_by_read: HashSet<Path>,
}

impl<'a, C: Connection> Driver<'a, C> {
    pub fn new(router: &'a Router, connection: &'a C, options: &SubscribeOptions) -> Self {
        let schema = router.device.schema();
        let modules = connection.modules();
        let modules: HashSet<_> = modules.iter().map(String::as_str).collect();
        let is_listed = |top| modules.contains(&*schema.module_of(top).name);
        // A list without any of the loaded modules names something other than modules, and is ignored.
        let has_list = schema.children(NodeId::ROOT).any(is_listed);
        let unlisted = Sets::new(schema, 0)
            .of_nodes(&|top| Some(has_list && !is_listed(top) && schema.node(top).provenance != Provenance::Data));
        let planner = Planner { unlisted, ..Planner::new(options, connection.dialect()) };
        router.device.set_previewer(Some(Arc::new(planner.clone())));
        let tasks = FuturesUnordered::new();
        // A set that has polled all of its futures wakes its task once more, and with that another thread. A future
        // that is never ready prevents this.
        tasks.push(abortable(std::future::pending().boxed()).0);
        let now = Instant::now();
        Self {
            router,
            connection,
            planner,
            demand_table: router.demand(),
            demands: Vec::new(),
            withheld: Vec::new(),
            tag_changes: router.device.model.tag_changes(),
            review: Some(now),
            runs: Vec::new(),
            tasks,
            backoff: Backoff::new(fastrand::Rng::new()),
            denials: DenialPauses::default(),
            last_failure: now,
            turnover: Turnover::default(),
            leniency: 1,
            has_asked: false,
            has_accepted: PerRequestKind::default(),
            reads_recheck: now,
            accepted_by_read: HashSet::default(),
        }
    }

    /// Serves the demand until the connection is of no more use, and returns why.
    pub async fn run(&mut self) -> SourceError {
        loop {
            let mut must_plan = false;
            tokio::select! {
                Ok(()) = self.demand_table.changed(), if !self.planner.has_fixed_paths() => self.schedule_review(),
                () = sleep_until(self.review.unwrap_or_else(Instant::now)), if self.review.is_some() => {
                    self.demands.retain(|demand| demand.mode.is_read());
                    let (streams, withheld) = self.demand_table.borrow().of_streams();
                    self.demands.extend(streams);
                    self.withheld = withheld;
                    self.review = None;
                    must_plan = true;
                }
                Ok(()) = self.tag_changes.changed() => self.review_within(GATHERING),
                Some(finished) = self.tasks.next() => {
                    let Ok((writer, outcome)) = finished else { continue };
                    let position = self.runs.iter().position(|run| Arc::ptr_eq(&run.writer, &writer));
                    let Some(position) = position else { continue };
                    drop(writer);
                    match self.learn(position, outcome) {
                        Ok(has_learnt) => must_plan = has_learnt,
                        Err(error) => return error,
                    }
                }
                () = self.router.streams_changed() => must_plan = self.abort_quiet_streams(),
            }
            if self.batch_reads() || must_plan {
                self.plan().await;
            }
            self.retire_what_is_replaced();
        }
    }

    fn report_error(&self, message: &str) {
        self.router.device.health.report_error(message);
    }

    fn schedule_review(&mut self) {
        let turnover = self.demand_table.borrow().turnover;
        let before = std::mem::replace(&mut self.turnover, turnover);
        if turnover != before {
            self.review_within(if turnover.added == before.added { LINGER } else { GATHERING });
        }
    }

    fn review_within(&mut self, time: Duration) {
        let due = Instant::now() + time;
        self.review = Some(self.review.map_or(due, |review| review.min(due)));
    }

    /// Aborts the streams that have gone quiet, and returns whether there were any. Only asking again tells a dead
    /// stream from one that has nothing left to send.
    fn abort_quiet_streams(&mut self) -> bool {
        let mut is_any_quiet = false;
        for run in self.runs.iter().filter(|run| !run.is_waiting && !run.task.is_aborted()) {
            match run.writer.state() {
                StreamState::Live => *self.has_accepted.get_mut(run.mode()) = true,
                StreamState::Stale | StreamState::Silent => {
                    run.task.abort();
                    is_any_quiet = true;
                }
                _ => {}
            }
        }
        self.leniency = MAX_LENIENCY.min(self.leniency << u32::from(is_any_quiet));
        is_any_quiet
    }

    /// Drops the fetches whose reads are over, and joins new reads into one fetch. Returns whether anything changed.
    fn batch_reads(&mut self) -> bool {
        let mut reads: Vec<_> = self.demand_table.borrow().reads.keys().cloned().collect();
        let count = self.demands.len();
        self.demands.sort_by_key(|demand| demand.mode);
        self.demands
            .retain(|fetch| !fetch.mode.is_read() || reads.extract_if(.., |read| read.mode <= fetch.mode).count() > 0);
        let fetches = self.demands.iter().filter(|demand| demand.mode.is_read()).count();
        let can_fetch = fetches < MAX_FETCHES && !self.planner.has_fixed_paths();
        let Some(latest) = reads.iter().map(|read| read.mode).max().filter(|_| can_fetch) else {
            return self.demands.len() < count;
        };
        if self.reads_recheck <= Instant::now() && fetches == 0 {
            self.planner.obstacles.reads.clear();
            self.reads_recheck = Instant::now() + FIRST_RECHECK;
        }
        let node_sets: Vec<_> = reads.into_iter().map(|read| read.nodes).collect();
        let nodes = Sets::new(self.router.device.schema(), node_sets.len()).union(&node_sets);
        self.demands.push(Demand { nodes, mode: latest });
        true
    }

    /// Starts the requests that the demand now calls for, and marks the others as obsolete.
    async fn plan(&mut self) {
        if (!self.demands.is_empty() || self.planner.has_fixed_paths()) && !std::mem::replace(&mut self.has_asked, true)
        {
            self.router.await_turn(StartStage::FirstSync).await;
        }
        let (planner, device) = (Arc::new(self.planner.clone()), self.router.device.clone());
        device.set_previewer(Some(planner.clone()));
        let (demands, withheld) = (self.demands.clone(), self.withheld.clone());
        let mut requests = self.router.device.offload_in_turn(move || planner.plan(&device, &demands, &withheld)).await;
        for run in &mut self.runs {
            let position = requests.iter().position(|planned| *planned == run.planned && !run.task.is_aborted());
            run.is_obsolete = position.map(|position| requests.remove(position)).is_none();
        }
        // Obsolete streams make room at once where the new ones would not fit beside them. Their data stays until their
        // successors deliver.
        let open = || self.runs.iter().filter(|run| run.is_open() && run.planned.is_stream());
        let wanted = open().count() + requests.iter().filter(|planned| planned.is_stream()).count();
        for run in open().filter(|run| run.is_obsolete).take(wanted.saturating_sub(self.planner.options.max_streams)) {
            run.task.abort();
        }
        for planned in requests {
            self.start(planned);
        }
    }

    fn start(&mut self, planned: PlannedRequest) {
        let (router, connection, request) = (self.router, self.connection, planned.request.clone());
        let shown = if planned.obstacle.is_some() { MAX_SHOWN_PATHS } else { usize::MAX };
        let paths: Vec<_> = request.paths.iter().take(shown).map(|path| path.to_text(router.device.schema())).collect();
        debug!(device = %router.device.name, mode = ?request.mode, obstacle = ?planned.obstacle, "asking for {paths:?}");
        let mut stream = Stream::new(planned.demand.clone(), request.mode, paths, true, Instant::now());
        if let Some(Obstacle { state, reason }) = &planned.obstacle {
            stream.enter(*state, Some(reason.clone()), Instant::now());
        }
        stream.leniency = self.leniency;
        let writer = Arc::new(StreamWriter::open(router, stream));
        let was_refused = !request.mode.is_read()
            && request.paths.iter().all(|path| self.planner.obstacles.streams.contains_key(path));
        let work = match planned.obstacle {
            None => follow(connection, request, writer.clone()).boxed(),
            Some(_) if was_refused => {
                let may_read = !request.paths.iter().any(|path| self.accepted_by_read.contains(path));
                recheck(router, connection, request, may_read).boxed()
            }
            Some(_) => std::future::ready(Outcome::Done).boxed(),
        };
        let task = self.spawn(&writer, work);
        self.runs.push(Run { planned, writer, task, is_obsolete: false, is_waiting: false });
    }

    fn spawn(&self, writer: &Arc<StreamWriter>, work: impl Future<Output = Outcome> + Send + 'a) -> AbortHandle {
        let writer = writer.clone();
        let (task, handle) = abortable(work.map(|outcome| (writer, outcome)).boxed());
        self.tasks.push(task);
        handle
    }

    /// Acts on the outcome of the run at `position`. Returns whether to plan again.
    fn learn(&mut self, position: usize, outcome: Outcome) -> Result<bool, SourceError> {
        let Request { mode, paths } = self.runs[position].planned.request.clone();
        match outcome {
            Outcome::Done => return Ok(false),
            // The failed stream stays in the status until the next attempt has its outcome.
            Outcome::RetryDue => self.runs[position].task.abort(),
            Outcome::Accepted { by_read } => {
                self.planner.obstacles.streams.retain(|path, _| !paths.contains(path));
                self.accepted_by_read.extend(paths.into_iter().filter(|_| by_read));
            }
            Outcome::Failed(error @ SourceError::Lost(_)) => return Err(error),
            Outcome::Failed(error @ SourceError::Denied(_)) if !self.router.has_live_stream() => return Err(error),
            Outcome::Failed(SourceError::OtherDialect(_)) => {
                self.runs[position].task.abort();
                let unlisted = self.planner.unlisted.clone();
                self.planner = Planner { unlisted, ..Planner::new(&self.planner.options, self.connection.dialect()) };
            }
            Outcome::Failed(SourceError::TooFast(least)) if matches!(mode, Mode::Every(period) if period < least) => {
                self.report_error(&format!("it refuses to send {mode}, and is asked {}", Mode::Every(least)));
                self.planner.options.least_period = least;
            }
            Outcome::Failed(error) => return Ok(self.try_later(position, &error)),
            // The router accepts each half, so the request was too long.
            Outcome::Refused(refused) if refused.is_empty() => {
                let count = paths.len();
                self.planner.options.max_paths = count.div_ceil(2);
                self.report_error(&format!("it refuses {count} paths in one request, and is asked for half as many"));
            }
            Outcome::Refused(refused) => {
                *self.has_accepted.get_mut(mode) |= refused.len() < paths.len();
                for (path, error) in refused {
                    self.avoid(path, mode, &error);
                }
            }
        }
        Ok(true)
    }

    /// Keeps a path that the router has refused in `mode` out of later requests.
    fn avoid(&mut self, path: Path, mode: Mode, error: &SourceError) {
        let text = path.to_text(self.router.device.schema());
        if mode == Mode::OnChange {
            self.report_error(&format!("{text} is sampled, since it is refused on change: {error}"));
            self.planner.without_changes.insert(path);
            return;
        }
        self.report_error(&format!("{text} is refused: {error}"));
        // "Unimplemented" is about the path only if the router is known to take this kind of request.
        let state = match error {
            SourceError::Absent(_) => StreamState::Absent,
            SourceError::Unimplemented(_) if *self.has_accepted.get(mode) => StreamState::Absent,
            _ => StreamState::Refused,
        };
        self.planner.obstacles.get_mut(mode).insert(path, Obstacle { state, reason: error.to_string() });
    }

    /// Has the failed run at `position` made again after a pause. Returns whether to plan again at once.
    fn try_later(&mut self, position: usize, error: &SourceError) -> bool {
        let open = self.runs.iter().filter(|run| run.is_open()).count();
        let is_busy = matches!(error, SourceError::Busy(_));
        let mut has_made_room = false;
        // A busy router loses its obsolete streams first. Their data stays until their successors deliver.
        for run in self.runs.iter().filter(|run| is_busy && run.is_obsolete && run.is_open()) {
            run.task.abort();
            has_made_room = true;
        }
        let run = &self.runs[position];
        let is_stream = !run.mode().is_read();
        if !has_made_room {
            self.report_error(&error.to_string());
            let has_data = is_stream && run.writer.state() == StreamState::Live;
            run.writer.fail(if has_data { StreamState::Stale } else { StreamState::Refused }, &error.to_string());
        }
        let pause = self.backoff.after_attempt(std::mem::replace(&mut self.last_failure, Instant::now()).elapsed());
        let pause = pause + self.denials.after(error);
        self.runs[position].task = self.spawn(&run.writer, sleep(pause).map(|()| Outcome::RetryDue));
        self.runs[position].is_waiting = true;
        let has_too_many = is_busy && !has_made_room && is_stream;
        if has_too_many {
            self.planner.options.max_streams = self.planner.options.max_streams.min(open.max(2) - 1);
        }
        has_too_many
    }

    /// Ends each obsolete request, unless a request that replaces it has yet to deliver.
    fn retire_what_is_replaced(&mut self) {
        let sets = Sets::new(self.router.device.schema(), 0);
        let coming: Vec<_> = self
            .runs
            .iter()
            .filter(|run| !run.is_obsolete && run.planned.obstacle.is_none() && !run.mode().is_read())
            .map(|run| (run.planned.demand.clone(), run.writer.state()))
            .filter(|(_, state)| *state != StreamState::Live)
            .collect();
        let is_still_needed = |run: &Run| {
            let own_state = run.writer.state();
            let is_successor = |(demand, state): &(Option<Demand>, StreamState)| {
                let both = demand.as_ref().zip(run.planned.demand.as_ref());
                (own_state == StreamState::Live || *state == StreamState::Starting)
                    && both.is_none_or(|(a, b)| !sets.intersection(&a.nodes, &b.nodes).is_nothing())
            };
            !run.mode().is_read() && own_state != StreamState::Starting && coming.iter().any(is_successor)
        };
        for run in self.runs.extract_if(.., |run| run.is_obsolete && !is_still_needed(run)) {
            // Stale data stays until it is due to be withdrawn.
            if run.writer.state() != StreamState::Stale {
                run.writer.retire();
            }
        }
    }
}

/// Makes a request. If the router refuses it, finds out which paths are at fault.
async fn follow(connection: &impl Connection, request: Request, writer: Arc<StreamWriter>) -> Outcome {
    let start = Instant::now();
    match connection.follow(&request, &writer).await {
        Ok(()) => Outcome::Done,
        Err(error) if error.is_about_paths() && writer.state() == StreamState::Starting => {
            // This future is large, and would be part of every stream's.
            let prober = Prober::new(writer.router(), connection);
            let refused = Box::pin(prober.refused_paths(&request, error, start.elapsed())).await;
            refused.map_or_else(Outcome::Failed, Outcome::Refused)
        }
        Err(error) => Outcome::Failed(error),
    }
}

/// Tries a refused request at growing intervals, until the router accepts it. While the router has no room for a further
/// stream, a read stands in for the request if it `may_read`.
async fn recheck(router: &Router, connection: &impl Connection, request: Request, may_read: bool) -> Outcome {
    let mut pause = FIRST_RECHECK;
    loop {
        sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        pause = LONGEST_RECHECK.min(pause * 2);
        let by_read = !connection.has_room_for_stream();
        if by_read && !may_read {
            continue;
        }
        let mode = if by_read { Mode::Once(0) } else { request.mode };
        if Prober::new(router, connection).attempt(&Request { mode, ..request.clone() }).await.is_ok() {
            return Outcome::Accepted { by_read };
        }
    }
}
