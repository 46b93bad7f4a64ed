//! Reads a device that another member of the cluster owns. That member is asked as a router would be, for just the data
//! in demand.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::decode::yang_push::{Notification, Progress};
use super::decode::{offload_if_large, write_whole};
use crate::base::limits::Limits;
use crate::base::text::quoted;
use crate::base::time::Centiseconds;
use crate::device::{Router, StreamWriter};
use crate::document::{self, Element};
use crate::net::{Address, ClientTls, Dialer};
use crate::store::Mode;
use crate::upstream::{Connection, Connector, Request, SourceError, SubscribeOptions};
use crate::wire::member::member_client::MemberClient;
use crate::wire::member::{FollowRequest, Greeting, ModuleFileRequest, follow_request};
use crate::wire::{MAX_NOTIFICATION_BYTES, describe};

/// How long a failed attempt to connect to a member answers for all its devices, before another is made.
const RETRY_DELAY: Duration = Duration::from_millis(200);
const FILE_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns how to ask a member. It accepts far more paths than a router, and folds them for the router itself.
pub(crate) fn options() -> SubscribeOptions {
    SubscribeOptions { max_paths: 512, max_streams: 8, ..SubscribeOptions::default() }
}

/// The last attempt to connect to a member.
struct Attempt {
    outcome: Result<MemberConnection, String>,
    ended: Instant,
}

/// A member's last attempt. It is locked while a new one is made, so that the member's devices share that.
type LastAttempt = Arc<tokio::sync::Mutex<Option<Attempt>>>;

/// The connections to the other members: one to each, shared by all its devices.
pub(crate) struct Channels {
    cluster: String,
    tls: ClientTls,
    keepalive: Duration,
    by_member: Mutex<HashMap<Arc<str>, LastAttempt>>,
}

impl Channels {
    pub fn new(cluster: &str, tls: ClientTls, keepalive: Duration) -> Self {
        Self { cluster: cluster.into(), tls, keepalive, by_member: Mutex::default() }
    }
}

/// A connection to another member, which has confirmed its name and its cluster.
#[derive(Clone)]
pub(crate) struct MemberConnection {
    client: MemberClient<Channel>,
    member: Arc<str>,
    address: Address,
    lost: CancellationToken,
}

/// Connects to the member that owns a device.
pub(crate) struct Client<'a> {
    pub channels: &'a Channels,
    pub member: Arc<str>,
    pub address: Address,
}

impl Client<'_> {
    /// Returns the shared connection to the member, and dials if there is none that works.
    async fn connection(&self) -> Result<MemberConnection, String> {
        let slot = self.channels.by_member.lock().entry(self.member.clone()).or_default().clone();
        let mut last = slot.lock().await;
        match &*last {
            Some(Attempt { outcome: Ok(connection), .. })
                if connection.address == self.address && !connection.lost.is_cancelled() =>
            {
                Ok(connection.clone())
            }
            Some(Attempt { outcome: Err(reason), ended }) if ended.elapsed() < RETRY_DELAY => Err(reason.clone()),
            _ => {
                let located = |reason| format!("its owner {} at {}: {reason}", quoted(&self.member), self.address);
                let outcome = self.dial().await.map_err(located);
                *last = Some(Attempt { outcome: outcome.clone(), ended: Instant::now() });
                outcome
            }
        }
    }

    async fn dial(&self) -> Result<MemberConnection, String> {
        let mut dialer = Dialer::new(self.address.clone(), Some(&self.channels.tls))?;
        dialer.keepalive = Some(self.channels.keepalive);
        let (channel, lost) = dialer.watched_grpc_channel().await?;
        let mut client = MemberClient::new(channel).max_decoding_message_size(MAX_NOTIFICATION_BYTES);
        let greeting = Greeting { cluster: self.channels.cluster.clone(), member: self.member.to_string() };
        client.greet(greeting).await.map_err(|status| describe(&status))?;
        Ok(MemberConnection { client, member: self.member.clone(), address: self.address.clone(), lost })
    }

    /// Fetches a file from the owner's module cache. An empty `name` asks for the device's manifest.
    pub async fn module_file(&self, device: &str, name: String) -> Result<Bytes, String> {
        let mut client = self.connection().await?.client;
        let call = client.get_module_file(ModuleFileRequest { device: device.into(), name });
        let answer = tokio::time::timeout(FILE_TIMEOUT, call).await.map_err(|_| "its owner does not answer")?;
        answer.map(|answer| answer.into_inner().text).map_err(|status| describe(&status))
    }
}

impl Connector for Client<'_> {
    type Connection = MemberConnection;

    async fn connect(&self, _: &Router) -> Result<MemberConnection, SourceError> {
        self.connection().await.map_err(SourceError::Lost)
    }
}

impl MemberConnection {
    fn source_error(&self, status: &Status) -> SourceError {
        let reason = format!("its owner {}: {}", quoted(&self.member), describe(status));
        let hint = status.metadata().get("period-hint").and_then(|hint| hint.to_str().ok()?.parse().ok());
        match (hint, status.code()) {
            (Some(least), _) => SourceError::TooFast(Centiseconds(least).duration()),
            (_, Code::InvalidArgument | Code::Unimplemented | Code::FailedPrecondition) => SourceError::Refused(reason),
            _ => SourceError::Ended(reason),
        }
    }
}

impl Connection for MemberConnection {
    fn modules(&self) -> &[String] {
        &[]
    }

    async fn follow(&self, Request { mode, paths }: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        let device = &writer.router().device;
        let mode = *mode;
        let xpath = paths.iter().map(|path| path.to_text(device.schema())).collect::<Vec<_>>().join(" | ");
        let trigger = match mode {
            Mode::Every(period) => Some(follow_request::Trigger::Period(Centiseconds::at_least(period).0)),
            Mode::OnChange => Some(follow_request::Trigger::OnChange(true)),
            Mode::Once(_) => None,
        };
        let answer =
            self.client.clone().follow(FollowRequest { device: device.name.to_string(), xpath, trigger }).await;
        let mut documents = answer.map_err(|status| self.source_error(&status))?.into_inner();
        let mut progress = None;
        writer.accept(true);
        while let Some(document) = documents.message().await.map_err(|status| self.source_error(&status))? {
            let writer = writer.clone();
            let before = progress.unwrap_or_default();
            progress =
                offload_if_large(document.text.len(), move || handle_document(&document.text, &writer, mode, before))
                    .await?;
            if progress.is_none() {
                return Ok(());
            }
        }
        Err(SourceError::Ended(format!("the member {} no longer owns it", quoted(&self.member))))
    }

    async fn lost(&self) -> String {
        self.lost.cancelled().await;
        format!("the connection to its owner {} was lost", quoted(&self.member))
    }
}

fn parse(text: &[u8], limits: &Limits) -> Result<Vec<Element>, String> {
    document::parse(str::from_utf8(text).map_err(|error| error.to_string())?, limits).map_err(|error| error.to_string())
}

/// Writes one document from the owner. Returns the new progress, or `None` if the document answered a read, which ends
/// the request.
fn handle_document(
    text: &[u8],
    writer: &StreamWriter,
    mode: Mode,
    mut progress: Progress,
) -> Result<Option<Progress>, SourceError> {
    let unreadable = |reason| SourceError::Ended(format!("cannot read what its owner sends: {reason}"));
    let mut elements = parse(text, writer.schema().limits()).map_err(unreadable)?;
    if let Mode::Once(_) = mode {
        write_whole(writer, &elements);
        return Ok(None);
    }
    let notification = elements.pop().ok_or_else(|| "it is empty".into()).and_then(Notification::new);
    let notification = notification.map_err(unreadable)?;
    notification.report_suspension(writer);
    if notification.is_update() {
        notification.write_update(writer, mode, &mut progress);
    }
    notification.end().map_or(Ok(Some(progress)), |reason| Err(SourceError::Ended(reason)))
}
