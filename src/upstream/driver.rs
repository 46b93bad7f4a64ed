//! Keeps the requests to a router what the demand calls for, in any protocol.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{AbortHandle, Abortable, BoxFuture, FutureExt, abortable};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{debug, info};

use super::asks::{PlannedRequest, Path, Planner, Request, SubscribeOptions};
use super::writer::StreamWriter;
use super::cache::ConnectionState;
use super::probe;
use super::stream::Stream;
use crate::base::backoff::Backoff;
use crate::broker::Device;
use crate::selection::{NodeSet, Sets};
use crate::store::{Mode, StreamState};

/// Subscriptions that come together make one request.
const GATHERING: Duration = Duration::from_millis(50);
/// A collector that connects again finds its stream still there.
const LINGER: Duration = Duration::from_secs(5);
/// Before a path is tried again. It doubles from the first to the last.
const RECHECK: (Duration, Duration) = (Duration::from_secs(10), Duration::from_mins(5));
/// A router that samples slower than it has agreed to is given up to this many times the time.
const MAX_LENIENCY: u32 = 32;
/// Devices lock an account that fails often.
const AFTER_A_DENIAL: Duration = Duration::from_secs(10);
/// Further reads wait, and then share one.
const MAX_FETCHES: usize = 2;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum SourceError {
    /// The connection is of no more use.
    #[error("{0}")]
    Lost(String),
    #[error("{0}")]
    Denied(String),
    /// This stream is over, and another may do.
    #[error("{0}")]
    Ended(String),
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Absent(String),
    /// A path, or else the whole kind of request.
    #[error("{0}")]
    Unimplemented(String),
    /// It has no room for another stream.
    #[error("{0}")]
    Busy(String),
    #[error("the period must be at least {0:?}")]
    TooFast(Duration),
}

impl SourceError {
    pub(super) fn is_about_paths(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::Absent(_) | Self::Unimplemented(_))
    }
}

pub(crate) trait Connector: Sync {
    type Connection: Connection;

    fn connect(&self, device: &Arc<Device>) -> impl Future<Output = Result<Self::Connection, SourceError>> + Send;
}

pub(crate) trait Connection: Send + Sync {
    /// The names of the modules that the device says it has. Empty if it does not say.
    fn modules(&self) -> &[String];

    fn reports_changes(&self) -> bool {
        true
    }

    fn paths_per_request(&self) -> usize {
        usize::MAX
    }

    /// Succeeds only for [`Mode::Once`]. Dropping it ends the request.
    fn follow(
        &self,
        request: &Request,
        writer: &Arc<StreamWriter>,
    ) -> impl Future<Output = Result<(), SourceError>> + Send;

    /// Waits until the connection is lost.
    fn lost(&self) -> impl Future<Output = String> + Send;
}

impl Device {
    /// Never returns.
    pub async fn keep_asking(self: &Arc<Self>, dial: &impl Connector, asking: &SubscribeOptions) {
        let mut backoff = Backoff::new(fastrand::Rng::new());
        loop {
            let start = Instant::now();
            let error = match Box::pin(dial.connect(self)).await {
                Ok(connection) => {
                    info!(device = %self.name, "connected");
                    self.set_connection_state(ConnectionState::Up);
                    let mut driver = Driver::new(self, &connection, asking);
                    let error = tokio::select! {
                        biased;
                        error = driver.run() => error,
                        reason = connection.lost() => SourceError::Lost(reason),
                    };
                    // Before the streams go, or they would for a moment be merely missing.
                    self.set_connection_state(ConnectionState::Failed);
                    error
                }
                Err(error) => error,
            };
            self.report_error(&error.to_string());
            self.set_connection_state(ConnectionState::Failed);
            let pause = backoff.after_attempt(start.elapsed());
            sleep(if matches!(error, SourceError::Denied(_)) { AFTER_A_DENIAL + pause } else { pause }).await;
        }
    }
}

/// An ask that has been made.
struct Run {
    ask: PlannedRequest,
    writer: Arc<StreamWriter>,
    task: AbortHandle,
    /// Whether it goes on only until those that replace it deliver.
    is_obsolete: bool,
    /// Whether it has failed, and waits to be made again.
    is_waiting: bool,
}

impl Drop for Run {
    fn drop(&mut self) {
        self.task.abort();
    }
}

enum Outcome {
    Done,
    Failed(SourceError),
    /// With the paths at fault.
    Refused(Vec<(Path, SourceError)>),
    /// Its obstacle is gone.
    Cured,
    /// It is time to make it again.
    Due,
}

/// It ends with the inlet of its run.
type Task<'a> = Abortable<BoxFuture<'a, (Arc<StreamWriter>, Outcome)>>;

struct Driver<'a, C> {
    device: &'a Arc<Device>,
    connection: &'a C,
    planner: Planner,
    /// What is being served, with the reads in batches.
    wants: Vec<(Mode, NodeSet)>,
    /// When the demand for streams is next looked at.
    review: Option<Instant>,
    runs: Vec<Run>,
    tasks: FuturesUnordered<Task<'a>>,
    backoff: Backoff,
    last_failure: Instant,
    /// That of the demand, as last seen.
    turnover: [u64; 2],
    leniency: u32,
    /// Whether the device has taken a stream, and a read.
    has_taken: [bool; 2],
    /// When the obstacles of reads are forgotten.
    reads_recheck: Instant,
}

impl<'a, C: Connection> Driver<'a, C> {
    fn new(device: &'a Arc<Device>, connection: &'a C, asking: &SubscribeOptions) -> Self {
        let (schema, modules) = (device.schema(), connection.modules());
        let sets = Sets::new(schema, 0);
        let is_listed = |top| modules.iter().any(|name| **name == *schema.module_of(top).name);
        // A list that has none of ours is of other things than modules.
        let says_nothing = !schema.children(crate::schema::NodeId::ROOT).any(is_listed);
        let paths_per_request = connection.paths_per_request();
        let planner = Planner {
            asking: SubscribeOptions {
                reports_changes: asking.reports_changes && connection.reports_changes(),
                max_paths: asking.max_paths.min(paths_per_request.saturating_mul(16)),
                ..asking.clone()
            },
            paths_per_request,
            unlisted: sets.of_nodes(&|top| Some(!says_nothing && !is_listed(top))),
            without_changes: Default::default(),
            obstacles: Default::default(),
        };
        let (wants, runs, tasks, now) = (Vec::new(), Vec::new(), FuturesUnordered::new(), Instant::now());
        // A set that has polled all that it holds wakes its task once more, and with it another thread.
        tasks.push(abortable(std::future::pending().boxed()).0);
        let backoff = Backoff::new(fastrand::Rng::new());
        Self {
            device,
            connection,
            planner,
            wants,
            review: Some(now),
            runs,
            tasks,
            backoff,
            last_failure: now,
            turnover: [0; 2],
            leniency: 1,
            has_taken: [false; 2],
            reads_recheck: now,
        }
    }

    /// Returns when the connection is of no more use.
    async fn run(&mut self) -> SourceError {
        let upstream = &self.device.upstream;
        let mut demand = upstream.demand.subscribe();
        loop {
            let mut must_plan = false;
            tokio::select! {
                Ok(()) = demand.changed(), if !self.planner.is_pinned() => self.notice_demand(),
                () = sleep_until(self.review.unwrap_or_else(Instant::now)), if self.review.is_some() => {
                    self.wants.retain(|(pace, _)| is_read(*pace));
                    self.wants.extend(self.demand(false));
                    (self.review, must_plan) = (None, true);
                }
                Some(finished) = self.tasks.next() => {
                    let Ok((writer, outcome)) = finished else { continue };
                    let Some(position) = self.runs.iter().position(|run| Arc::ptr_eq(&run.writer, &writer)) else { continue };
                    drop(writer);
                    match self.learn(position, outcome) {
                        Ok(has_learnt) => must_plan = has_learnt,
                        Err(error) => return error,
                    }
                }
                () = upstream.reshaped.notified() => {
                    must_plan = self.notice_phases();
                }
            }
            if self.batch_reads() || must_plan {
                self.plan().await;
            }
            self.retire_what_is_replaced();
        }
    }

    fn demand(&self, of_reads: bool) -> Vec<(Mode, NodeSet)> {
        let demand = self.device.upstream.demand.borrow();
        if of_reads { &demand.reads } else { &demand.streams }.keys().cloned().collect()
    }

    fn notice_demand(&mut self) {
        let turnover = self.device.upstream.demand.borrow().turnover;
        let before = std::mem::replace(&mut self.turnover, turnover);
        if turnover != before {
            let due = Instant::now() + if turnover[0] == before[0] { LINGER } else { GATHERING };
            self.review = Some(self.review.map_or(due, |review| review.min(due)));
        }
    }

    /// Asking again tells a stream that is dead from one that has nothing left to tell. Says whether any is to be.
    fn notice_phases(&mut self) -> bool {
        let mut is_any_quiet = false;
        for run in self.runs.iter().filter(|run| !run.is_waiting && !run.task.is_aborted()) {
            match run.writer.phase() {
                StreamState::Live => self.has_taken[usize::from(is_read(run.ask.request.pace))] = true,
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

    /// Drops the fetches whose reads are over, and gives new reads one. Says whether anything changed.
    fn batch_reads(&mut self) -> bool {
        let (mut reads, count) = (self.demand(true), self.wants.len());
        self.wants.sort_by_key(|(pace, _)| *pace);
        self.wants
            .retain(|(fetch, _)| !is_read(*fetch) || reads.extract_if(.., |(read, _)| *read <= *fetch).count() > 0);
        let has_room = self.wants.iter().filter(|(pace, _)| is_read(*pace)).count() < MAX_FETCHES;
        let Some(latest) = reads.iter().map(|(pace, _)| *pace).max().filter(|_| has_room && !self.planner.is_pinned())
        else {
            return self.wants.len() < count;
        };
        if self.reads_recheck <= Instant::now() && !self.wants.iter().any(|(pace, _)| is_read(*pace)) {
            self.planner.obstacles[1].clear();
            self.reads_recheck = Instant::now() + RECHECK.0;
        }
        let picks: Vec<_> = reads.into_iter().map(|(_, pick)| pick).collect();
        self.wants.push((latest, Sets::new(self.device.schema(), picks.len()).union(&picks)));
        true
    }

    async fn plan(&mut self) {
        let (planner, device, wants) = (self.planner.clone(), self.device.clone(), self.wants.clone());
        let mut asks = self.device.in_turn(move || planner.plan(&device, &wants)).await;
        for run in &mut self.runs {
            let position = asks.iter().position(|ask| *ask == run.ask && !run.task.is_aborted());
            run.is_obsolete = position.map(|position| asks.remove(position)).is_none();
        }
        asks.into_iter().for_each(|ask| self.start(ask));
    }

    fn start(&mut self, ask: PlannedRequest) {
        let (device, connection, request) = (self.device, self.connection, ask.request.clone());
        let paths: Vec<_> = request.paths.iter().map(|path| path.to_text(device.schema())).collect();
        debug!(device = %device.name, pace = ?request.pace, obstacle = ?ask.obstacle, "asking for {paths:?}");
        let mut stream = Stream::new(ask.duty.clone(), request.pace, paths, true, Instant::now());
        ask.obstacle.iter().for_each(|(phase, reason)| stream.enter(*phase, Some(reason.clone()), Instant::now()));
        stream.leniency = self.leniency;
        let writer = Arc::new(StreamWriter::open(device, stream));
        let (own, has_obstacle) = (writer.clone(), ask.obstacle.is_some());
        let is_learnt =
            !is_read(request.pace) && request.paths.iter().all(|path| self.planner.obstacles[0].contains_key(path));
        let task = self.spawn(&writer, async move {
            if !has_obstacle {
                return match connection.follow(&request, &own).await {
                    Ok(()) => Outcome::Done,
                    Err(reason) if reason.is_about_paths() && own.phase() == StreamState::Starting => {
                        probe::culprits(device, connection, &request, reason)
                            .await
                            .map_or_else(Outcome::Failed, Outcome::Refused)
                    }
                    Err(error) => Outcome::Failed(error),
                };
            }
            if !is_learnt {
                return Outcome::Done;
            }
            let mut pause = RECHECK.0;
            loop {
                sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
                pause = RECHECK.1.min(pause * 2);
                if probe::attempt(device, connection, &request).await.is_ok() {
                    return Outcome::Cured;
                }
            }
        });
        self.runs.push(Run { ask, writer, task, is_obsolete: false, is_waiting: false });
    }

    fn spawn(&self, writer: &Arc<StreamWriter>, work: impl Future<Output = Outcome> + Send + 'a) -> AbortHandle {
        let writer = writer.clone();
        let (task, handle) = abortable(work.map(|outcome| (writer, outcome)).boxed());
        self.tasks.push(task);
        handle
    }

    /// Says whether to plan again.
    fn learn(&mut self, position: usize, outcome: Outcome) -> Result<bool, SourceError> {
        let Request { pace, paths } = self.runs[position].ask.request.clone();
        match outcome {
            Outcome::Done => return Ok(false),
            // It stays on show until the next attempt has its outcome.
            Outcome::Due => self.runs[position].task.abort(),
            Outcome::Cured => paths.iter().for_each(|path| drop(self.planner.obstacles[0].remove(path))),
            Outcome::Failed(error @ (SourceError::Lost(_) | SourceError::Denied(_))) => return Err(error),
            Outcome::Failed(SourceError::TooFast(least)) if matches!(pace, Mode::Every(period) if period < least) => {
                self.device.report_error(&format!("it refuses to send {pace}, and is asked {}", Mode::Every(least)));
                self.planner.asking.least_period = least;
            }
            Outcome::Failed(error) => return Ok(self.try_later(position, &error)),
            // Each half is taken, so it was too long.
            Outcome::Refused(culprits) if culprits.is_empty() => {
                self.planner.asking.max_paths = paths.len().div_ceil(2);
                self.device.report_error(&format!(
                    "it refuses {} paths in one request, and is asked for half as many",
                    paths.len()
                ));
            }
            Outcome::Refused(culprits) => {
                let kind = usize::from(is_read(pace));
                self.has_taken[kind] |= culprits.len() < paths.len();
                for (path, error) in culprits {
                    let (text, is_absent) = (
                        path.to_text(self.device.schema()),
                        matches!(
                            (&error, self.has_taken[kind]),
                            (SourceError::Absent(_), _) | (SourceError::Unimplemented(_), true)
                        ),
                    );
                    if pace == Mode::OnChange {
                        self.device
                            .report_error(&format!("{text} is sampled, since it is refused on change: {error}"));
                        self.planner.without_changes.insert(path);
                    } else {
                        self.device.report_error(&format!("{text} is refused: {error}"));
                        let phase = if is_absent { StreamState::Absent } else { StreamState::Refused };
                        self.planner.obstacles[kind].insert(path, (phase, error.to_string()));
                    }
                }
            }
        }
        Ok(true)
    }

    /// Says whether to plan again at once.
    fn try_later(&mut self, position: usize, error: &SourceError) -> bool {
        let is_open = |run: &&Run| run.ask.obstacle.is_none() && !run.task.is_aborted() && !run.is_waiting;
        let open = self.runs.iter().filter(is_open).count();
        let is_busy = matches!(error, SourceError::Busy(_));
        // Their data stays until their successors deliver.
        let ended = self
            .runs
            .iter()
            .filter(is_open)
            .filter(|run| is_busy && run.is_obsolete)
            .map(|run| run.task.abort())
            .count();
        let run = &self.runs[position];
        if ended == 0 {
            self.device.report_error(&error.to_string());
            let has_data = run.writer.phase() == StreamState::Live && !is_read(run.ask.request.pace);
            run.writer.fail(if has_data { StreamState::Stale } else { StreamState::Refused }, &error.to_string());
        }
        let pause = self.backoff.after_attempt(std::mem::replace(&mut self.last_failure, Instant::now()).elapsed());
        self.runs[position].task = self.spawn(&run.writer, sleep(pause).map(|()| Outcome::Due));
        self.runs[position].is_waiting = true;
        let has_too_many = is_busy && ended == 0 && !is_read(self.runs[position].ask.request.pace);
        if has_too_many {
            self.planner.asking.max_streams = self.planner.asking.max_streams.min(open.max(2) - 1);
        }
        has_too_many
    }

    fn retire_what_is_replaced(&mut self) {
        let sets = Sets::new(self.device.schema(), 0);
        let coming = self
            .runs
            .iter()
            .filter(|run| !run.is_obsolete && run.ask.obstacle.is_none() && !is_read(run.ask.request.pace));
        let coming = coming
            .map(|run| (run.ask.duty.clone(), run.writer.phase()))
            .filter(|(_, phase)| *phase != StreamState::Live);
        let coming: Vec<_> = coming.collect();
        let is_awaited = |run: &Run| {
            let own = run.writer.phase();
            let is_successor = |(duty, phase): &(Option<(NodeSet, Mode)>, StreamState)| {
                (own == StreamState::Live || *phase == StreamState::Starting)
                    && duty
                        .as_ref()
                        .zip(run.ask.duty.as_ref())
                        .is_none_or(|((a, _), (b, _))| !sets.intersection(a, b).is_nothing())
            };
            !is_read(run.ask.request.pace) && own != StreamState::Starting && coming.iter().any(is_successor)
        };
        let replaced = self.runs.extract_if(.., |run| run.is_obsolete && !is_awaited(run));
        // Stale data is withdrawn in its own time.
        replaced.filter(|run| run.writer.phase() != StreamState::Stale).for_each(|run| run.writer.retire());
    }
}

fn is_read(pace: Mode) -> bool {
    matches!(pace, Mode::Once(_))
}
