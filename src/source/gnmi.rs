//! The gNMI dial-in client, which makes one Subscribe call for each request.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use prost::Message;
use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::{Code, Status};
use tracing::warn;

use super::decode::gnmi::{Response, write_responses};
use super::decode::is_large;
pub(crate) use super::decode::path::parse as parse_path;
use super::decode::path::to_text as path_text;
use super::settings::{DIAL_KEYS, ROUTER_KEYS};
use super::{Access, ModuleCache, ModuleChanges, Protocol, Reader, RouterClient};
use crate::base::offload::offload;
use crate::base::text::error_chain;
use crate::base::time::Centiseconds;
use crate::device::{Device, Previewer, Router, StreamWriter};
use crate::net::{ClientTls, Dialer, Http2};
use crate::schema::{InstancePath, ListedModule, ModuleList, Schema};
use crate::store::Mode;
use crate::upstream::{
    self, Connection, Connector, Dialect, Path, Request, SourceError, SubscribeOptions, WrittenRequest, keep_subscribed,
};
use crate::wire::describe;
use crate::wire::gnmi::proto::subscription_list::Mode as ListMode;
use crate::wire::gnmi::proto::{self, Encoding, SubscriptionMode, subscribe_request};
use crate::wire::responses::{Failure, Requests, Responses};

const CAPABILITIES: (&str, Requests) = ("/gnmi.gNMI/Capabilities", Requests::One);
const SUBSCRIBE: (&str, Requests) = ("/gnmi.gNMI/Subscribe", Requests::Stream);
const CAPABILITIES_TIMEOUT: Duration = Duration::from_secs(30);
/// The time between pings that a gRPC server accepts by default.
const USUAL_KEEPALIVE: Duration = Duration::from_secs(5 * 60 + 10);

pub(super) static PROTOCOL: Protocol = Protocol {
    name: "gnmi",
    keys: &[ROUTER_KEYS, DIAL_KEYS, &["tls", "encoding", "origin", "prefix", "qos", "wildcard-keys"]],
    read: read_settings,
    listener: None,
};

fn read_settings(device: &super::Settings<'_>) -> Option<Reader> {
    let entry = device.entry;
    let encodings = [("proto", Encoding::Proto), ("json-ietf", Encoding::JsonIetf), ("json", Encoding::Json)];
    let settings = Settings {
        tls: ClientTls::read(entry, "tls"),
        encoding: entry.choice("encoding", &encodings),
        origin: entry.string("origin"),
        prefix: entry.string("prefix").and_then(|text| entry.check("prefix", parse_path(&text))),
        qos: entry.integer("qos", 0..=63),
        has_wildcards: entry.boolean("wildcard-keys").unwrap_or(true),
        cache: device.list_cache(),
        access: device.access()?,
    };
    if settings.prefix.as_ref().is_some_and(|prefix| !prefix.elem.is_empty())
        && !entry.has("paths")
        && !entry.has("on-change-paths")
    {
        entry.refuse("prefix", "a prefix with a path goes with paths or on-change-paths");
    }
    entry.check("password", settings.credentials());
    entry.check("tls", settings.dialer())?;
    let options = device.subscribe_options(|path| parse_path(path).map(drop));
    Some(Reader::Dialled(Arc::new(Gnmi { settings: settings.into(), options })))
}

/// The reader of a router that has `source = "gnmi"`.
#[derive(PartialEq)]
struct Gnmi {
    settings: Arc<Settings>,
    options: SubscribeOptions,
}

impl RouterClient for Gnmi {
    fn run<'a>(&'a self, router: &'a Router, new_modules: &'a Arc<ModuleChanges>) -> BoxFuture<'a, ()> {
        let keepalive = Mutex::new(self.settings.access.keepalive).into();
        let client = Client { settings: self.settings.clone(), keepalive, new_modules: new_modules.clone() };
        Box::pin(async move { keep_subscribed(router, &client, &self.options).await })
    }

    fn module_cache(&self) -> Option<&ModuleCache> {
        self.settings.cache.as_ref()
    }

    fn previewer(&self, _: &Schema) -> Arc<dyn Previewer> {
        let dialect = GnmiDialect { settings: self.settings.clone(), encoding: self.settings.encoding };
        upstream::previewer(&self.options, Arc::new(dialect))
    }
}

/// How requests to one router are written.
struct GnmiDialect {
    settings: Arc<Settings>,
    /// The encoding, unless that depends on Capabilities which are yet to come.
    encoding: Option<Encoding>,
}

impl Dialect for GnmiDialect {
    fn write(&self, schema: &Schema, request: &Request) -> WrittenRequest {
        let list = self.settings.subscription_list(schema, request, self.encoding.unwrap_or_default());
        let mut message = format!("Subscribe {}", list.mode().as_str_name());
        if let Some(first) = list.subscription.first().filter(|_| list.mode() == ListMode::Stream) {
            message += &format!(", {}", first.mode().as_str_name());
        }
        message +=
            &format!(", encoding {}", self.encoding.map_or("by Capabilities", |encoding| encoding.as_str_name()));
        if let Some(prefix) = &list.prefix {
            message += &format!(", prefix {}", path_text(prefix));
            message.extend((!prefix.target.is_empty()).then(|| format!(", target {}", prefix.target)));
        }
        message.extend(list.qos.map(|qos| format!(", qos {}", qos.marking)));
        let paths = list.subscription.iter().flat_map(|subscription| &subscription.path);
        WrittenRequest { message, paths: paths.map(path_text).collect() }
    }

    fn identity(&self) -> String {
        let Settings { origin, prefix, qos, has_wildcards, access, .. } = &*self.settings;
        format!("{:?}", (origin, prefix, qos, has_wildcards, &access.target, self.encoding))
    }
}

#[derive(Clone, PartialEq)]
struct Settings {
    pub access: Access,
    pub tls: Option<ClientTls>,
    pub encoding: Option<Encoding>,
    pub origin: Option<String>,
    pub prefix: Option<proto::Path>,
    pub qos: Option<u32>,
    /// Whether a key that may have any value is sent as `*`. Otherwise it is left out.
    pub has_wildcards: bool,
    /// Where the router's list of modules goes, if its folders are narrowed to that.
    pub cache: Option<ModuleCache>,
}

impl Settings {
    /// Returns a dialer for the router. Blocks while it reads the files that the TLS settings name.
    pub fn dialer(&self) -> Result<Dialer, String> {
        Dialer::new(self.access.address.clone(), self.tls.as_ref())
    }

    /// Returns the username and the password as the metadata of a call.
    pub fn credentials(&self) -> Result<MetadataMap, String> {
        let mut metadata = MetadataMap::new();
        for (name, text) in [("username", &self.access.username), ("password", &self.access.password)] {
            if let Some(text) = text {
                let mut value = MetadataValue::try_from(text.as_bytes())
                    .map_err(|_| format!("the {name} has a control character"))?;
                value.set_sensitive(true);
                metadata.insert(name, value);
            }
        }
        Ok(metadata)
    }

    /// Converts `path` to a gNMI path, with the origin and the module prefixes that the `origin` setting calls for.
    fn path(&self, schema: &Schema, path: &InstancePath) -> proto::Path {
        let lineage = schema.lineage(path.node);
        let (origin, is_qualified) = match (self.origin.as_deref(), lineage.first()) {
            (None, top) => ("", top.is_some_and(|&top| !schema.is_openconfig(top))),
            (Some("module"), Some(&top)) => (&*schema.module_of(top).name, false),
            (Some(origin), _) => (origin, origin == "rfc7951"),
        };
        let element = |&node| {
            let key = |key| {
                let value = path.keys.iter().find(|(known, _)| *known == key).map(|(_, value)| value.to_string());
                Some((schema.node(key).name.to_string(), value.or_else(|| self.has_wildcards.then(|| "*".into()))?))
            };
            let module =
                (is_qualified && schema.starts_module(node)).then(|| format!("{}:", schema.module_of(node).name));
            proto::PathElem {
                name: module.unwrap_or_default() + &schema.node(node).name,
                key: schema.keys(node).filter_map(key).collect(),
            }
        };
        proto::Path { origin: origin.into(), elem: lineage.iter().map(element).collect(), ..proto::Path::default() }
    }

    fn subscription_list(
        &self,
        schema: &Schema,
        Request { mode, paths }: &Request,
        encoding: Encoding,
    ) -> proto::SubscriptionList {
        let (subscription_mode, interval) = match *mode {
            Mode::OnChange => (SubscriptionMode::OnChange, Duration::ZERO),
            Mode::Every(period) => (SubscriptionMode::Sample, period),
            Mode::Once(_) => (SubscriptionMode::TargetDefined, Duration::ZERO),
        };
        let subscription = |path: &Path| proto::Subscription {
            path: match path {
                Path::Node(path) => Some(self.path(schema, path)),
                Path::Fixed(text) => parse_path(text).ok(),
            },
            mode: subscription_mode.into(),
            sample_interval: interval.as_nanos().try_into().unwrap_or(u64::MAX),
            ..Default::default()
        };
        let with_target =
            |target: &String| proto::Path { target: target.clone(), ..self.prefix.clone().unwrap_or_default() };
        proto::SubscriptionList {
            prefix: self.access.target.as_ref().map(with_target).or_else(|| self.prefix.clone()),
            subscription: paths.iter().map(subscription).collect(),
            qos: self.qos.map(|marking| proto::QosMarking { marking }),
            mode: if matches!(mode, Mode::Once(_)) { ListMode::Once } else { ListMode::Stream }.into(),
            encoding: encoding.into(),
            ..Default::default()
        }
    }
}

/// Opens the connections to one router.
#[derive(Clone)]
struct Client {
    settings: Arc<Settings>,
    /// The time between pings. It is kept across connections, since a router that finds it too short hangs up.
    keepalive: Arc<Mutex<Duration>>,
    new_modules: Arc<ModuleChanges>,
}

impl Connector for Client {
    type Connection = Session;

    async fn connect(&self, router: &Router) -> Result<Session, SourceError> {
        let settings = self.settings.clone();
        let interval = *self.keepalive.lock();
        // Only TLS reads files, so only TLS needs another thread.
        let dialer = if settings.tls.is_some() {
            router.device.offload_in_turn(move || settings.dialer()).await
        } else {
            settings.dialer()
        };
        let mut dialer = dialer.map_err(SourceError::Lost)?;
        dialer.keepalive = Some(interval);
        let mut session = Session {
            connection: dialer.http2().await.map_err(SourceError::Lost)?,
            credentials: self.settings.credentials().map_err(SourceError::Lost)?,
            client: self.clone(),
            interval,
            encoding: Encoding::Json,
            modules: Vec::new(),
        };
        let answer = tokio::time::timeout(CAPABILITIES_TIMEOUT, session.capabilities()).await;
        let capabilities =
            match answer.map_err(|_| SourceError::Lost("the device does not answer Capabilities".into()))? {
                Ok(capabilities) => capabilities,
                Err(Failure::Status(status)) if status.code() == Code::Unimplemented => Default::default(),
                Err(failure) => return Err(session.source_error(&router.device, failure)),
            };
        let is_offered = |encoding: &Encoding| capabilities.supported_encodings.contains(&(*encoding).into());
        let offered = [Encoding::Proto, Encoding::JsonIetf].into_iter().find(is_offered);
        session.encoding = self.settings.encoding.or(offered).unwrap_or(Encoding::Json);
        let listed = capabilities
            .supported_models
            .iter()
            .map(|model| ListedModule::from_gnmi_model(&model.name, &model.version));
        let list = ModuleList::new(listed).map_err(SourceError::Lost)?;
        session.modules = list.implemented().cloned().collect();
        if let Some(cache) = &self.settings.cache {
            cache.follow_list(list, &router.device, &self.new_modules).await;
        }
        Ok(session)
    }
}

/// One connection to a router, with what its Capabilities said.
struct Session {
    connection: Http2,
    credentials: MetadataMap,
    client: Client,
    /// The time between pings on this connection.
    interval: Duration,
    encoding: Encoding,
    modules: Vec<String>,
}

impl Session {
    async fn call(&self, method: (&str, Requests), request: Vec<u8>) -> Result<Responses, Failure> {
        let headers = self.credentials.clone().into_headers();
        let limit = self.client.settings.access.max_message_bytes;
        Responses::of_call(&self.connection, method, headers, &request, limit).await
    }

    async fn capabilities(&self) -> Result<proto::CapabilityResponse, Failure> {
        let response = self.call(CAPABILITIES, Vec::new()).await?.only().await?;
        let capabilities = response.and_then(|response| Message::decode(response).ok());
        capabilities.ok_or_else(|| Status::internal("its Capabilities are not those of gNMI").into())
    }

    fn subscribe_request(&self, schema: &Schema, request: &Request) -> Vec<u8> {
        let list = self.client.settings.subscription_list(schema, request, self.encoding);
        let request = Some(subscribe_request::Request::Subscribe(list));
        proto::SubscribeRequest { request, ..Default::default() }.encode_to_vec()
    }

    /// Makes one Subscribe call and writes its data until the call ends or, if `is_once`, until the first sync.
    async fn subscribe(&self, request: &Request, writer: &Arc<StreamWriter>, is_once: bool) -> Result<(), Failure> {
        let mut responses = self.call(SUBSCRIBE, self.subscribe_request(writer.schema(), request)).await?;
        loop {
            let response = match responses.next(writer.turn_bytes()).await {
                Ok(Some(response)) => response,
                Ok(None) => break,
                Err(Failure::TooLarge) => {
                    writer.router().report_bad_message(&self.client.settings.access.too_large());
                    writer.skip_message();
                    continue;
                }
                Err(failure) => return Err(failure),
            };
            let last = if is_large(response.len()) {
                let writer = writer.clone();
                offload(move || write_responses([response], &writer)).await
            } else {
                write_responses([response].into_iter().chain(responses.at_hand()), writer)
            };
            match last {
                Ok(Response::Sync) if is_once => break,
                Ok(Response::Error(reason)) => return Err(Status::unknown(reason).into()),
                Ok(Response::Sync | Response::Data) => {}
                Err(malformed) => {
                    writer.router().report_bad_message(&malformed.to_string());
                    if !matches!(request.mode, Mode::Every(_)) {
                        return Err(Status::aborted("a message was lost, which nothing would bring again").into());
                    }
                }
            }
        }
        Ok(())
    }

    /// Classifies a failed call, and hides the password in its message. Also slows the pings if the router complains of
    /// them.
    fn source_error(&self, device: &Device, failure: Failure) -> SourceError {
        let Failure::Status(status) = &failure else {
            return SourceError::Ended(format!("cannot read a message: {}", self.client.settings.access.too_large()));
        };
        let reason = self
            .client
            .settings
            .access
            .password
            .iter()
            .filter(|text| !text.is_empty())
            .fold(describe(status), |reason, text| reason.replace(text, "(hidden)"));
        if (error_chain(status) + &reason).to_lowercase().replace('_', " ").contains("too many pings") {
            let interval = USUAL_KEEPALIVE.max(self.interval.saturating_mul(2));
            if std::mem::replace(&mut *self.client.keepalive.lock(), interval) != interval {
                warn!(device = %device.name, "the device takes fewer pings, so the keepalive is now {interval:?}");
            }
        }
        let period_hint = status.metadata().get("period-hint").and_then(|hint| hint.to_str().ok()?.parse().ok());
        match (status.code(), period_hint) {
            _ if std::error::Error::source(status).is_some() => {
                SourceError::Lost(format!("the connection was lost: {}", self.connection.fault().unwrap_or(&reason)))
            }
            (_, Some(least)) => SourceError::TooFast(Centiseconds(least).duration()),
            (Code::Unauthenticated, _) => SourceError::Denied(format!("the device refuses the login: {reason}")),
            (Code::OutOfRange | Code::ResourceExhausted, _) => SourceError::Busy(reason),
            // The router refuses the encoding, so trying other paths would not help.
            (Code::Unimplemented | Code::InvalidArgument, _) if reason.to_lowercase().contains("encoding") => {
                SourceError::Ended(reason)
            }
            (Code::NotFound, _) => SourceError::Absent(reason),
            (Code::Unimplemented, _) => SourceError::Unimplemented(reason),
            (Code::Unavailable | Code::Cancelled | Code::Aborted | Code::DeadlineExceeded, _) => {
                SourceError::Ended(reason)
            }
            _ => SourceError::Refused(reason),
        }
    }

    /// Makes `request`, and ends it after its first sample.
    async fn read(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        let outcome = self.subscribe(request, writer, true).await;
        outcome.map_err(|failure| self.source_error(&writer.router().device, failure))?;
        writer.sync();
        Ok(())
    }
}

impl Connection for Session {
    fn modules(&self) -> &[String] {
        &self.modules
    }

    fn dialect(&self) -> Arc<dyn Dialect> {
        Arc::new(GnmiDialect { settings: self.client.settings.clone(), encoding: Some(self.encoding) })
    }

    async fn follow(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        if request.mode.is_read() {
            return self.read(request, writer).await;
        }
        let outcome = self.subscribe(request, writer, false).await;
        outcome.map_err(|failure| self.source_error(&writer.router().device, failure))?;
        Err(SourceError::Ended("the device has ended the stream".into()))
    }

    /// Some routers lack the mode ONCE.
    async fn read_by_stream(
        &self,
        request: &Request,
        writer: &Arc<StreamWriter>,
        _: SourceError,
    ) -> Result<(), SourceError> {
        self.read(&Request { mode: Mode::Every(Duration::from_secs(60)), ..request.clone() }, writer).await
    }

    async fn lost(&self) -> String {
        self.connection.lost().await;
        // Let an open stream fail first, since its error says why the connection was lost.
        tokio::time::sleep(Duration::from_millis(50)).await;
        "the connection was lost".into()
    }
}
