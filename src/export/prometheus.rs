//! Serves a page for Prometheus to scrape. It holds each subscription's latest update, and encodes that only when
//! scraped.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, State};
use axum::http::HeaderMap;
use axum::response::Response;
use axum::routing::get;
use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::delivery::{DeliveryTracker, Peer, Transport};
use super::series::{self, GNMIC_KEYS, SeriesSettings};
use super::settings::{ADDRESS, SettingError, Settings};
use super::{Kind, Protocol, Support};
use crate::base::metrics::Metrics;
use crate::broker::{Broker, Export};
use crate::encode::Payload;
use crate::encode::prometheus::{Block, blocks};
use crate::feed::{Feed, Update, UpdateId};
use crate::fleet::Plan;
use crate::metric::{Admission, NameStyle};
use crate::net::{self, Listener, Priority, Scrapes, ServerTls};
use crate::receiver::{Format, NotificationContext, Output, Receiver};
use crate::selection::{NodeSet, SelectedMetrics};
use crate::subscription::{StateChange, SubscriptionId};

pub(super) const PROTOCOL: Protocol = Protocol {
    name: "prometheus",
    places: &[ADDRESS],
    keys: &[&[("timestamps", Kind::Flag), ("insecure", Kind::Flag)], series::KEYS, GNMIC_KEYS],
    supports: Support::DatastoreOnly,
    build,
};

fn build(settings: &Settings<'_>) -> Result<Export, SettingError> {
    let address = settings.address()?;
    let tls = settings.tls()?;
    let is_plain_by_choice = tls.is_none() || settings.flag("insecure");
    let tls = match tls.filter(|tls| *tls != Default::default()) {
        Some(tls) => {
            let incomplete = || SettingError::new("tls", "prometheus listens, so its tls needs cert and key");
            let (cert, key) = tls.cert.zip(tls.key).ok_or_else(incomplete)?;
            Some(ServerTls { cert, key, ca: tls.ca })
        }
        None => None,
    };
    if !address.is_loopback() && !settings.exports.has_users {
        let message = format!("{address} is not loopback, and a broker without a [[user]] listens only there");
        return Err(SettingError::new("address", message));
    }
    if !address.is_loopback() && tls.is_none() && !is_plain_by_choice {
        let message = format!(
            "{address} is not loopback, so it needs tls = {{ cert = \"...\", key = \"...\" }} or insecure = true"
        );
        return Err(SettingError::new("address", message));
    }
    let page = Arc::new(Page {
        series: SeriesSettings::new(settings, NameStyle::Prometheus)?.into(),
        has_timestamps: settings.flag("timestamps"),
        sources: Mutex::default(),
        encoded: Default::default(),
    });
    let mut listener = Listener::new(address, tls.as_ref(), "http/1.1").map_err(SettingError::for_key("tls"))?;
    listener.priority = Priority::Status;
    Ok(settings.export(page.clone(), Endpoint { listener, page }))
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct SourceKey {
    subscription: SubscriptionId,
    device: Arc<str>,
}

struct EncodedUpdate {
    update: UpdateId,
    blocks: Vec<Arc<Block>>,
}

/// The latest update of one subscription from one device.
#[derive(Clone)]
struct Source {
    subscription: String,
    update: Update,
    /// Whether a scrape reads the device's current data, and not that of `update`.
    is_on_change: bool,
}

impl Source {
    fn new(context: &NotificationContext, update: &Update) -> Self {
        let is_on_change = context.terms.trigger.is_on_change();
        let update = if is_on_change { update.without_data() } else { update.clone() };
        Self { subscription: context.header.label(), update, is_on_change }
    }
}

/// The data of the page. As a [`Format`], it keeps each update and queues no payload.
struct Page {
    series: Arc<SeriesSettings>,
    /// Whether the samples of periodic subscriptions have their times.
    has_timestamps: bool,
    sources: Mutex<BTreeMap<SourceKey, Source>>,
    /// The encoding of each source at the last scrape. The lock makes scrapes take turns.
    encoded: tokio::sync::Mutex<BTreeMap<SourceKey, EncodedUpdate>>,
}

impl Format for Page {
    fn admission(&self) -> Option<&Admission> {
        Some(&self.series.admission)
    }

    fn name_warnings(&self, plans: &[&Plan]) -> Vec<String> {
        self.series.review(plans)
    }

    fn has_labels(&self) -> bool {
        self.series.has_labels()
    }

    fn also_needs(&self, feed: &Feed, selected: &NodeSet) -> NodeSet {
        self.series.label_leaves(feed, selected)
    }

    fn compares(&self) -> bool {
        false
    }

    fn state(&self, context: &NotificationContext, change: StateChange) -> Payload {
        let id = context.header.id;
        let feeds = match change {
            StateChange::Started | StateChange::Modified => &context.plan.feeds[..],
            StateChange::Terminated(_) | StateChange::Completed => &[],
            _ => return Payload::default(),
        };
        let is_on_change = context.terms.trigger.is_on_change();
        let mut new: HashMap<_, _> = feeds.iter().map(|feed| (Arc::as_ptr(feed), feed)).collect();
        let is_outdated = |_: &SourceKey, source: &mut Source| {
            source.is_on_change != is_on_change || new.remove(&Arc::as_ptr(&source.update.feed)).is_none()
        };
        let mut sources = self.sources.lock();
        let first_key = |subscription| SourceKey { subscription, device: "".into() };
        let mut old: BTreeMap<_, _> = sources.extract_if(first_key(id)..first_key(id + 1), is_outdated).collect();
        for feed in new.into_values() {
            let key = SourceKey { subscription: id, device: feed.device().name.clone() };
            let kept = old.remove(&key).filter(|old| !is_on_change || old.update.is_stale());
            let fresh = || is_on_change.then(|| Source::new(context, &Update::new(feed, context.time)));
            sources.extend(kept.or_else(fresh).map(|source| (key, source)));
        }
        Payload::default()
    }

    fn record<'a>(&'a self, context: &'a NotificationContext, update: &'a Update) -> BoxFuture<'a, Output> {
        let source = Source::new(context, update);
        let key = SourceKey { subscription: context.header.id, device: update.feed.device().name.clone() };
        self.sources.lock().insert(key, source);
        let has_rates = self.series.has_common_names() && update.view.metrics().is_some_and(SelectedMetrics::has_rates);
        let work = async move {
            // A rate is of the last two samples, however rarely the page is scraped.
            if has_rates {
                update.visit_rows(|rows| rows.common.map(|common| common.observe_counters(rows.seen))).await;
            }
            Output::default()
        };
        work.boxed()
    }
}

impl Page {
    /// Returns the blocks of all sources that are up, with those of one metric name together. Only a source that has
    /// changed is encoded again.
    async fn blocks(&self) -> Vec<Arc<Block>> {
        let mut encoded = self.encoded.lock().await;
        let mut sources = self.sources.lock().clone();
        if self.series.admission.has_limit() {
            let live = HashSet::from_iter(sources.iter().map(|(key, source)| (&*source.subscription, &*key.device)));
            self.series.admission.retain(|subscription, device| live.contains(&(subscription, device)));
        }
        // Leave out the devices that are down, so that a frozen value does not pass for fresh.
        sources.retain(|_, source| source.update.is_source_up());
        encoded.retain(|key, _| sources.contains_key(key));
        let has_refused = self.series.admission.status().refused > 0;
        for (key, Source { subscription, update, is_on_change }) in sources {
            let update = if is_on_change { update.latest() } else { update };
            // A place under `max-series` may have become free since the last scrape.
            if !encoded.get(&key).is_some_and(|known| known.update == update.id()) || has_refused {
                let device = key.device.clone();
                let series = self.series.clone();
                // A value that is followed on change holds now, however long ago it has changed.
                let time = (self.has_timestamps && !is_on_change).then(|| update.time(update.due));
                let made = update.visit_rows(move |rows| blocks(rows, series.labelling(&device, &subscription), time));
                let blocks = made.await.into_iter().map(Arc::new).collect();
                encoded.insert(key, EncodedUpdate { update: update.id(), blocks });
            }
        }
        let (mut known, may_repeat) = (Vec::from_iter(&*encoded), self.series.may_repeat_series());
        if may_repeat {
            // Two subscriptions may have the same series. Their blocks then lie together, that of the later update first.
            known.sort_by_key(|(key, known)| (&key.device, Reverse(known.update.due)));
        }
        let mut all: Vec<_> = known.into_iter().flat_map(|(_, known)| &known.blocks).cloned().collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all.chunk_by(|a, b| may_repeat && a.overlaps(b)).filter_map(Block::merged).collect()
    }
}

/// Returns the text of a page in pieces, which are written only as fast as they are sent.
fn pieces(blocks: Vec<Arc<Block>>) -> impl Iterator<Item = Bytes> {
    const PIECE_BYTES: usize = 96 << 10;
    let (mut position, mut resume_at) = (0_usize, None);
    std::iter::from_fn(move || {
        let mut piece = Vec::with_capacity(PIECE_BYTES + PIECE_BYTES / 4);
        while piece.len() < PIECE_BYTES
            && let Some(block) = blocks.get(position)
        {
            if resume_at.is_none() && position.checked_sub(1).is_none_or(|last| blocks[last].name != block.name) {
                piece.extend_from_slice(&block.header);
            }
            resume_at = block.write_samples(resume_at.unwrap_or(0), &mut piece, PIECE_BYTES);
            position += usize::from(resume_at.is_none());
        }
        (!piece.is_empty()).then(|| piece.into())
    })
}

/// The transport, which serves the page over HTTP and sends nothing by itself.
struct Endpoint {
    listener: Listener,
    page: Arc<Page>,
}

impl Transport for Endpoint {
    async fn deliver(&mut self, delivery: &DeliveryTracker, broker: &Arc<Broker>) -> Result<(), String> {
        let incoming = self.listener.clone().bind(&broker.limits).await?;
        delivery.begin(Peer::New);
        delivery.connected();
        let (page, receiver, metrics) = (self.page.clone(), delivery.receiver.clone(), broker.metrics.clone());
        let site = Arc::new(Site { page, receiver, metrics, scrapes: Scrapes::default() });
        let routes = Router::new().route("/metrics", get(scrape)).with_state(site);
        // Nothing is sent, but the outbox must still be emptied.
        let closed = async { while delivery.next_with_payload().await.is_some() {} };
        let stop = tokio_util::sync::CancellationToken::new();
        let _stop_open_connections = stop.clone().drop_guard();
        tokio::select! {
            outcome = axum::serve(incoming, routes.into_make_service_with_connect_info::<net::Peer>()).with_graceful_shutdown(stop.cancelled_owned()) => outcome.map_err(|error| error.to_string()),
            () = closed => Ok(()),
        }
    }
}

/// What the answer to a scrape takes.
struct Site {
    page: Arc<Page>,
    receiver: Arc<Receiver>,
    metrics: Arc<Metrics>,
    scrapes: Scrapes,
}

async fn scrape(
    State(site): State<Arc<Site>>,
    ConnectInfo(peer): ConnectInfo<net::Peer>,
    headers: HeaderMap,
) -> Response {
    peer.extend_probation();
    let blocks = site.page.blocks().await;
    let bytes = blocks.iter().map(|block| block.bytes()).sum();
    site.receiver.report_acknowledged(0);
    site.scrapes.response((peer, &headers), (pieces(blocks), bytes), &site.metrics)
}
