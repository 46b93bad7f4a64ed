//! The client of NATS.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::{Client, ConnectOptions, Event, HeaderMap, Request, RequestErrorKind, ServerAddr};
use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::echo::Echo;
use super::subject::SubjectTemplate;
use crate::base::gzip;
use crate::base::offload::block_if;
use crate::base::text::{self, error_chain};
use crate::broker::Export;
use crate::encode::events::Framing;
use crate::encode::halve;
use crate::export::batching::{Answer, BatchClient, Batched};
use crate::export::records::{LEAST_MESSAGE_BYTES, TelemetryMessage, max_message_bytes, refuse_series_settings};
use crate::export::series::SeriesFormat;
use crate::export::settings::{Login, SettingError, Settings};
use crate::net::{Address, ClientTls};
use crate::receiver::{Message, Receiver, YangPush};

/// The bytes of a message that are reserved for its headers.
const HEADER_BYTES: usize = 128;
const MAX_CREDENTIALS_BYTES: u64 = 64 << 10;
const ACKNOWLEDGEMENT_TIMEOUT: Duration = Duration::from_secs(10);
/// JetStream's error code for a message that is larger than its stream allows.
const MESSAGE_TOO_LARGE: u32 = 10054;

pub(super) fn build(settings: &Settings<'_>) -> Result<Export, SettingError> {
    let subject = SubjectTemplate::new(settings.text("subject").unwrap_or("telemetry"));
    let format = settings.choice("format", &["event", "telemetry-message"])?;
    let limit = max_message_bytes(settings)? - HEADER_BYTES;
    let shared_limit = Arc::new(AtomicUsize::new(limit));
    let publisher = Publisher {
        limit: shared_limit.clone(),
        configured_limit: limit,
        servers: settings.addresses()?,
        tls: settings.tls()?,
        login: settings.login()?,
        credentials: settings.confined_path("credentials-file", "secrets")?,
        subject: subject.map_err(|reason| SettingError::new("subject", reason))?,
        is_jetstream: settings.flag("jetstream"),
        has_gzip: settings.choice("compression", &["none", "gzip"])? == "gzip",
        has_events: format == "event",
    };
    publisher.options()?;
    let transport = Batched::new(publisher);
    if format == "event" {
        return Ok(settings.export(SeriesFormat::new(settings, Framing::Array(limit))?, transport));
    }
    refuse_series_settings(settings)?;
    let envelope = TelemetryMessage { limit: shared_limit, transport: "by-receiver" };
    Ok(settings.export_variant(format, Arc::new(YangPush(envelope)), transport))
}

struct Publisher {
    servers: Vec<Address>,
    tls: Option<ClientTls>,
    login: Option<Login>,
    /// The file with a user's JWT and key.
    credentials: Option<PathBuf>,
    subject: SubjectTemplate,
    is_jetstream: bool,
    has_gzip: bool,
    has_events: bool,
    /// The size at which telemetry messages are split as they are made. Unlike events, they cannot be halved later.
    limit: Arc<AtomicUsize>,
    configured_limit: usize,
}

struct Connection {
    client: Client,
    echo: Option<Echo>,
    lost: CancellationToken,
    /// The last error that the server has sent. It is no answer to any one message.
    server_error: Arc<Mutex<Option<String>>>,
}

impl Publisher {
    /// Reads the files that the settings name, so that each connection has their present contents.
    fn options(&self) -> Result<ConnectOptions, SettingError> {
        let mut options = match &self.login {
            Some(Login::User(name, password)) => ConnectOptions::with_user_and_password(name.clone(), password.clone()),
            Some(Login::Token(token)) => ConnectOptions::with_token(token.clone()),
            None => ConnectOptions::new(),
        };
        if let Some(path) = &self.credentials {
            // The path is not repeated, since it may be a key that was pasted in its place.
            let failed = |reason: String| SettingError::new("credentials-file", format!("credentials-file: {reason}"));
            let text = text::read(path, MAX_CREDENTIALS_BYTES).map_err(|error| failed(error.to_string()))?.text;
            options = options.credentials(&text).map_err(|_| failed("it lacks a user's JWT or key".into()))?;
        }
        if let Some(tls) = &self.tls {
            let mut config = tls.load().map_err(SettingError::for_key("tls"))?;
            config.alpn_protocols.clear();
            options = options.require_tls(true).tls_client_config(config);
            options = tls.server_name.iter().fold(options, ConnectOptions::tls_server_name);
        }
        // The delivery reconnects by itself, and then knows what to send again.
        Ok(options.name("tagpush").max_reconnects(1).ignore_discovered_servers())
    }

    fn lower_limit(&self, bytes: usize) {
        self.limit.fetch_min(bytes.max(LEAST_MESSAGE_BYTES as usize).saturating_sub(HEADER_BYTES), Ordering::Relaxed);
    }

    fn subject(&self, message: &Message) -> String {
        self.subject.fill(message.device.as_deref(), &message.header.label())
    }

    fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        if self.has_gzip {
            headers.insert("Content-Encoding", "gzip");
        }
        headers
    }

    async fn publish(
        &self,
        Connection { client, echo, .. }: &mut Connection,
        messages: Vec<(&Message, Bytes)>,
    ) -> Result<Answer, String> {
        for (message, payload) in messages {
            let published = match self.has_gzip {
                true => client.publish_with_headers(self.subject(message), self.headers(), payload).await,
                false => client.publish(self.subject(message), payload).await,
            };
            published.map_err(|error| error_chain(&error))?;
        }
        match echo {
            Some(echo) => echo.confirm(client, ACKNOWLEDGEMENT_TIMEOUT).await?,
            None => client.flush().await.map_err(|error| error_chain(&error))?,
        }
        Ok(Answer::Accepted)
    }

    async fn store_in_order(
        &self,
        connection: &Connection,
        messages: Vec<(&Message, Bytes)>,
    ) -> Result<Answer, String> {
        for (message, payload) in messages {
            match self.store(connection, message, payload).await? {
                Answer::Accepted => {}
                other => return Ok(other),
            }
        }
        Ok(Answer::Accepted)
    }

    /// Publishes a message, and waits for a stream to acknowledge it.
    async fn store(&self, connection: &Connection, message: &Message, payload: Bytes) -> Result<Answer, String> {
        // A stream passes over a message whose id it has just seen, so a batch can be sent again as a whole.
        let (subject, mut headers, mut id) = (self.subject(message), self.headers(), blake3::Hasher::new());
        id.update(&message.time.nanoseconds().to_le_bytes()).update(subject.as_bytes()).update(&payload);
        headers.insert(NATS_MESSAGE_ID, &id.finalize().to_hex()[..32]);
        let request = Request::new().headers(headers).payload(payload).timeout(Some(ACKNOWLEDGEMENT_TIMEOUT));
        let reason = match connection.client.send_request(subject.clone(), request).await {
            Ok(reply) => {
                let answer = judge(&reply.payload);
                if matches!(answer, Answer::TooLarge(_)) {
                    self.lower_limit(message.payload.len() / 2);
                }
                return Ok(answer);
            }
            Err(error) if error.kind() == RequestErrorKind::NoResponders => {
                format!("no stream of JetStream takes the subject {subject}")
            }
            Err(error) if error.kind() == RequestErrorKind::TimedOut => {
                let words = connection.server_error.lock().clone();
                words.unwrap_or_else(|| format!("no acknowledgement came within {ACKNOWLEDGEMENT_TIMEOUT:?}"))
            }
            Err(error) => return Err(error_chain(&error)),
        };
        Ok(Answer::Later(reason, None))
    }
}

#[derive(serde::Deserialize)]
struct Acknowledgement {
    stream: Option<String>,
    error: Option<StreamError>,
}

#[derive(serde::Deserialize)]
struct StreamError {
    /// A status as HTTP has them.
    code: u16,
    #[serde(default)]
    err_code: u32,
    #[serde(default)]
    description: String,
}

fn judge(reply: &[u8]) -> Answer {
    match serde_json::from_slice(reply) {
        Ok(Acknowledgement { error: Some(StreamError { code, err_code, description }), .. }) => {
            let reason = format!("JetStream answers {code}: {}", text::quoted(&description));
            match (code, err_code) {
                (_, MESSAGE_TOO_LARGE) => Answer::TooLarge(reason),
                (400, _) => Answer::Invalid(reason),
                _ => Answer::Later(reason, None),
            }
        }
        Ok(Acknowledgement { stream: Some(_), .. }) => Answer::Accepted,
        _ => Answer::Later("something other than a stream of JetStream answers on the subject".into(), None),
    }
}

impl BatchClient for Publisher {
    type Connection = Connection;

    const MAX_BATCH_BYTES: usize = 1 << 20;

    async fn connect(&self, receiver: &Arc<Receiver>) -> Result<(Connection, CancellationToken), String> {
        let (lost, server_error) = (CancellationToken::new(), Arc::<Mutex<_>>::default());
        let (own_lost, own_error, receiver) = (lost.clone(), server_error.clone(), receiver.clone());
        let is_jetstream = self.is_jetstream;
        let on_event = move |event| {
            match event {
                Event::Disconnected | Event::Closed => own_lost.cancel(),
                Event::ServerError(error) if is_jetstream => *own_error.lock() = Some(error.to_string()),
                // A user who may not use inboxes loses only the echo.
                Event::ServerError(error) if error.to_string().to_uppercase().contains("\"_INBOX.") => {}
                Event::ServerError(error) => receiver.report_dropped(&error.to_string()),
                _ => {}
            }
            std::future::ready(())
        };
        let servers = self.servers.iter().map(|server| format!("nats://{server}").parse::<ServerAddr>());
        let servers = servers.collect::<Result<Vec<_>, _>>().map_err(|error| error.to_string())?;
        let options = self.options().map_err(|error| error.message)?.event_callback(on_event);
        let client =
            options.connect(servers).await.map_err(|error| format!("cannot connect: {}", error_chain(&error)))?;
        self.limit.store(self.configured_limit, Ordering::Relaxed);
        if !self.has_gzip {
            self.lower_limit(client.max_payload());
        }
        let echo = if is_jetstream { None } else { Echo::new(&client).await };
        Ok((Connection { client, echo, lost: lost.clone(), server_error }, lost))
    }

    async fn send(&self, connection: &mut Connection, batch: &[Message]) -> Result<Answer, String> {
        let encode = |message: &Message| match self.has_gzip {
            true => gzip::compress(message.payload.pieces()),
            false => message.payload.joined(),
        };
        let messages =
            block_if(self.has_gzip, || Vec::from_iter(batch.iter().map(|message| (message, encode(message)))));
        let limit = connection.client.max_payload();
        if messages.iter().any(|(_, payload)| payload.len() + HEADER_BYTES > limit) {
            self.lower_limit(limit);
            return Ok(Answer::TooLarge(format!("the server's max_payload is {limit} bytes")));
        }
        let lost = connection.lost.clone();
        let exchange = async {
            if !self.is_jetstream {
                return self.publish(connection, messages).await;
            }
            // Each device has one message under way, so that one which is refused for now is not overtaken.
            let mut by_device = BTreeMap::<_, Vec<_>>::new();
            messages
                .into_iter()
                .for_each(|(own, payload)| by_device.entry(&own.device).or_default().push((own, payload)));
            let answers = join_all(by_device.into_values().map(|own| self.store_in_order(connection, own))).await;
            answers.into_iter().find(|answer| *answer != Ok(Answer::Accepted)).unwrap_or(Ok(Answer::Accepted))
        };
        lost.run_until_cancelled(exchange).await.ok_or("the connection was lost")?
    }

    fn halve(&self, payload: &Bytes) -> Option<[Bytes; 2]> {
        halve::json_array(payload).filter(|_| self.has_events)
    }

    fn is_acknowledged(&self, connection: &Connection) -> bool {
        self.is_jetstream || connection.echo.is_some()
    }
}
