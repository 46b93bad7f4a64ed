//! The format of every receiver that is sent series or events.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::SeriesSettings;
use crate::encode::{Occasion, Parts, Payload, Rows};
use crate::export::settings::{SettingError, Settings};
use crate::feed::{Feed, Update};
use crate::fleet::Plan;
use crate::metric::{Admission, Labelling, NameStyle};
use crate::receiver::{Format, NotificationContext, Output};
use crate::selection::{NodeSet, Sets};
use crate::store::{LeafFilter, Shape};
use crate::subscription::StateChange;

/// What one protocol adds to a [`SeriesFormat`].
pub(in crate::export) trait SeriesEncoder: Send + Sync + 'static {
    const STYLE: NameStyle;
    /// The [`Format::refresh_interval`].
    const REFRESH_INTERVAL: Option<Duration> = None;

    fn encode(&self, rows: &Rows<'_>, labelling: Labelling<'_>, occasion: Occasion) -> Parts;

    /// Returns the leaves that the encoder reads besides the `selected` ones and their labels.
    fn also_needs(&self, _: &Feed, _selected: &NodeSet) -> NodeSet {
        NodeSet::Nothing
    }
}

pub(in crate::export) struct SeriesFormat<E> {
    series: Arc<SeriesSettings>,
    encoder: Arc<E>,
}

impl<E: SeriesEncoder> SeriesFormat<E> {
    /// Whether a text is a label, so that a series ends when it changes, and the receiver must be told of each end.
    const ENDS_SERIES: bool = matches!(E::STYLE, NameStyle::Prometheus | NameStyle::Otlp);

    pub fn new(settings: &Settings<'_>, encoder: E) -> Result<Arc<Self>, SettingError> {
        Ok(Self { series: SeriesSettings::new(settings, E::STYLE)?.into(), encoder: encoder.into() }.into())
    }
}

impl<E: SeriesEncoder> Format for SeriesFormat<E> {
    fn compared_shape(&self, feed: &Feed) -> Option<Shape> {
        let metrics = feed.selection().metrics().filter(|_| self.series.has_common_names());
        match metrics {
            _ if !Self::ENDS_SERIES && !self.has_labels() => Some(Shape::Nodes),
            // A number may be a label.
            _ if !self.series.label_leaves.is_empty() => None,
            _ => Some(Shape::Series(metrics.map(|metrics| metrics.deciding_leaves.clone()).unwrap_or_default())),
        }
    }

    fn withdraws_at_end(&self) -> bool {
        Self::ENDS_SERIES
    }

    fn refresh_interval(&self) -> Option<Duration> {
        E::REFRESH_INTERVAL
    }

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
        let both = [self.series.label_leaves(feed, selected), self.encoder.also_needs(feed, selected)];
        Sets::new(feed.device().schema(), 0).union(&both)
    }

    fn state(&self, context: &NotificationContext, change: StateChange) -> Payload {
        let devices: HashSet<_> = match change {
            StateChange::Modified => context.plan.device_names().collect(),
            StateChange::Terminated(_) | StateChange::Completed => HashSet::default(),
            _ => return Payload::default(),
        };
        let own = context.header.label();
        self.series.admission.retain(|subscription, device| subscription != own || devices.contains(device));
        Payload::default()
    }

    fn record<'a>(&'a self, context: &'a NotificationContext, update: &'a Update) -> BoxFuture<'a, Output> {
        let (subscription, device) = (context.header.label(), update.feed.device().name.clone());
        let (series, encoder, is_on_change) =
            (self.series.clone(), self.encoder.clone(), context.terms.trigger.is_on_change());
        let occasion = Occasion { time: update.time(context.time), now: context.time, is_on_change };
        // The last values of a source that fails must not be repeated with new times.
        let is_repeated = !is_on_change || E::REFRESH_INTERVAL.is_some();
        let is_frozen = is_repeated && !update.is_source_up();
        let encode = move |rows: &Rows<'_>| match rows.wanted {
            LeafFilter::All if is_frozen => Parts::default(),
            _ => encoder.encode(rows, series.labelling(&device, &subscription), occasion),
        };
        update.flat(update.row_filter(), None, encode).map(|parts| Output::plain(&parts)).boxed()
    }
}
