//! The gRPC service that a member offers the others. Their certificates are their login, and they apply the access
//! rules themselves.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use tonic::{Request, Response, Status};

use super::Member;
use super::placement::Place;
use crate::access::Principal;
use crate::base::offload::offload;
use crate::base::text::{error_chain, quoted};
use crate::base::time::Centiseconds;
use crate::broker::{Broker, Read};
use crate::net::{Incoming, Peer};
use crate::rpc::RpcError;
use crate::selection::Filter;
use crate::source::ModuleCache;
use crate::store::Operations;
use crate::subscription::{Parameters, Trigger};
use crate::wire::member::member_server::{self, MemberServer};
use crate::wire::member::{Document, FollowRequest, Greeting, ModuleFileRequest, follow_request};

pub(super) async fn serve(incoming: Incoming, member: Arc<Member>, broker: Arc<Broker>) -> Result<(), String> {
    // Keepalives end the streams of a member that is cut off, so that it does not keep routers busy.
    let keepalive = Some(member.settings.lease / 3);
    tonic::transport::Server::builder()
        .http2_keepalive_interval(keepalive)
        .http2_keepalive_timeout(keepalive)
        .add_service(MemberServer::new(Service { member, broker }))
        .serve_with_incoming(incoming)
        .await
        .map_err(|error| error_chain(&error))
}

struct Service {
    member: Arc<Member>,
    broker: Arc<Broker>,
}

#[tonic::async_trait]
impl member_server::Member for Service {
    type FollowStream = BoxStream<'static, Result<Document, Status>>;

    async fn greet(&self, request: Request<Greeting>) -> Result<Response<Greeting>, Status> {
        let own = Greeting { cluster: self.member.settings.name.clone(), member: self.member.settings.member.clone() };
        if *request.get_ref() != own {
            let message = format!("this is the member {} of the cluster {}", quoted(&own.member), quoted(&own.cluster));
            return Err(Status::failed_precondition(message));
        }
        if let Some(peer) = request.extensions().get::<Peer>() {
            peer.trust();
        }
        Ok(own.into())
    }

    async fn follow(&self, request: Request<FollowRequest>) -> Result<Response<Self::FollowStream>, Status> {
        let who = Principal::member(request.extensions().get::<Peer>().map(Peer::address));
        let FollowRequest { device, xpath, trigger } = request.into_inner();
        if self.member.places.borrow().get(&*device) != Some(&Place::Here) {
            return Err(Status::unavailable("it does not own the device"));
        }
        let moved = self.member.moved(&device.as_str().into(), Some(&Place::Here));
        let filter = Some(Filter::xpath(&xpath, Default::default(), &self.broker.limits).map_err(RpcError::from)?);
        let trigger = match trigger {
            Some(follow_request::Trigger::Period(period)) => {
                Trigger::Periodic { period: Centiseconds(period), anchor: None }
            }
            Some(follow_request::Trigger::OnChange(_)) => {
                Trigger::OnChange { dampening: Centiseconds(0), sync_on_start: true, excluded: Operations::NONE }
            }
            None => {
                let members = self.broker.read(&who, Read { device: Some(device), filter, ..Read::default() }).await?;
                let text = Bytes::from([b"{", &members[..], b"}"].concat());
                return Ok(Response::new(stream::iter([Ok(Document { text })]).boxed()));
            }
        };
        let devices = vec![globset::escape(&device)];
        let parameters = Parameters { filter, devices, trigger: Some(trigger), ..Parameters::default() };
        let subscriber = self.broker.establish(&who, parameters, None).await?;
        let messages = stream::unfold(subscriber, async |subscriber| Some((subscriber.next().await?, subscriber)));
        let documents = messages.map(|message| Ok(Document { text: message.payload.joined() }));
        Ok(Response::new(documents.take_until(moved).boxed()))
    }

    async fn get_module_file(&self, request: Request<ModuleFileRequest>) -> Result<Response<Document>, Status> {
        let ModuleFileRequest { device, name } = request.into_inner();
        let cache = ModuleCache::new(&self.member.settings.state_folder, &device);
        let text = offload(move || cache.file(&name)).await.map_err(Status::not_found)?;
        Ok(Document { text: text.into() }.into())
    }
}
