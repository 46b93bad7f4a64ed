//! A router for the simulation, which can refuse, stall and drop its connection.

use std::collections::BTreeSet;

use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::device::{Device, MessageFlags, Router, StalenessPolicy, StreamWriter};
use crate::model::Model;
use crate::schema::NodeId;
use crate::store::Mode;
use crate::upstream::{Connection, Connector, Request, SourceError, SubscribeOptions, keep_subscribed};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    Healthy,
    /// The router refuses the paths of each new request.
    Refusing,
    /// The router has no room for a new request.
    Busy,
    /// The router accepts requests, and sends nothing on any.
    Stalled,
    Unreachable,
}

impl Condition {
    pub const ALL: [Self; 5] = [Self::Healthy, Self::Refusing, Self::Busy, Self::Stalled, Self::Unreachable];
}

struct State {
    condition: Condition,
    data: Json,
}

pub struct SimulatedRouter {
    pub device: Arc<Device>,
    server: Server,
    _task: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Server {
    state: watch::Sender<State>,
    faults_met: Arc<Mutex<BTreeSet<Condition>>>,
}

impl SimulatedRouter {
    pub fn new(name: &str, model: Arc<Model>, data: Json) -> Self {
        let device = Arc::new(Device::router(name, "test", model, Default::default()));
        let state = watch::Sender::new(State { condition: Condition::Healthy, data });
        let server = Server { state, faults_met: Arc::default() };
        let (router, connector) = (device.as_router().unwrap(), server.clone());
        let task = tokio::spawn(async move {
            let _fresh = router.keep_fresh(StalenessPolicy::default());
            keep_subscribed(&router, &connector, &SubscribeOptions::default()).await;
        });
        Self { device, server, _task: AbortOnDropHandle::new(task) }
    }

    pub fn condition(&self) -> Condition {
        self.server.state.borrow().condition
    }

    pub fn set_condition(&self, condition: Condition) {
        self.server.state.send_modify(|state| state.condition = condition);
    }

    pub fn data(&self) -> Json {
        self.server.state.borrow().data.clone()
    }

    pub fn set_data(&self, data: Json) {
        self.server.state.send_modify(|state| state.data = data);
    }

    /// Returns the conditions that the broker has run into.
    pub fn faults_met(&self) -> BTreeSet<Condition> {
        self.server.faults_met.lock().clone()
    }
}

impl Server {
    fn is(&self, fault: Condition) -> bool {
        let is_met = self.state.borrow().condition == fault;
        self.faults_met.lock().extend(is_met.then_some(fault));
        is_met
    }
}

impl Connector for Server {
    type Connection = Self;

    async fn connect(&self, _: &Router) -> Result<Self, SourceError> {
        if self.is(Condition::Unreachable) { Err(SourceError::Lost("unreachable".into())) } else { Ok(self.clone()) }
    }
}

impl Connection for Server {
    fn modules(&self) -> &[String] {
        &[]
    }

    async fn follow(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        if self.is(Condition::Refusing) {
            return Err(SourceError::Refused("bad path".into()));
        }
        if self.is(Condition::Busy) {
            return Err(SourceError::Busy("too many subscriptions".into()));
        }
        writer.accept(true);
        let mut changes = self.state.subscribe();
        loop {
            if !self.is(Condition::Stalled) {
                let mut batch = writer.batch();
                batch.children(&NodeId::ROOT.into(), elements_of(&self.state.borrow().data).iter());
                writer.write(batch.finish(None), MessageFlags::WHOLE);
            }
            match request.mode {
                Mode::Once(_) => return Ok(()),
                Mode::OnChange => changes.changed().await.unwrap(),
                Mode::Every(period) => sleep(period).await,
            }
        }
    }

    async fn lost(&self) -> String {
        drop(self.state.subscribe().wait_for(|state| state.condition == Condition::Unreachable).await);
        "the connection was reset".into()
    }
}
