//! Reads the YANG parameters of a subscription from an RPC or from configuration, and writes them back.

use serde_json::{Map, Value as Json, json};

use super::{Narrowing, STREAM_NAME, Source, Target, Terms, Trigger};
use crate::base::limits::Limits;
use crate::base::text::quoted;
use crate::base::time::{Centiseconds, Timestamp};
use crate::document::Element;
use crate::encode::Encoding;
use crate::rpc::{ErrorTag, Input, Reason, RpcError, input};
use crate::schema::Schema;
use crate::selection::Filter;
use crate::store::Operation;

const DATASTORE_FILTERS: [&str; 4] =
    ["datastore-xpath-filter", "datastore-subtree-filter", "tag-query", "selection-filter-ref"];
const STREAM_FILTERS: [&str; 3] = ["stream-xpath-filter", "stream-subtree-filter", "stream-filter-name"];

/// The parameters that a request gives. A modification leaves the others as they are.
#[derive(Default)]
pub(crate) struct Parameters {
    pub source: Option<Source>,
    pub filter: Option<Filter>,
    pub filter_name: Option<String>,
    /// Glob patterns for the names of devices.
    pub devices: Vec<String>,
    pub narrowing: Narrowing,
    pub trigger: Option<Trigger>,
    pub stop_time: Option<Timestamp>,
    pub encoding: Option<Encoding>,
}

impl Parameters {
    /// Reads the input of `establish-subscription`.
    pub fn from_establishment(element: &Element, limits: &Limits) -> Result<Self, RpcError> {
        let input = Self::input(element, &["stream", "replay-start-time", "encoding", "dscp"])?;
        if input.parsed::<u8>("dscp")?.is_some_and(|dscp| dscp != 0) {
            return Err(RpcError::new(Reason::DscpUnavailable, "notifications cannot be marked with a DSCP"));
        }
        Self::read_whole(input, limits)
    }

    /// Reads an entry of `/subscriptions`, which libyang has validated.
    pub fn from_entry(entry: &Element, limits: &Limits) -> Result<Self, RpcError> {
        Self::read_whole(Input(entry), limits)
    }

    /// Reads the input of `modify-subscription`. Returns the parameters and the id of the subscription.
    pub fn from_modification(element: &Element, limits: &Limits) -> Result<(Self, u32), RpcError> {
        let input = Self::input(element, &["id", "stream"])?;
        Ok((Self::read(input, &["dampening-period"], limits)?, input.required_parsed("id")?))
    }

    /// Checks that `element` has only the common parameters and those in `further`.
    fn input<'a>(element: &'a Element, further: &[&str]) -> Result<Input<'a>, RpcError> {
        let common = ["datastore", "periodic", "on-change", "stop-time", "device*"];
        Input::new(element, &[&common[..], &DATASTORE_FILTERS, &STREAM_FILTERS, further].concat())
    }

    /// Reads the parameters of a new subscription, which must have a source and, for a datastore, a trigger.
    fn read_whole(input: Input<'_>, limits: &Limits) -> Result<Self, RpcError> {
        input.one_of(&["datastore", "stream"])?.ok_or_else(|| input.missing(&["datastore", "stream"]))?;
        let mut parameters = Self::read(input, &["dampening-period", "sync-on-start", "excluded-change*"], limits)?;
        match input.parsed::<String>("stream")? {
            Some(name) if name != STREAM_NAME => {
                return Err(RpcError::invalid(format!(
                    "there is no stream {}; there is \"{STREAM_NAME}\"",
                    quoted(&name)
                ))
                .with_bad_element("stream"));
            }
            Some(_) => parameters.trigger = Some(Trigger::Event { replay_start: input.parsed("replay-start-time")? }),
            None if parameters.trigger.is_none() => return Err(input.missing(&["periodic", "on-change"])),
            None => {}
        }
        Ok(parameters)
    }

    /// Reads the parameters that are given. `on_change_terms` are the leaves allowed in `on-change`.
    fn read(input: Input<'_>, on_change_terms: &[&str], limits: &Limits) -> Result<Self, RpcError> {
        let first_of = |names: &[&[&'static str]]| names.concat().into_iter().find(|name| input.has(name));
        let of_stream = first_of(&[&["stream", "replay-start-time"], &STREAM_FILTERS]);
        let from_datastore = first_of(&[&["datastore", "periodic", "on-change", "device"], &DATASTORE_FILTERS]);
        input.one_of(&of_stream.into_iter().chain(from_datastore).collect::<Vec<_>>())?;
        let datastore = input
            .0
            .child("datastore")
            .map(|leaf| Source::from_datastore(input::identity(leaf, "ietf-datastores", "ds")?));
        let filter = input.one_of(&[&DATASTORE_FILTERS[..], &STREAM_FILTERS].concat())?;
        let is_reference = |filter: &&Element| filter.name.ends_with("-ref") || filter.name.ends_with("-name");
        Ok(Self {
            source: datastore.transpose()?.or(of_stream.map(|_| Source::Stream)),
            filter: filter
                .filter(|filter| !is_reference(filter))
                .map(|filter| read_filter(filter, limits))
                .transpose()?,
            filter_name: filter.filter(is_reference).map(input::text).transpose()?.map(Into::into),
            devices: input.all_parsed("device")?,
            narrowing: Narrowing::default(),
            trigger: input
                .one_of(&["periodic", "on-change"])?
                .map(|terms| trigger(terms, on_change_terms))
                .transpose()?,
            stop_time: input.parsed("stop-time")?,
            encoding: input.0.child("encoding").map(encoding).transpose()?,
        })
    }

    /// Fills in the defaults for what is not given. It fails without a trigger.
    pub fn complete(self) -> Result<(Target, Terms), RpcError> {
        let Self { source, filter, filter_name, devices, narrowing, trigger, stop_time, .. } = self;
        let trigger =
            trigger.ok_or_else(|| RpcError::tagged(ErrorTag::MissingElement, "give either periodic or on-change"))?;
        let target = Target {
            source: source.unwrap_or_default(),
            filter: filter.unwrap_or_else(Filter::everything),
            filter_name,
            devices,
            narrowing,
        };
        Ok((target, Terms { trigger, stop_time }))
    }
}

/// Reads a tag query, an XPath or a subtree filter, depending on the name of `element`.
pub(crate) fn read_filter(element: &Element, limits: &Limits) -> Result<Filter, RpcError> {
    Ok(match &*element.name {
        "tag-query" => Filter::tags(input::text(element)?, limits)?,
        name if name.ends_with("xpath-filter") => Filter::xpath(input::text(element)?, element.prefixes(), limits)?,
        name if !element.is_interior() => {
            return Err(RpcError::new(Reason::FilterUnsupported, format!("{name} holds elements, not text")));
        }
        _ => Filter::subtree(element.children(), limits)?,
    })
}

/// Reads a `periodic` or `on-change` container. `on_change_terms` are the leaves allowed in the latter.
fn trigger(terms: &Element, on_change_terms: &[&str]) -> Result<Trigger, RpcError> {
    if &*terms.name == "periodic" {
        let input = Input::new(terms, &["period", "anchor-time"])?;
        return Ok(Trigger::Periodic {
            period: Centiseconds(input.required_parsed("period")?),
            anchor: input.parsed("anchor-time")?,
        });
    }
    let input = Input::new(terms, on_change_terms)?;
    let excluded = input
        .all_parsed::<Operation>("excluded-change")
        .map_err(|rpc_error| RpcError::new(Reason::CantExclude, rpc_error.message))?;
    Ok(Trigger::OnChange {
        dampening: Centiseconds(input.parsed("dampening-period")?.unwrap_or_default()),
        sync_on_start: input.parsed("sync-on-start")?.unwrap_or(true),
        excluded: excluded.into_iter().collect(),
    })
}

fn encoding(leaf: &Element) -> Result<Encoding, RpcError> {
    match input::identity(leaf, "ietf-subscribed-notifications", "sn")? {
        "encode-json" => Ok(Encoding::Json),
        "encode-xml" => Ok(Encoding::Xml),
        other => Err(RpcError::new(
            Reason::EncodingUnsupported,
            format!("{} is not encode-json or encode-xml", quoted(other)),
        )),
    }
}

/// Returns the parameters of an entry of `/subscriptions` as RFC 7951 JSON. `schema` resolves the filter's prefixes.
pub(crate) fn entry(schema: &Schema, target: &Target, terms: Terms, encoding: Encoding) -> Map<String, Json> {
    let time = |time: Option<Timestamp>| time.map(|time| time.to_string());
    let (filter_leaf, filter) = match (&target.filter_name, &target.filter, target.source == Source::Stream) {
        (Some(name), _, true) => ("stream-filter-name", name.clone()),
        (Some(name), _, false) => ("ietf-yang-push:selection-filter-ref", name.clone()),
        (None, Filter::Tags(query), _) => ("tagpush:tag-query", query.to_string()),
        (None, Filter::Xpath(text, declared), is_stream) => (
            if is_stream { "stream-xpath-filter" } else { "ietf-yang-push:datastore-xpath-filter" },
            schema.xpath_value(text, declared).to_string(),
        ),
    };
    let datastore = target.source.datastore().map(|name| format!("ietf-datastores:{name}"));
    let (trigger_node, trigger) = match terms.trigger {
        Trigger::Periodic { period, anchor } => {
            ("ietf-yang-push:periodic", json!({"period": period.0, "anchor-time": time(anchor)}))
        }
        Trigger::OnChange { dampening, sync_on_start, excluded } => {
            let excluded: Vec<_> = excluded.iter().map(Operation::name).collect();
            (
                "ietf-yang-push:on-change",
                json!({"dampening-period": dampening.0, "sync-on-start": sync_on_start, "excluded-change": excluded}),
            )
        }
        Trigger::Event { replay_start } => ("replay-start-time", json!(time(replay_start))),
    };
    let fields = [
        ("stream", json!(datastore.is_none().then_some(STREAM_NAME))),
        ("ietf-yang-push:datastore", json!(datastore)),
        (filter_leaf, filter.into()),
        (trigger_node, trigger),
        ("stop-time", json!(time(terms.stop_time))),
        ("encoding", format!("ietf-subscribed-notifications:encode-{}", encoding.name()).into()),
        ("tagpush:device", json!(target.devices.iter().collect::<std::collections::BTreeSet<_>>())),
    ];
    fields.into_iter().map(|(name, value)| (name.into(), value)).collect()
}
