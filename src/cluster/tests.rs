//! Tests of members on an in-memory store and a paused clock. `tests/interop/test_cluster.py` uses a real etcd.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::stream::{BoxStream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::kv_store::{Action, Changes, Entry, Failure, LeaseId, MEMBERS, Outcome, Step};
use super::*;
use crate::broker::ClusterHealth;
use crate::broker::{Broker, ClusterState};
use crate::dev::testing::broker::broker_of;
use crate::dev::testing::interfaces_model;
use crate::net::Address;
use crate::publisher::Ownership;

const LEASE: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Book {
    entries: BTreeMap<String, Entry>,
    leases: BTreeMap<LeaseId, Instant>,
    revision: i64,
    watchers: Vec<(Arc<AtomicBool>, mpsc::UnboundedSender<Changes>)>,
}

impl Book {
    fn change(&mut self, changes: Changes) {
        for (key, entry) in changes.clone() {
            match entry {
                Some(entry) => self.entries.insert(key, entry),
                None => self.entries.remove(&key),
            };
        }
        self.watchers
            .retain(|(is_cut, sender)| !is_cut.load(Ordering::Relaxed) && sender.send(changes.clone()).is_ok());
    }

    fn expire(&mut self) {
        self.leases.retain(|_, end| *end > Instant::now());
        let orphans =
            self.entries.iter().filter(|(_, entry)| entry.lease != 0 && !self.leases.contains_key(&entry.lease));
        let orphans: Changes = orphans.map(|(key, _)| (key.clone(), None)).collect();
        if !orphans.is_empty() {
            self.change(orphans);
        }
    }
}

/// One member's connection to the in-memory store, with a random delay in each direction.
struct Line {
    book: Arc<Mutex<Book>>,
    is_cut: Arc<AtomicBool>,
    random: Mutex<fastrand::Rng>,
}

impl Line {
    async fn leg(&self) -> Outcome<()> {
        let delay = self.random.lock().u64(..200);
        sleep(Duration::from_millis(delay)).await;
        match self.is_cut.load(Ordering::Relaxed) {
            true => Err(Failure { reason: "cut".into(), may_have_worked: true }),
            false => Ok(()),
        }
    }

    async fn call<T>(&self, work: impl FnOnce(&mut Book) -> T) -> Outcome<T> {
        self.leg().await?;
        self.book.lock().expire();
        let answer = work(&mut self.book.lock());
        self.leg().await.map(|()| answer)
    }
}

#[tonic::async_trait]
impl KvStore for Line {
    async fn grant(&self, time: Duration) -> Outcome<LeaseId> {
        self.call(|book| {
            book.revision += 1;
            book.leases.insert(book.revision, Instant::now() + time);
            book.revision
        })
        .await
    }

    async fn renew(&self, lease: LeaseId) -> Outcome<bool> {
        self.call(|book| book.leases.get_mut(&lease).map(|end| *end = Instant::now() + LEASE).is_some()).await
    }

    async fn revoke(&self, lease: LeaseId) -> Outcome<()> {
        self.call(|book| _ = book.leases.remove(&lease)).await
    }

    async fn get(&self, key: &str) -> Outcome<Option<Entry>> {
        self.call(|book| book.entries.get(key).cloned()).await
    }

    async fn follow(&self) -> Outcome<(Changes, BoxStream<'static, Changes>)> {
        let (sender, changes) = mpsc::unbounded_channel();
        let late = UnboundedReceiverStream::new(changes).then(async |changes| {
            sleep(TICK).await;
            changes
        });
        self.call(|book| {
            book.watchers.push((self.is_cut.clone(), sender));
            (book.entries.iter().map(|(key, entry)| (key.clone(), Some(entry.clone()))).collect(), late.boxed())
        })
        .await
    }

    async fn commit(&self, steps: Vec<Step>) -> Outcome<bool> {
        self.call(|book| {
            let is_allowed = |Step { key, expected, action }: &Step| {
                expected.is_none_or(|expected| expected == book.entries.get(key).map_or(0, |entry| entry.revision))
                    && !matches!(action, Action::Put(_, lease @ 1..) if !book.leases.contains_key(lease))
            };
            let succeeds = steps.iter().all(is_allowed);
            book.revision += 1;
            let revision = book.revision;
            let changes = steps.into_iter().filter(|_| succeeds).filter_map(|step| match step.action {
                Action::Keep => None,
                Action::Put(value, lease) => Some((step.key, Some(Entry { value, revision, lease }))),
                Action::Delete => Some((step.key, None)),
            });
            book.change(changes.collect());
            succeeds
        })
        .await
    }
}

struct Process {
    member: Arc<Member>,
    is_cut: Arc<AtomicBool>,
    _tasks: JoinSet<()>,
}

struct Lab {
    book: Arc<Mutex<Book>>,
    broker: Arc<Broker>,
    pins: Pins,
    processes: Vec<Process>,
    random: fastrand::Rng,
    _state: tempfile::TempDir,
}

fn address() -> Address {
    "127.0.0.1:1".parse().unwrap()
}

impl Lab {
    fn new(devices: usize) -> Self {
        let state = tempfile::TempDir::new().unwrap();
        let device = crate::device::Device::local("-", "", vec![], interfaces_model());
        Self {
            book: Arc::default(),
            broker: broker_of(device.into(), state.path()).0,
            pins: (0..devices).map(|number| (format!("r{number}").into(), Pin::Anywhere)).collect(),
            processes: Vec::new(),
            random: fastrand::Rng::with_seed(7),
            _state: state,
        }
    }

    fn start(&mut self, name: &str) -> Arc<Member> {
        let settings = Settings {
            name: "lab".into(),
            member: name.into(),
            etcd: Vec::new(),
            etcd_tls: None,
            etcd_login: None,
            listen: address(),
            advertise: address(),
            tls: ServerTls { cert: "".into(), key: "".into(), ca: None },
            server_name: None,
            lease: LEASE,
            state_folder: "".into(),
        };
        let (is_cut, mut tasks) = (Arc::new(AtomicBool::new(false)), JoinSet::new());
        let line = Line { book: self.book.clone(), is_cut: is_cut.clone(), random: self.random.fork().into() };
        let member = Member::on(Arc::new(line), settings);
        member.offer(self.pins.clone());
        tasks.spawn(member.clone().keep_lease());
        tasks.spawn(member.clone().keep_view());
        tasks.spawn(member.clone().keep_devices(self.broker.clone()));
        self.processes.push(Process { member: member.clone(), is_cut, _tasks: tasks });
        member
    }

    fn cut(&self, process: usize, is_cut: bool) {
        self.processes[process].is_cut.store(is_cut, Ordering::Relaxed);
    }

    /// Returns the member that sends updates for each device. Panics if two members do.
    fn senders(&self) -> Vec<Option<String>> {
        let sender = |device: &Arc<str>| {
            let mut all = self.processes.iter().filter(|process| process.member.ownership_epoch(device).is_some());
            let first = all.next().map(|process| process.member.settings.member.clone());
            assert!(all.next().is_none(), "two members send for {device}");
            first
        };
        self.pins.keys().map(sender).collect()
    }

    async fn run(&self, time: Duration) -> Vec<Option<String>> {
        for _ in 0..time.div_duration_f32(TICK) as u32 {
            sleep(TICK).await;
            self.book.lock().expire();
            self.senders();
        }
        self.senders()
    }
}

fn count(senders: &[Option<String>], member: &str) -> usize {
    senders.iter().filter(|sender| sender.as_deref() == Some(member)).count()
}

#[test]
fn a_new_member_gets_its_share_and_nothing_else_moves() {
    let (devices, mut view) = (Vec::from_iter((0..3000).map(|number| format!("r{number}"))), ClusterView::default());
    let mut before = Vec::new();
    for size in 1..=6 {
        let (name, value) = (format!("m{size}"), view::record(&address(), devices.iter().cloned().collect()));
        view.apply(vec![(format!("{MEMBERS}{name}"), Some(Entry { value, revision: 1, lease: 1 }))]);
        let preferred = placement::preferred(&view);
        let after: Vec<_> = devices.iter().map(|device| preferred(device).map(|name| name.to_string())).collect();
        assert!(before.iter().zip(&after).all(|(old, new)| old == new || *new == Some(name.clone())));
        let fair = devices.len() / size;
        assert!((1..=size).all(|each| count(&after, &format!("m{each}")).abs_diff(fair) < fair / 8));
        before = after;
    }
    // Every release must place the devices in the same way.
    assert_eq!(before[..6].iter().flatten().cloned().collect::<Vec<_>>().join(" "), "m6 m2 m5 m5 m2 m2");
}

#[tokio::test(start_paused = true)]
async fn devices_are_taken_over_after_a_death_and_handed_over_at_a_stop() {
    let mut lab = Lab::new(30);
    let [_, b, _] = ["a", "b", "c"].map(|name| lab.start(name));
    let before = lab.run(LEASE).await;
    assert!(before.iter().all(Option::is_some) && ["a", "b", "c"].iter().all(|name| count(&before, name) > 0));

    lab.processes.pop();
    let after = lab.run(LEASE + Duration::from_secs(1)).await;
    assert!(before.iter().zip(&after).all(|(old, new)| new.is_some() && (old == new || old.as_deref() == Some("c"))));

    tokio::spawn(async move { b.leave().await });
    assert_eq!(count(&lab.run(Duration::from_secs(2)).await, "a"), 30);
}

#[tokio::test(start_paused = true)]
async fn without_etcd_a_member_sends_until_its_lease_ends_and_for_ever_for_what_is_pinned() {
    let mut lab = Lab::new(2);
    lab.pins.insert("r1".into(), Pin::Here);
    let member = lab.start("a");
    lab.run(LEASE).await;
    let first = member.ownership_epoch("r0").unwrap();
    lab.cut(0, true);
    assert_eq!(count(&lab.run(LEASE * 6 / 10).await, "a"), 2);
    assert_eq!(lab.run(LEASE * 3 / 10).await, [None, Some("a".into())]);
    assert_eq!(count(&lab.run(LEASE).await, "a"), 1);
    assert_eq!((member.status().state, member.status().lease_losses), (ClusterState::CutOff, 1));
    lab.cut(0, false);
    assert_eq!(count(&lab.run(LEASE / 2).await, "a"), 2);
    assert_ne!(member.ownership_epoch("r0"), Some(first));
}

#[tokio::test(start_paused = true)]
async fn a_device_that_is_pinned_anew_moves_when_its_owner_has_heard_of_that() {
    let mut lab = Lab::new(8);
    let a = lab.start("a");
    lab.run(LEASE).await;
    let everywhere = |pin| lab.pins.keys().map(|device| (device.clone(), pin)).collect::<Pins>();
    let (here, elsewhere) = (everywhere(Pin::Here), everywhere(Pin::Elsewhere));
    a.offer(here.clone());
    let b = lab.start("b");
    lab.run(LEASE).await;
    b.offer(here);
    assert_eq!(count(&lab.run(LEASE).await, "a"), 8);
    a.offer(elsewhere);
    assert_eq!(count(&lab.run(LEASE).await, "b"), 8);
}

#[tokio::test(start_paused = true)]
async fn members_that_start_together_take_only_their_share() {
    let mut lab = Lab::new(300);
    let first = lab.start("a");
    lab.run(Duration::from_secs(1)).await;
    lab.start("b");
    assert_eq!(count(&lab.run(LEASE).await, "a") as u64, first.status().takeovers);
}

#[tokio::test(start_paused = true)]
async fn no_device_ever_has_two_senders_and_each_has_one_once_the_faults_end() {
    let mut lab = Lab::new(12);
    for _ in 0..300 {
        let (size, name) = (lab.processes.len(), format!("m{}", lab.random.u8(..4)));
        let chosen = lab.random.usize(..size.max(1));
        match lab.random.u8(..6) {
            // A new process may take a name that is in use.
            choice if size < 2 || (choice < 2 && size < 5) => drop(lab.start(&name)),
            2 => drop(lab.processes.remove(chosen)),
            3 => {
                let member = lab.processes[chosen].member.clone();
                tokio::spawn(async move { member.leave().await });
            }
            choice => lab.cut(chosen, choice == 4),
        }
        let pause = lab.random.u64(..6000);
        lab.run(Duration::from_millis(pause)).await;
    }
    for process in 0..lab.processes.len() {
        lab.cut(process, false);
    }
    lab.start("last");
    assert!(lab.run(LEASE * 3).await.iter().all(Option::is_some));
}
