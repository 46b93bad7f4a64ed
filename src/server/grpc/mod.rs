//! Serves `tagpush.v1.Broker`, with gNMI and gRPC's health and reflection services beside it.

mod requests;
mod responses;
mod status;

use std::sync::Arc;

use futures_util::stream::{self, StreamExt};
use prost::Message as _;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};
use tonic_health::ServingStatus;
use tower::util::{MapRequestLayer, MapResponseLayer};

use super::gnmi;
use super::splice::{self, Replies};
use crate::access::{Principal, Rights};
use crate::base::limits::Limits;
use crate::base::offload::offload;
use crate::base::text::error_chain;
use crate::broker::{Broker, StatusScope};
use crate::encode::Payload;
use crate::fleet::DevicePreview;
use crate::fleet::Fleet;
use crate::net::{Gathering, Incoming, Peer};
use crate::tags::Tree;
use crate::wire::encoded_pieces;
use crate::wire::proto::broker_server::{self, BrokerServer};
use crate::wire::proto::establish_subscription_response::{Established, Message};
use crate::wire::proto::{self, DESCRIPTORS};

/// The field number of the notification in `EstablishSubscriptionResponse`.
const NOTIFICATION_FIELD: u32 = 2;
const SERVICES: [&str; 2] = [broker_server::SERVICE_NAME, gnmi::SERVICE_NAME];

/// Serves gRPC until `stopping` is cancelled, and then until the open streams have ended.
pub(crate) async fn serve(incoming: Incoming, broker: Arc<Broker>, stopping: CancellationToken) -> Result<(), String> {
    let (health, health_service) = tonic_health::server::health_reporter();
    for service in SERVICES {
        health.set_service_status(service, ServingStatus::Serving).await;
    }
    let reflection = || {
        let described = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(crate::wire::gnmi::proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        // The descriptors hold the collector's service too, which is not offered here.
        SERVICES
            .into_iter()
            .fold(described, |described, name| described.with_service_name(name))
            .with_service_name("grpc.health.v1.Health")
    };
    let stop = async {
        stopping.cancelled().await;
        for service in SERVICES.into_iter().chain([""]) {
            health.set_service_status(service, ServingStatus::NotServing).await;
        }
    };
    tonic::transport::Server::builder()
        .layer(MapRequestLayer::new(splice::answer_in_kind))
        .layer(MapResponseLayer::new(splice::splice))
        .add_service(gnmi::service(broker.clone(), stopping.clone()))
        .add_service(
            BrokerServer::new(Service(broker.clone())).max_decoding_message_size(request_limit(&broker.limits)),
        )
        .add_service(health_service)
        .add_service(reflection().build_v1().map_err(|error| error.to_string())?)
        .add_service(reflection().build_v1alpha().map_err(|error| error.to_string())?)
        .serve_with_incoming_shutdown(incoming.map(|connection| connection.map(Gathering::new)), stop)
        .await
        .map_err(|error| error_chain(&error))
}

/// Returns the largest gRPC request to accept, which is fixed when the listener starts. No request needs more than
/// gRPC's usual limit of 4 MiB.
pub(super) fn request_limit(limits: &Limits) -> usize {
    limits.message_bytes.get().min(4 << 20)
}

struct Service(Arc<Broker>);

type Reply<T> = Result<Response<T>, Status>;

pub(super) async fn authenticate<T>(broker: &Broker, request: Request<T>) -> Result<(Principal, T), Status> {
    let (metadata, extensions, message) = request.into_parts();
    let field = |name| metadata.get(name).map(tonic::metadata::MetadataValue::as_bytes);
    if field("origin").is_some() {
        return Err(Status::permission_denied("a web page may not call the broker"));
    }
    let peer = extensions.get::<Peer>();
    let who = broker.users.authenticate(field("username").zip(field("password")), peer.map(Peer::address)).await?;
    peer.map(|peer| peer.admit(&broker.quota(&who))).transpose().map_err(Status::resource_exhausted)?;
    Ok((who, message))
}

impl Service {
    /// Authenticates the caller, and has NACM authorize the call as the operation `name` of the module tagpush.
    async fn authorize<T>(&self, request: Request<T>, name: &str) -> Result<(Rights, T), Status> {
        let (who, message) = authenticate(&self.0, request).await?;
        Ok((self.0.authorize(&who, "tagpush", name)?, message))
    }
}

#[tonic::async_trait]
impl broker_server::Broker for Service {
    type EstablishSubscriptionStream = Replies<proto::EstablishSubscriptionResponse>;
    type GetStream = Replies<proto::GetResponse>;
    type LookUpTagsStream = Replies<proto::LookUpTagsResponse>;

    async fn establish_subscription(
        &self,
        request: Request<proto::EstablishSubscriptionRequest>,
    ) -> Reply<Self::EstablishSubscriptionStream> {
        let (who, request) = authenticate(&self.0, request).await?;
        let subscriber = self.0.establish(&who, requests::establishment(request, &self.0.limits)?, None).await?;
        let established =
            Message::Established(Established { id: subscriber.id, warnings: subscriber.warnings.clone() });
        let messages = stream::unfold(subscriber, async |subscriber| Some((subscriber.next().await?, subscriber)));
        let notifications = messages.flat_map(|message| stream::iter(encoded_pieces(message, NOTIFICATION_FIELD)));
        let first = proto::EstablishSubscriptionResponse { message: Some(established) }.encode_to_vec();
        Ok(splice::response(stream::iter([Payload::from(vec![first.into()])]).chain(notifications).map(Ok)))
    }

    async fn modify_subscription(
        &self,
        request: Request<proto::ModifySubscriptionRequest>,
    ) -> Reply<proto::ModifySubscriptionResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        let warnings = self.0.modify(&who, request.id, requests::modification(request, &self.0.limits)?).await?;
        Ok(proto::ModifySubscriptionResponse { warnings }.into())
    }

    async fn delete_subscription(
        &self,
        request: Request<proto::DeleteSubscriptionRequest>,
    ) -> Reply<proto::DeleteSubscriptionResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        self.0.delete(&who, request.id)?;
        Ok(proto::DeleteSubscriptionResponse {}.into())
    }

    async fn kill_subscription(
        &self,
        request: Request<proto::KillSubscriptionRequest>,
    ) -> Reply<proto::KillSubscriptionResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        self.0.kill(&who, request.id)?;
        Ok(proto::KillSubscriptionResponse {}.into())
    }

    async fn resync_subscription(
        &self,
        request: Request<proto::ResyncSubscriptionRequest>,
    ) -> Reply<proto::ResyncSubscriptionResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        self.0.resync(&who, request.id)?;
        Ok(proto::ResyncSubscriptionResponse {}.into())
    }

    async fn get(&self, request: Request<proto::GetRequest>) -> Reply<Self::GetStream> {
        let (who, request) = authenticate(&self.0, request).await?;
        let target = requests::target(request.filter, request.devices, &self.0.limits)?;
        let outcomes = self.0.fetch(&who, target, &Default::default()).await?;
        Ok(Response::new(stream::iter(outcomes).then(responses::fetched).map(Ok).boxed()))
    }

    async fn look_up_tags(&self, request: Request<proto::LookUpTagsRequest>) -> Reply<Self::LookUpTagsStream> {
        let (rights, request) = self.authorize(request, "look-up-tags").await?;
        let filter = requests::filter(request.filter, &self.0.limits)?;
        let (nodes, warnings) = self
            .0
            .with_fleet(&rights.who.clone(), move |fleet| {
                fleet
                    .look_up(filter.as_ref(), &request.devices, &rights)
                    .map(|matches| (matches.nodes(), matches.warnings))
            })
            .await?;
        Ok(Response::new(stream::iter(responses::batches(nodes, warnings).map(Ok)).boxed()))
    }

    async fn explain_tags(&self, request: Request<proto::ExplainTagsRequest>) -> Reply<proto::ExplainTagsResponse> {
        let (rights, request) = self.authorize(request, "explain-tags").await?;
        let explanations = self
            .0
            .with_fleet(&rights.who.clone(), move |fleet| fleet.explain(&request.path, &request.devices, &rights))
            .await?;
        Ok(proto::ExplainTagsResponse { tags: explanations.into_iter().map(Into::into).collect() }.into())
    }

    async fn list_metrics(&self, request: Request<proto::ListMetricsRequest>) -> Reply<proto::ListMetricsResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        let reports = self.0.list_metrics(&who, requests::unless_empty(request.device)).await?;
        Ok(proto::ListMetricsResponse { metrics: reports.into_iter().map(Into::into).collect() }.into())
    }

    async fn export_tags(&self, request: Request<proto::ExportTagsRequest>) -> Reply<proto::ExportTagsResponse> {
        let (rights, request) = self.authorize(request, "export-tags").await?;
        let filter = requests::filter(request.filter, &self.0.limits)?;
        let tree = Tree { is_revision_00: request.revision_00, is_state: request.state };
        let who = rights.who.clone();
        let export = move |fleet: &Fleet| {
            let matches = fleet.look_up(filter.as_ref(), &request.devices, &rights);
            matches.map(|matches| proto::ExportTagsResponse {
                instance_data: matches.instance_data(tree),
                warnings: matches.warnings,
            })
        };
        Ok(self.0.with_fleet(&who, export).await?.into())
    }

    async fn change_tag(&self, request: Request<proto::ChangeTagRequest>) -> Reply<proto::ChangeTagResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        Ok(proto::ChangeTagResponse { warnings: self.0.change_tags(&who, request.try_into()?).await? }.into())
    }

    async fn compile_filter(
        &self,
        request: Request<proto::CompileFilterRequest>,
    ) -> Reply<proto::CompileFilterResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        let target = requests::target(request.filter, request.devices, &self.0.limits)?;
        let encoding = requests::encoding(request.encoding)?;
        let plan = self.0.compile(&who, target, request.on_change, encoding).await?;
        Ok(Response::new(offload(move || plan.into()).await))
    }

    async fn plan(&self, request: Request<proto::PlanRequest>) -> Reply<proto::PlanResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        let filter = requests::filter(request.filter, &self.0.limits)?;
        let trigger = requests::planned_trigger(request.trigger)?;
        let (groups, mut warnings) =
            self.0.preview(&who, filter.map(|filter| (filter, trigger)), request.devices).await?;
        warnings.extend(groups.iter().filter_map(DevicePreview::caveat));
        Ok(proto::PlanResponse { groups: groups.into_iter().map(Into::into).collect(), warnings }.into())
    }

    async fn get_system_node_capabilities(
        &self,
        request: Request<proto::MetadataRequest>,
    ) -> Reply<proto::GetSystemNodeCapabilitiesResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        let nodes = self
            .0
            .node_metadata(&who, requests::unless_empty(request.device), requests::selector(request.node_selector))
            .await?;
        Ok(proto::GetSystemNodeCapabilitiesResponse { nodes: nodes.into_iter().map(Into::into).collect() }.into())
    }

    async fn get_measurement_metadata(
        &self,
        request: Request<proto::MetadataRequest>,
    ) -> Reply<proto::GetMeasurementMetadataResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        let measurement = self
            .0
            .measurement(&who, requests::unless_empty(request.device), requests::selector(request.node_selector))
            .await?;
        Ok(proto::GetMeasurementMetadataResponse { measurement: measurement.map(Into::into) }.into())
    }

    async fn export_metadata(
        &self,
        request: Request<proto::ExportMetadataRequest>,
    ) -> Reply<proto::ExportMetadataResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        Ok(proto::ExportMetadataResponse {
            instance_data: self.0.export_metadata(&who, requests::unless_empty(request.device)).await?,
        }
        .into())
    }

    async fn get_status(&self, request: Request<proto::GetStatusRequest>) -> Reply<proto::GetStatusResponse> {
        let (who, request) = authenticate(&self.0, request).await?;
        let scope = StatusScope { globs: request.devices, labels: request.labels, is_only_readable: false };
        Ok(Response::new(self.0.status_for(&who, scope).await?.into()))
    }
}
