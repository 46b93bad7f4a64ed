//! Converts gRPC requests to the broker's types.

use crate::base::limits::Limits;
use crate::base::time::{Centiseconds, Timestamp};
use crate::document::Prefixes;
use crate::encode::Encoding;
use crate::rpc::{Reason, RpcError};
use crate::selection::Filter;
use crate::subscription::{Parameters, Source, Target, Trigger};
use crate::tags::{Action, Edit};
use crate::wire::proto::{self, establish_subscription_request as establish, modify_subscription_request as modify};

const MAX_NAMESPACES: usize = 4096;

pub(super) fn establishment(
    request: proto::EstablishSubscriptionRequest,
    limits: &Limits,
) -> Result<Parameters, RpcError> {
    let trigger = match &request.trigger {
        Some(establish::Trigger::Periodic(terms)) => periodic(terms)?,
        Some(establish::Trigger::OnChange(terms)) => on_change(terms)?,
        None => return Err(RpcError::invalid("give either periodic or on_change")),
    };
    let datastore = Some(request.datastore.trim_start_matches("ietf-datastores:")).filter(|name| !name.is_empty());
    Ok(Parameters {
        source: datastore.map(Source::from_datastore).transpose()?,
        filter: filter(request.filter, limits)?,
        filter_name: None,
        devices: request.devices,
        narrowing: Default::default(),
        trigger: Some(trigger),
        stop_time: time("stop_time", &request.stop_time)?,
        encoding: Some(encoding(request.encoding)?),
    })
}
pub(super) fn modification(request: proto::ModifySubscriptionRequest, limits: &Limits) -> Result<Parameters, RpcError> {
    let trigger = request.trigger.as_ref().map(|trigger| match trigger {
        modify::Trigger::Periodic(terms) => periodic(terms),
        modify::Trigger::OnChange(terms) => on_change(terms),
    });
    Ok(Parameters {
        filter: filter(request.filter, limits)?,
        trigger: trigger.transpose()?,
        stop_time: time("stop_time", &request.stop_time)?,
        ..Parameters::default()
    })
}

impl TryFrom<proto::ChangeTagRequest> for Edit {
    type Error = RpcError;

    fn try_from(request: proto::ChangeTagRequest) -> Result<Self, RpcError> {
        use proto::change_tag_request::Action as Given;
        let action = match request.action() {
            Given::Add => Action::Add,
            Given::Mask => Action::Mask,
            Given::Remove => Action::Remove,
            Given::Unspecified => return Err(RpcError::invalid("give an action")),
        };
        Ok(Self { action, target: request.path, tag: request.tag })
    }
}

pub(super) fn target(given: Option<proto::Filter>, devices: Vec<String>, limits: &Limits) -> Result<Target, RpcError> {
    Ok(Target::operational(filter(given, limits)?.unwrap_or_else(Filter::everything), devices))
}

pub(super) fn filter(filter: Option<proto::Filter>, limits: &Limits) -> Result<Option<Filter>, RpcError> {
    let Some(proto::Filter { kind: Some(kind), namespaces }) = filter else { return Ok(None) };
    if namespaces.len() > MAX_NAMESPACES {
        return Err(RpcError::new(
            Reason::FilterUnsupported,
            format!("at most {MAX_NAMESPACES} namespaces may be declared"),
        ));
    }
    Ok(Some(match kind {
        proto::filter::Kind::TagQuery(query) => Filter::tags(&query, limits)?,
        proto::filter::Kind::Xpath(xpath) => {
            let mut declared = Prefixes::default();
            for (prefix, namespace) in &namespaces {
                declared.declare(prefix, namespace);
            }
            Filter::xpath(&xpath, declared, limits)?
        }
    }))
}

pub(super) fn unless_empty(text: String) -> Option<String> {
    (!text.is_empty()).then_some(text)
}

pub(super) fn selector(path: String) -> (String, Prefixes) {
    (unless_empty(path).unwrap_or("/".into()), Prefixes::default())
}

pub(super) fn encoding(number: i32) -> Result<Encoding, RpcError> {
    match number.try_into() {
        Ok(proto::Encoding::Json) => Ok(Encoding::Json),
        Ok(proto::Encoding::Xml) => Ok(Encoding::Xml),
        Err(_) => Err(RpcError::new(Reason::EncodingUnsupported, format!("encoding {number} is neither JSON nor XML"))),
    }
}

fn periodic(terms: &proto::Periodic) -> Result<Trigger, RpcError> {
    Ok(Trigger::Periodic { period: Centiseconds(terms.period), anchor: time("anchor_time", &terms.anchor_time)? })
}

fn on_change(terms: &proto::OnChange) -> Result<Trigger, RpcError> {
    let excluded = terms.excluded_change.iter().map(|name| name.parse()).collect::<Result<_, String>>();
    Ok(Trigger::OnChange {
        dampening: Centiseconds(terms.dampening_period),
        sync_on_start: terms.sync_on_start.unwrap_or(true),
        excluded: excluded
            .map_err(|reason| RpcError::new(Reason::CantExclude, format!("excluded_change: {reason}")))?,
    })
}

fn time(field: &str, text: &str) -> Result<Option<Timestamp>, RpcError> {
    (!text.is_empty())
        .then(|| text.parse())
        .transpose()
        .map_err(|reason| RpcError::invalid(format!("{field}: {reason}")))
}

pub(super) fn planned_trigger(trigger: Option<proto::plan_request::Trigger>) -> Result<Trigger, RpcError> {
    const USUAL_PERIOD: Centiseconds = Centiseconds(1000);
    let trigger = match trigger {
        Some(proto::plan_request::Trigger::OnChange(true)) => Trigger::ANY_CHANGE,
        Some(proto::plan_request::Trigger::Period(period)) => {
            Trigger::Periodic { period: Centiseconds(period), anchor: None }
        }
        _ => Trigger::Periodic { period: USUAL_PERIOD, anchor: None },
    };
    trigger.check().map(|()| trigger)
}
