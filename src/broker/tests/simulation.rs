//! Whatever happens to data, tags, routers and receivers, a collector that applies what it gets ends up with the
//! selected data. `TAGPUSH_SIMULATIONS` sets the number of seeds.

use std::collections::{BTreeMap, BTreeSet};

use super::simulated_router::{Condition, SimulatedRouter};
use super::*;
use crate::dev::testing::random::{USER_TAGS, World};
use crate::dev::testing::replica::{apply_edit, normalized};
use crate::dev::testing::{resolve, sent};
use crate::device::Device;
use crate::schema::NodeId;
use crate::store::Row;
use crate::subscription::{Target, Trigger};
use crate::tags::{Action, Edit};

const QUERIES: [&str; 4] = ["user:x", "not user:y", "user:x or metric", "user:y or not (user:x or property)"];

/// The other end of a subscription.
#[derive(Default)]
struct Collector {
    /// The collector's copy of each device's data, and the id of the next patch.
    copies: BTreeMap<String, (Json, u32)>,
    /// The sequence number of the last message that the collector has applied.
    cursor: u64,
}

impl Collector {
    fn take(&mut self, schema: &Schema, message: &Message, seen: &mut BTreeSet<String>) {
        let (name, event) = parse(message);
        let (device, patch) = (event["tagpush:device"].as_str(), &event["datastore-changes"]["yang-patch"]);
        match (name.as_str(), device.and_then(|device| self.copies.get_mut(device))) {
            ("push-update", _) => {
                let contents = event.get("datastore-contents").cloned().unwrap_or(json!({}));
                self.copies.insert(device.unwrap().into(), (contents, 0));
            }
            ("push-change-update", Some((copy, next_id))) => {
                assert_eq!(patch["patch-id"], next_id.to_string(), "no patch is missing");
                *next_id += 1;
                for edit in patch["edit"].as_array().into_iter().flatten() {
                    apply_edit(schema, copy, edit);
                }
            }
            _ => {}
        }
        self.cursor = message.sequence;
        seen.insert(name);
    }
}

struct Simulation<'a> {
    world: World,
    /// The devices "r1" and "r2", which are told their data, and the routers' devices.
    lab: Lab,
    routers: [SimulatedRouter; 2],
    subscriber: Subscriber,
    /// The collectors of the two receivers and of the subscriber, each with its query.
    collectors: [(Collector, &'static str); 3],
    /// The kinds of notification that have come.
    seen: &'a mut BTreeSet<String>,
}

impl<'a> Simulation<'a> {
    async fn start(seed: u64, seen: &'a mut BTreeSet<String>) -> Self {
        let mut world = World::new(seed);
        let model = crate::dev::testing::model(&world.modules);
        let local = ["r1", "r2"].map(|name| Arc::new(Device::local(name, "test", Vec::new(), model.clone())));
        let routers = ["r3", "r4"].map(|name| SimulatedRouter::new(name, model.clone(), world.data()));
        let lab = Lab::with_devices(local.iter().chain(routers.iter().map(|router| &router.device)).cloned().collect());
        for device in &local {
            device.publish(data(&model.schema, world.data()));
        }
        let (query, dampening) = (world.choose(&QUERIES), Centiseconds(world.choose(&[0, 0, 30, 500])));
        let trigger = Trigger::OnChange { dampening, sync_on_start: true, excluded: Operations::NONE };
        let target = Target::operational(Filter::tags(query, &Limits::default()).unwrap(), vec!["*".into()]);
        lab.configure_for(target, Terms { trigger, stop_time: None }).await;
        let subscriber = lab.establish(query, &["*"], trigger).await;
        Self { world, lab, routers, subscriber, collectors: [(); 3].map(|()| (Collector::default(), query)), seen }
    }

    /// Applies a collector's next message, and returns whether there was one.
    async fn deliver(&mut self, to: usize) -> bool {
        let ((collector, _), patience) = (&mut self.collectors[to], Duration::from_millis(1));
        let outbox = self.lab.receivers.get(to).map(|receiver| &receiver.outbox);
        let message = match outbox {
            Some(outbox) => timeout(patience, outbox.next_after(collector.cursor)).await,
            None => timeout(patience, self.subscriber.next()).await,
        };
        let Ok(message) = message else { return false };
        collector.take(self.lab.devices[0].schema(), &message.unwrap(), self.seen);
        outbox.filter(|_| self.world.random.bool()).inspect(|outbox| outbox.acknowledge(collector.cursor));
        true
    }

    async fn step(&mut self) {
        let (world, broker) = (&mut self.world, &self.lab.broker);
        let (side, device) = (world.random.usize(..2), &self.lab.devices[world.random.usize(..2)]);
        match world.random.u8(..21) {
            16..19 => self.routers[side].set_data(world.data()),
            19 | 20 => self.routers[side].set_condition(world.choose(&Condition::ALL)),
            0..4 => device.publish(data(device.schema(), world.data())),
            // These are more changes than a subscription keeps up with.
            4 => {
                let versions = [(); 3].map(|()| data(device.schema(), world.data()));
                for root in versions.iter().cycle().take(world.choose(&[2, 100])) {
                    device.publish(root.clone());
                }
            }
            5..8 => {
                let action = world.choose(&[Action::Add, Action::Add, Action::Mask]);
                let edit = Edit { action, target: world.instances(), tag: world.choose(&USER_TAGS[..2]).into() };
                broker.change_tags(&user("root", Role::Admin), edit).await.unwrap();
            }
            8 => {
                let query = world.choose(&QUERIES);
                let parameters = Parameters {
                    filter: Some(Filter::tags(query, &Limits::default()).unwrap()),
                    ..Parameters::default()
                };
                broker.modify(&user("ann", Role::Reader), self.subscriber.id, parameters).await.unwrap();
                self.collectors[2].1 = query;
            }
            // The collector starts again, and has lost all, with what it has not acknowledged.
            9 => {
                self.collectors[side].0 = Collector::default();
                self.lab.receivers[side].outbox.announce_new_peer();
            }
            10 => self.subscriber.resync(),
            11..13 => sleep(Duration::from_millis(world.choose(&[1, 200, 2000]))).await,
            _ => {
                let (to, count) = (world.random.usize(..3), world.random.usize(1..6));
                for _ in 0..count {
                    self.deliver(to).await;
                }
            }
        }
    }

    /// Checks the collectors twice: after the routers' faults have lasted, and after the routers have recovered.
    async fn settle_and_check(&mut self, seed: u64) {
        // Each pause is longer than the longest before a refused path is tried again.
        sleep(Duration::from_mins(6)).await;
        self.deliver_all_and_check(seed).await;
        for router in &self.routers {
            router.set_condition(Condition::Healthy);
        }
        sleep(Duration::from_mins(6)).await;
        self.deliver_all_and_check(seed).await;
    }

    /// Returns the data that collectors should have of a device, or `None` if that cannot be said.
    fn expected(&self, device: &Arc<Device>) -> Option<Row> {
        let Some(router) = self.routers.iter().find(|router| Arc::ptr_eq(&router.device, device)) else {
            return Some(device.store.snapshot().root);
        };
        match router.condition() {
            Condition::Healthy => Some(data(device.schema(), router.data())),
            Condition::Unreachable => Some(Row::default()),
            // A stream that is open may go on, and silence on change looks like a lack of changes.
            Condition::Refusing | Condition::Busy | Condition::Stalled => None,
        }
    }

    async fn deliver_all_and_check(&mut self, seed: u64) {
        for to in 0..3 {
            let mut quiet_rounds = 0;
            while quiet_rounds < 2 {
                quiet_rounds += 1;
                while self.deliver(to).await {
                    quiet_rounds = 0;
                }
                self.lab
                    .receivers
                    .get(to)
                    .inspect(|receiver| receiver.outbox.acknowledge(self.collectors[to].0.cursor));
                sleep(Duration::from_secs(6)).await;
            }
            let (collector, query) = &self.collectors[to];
            for device in &self.lab.devices {
                let (schema, Some(root)) = (&device.model.schema, &self.expected(device)) else { continue };
                let selection = Filter::tags(query, &Limits::default())
                    .unwrap()
                    .compile(schema, &device.model.tags())
                    .unwrap()
                    .selection;
                let selected = sent(schema, root, &resolve(schema, &selection, root));
                let [copy, selected] =
                    [&collector.copies[&*device.name].0, &selected].map(|data| normalized(schema, NodeId::ROOT, data));
                assert_eq!(
                    copy,
                    selected,
                    "seed {seed}, collector {to}, {}\n{}",
                    device.name,
                    self.world.modules.join("\n")
                );
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_receiver_that_applies_what_it_gets_ends_with_the_selected_data() {
    let (count, mut seen) =
        (std::env::var("TAGPUSH_SIMULATIONS").map_or(20, |count| count.parse().unwrap()), BTreeSet::new());
    let mut faults = BTreeSet::new();
    for seed in 0..count {
        let mut simulation = Simulation::start(seed, &mut seen).await;
        for _ in 0..2 {
            for _ in 0..40 {
                simulation.step().await;
            }
            simulation.settle_and_check(seed).await;
        }
        simulation.lab.broker.stop().await;
        faults.extend(simulation.routers.iter().flat_map(SimulatedRouter::faults_met));
    }
    assert_eq!(
        Vec::from_iter(faults),
        [Condition::Refusing, Condition::Busy, Condition::Stalled, Condition::Unreachable]
    );
    assert_eq!(
        Vec::from_iter(seen),
        ["modified", "push-change-update", "push-update", "resumed", "started", "suspended"]
    );
}
