//! Runs one NETCONF session, and passes replies to their callers and notifications to their subscriptions.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use russh::client::Msg;
use russh::{Channel, ChannelMsg};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::requests::{self, Method};
use super::ssh::Transport;
use crate::base::limits::Limits;
use crate::base::supervise::{PANIC_NOTICE, catch_panic};
use crate::base::text::replace_invalid_bytes;
use crate::base::time::Centiseconds;
use crate::device::Router;
use crate::document::{self, Element, NETCONF_NAMESPACE};
use crate::source::Access;
use crate::source::decode::offload_if_large;
use crate::source::decode::yang_push::Notification;
use crate::upstream::SourceError;
use crate::wire::netconf::{BASE_1_0, BASE_1_1, Decoder, Framing, FramingError};

const HELLO_TIMEOUT: Duration = Duration::from_secs(30);
/// netconfd never answers a request that it reads together with the hello.
const PAUSE_AFTER_HELLO: Duration = Duration::from_millis(250);
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);
/// The most notifications that are held because they have overtaken the reply with their subscription's id.
const MAX_HELD: usize = 64;
/// The most requests that may await a reply. Further requests wait to be sent.
const MAX_UNANSWERED: usize = 8;

/// The channel to a subscription.
type Notifications = mpsc::Sender<Result<Received, Unread>>;

/// Why a message was not read. It may have belonged to any subscription.
#[derive(Clone, Copy)]
pub(super) enum Unread {
    Malformed,
    TooLarge,
}

pub(super) struct Received {
    pub notification: Notification,
    /// The message that carried the notification.
    pub text: String,
}

/// The receiving end of a subscription that a call establishes.
struct Subscriber {
    notifications: Notifications,
    method: Method,
}

pub(super) enum CallError {
    /// The session is of no more use.
    Lost(String),
    /// The router answered with an error. `codes` holds the error's tags and reasons.
    Refused { message: String, codes: String, period_hint: Option<Centiseconds> },
}

impl CallError {
    pub fn has_code(&self, wanted: &[&str]) -> bool {
        matches!(self, Self::Refused { codes, .. } if wanted.iter().any(|code| codes.contains(code)))
    }

    /// Returns whether the router does not have the operation itself. A refusal of a subscription's terms has a reason
    /// that ends in "-unsupported" (RFC 8640 section 7).
    pub fn is_of_operation(&self) -> bool {
        self.has_code(&["operation-not-supported", "unknown-element", "unknown-namespace"])
            && !self.has_code(&["-unsupported"])
    }
}

/// An `rpc-reply`, as text and parsed.
pub(super) struct Reply {
    pub text: String,
    root: Element,
}

impl Reply {
    pub fn data(&self) -> &[Element] {
        self.root.child("data").map_or(&[], Element::children)
    }

    pub fn data_text(&self) -> Option<&str> {
        self.root.child("data")?.text()
    }

    /// Returns the text without its message id, so that equal data gives equal text.
    pub fn without_id(&self) -> String {
        self.root.attribute("message-id").map_or(self.text.clone(), |id| self.text.replacen(&*id.value, "", 1))
    }

    /// Turns a reply with an `rpc-error`, or with a failed `subscription-result`, into an error. Warnings are ignored.
    fn into_result(self) -> Result<Self, CallError> {
        let error = self.root.children_named("rpc-error").find(|error| error.leaf("error-severity") != Some("warning"));
        let result = self.root.leaf("subscription-result").filter(|result| result.rsplit(':').next() != Some("ok"));
        let Some(holder) = error.or(result.map(|_| &self.root)) else { return Ok(self) };
        let mut leaves = HashMap::default();
        let mut unvisited = vec![holder];
        while let Some(element) = unvisited.pop() {
            leaves.extend(element.text().map(|text| (&*element.name, text.trim())));
            unvisited.extend(element.children());
        }
        let texts =
            |names: &[&str]| names.iter().filter_map(|name| leaves.get(name).copied()).collect::<Vec<_>>().join(", ");
        let codes = texts(&["error-tag", "error-app-tag", "reason", "subscription-result"]);
        let message = leaves.get("error-message").map_or(codes.clone(), |message| format!("{message} ({codes})"));
        let period_hint = leaves.get("period-hint").and_then(|hint| hint.parse().ok()).map(Centiseconds);
        Err(CallError::Refused { message: message.chars().take(1000).collect(), codes, period_hint })
    }
}

/// An operation to send, and where its reply goes.
struct Call {
    operation: String,
    reply: oneshot::Sender<Result<Reply, CallError>>,
    subscriber: Option<Subscriber>,
}

/// The handle of a NETCONF session. Dropping it ends the session.
pub(super) struct Rpc {
    pub capabilities: Vec<String>,
    calls: mpsc::Sender<Call>,
    end: watch::Receiver<Option<String>>,
    _task: AbortOnDropHandle<()>,
}

impl Rpc {
    /// Exchanges hellos and spawns the session's task.
    pub async fn start(
        Transport { handle, channel, received }: Transport,
        router: &Router,
        access: &Access,
    ) -> Result<Self, SourceError> {
        let mut wire = FramedChannel { channel, decoder: Decoder::new(access.max_message_bytes), framing: None };
        wire.decoder.skips_large_messages = true;
        wire.decoder.feed(&received);
        let hello = timeout(HELLO_TIMEOUT, wire.exchange_hellos(router.device.limits()))
            .await
            .unwrap_or_else(|_| Err("the device sends no NETCONF hello".into()));
        let capabilities = hello.map_err(SourceError::Lost)?;
        sleep(PAUSE_AFTER_HELLO).await;
        let (calls, queued) = mpsc::channel(1);
        let (ended, end) = watch::channel(None);
        let mut session = SessionTask {
            wire,
            router: router.clone(),
            too_large: access.too_large(),
            last_id: 0,
            unanswered: VecDeque::new(),
            subscribers: HashMap::default(),
            // A future for each subscription, which yields its id and method once nobody receives its notifications.
            abandoned: FuturesUnordered::new(),
            held: VecDeque::new(),
        };
        let task = tokio::spawn(async move {
            let _connection = handle;
            // A panic ends the session like any other failure, and the driver then connects again.
            let reason = match catch_panic(session.run(queued)).await {
                Ok(Err(reason)) => reason,
                Err(message) => {
                    session.router.report_panic(&message);
                    PANIC_NOTICE.into()
                }
            };
            ended.send_replace(Some(reason));
        });
        Ok(Self { capabilities, calls, end, _task: AbortOnDropHandle::new(task) })
    }

    pub async fn call(&self, operation: String) -> Result<Reply, CallError> {
        self.send(operation, None).await
    }

    /// Establishes a subscription. It is deleted on the router once the receiver of `notifications` is dropped.
    pub async fn establish(
        &self,
        operation: String,
        notifications: Notifications,
        method: Method,
    ) -> Result<(), CallError> {
        self.send(operation, Some(Subscriber { notifications, method })).await.map(drop)
    }

    async fn send(&self, operation: String, subscriber: Option<Subscriber>) -> Result<Reply, CallError> {
        let (reply, answer) = oneshot::channel();
        // If the session has ended, the answer says so.
        let _ = self.calls.send(Call { operation, reply, subscriber }).await;
        match answer.await {
            Ok(outcome) => outcome,
            Err(_) => Err(CallError::Lost(self.lost().await)),
        }
    }

    /// Waits until the session ends, and returns why.
    pub async fn lost(&self) -> String {
        self.end.clone().wait_for(Option::is_some).await.ok().and_then(|reason| reason.clone()).unwrap_or_default()
    }
}

/// An SSH channel that carries whole NETCONF messages.
struct FramedChannel {
    channel: Channel<Msg>,
    decoder: Decoder,
    /// The agreed framing, or `None` until the hellos have been exchanged.
    framing: Option<Framing>,
}

impl FramedChannel {
    /// Agrees on the framing, and returns the router's capabilities.
    async fn exchange_hellos(&mut self, limits: &Limits) -> Result<Vec<String>, String> {
        let own: String = [BASE_1_0, BASE_1_1].map(|name| format!("<capability>{name}</capability>")).concat();
        self.send(&format!("<hello xmlns=\"{NETCONF_NAMESPACE}\"><capabilities>{own}</capabilities></hello>")).await?;
        let hello = self.receive().await?.map_err(|_| "its hello is larger than max-message-bytes")?;
        let hello = document::parse_xml(&replace_invalid_bytes(&hello), limits)
            .map_err(|error| format!("its hello is broken: {error}"))?;
        let all = hello.iter().filter_map(|hello| hello.child("capabilities")).flat_map(Element::children);
        let capabilities: Vec<String> = all.filter_map(|capability| Some(capability.text()?.trim().into())).collect();
        self.framing =
            Some(if capabilities.iter().any(|name| name == BASE_1_1) { Framing::Chunked } else { Framing::EndMarker });
        Ok(capabilities)
    }

    async fn send(&mut self, message: &str) -> Result<(), String> {
        let message = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>{message}");
        let [before, after] = self.framing.unwrap_or(Framing::EndMarker).around(message.len());
        let whole = [&before, message.as_bytes(), &after].concat();
        let sent =
            timeout(REPLY_TIMEOUT, self.channel.data(&whole[..])).await.map_err(|_| "the device takes no request")?;
        sent.map_err(|error| format!("the connection was lost: {error}"))
    }

    /// Waits for the next message. Of one that is too large, it returns the start as the inner error. Cancelling the
    /// future loses no data.
    async fn receive(&mut self) -> Result<Result<Vec<u8>, Vec<u8>>, String> {
        loop {
            match self.decoder.next(self.framing) {
                Ok(Some(message)) => return Ok(Ok(message)),
                Ok(None) => {}
                Err(FramingError::Skipped(start)) => return Ok(Err(start)),
                Err(error) => return Err(error.to_string()),
            }
            match self.channel.wait().await {
                Some(ChannelMsg::Data { data }) => self.decoder.feed(&data),
                Some(ChannelMsg::Eof | ChannelMsg::Close) | None => return Err("the connection was lost".into()),
                Some(_) => {}
            }
        }
    }
}

/// The task that owns the channel, sends the calls and dispatches what the router sends.
struct SessionTask {
    wire: FramedChannel,
    router: Router,
    /// Why a message that is too large is not read.
    too_large: String,
    last_id: u64,
    /// The calls that await a reply, each with its deadline. Replies come in the order of their requests.
    unanswered: VecDeque<(Call, Instant)>,
    subscribers: HashMap<u32, Notifications>,
    /// Each ends when nobody takes a subscription's notifications any more.
    abandoned: FuturesUnordered<BoxFuture<'static, (u32, Method)>>,
    /// The notifications with an unknown id, which a reply still to come may explain.
    held: VecDeque<Received>,
}

impl SessionTask {
    async fn run(&mut self, mut calls: mpsc::Receiver<Call>) -> Result<std::convert::Infallible, String> {
        loop {
            let deadline = self.unanswered.front().map(|(_, deadline)| *deadline);
            tokio::select! {
                biased;
                // Deleting comes first, so that the router has room for the subscription that replaces this one.
                Some((id, method)) = self.abandoned.next() => {
                    self.subscribers.remove(&id);
                    self.send(Call { operation: requests::delete(id, method), reply: oneshot::channel().0, subscriber: None }).await?;
                }
                Some(call) = calls.recv(), if self.unanswered.len() < MAX_UNANSWERED => self.send(call).await?,
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                    return Err(format!("the device does not answer within {REPLY_TIMEOUT:?}"));
                }
                message = self.wire.receive() => match message? {
                    Ok(message) => self.handle_message(message).await,
                    Err(start) => self.handle_unread(&replace_invalid_bytes(&start), Unread::TooLarge, &self.too_large.clone()).await,
                },
            }
        }
    }

    async fn send(&mut self, call: Call) -> Result<(), String> {
        self.last_id += 1;
        self.wire
            .send(&format!(
                "<rpc message-id=\"tagpush-{}\" xmlns=\"{NETCONF_NAMESPACE}\">{}</rpc>",
                self.last_id, call.operation
            ))
            .await?;
        self.unanswered.push_back((call, Instant::now() + REPLY_TIMEOUT));
        Ok(())
    }

    /// Parses a message, and dispatches it as a reply or as a notification.
    async fn handle_message(&mut self, message: Vec<u8>) {
        let size = message.len();
        let limits = self.router.device.schema().limits().clone();
        let parse = move || {
            let text = replace_invalid_bytes(&message).into_owned();
            let root = document::parse_xml(text.trim_start(), &limits).map_err(|error| error.to_string());
            (root.and_then(|mut all| all.pop().ok_or_else(|| "it is empty".into())), text)
        };
        match offload_if_large(size, parse).await {
            (Ok(root), text) if &*root.name == "rpc-reply" => {
                self.handle_reply(Reply { text, root }.into_result()).await
            }
            (root, text) => match root.and_then(Notification::new) {
                Ok(notification) => self.route(Received { notification, text }).await,
                Err(reason) => self.handle_unread(&text, Unread::Malformed, &reason).await,
            },
        }
    }

    /// Counts a message that cannot be read, and tells those who may have waited for it. `text` is at least its start.
    async fn handle_unread(&mut self, text: &str, unread: Unread, reason: &str) {
        self.router.report_bad_message(reason);
        if document::first_start_tag(text).is_some_and(|root| &*root.name == "rpc-reply") {
            let message = format!("its reply is broken: {reason}");
            return self
                .handle_reply(Err(CallError::Refused { message, codes: String::new(), period_hint: None }))
                .await;
        }
        for subscriber in self.subscribers.values() {
            let _ = subscriber.send(Err(unread)).await;
        }
    }

    /// Passes a reply to the oldest unanswered call, and registers the subscription that it establishes, if any.
    async fn handle_reply(&mut self, mut outcome: Result<Reply, CallError>) {
        let Some((Call { reply, subscriber, .. }, _)) = self.unanswered.pop_front() else { return };
        if let (Some(Subscriber { notifications, method }), Ok(Reply { root, .. })) = (subscriber, &outcome) {
            match root.leaf("id").or(root.leaf("subscription-id")).and_then(|id| id.parse().ok()) {
                Some(id) => {
                    self.subscribers.insert(id, notifications.clone());
                    self.abandoned.push(async move { notifications.closed().map(|()| (id, method)).await }.boxed());
                }
                None => outcome = Err(CallError::Lost("the device gives a subscription no id".into())),
            }
        }
        // An error means only that the caller has gone.
        let _ = reply.send(outcome);
        for received in std::mem::take(&mut self.held) {
            self.route(received).await;
        }
    }

    /// Passes a notification to its subscription. One with an unknown id is held while a subscription is being
    /// established.
    async fn route(&mut self, received: Received) {
        let Some(id) = received.notification.subscription() else { return };
        if let Some(subscriber) = self.subscribers.get(&id) {
            let _ = subscriber.send(Ok(received)).await;
        } else if self.unanswered.iter().any(|(call, _)| call.subscriber.is_some()) {
            let has_room = self.held.len() < MAX_HELD
                && self.held.iter().map(|held| held.text.len()).sum::<usize>() < self.wire.decoder.limit;
            if has_room {
                self.held.push_back(received);
            }
            self.router.count(|traffic| traffic.lost_messages += u64::from(!has_room));
        }
    }
}
