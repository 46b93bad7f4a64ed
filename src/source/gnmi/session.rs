//! The Subscribe calls to a router that is connected, each in the style that the router turns out to want.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;
use tracing::info;

use super::client::Link;
use super::requests::GnmiDialect;
use super::style::{Aspect, Style, Styles, Usage};
use crate::base::offload::offload;
use crate::device::{Capabilities, StreamWriter};
use crate::source::decode::gnmi::{Response, Written, is_sync, write_responses};
use crate::source::decode::is_large;
use crate::store::Mode;
use crate::upstream::{Connection, Dialect, Request, SourceError};
use crate::wire::responses::Failure;

/// How long a stream may be silent before its style is doubted, and how long the read that then tests it may be.
const SILENCE: Duration = Duration::from_secs(2);
/// A stream that ends this soon after another has begun on its connection was ended by that.
const DISPLACEMENT_TIME: Duration = Duration::from_secs(3);
/// The most styles that one request is made in. It is more than a router has, unless requests take turns to change them.
const MAX_STYLES: usize = 16;

/// A router that is connected, with what its Capabilities said.
pub(super) struct Session {
    link: Link,
    styles: Arc<Mutex<Styles>>,
    /// When the latest call on `link` began.
    last_call: Mutex<Instant>,
    capabilities: Arc<Capabilities>,
}

/// Why a call in one style has ended.
enum Setback {
    /// The call has failed, and another choice for these aspects might work.
    Failed(SourceError, Vec<Aspect>),
    Silent,
    /// A guessed spelling is accepted and brings nothing, as if the router ignored the paths.
    Empty,
    /// The values could not be read, and another encoding now comes first.
    Opaque,
}

/// One request in one style.
struct Attempt<'a> {
    request: &'a Request,
    writer: &'a Arc<StreamWriter>,
    style: &'a Style,
    usage: Usage,
    /// Whether the call is to end after its first sample.
    is_once: bool,
    has_answer: AtomicBool,
}

/// Returns the aspects of a style that may be why the router has refused a request, the likeliest first.
fn suspects(error: &SourceError, Request { mode, paths }: &Request) -> Vec<Aspect> {
    let reason = error.to_string().to_lowercase();
    let has_word = |word| reason.split(|next: char| !next.is_alphabetic()).any(|own| own == word);
    match error {
        SourceError::Ended(_) | SourceError::Refused(_) if reason.contains("encoding") => vec![Aspect::Encoding],
        _ if reason.contains("interval") => Vec::new(),
        SourceError::Unimplemented(_) if reason.contains("origin") => vec![Aspect::Spelling],
        // Such a read is made as a stream, which shows more.
        SourceError::Unimplemented(_) if mode.is_read() => Vec::new(),
        SourceError::Unimplemented(_) if has_word("mode") || has_word("sample") => vec![Aspect::Mode],
        SourceError::Unimplemented(_) => vec![Aspect::Encoding, Aspect::Spelling, Aspect::Mode],
        SourceError::Refused(_) if has_word("mode") => vec![Aspect::Mode],
        // Of several paths, one is more likely to be absent than all to be misspelt.
        SourceError::Absent(_) if paths.len() > 1 => Vec::new(),
        // The mode is no suspect, since this may be about one path and all streams would lose their periods.
        SourceError::Refused(_) if reason.contains("support") => vec![Aspect::Spelling, Aspect::Encoding],
        SourceError::Refused(_) | SourceError::Absent(_) => vec![Aspect::Spelling],
        _ => Vec::new(),
    }
}

impl Session {
    pub fn new(link: Link, styles: Styles, capabilities: Arc<Capabilities>) -> Self {
        Self { link, styles: Arc::new(styles.into()), last_call: Instant::now().into(), capabilities }
    }

    /// Makes a request in one style after the other, until the router serves it or no style is left. If `is_once`, it
    /// ends after the first sample.
    async fn subscribe(&self, request: &Request, writer: &Arc<StreamWriter>, is_once: bool) -> Result<(), SourceError> {
        let (usage, mut failures) = (Usage::of(writer.schema(), request), Vec::new());
        for _ in 0..MAX_STYLES {
            let style = self.styles.lock().current();
            let attempt = Attempt { request, writer, style: &style, usage, is_once, has_answer: false.into() };
            let setback = tokio::select! {
                biased;
                outcome = self.call(&attempt) => match outcome {
                    Ok(()) => return Ok(()),
                    Err(setback) => setback,
                },
                setback = Box::pin(self.doubt_silence(&attempt)) => setback,
            };
            let aspects = match &setback {
                Setback::Failed(_, aspects) => &aspects[..],
                Setback::Silent => &[Aspect::Encoding, Aspect::Spelling],
                Setback::Empty => &[Aspect::Spelling],
                Setback::Opaque => continue,
            };
            let mut styles = self.styles.lock();
            let has_another = styles.fall_back(&style, aspects, usage, Instant::now());
            let is_final = aspects.is_empty();
            failures.push((style, setback));
            // The router's answer to the style that stays in use says what is wrong with the request.
            let of_current = failures.iter().rfind(|(style, _)| is_final || *style == styles.current());
            if let Some((_, Setback::Failed(error, _))) = of_current.filter(|_| !has_another) {
                return Err(error.clone());
            }
        }
        Err(SourceError::Ended("the device serves the request in no encoding and spelling".into()))
    }

    /// Returns only if a stream stays silent, and a read in its style does not show that the style works.
    async fn doubt_silence(&self, attempt: &Attempt<'_>) -> Setback {
        let is_in_doubt = || {
            let is_open = |aspect| self.styles.lock().is_open(aspect, attempt.usage, Instant::now());
            !attempt.request.mode.is_read()
                && !attempt.has_answer.load(Ordering::Relaxed)
                && [Aspect::Encoding, Aspect::Spelling].into_iter().any(is_open)
        };
        if is_in_doubt() {
            sleep(SILENCE).await;
        }
        if is_in_doubt() {
            let read = async {
                let request = Request { mode: Mode::Once(0), paths: attempt.request.paths.clone() };
                // On its own connection, the read cannot end the stream.
                let link = self.link.client.dial(attempt.writer.router()).await.ok()?;
                link.subscribe(&request, attempt.writer, attempt.style).await.ok()?.next(usize::MAX).await.ok()
            };
            if timeout(SILENCE, read).await.ok().flatten().is_none() && is_in_doubt() {
                return Setback::Silent;
            }
        }
        std::future::pending().await
    }

    /// Makes one Subscribe call, on a connection of its own if the router needs that.
    async fn call(&self, attempt: &Attempt<'_>) -> Result<(), Setback> {
        let (start, is_shared) = (Instant::now(), self.link.connection.call_count() > 0);
        let ended = |reason: String| Setback::Failed(SourceError::Ended(reason), Vec::new());
        // A call beyond the router's limit for one connection would wait unseen until another ends.
        let own = match is_shared && (attempt.style.has_connection_per_stream || self.link.connection.is_full()) {
            true => Some(Box::pin(self.link.client.dial(attempt.writer.router())).await.map_err(ended)?),
            false => None,
        };
        if own.is_none() {
            *self.last_call.lock() = start;
        }
        let link = own.as_ref().unwrap_or(&self.link);
        let error = match self.read_responses(link, attempt).await {
            Ok(Some(setback)) => return Err(setback),
            Ok(None) if attempt.is_once => return Ok(()),
            Ok(None) => SourceError::Ended("the device has ended the stream".into()),
            Err(failure) => link.source_error(&failure),
        };
        let (last_call, has_answer) = (*self.last_call.lock(), attempt.has_answer.load(Ordering::Relaxed));
        let is_displaced = own.is_none() && last_call > start && last_call.elapsed() < DISPLACEMENT_TIME;
        let suspects = if has_answer { Vec::new() } else { suspects(&error, attempt.request) };
        let aspects = match &error {
            SourceError::Lost(reason) if own.is_some() => return Err(ended(reason.clone())),
            SourceError::Lost(_) => Vec::new(),
            _ if !suspects.is_empty() => suspects,
            SourceError::Busy(_) if is_shared && !has_answer => vec![Aspect::Connection],
            _ if is_displaced && (has_answer || matches!(error, SourceError::Ended(_))) => {
                info!(device = %link.device, "one stream has ended another, so each now gets its own connection");
                self.styles.lock().use_connection_per_stream();
                vec![Aspect::Connection]
            }
            _ => Vec::new(),
        };
        Err(Setback::Failed(error, aspects))
    }

    /// Writes the data of a call until that ends, or until it shows that its style is of no use.
    async fn read_responses(&self, link: &Link, attempt: &Attempt<'_>) -> Result<Option<Setback>, Failure> {
        let &Attempt { request, writer, style, is_once, .. } = attempt;
        let (mut responses, mut is_confirmed) = (link.subscribe(request, writer, style).await?, false);
        loop {
            let response = match responses.next(writer.turn_bytes()).await {
                Ok(Some(response)) => response,
                Ok(None) => return Ok(None),
                Err(Failure::TooLarge) => {
                    attempt.has_answer.store(true, Ordering::Relaxed);
                    writer.router().report_bad_message(&link.client.settings.access.too_large());
                    writer.skip_message();
                    continue;
                }
                Err(failure) => return Err(failure),
            };
            let has_data = is_confirmed || !is_sync(&response);
            if !attempt.has_answer.swap(true, Ordering::Relaxed) {
                if !has_data && self.styles.lock().is_guessing_spelling() {
                    return Ok(Some(Setback::Empty));
                }
                // The router then sends each value when it sees fit, so silence says nothing.
                if style.is_target_defined && !is_once {
                    writer.state_mode(Mode::OnChange);
                }
            }
            let written = if is_large(response.len()) {
                let writer = writer.clone();
                offload(move || write_responses([response], &writer)).await
            } else {
                write_responses([response].into_iter().chain(responses.at_hand()), writer)
            };
            match written {
                Ok(Written { has_opaque_value: true, .. }) if self.styles.lock().demote_encoding(style.encoding) => {
                    return Ok(Some(Setback::Opaque));
                }
                Ok(Written { last: Response::Error(reason), .. }) => {
                    attempt.has_answer.store(is_confirmed, Ordering::Relaxed);
                    return Err(Status::unknown(reason).into());
                }
                Ok(Written { last, .. }) => {
                    if has_data && !std::mem::replace(&mut is_confirmed, true) {
                        self.confirm(attempt);
                    }
                    if is_once && matches!(last, Response::Sync) {
                        return Ok(None);
                    }
                }
                Err(malformed) => {
                    writer.router().report_bad_message(&malformed.to_string());
                    if style.is_target_defined || !matches!(request.mode, Mode::Every(_)) {
                        return Err(Status::aborted("a message was lost, which nothing would bring again").into());
                    }
                }
            }
        }
    }

    fn confirm(&self, attempt: &Attempt<'_>) {
        let mut styles = self.styles.lock();
        styles.confirm(attempt.style, attempt.usage);
        self.link.client.remember(styles.current(), &self.link.device);
    }

    /// Makes `request`, and ends it after its first sample.
    async fn read(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        self.subscribe(request, writer, true).await.map(|()| writer.sync())
    }
}

impl Connection for Session {
    fn modules(&self) -> &[String] {
        &self.capabilities.implemented
    }

    fn dialect(&self) -> Arc<dyn Dialect> {
        let (settings, styles) = (self.link.client.settings.clone(), self.styles.clone());
        Arc::new(GnmiDialect { settings, styles, is_encoding_known: true })
    }

    async fn follow(&self, request: &Request, writer: &Arc<StreamWriter>) -> Result<(), SourceError> {
        if request.mode.is_read() {
            self.read(request, writer).await
        } else {
            self.subscribe(request, writer, false).await
        }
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
        self.link.connection.lost().await;
        // Let an open stream fail first, since its error says why the connection was lost.
        sleep(Duration::from_millis(50)).await;
        "the connection was lost".into()
    }
}
