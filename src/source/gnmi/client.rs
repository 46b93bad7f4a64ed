//! Connects to a router, and reads its Capabilities.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::timeout;
use tonic::metadata::MetadataMap;
use tonic::{Code, Status};
use tracing::warn;

use super::Settings;
use super::offer::Offer;
use super::requests::subscription_list;
use super::session::Session;
use super::style::{Style, Styles};
use crate::base::time::Centiseconds;
use crate::device::{Router, StreamWriter};
use crate::net::Http2;
use crate::source::ModuleChanges;
use crate::upstream::{Connector, Request, SourceError};
use crate::wire::describe;
use crate::wire::gnmi::proto::{self, subscribe_request};
use crate::wire::responses::{Failure, Requests, Responses};

const CAPABILITIES: (&str, Requests) = ("/gnmi.gNMI/Capabilities", Requests::One);
const SUBSCRIBE: (&str, Requests) = ("/gnmi.gNMI/Subscribe", Requests::Stream);
const CAPABILITIES_TIMEOUT: Duration = Duration::from_secs(30);
/// The time between pings that a gRPC server accepts by default.
const USUAL_KEEPALIVE: Duration = Duration::from_secs(5 * 60 + 10);

/// Opens the connections to one router, and keeps what one of them has learnt for the next.
#[derive(Clone)]
pub(super) struct Client {
    pub settings: Arc<Settings>,
    learnt: Arc<Mutex<Learnt>>,
    new_modules: Arc<ModuleChanges>,
}

struct Learnt {
    /// The time between pings. A router that finds it too short hangs up.
    keepalive: Duration,
    /// The style that has last worked, and the one that the last connection began with.
    style: Option<Style>,
    first_style: Option<Style>,
    /// The last offer, which is held so that an equal one need not be read.
    offer: Option<Arc<Offer>>,
}

impl Client {
    pub fn new(settings: Arc<Settings>, new_modules: Arc<ModuleChanges>) -> Self {
        let learnt =
            Mutex::new(Learnt { keepalive: settings.access.keepalive, style: None, first_style: None, offer: None })
                .into();
        Self { settings, learnt, new_modules }
    }

    /// Notes a style that has worked, and keeps it on disk unless the connection began with it.
    pub fn remember(&self, style: Style, device: &Arc<str>) {
        let mut learnt = self.learnt.lock();
        let is_new = learnt.style.replace(style.clone()).as_ref().or(learnt.first_style.as_ref()) != Some(&style);
        if let Some(offer) = learnt.offer.as_ref().filter(|_| is_new) {
            let (kept, key, device) = (self.settings.kept_style.clone(), offer.key.to_string(), device.clone());
            tokio::task::spawn_blocking(move || {
                if let Err(reason) = kept.write(key, style) {
                    warn!(%device, "how it wants to be asked will not outlast a restart: {reason}");
                }
            });
        }
    }

    /// Takes the router's offer for a new connection. Returns the style that has worked before, if any.
    async fn take_offer(&self, router: &Router, offer: &Arc<Offer>) -> Option<Style> {
        let before = self.learnt.lock().offer.replace(offer.clone());
        let is_first = before.is_none();
        if let Some(cache) = self.settings.cache.as_ref().filter(|_| before.is_none_or(|own| own.key != offer.key)) {
            cache.follow_list(offer.list.clone(), &router.device, &self.new_modules).await;
        }
        if is_first {
            let (kept, key) = (self.settings.kept_style.clone(), offer.key.to_string());
            let style = router.device.offload_in_turn(move || kept.read(&key)).await;
            self.learnt.lock().style = style;
        }
        self.learnt.lock().style.clone()
    }

    pub async fn dial(&self, router: &Router) -> Result<Link, String> {
        let (settings, keepalive) = (self.settings.clone(), self.learnt.lock().keepalive);
        // Only TLS reads files, so only TLS needs another thread.
        let mut dialer = match settings.tls {
            Some(_) => router.device.offload_in_turn(move || settings.dialer()).await,
            None => settings.dialer(),
        }?;
        dialer.keepalive = Some(keepalive);
        let (credentials, connection) = (self.settings.credentials()?, dialer.http2().await?);
        Ok(Link { connection, credentials, keepalive, client: self.clone(), device: router.device.name.clone() })
    }
}

impl Connector for Client {
    type Connection = Session;

    async fn connect(&self, router: &Router) -> Result<Session, SourceError> {
        if let Some(sender) = &self.settings.sender {
            sender.tunnel.wait(router).await;
        }
        let link = self.dial(router).await.map_err(SourceError::Lost)?;
        let answer = timeout(CAPABILITIES_TIMEOUT, link.capabilities()).await;
        let answer = match answer.map_err(|_| SourceError::Lost("the device does not answer Capabilities".into()))? {
            Ok(answer) => answer,
            Err(Failure::Status(status)) if matches!(status.code(), Code::Unimplemented | Code::PermissionDenied) => {
                Default::default()
            }
            Err(failure) => return Err(link.source_error(&failure)),
        };
        let offer = Offer::read(&answer).map_err(SourceError::Lost)?;
        let shared = router.set_capabilities(offer.capabilities.clone());
        router.detect_platform(offer.platform);
        let before = self.take_offer(router, &offer).await;
        let styles = Styles::new(&self.settings, router.device.platform(), &offer.encodings, before);
        self.learnt.lock().first_style = Some(styles.current());
        Ok(Session::new(link, styles, shared))
    }
}

/// One HTTP/2 connection to a router.
pub(super) struct Link {
    pub connection: Http2,
    credentials: MetadataMap,
    /// The time between pings on this connection.
    keepalive: Duration,
    pub client: Client,
    pub device: Arc<str>,
}

impl Link {
    async fn call(&self, method: (&str, Requests), request: Vec<u8>) -> Result<Responses, Failure> {
        let headers = self.credentials.clone().into_headers();
        let limit = self.client.settings.access.max_message_bytes;
        Responses::of_call(&self.connection, method, headers, &request, limit).await
    }

    async fn capabilities(&self) -> Result<Bytes, Failure> {
        let response = self.call(CAPABILITIES, Vec::new()).await?.only().await?;
        response.ok_or_else(|| Status::internal("its Capabilities are not those of gNMI").into())
    }

    pub async fn subscribe(
        &self,
        request: &Request,
        writer: &StreamWriter,
        style: &Style,
    ) -> Result<Responses, Failure> {
        let list = subscription_list(&self.client.settings, writer.schema(), request, style);
        let request = Some(subscribe_request::Request::Subscribe(list));
        self.call(SUBSCRIBE, proto::SubscribeRequest { request, ..Default::default() }.encode_to_vec()).await
    }

    /// Classifies a failed call, and hides the password in its message.
    pub fn source_error(&self, failure: &Failure) -> SourceError {
        let access = &self.client.settings.access;
        let Failure::Status(status) = failure else {
            return SourceError::Ended(format!("cannot read a message: {}", access.too_large()));
        };
        let passwords = access.password.iter().filter(|text| !text.is_empty());
        let reason = passwords.fold(describe(status), |reason, text| reason.replace(text, "(hidden)"));
        let period_hint = status.metadata().get("period-hint").and_then(|hint| hint.to_str().ok()?.parse().ok());
        match (status.code(), period_hint) {
            _ if std::error::Error::source(status).is_some() => {
                SourceError::Lost(format!("the connection was lost: {}", self.connection.fault().unwrap_or(&reason)))
            }
            (_, Some(least)) => SourceError::TooFast(Centiseconds(least).duration()),
            (Code::Unauthenticated, _) => SourceError::Denied(format!("the device refuses the login: {reason}")),
            (Code::PermissionDenied, _) => SourceError::Forbidden(format!("the device denies permission: {reason}")),
            (Code::OutOfRange | Code::ResourceExhausted | Code::AlreadyExists, _) => SourceError::Busy(reason),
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
}

impl Drop for Link {
    fn drop(&mut self) {
        if self.connection.has_had_too_many_pings() {
            let keepalive = USUAL_KEEPALIVE.max(self.keepalive.saturating_mul(2));
            if std::mem::replace(&mut self.client.learnt.lock().keepalive, keepalive) != keepalive {
                warn!(device = %self.device, "the device takes fewer pings, so the keepalive is now {keepalive:?}");
            }
        }
    }
}
