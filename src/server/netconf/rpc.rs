//! Parses one NETCONF request, runs it and makes its reply.

use std::num::NonZeroU16;
use std::sync::Arc;

use bytes::Bytes;

use super::reply::{self, BASE};
use crate::access::Principal;
use crate::base::limits::Limits;
use crate::base::offload::offload;
use crate::base::text::{quoted, suggestion};
use crate::broker::{Broker, Count, Datastore, EditMode, Read, Session, WithDefaults};
use crate::document::{self, Element, ModuleRef};
use crate::encode::{Encoding, Module, ietf_module};
use crate::publisher::Subscriber;
use crate::rpc::{ErrorTag, Input, RpcError, input};
use crate::selection::Filter;
use crate::server::operations::{self, OPERATIONS, Output, Transport};
use crate::store::EditOperation;
use crate::subscription::read_filter;

const NMDA: Module = ietf_module!("ietf-netconf-nmda");
const OWN_OPERATIONS: [(Module, &str); 12] = [
    (BASE, "get"),
    (BASE, "get-config"),
    (BASE, "edit-config"),
    (BASE, "copy-config"),
    (BASE, "delete-config"),
    (BASE, "validate"),
    (BASE, "lock"),
    (BASE, "unlock"),
    (BASE, "close-session"),
    (BASE, "kill-session"),
    (NMDA, "get-data"),
    (NMDA, "edit-data"),
];

/// What the session does after the reply.
pub(crate) enum Effect {
    None,
    Close,
    Subscribe(Subscriber),
}

enum Answer {
    Done,
    Closing,
    Data(Bytes),
    Output(Output),
}

/// Runs one request, and returns its reply and what the session must do next. A client without base 1.1 does not know
/// `malformed-message`, and gets `operation-failed`.
pub(crate) async fn answer(
    broker: &Arc<Broker>,
    session: &Session,
    request: Vec<u8>,
    has_base_1_1: bool,
) -> (Vec<Bytes>, Effect) {
    let limits = broker.limits.clone();
    let (mut rpc, checked) = offload(move || parse(&request, &limits)).await;
    session.count(if checked.is_ok() { Count::Rpc } else { Count::BadRpc });
    let mut operation = rpc.as_mut().and_then(|rpc| rpc.take_children().pop());
    let outcome = match (checked, &mut operation) {
        (Ok(()), Some(operation)) => run(broker, &session.who, operation).await,
        (checked, _) => Err(checked.err().unwrap_or_else(|| {
            RpcError::tagged(ErrorTag::MissingElement, "the rpc has no operation").with_bad_element("rpc")
        })),
    };
    let (rpc, schema) = (rpc.as_ref(), broker.schema());
    match outcome {
        Ok((module, answer)) => {
            let reply = reply::reply(rpc, |fields| match &answer {
                Answer::Done | Answer::Closing | Answer::Output(Output::Nothing) => fields.flag("ok"),
                Answer::Data(data) => fields.in_module(module).container("data", |fields| fields.shared(data.clone())),
                Answer::Output(output) => fields.all_of(module, |fields| output.write(fields, schema)),
            });
            match answer {
                Answer::Closing => (reply, Effect::Close),
                Answer::Output(Output::Established(subscriber)) => (reply, Effect::Subscribe(subscriber)),
                _ => (reply, Effect::None),
            }
        }
        Err(mut rpc_error) => {
            session.count(Count::RpcError);
            if rpc_error.tag == ErrorTag::MalformedMessage && !has_base_1_1 {
                rpc_error.tag = ErrorTag::OperationFailed;
            }
            (reply::error(rpc, &rpc_error, operation.as_ref(), schema), Effect::None)
        }
    }
}

/// Returns as much of the `<rpc>` as can be read, and whether it is valid.
fn parse(request: &[u8], limits: &Limits) -> (Option<Element>, Result<(), RpcError>) {
    let malformed = |message: String| Err(RpcError::tagged(ErrorTag::MalformedMessage, message));
    let parsed = str::from_utf8(request).map_err(|error| format!("the message is not UTF-8: {error}"));
    let rpc = match parsed.and_then(|text| document::parse_xml(text, limits).map_err(|error| error.to_string())) {
        Ok(mut elements) if elements.len() == 1 => elements.remove(0),
        Ok(_) => return (None, malformed("a message has one top-level element".into())),
        // The start tag has the message-id, by which the client can tell which request failed.
        Err(reason) => return (document::first_start_tag(&String::from_utf8_lossy(request)), malformed(reason)),
    };
    let checked = match rpc.children() {
        _ if !rpc.is_ietf(BASE.name, "rpc") => {
            Err(RpcError::tagged(ErrorTag::UnknownElement, format!("expected an rpc of {}", BASE.namespace))
                .with_bad_element(&rpc.name))
        }
        _ if rpc.attribute("message-id").is_none() => {
            Err(RpcError::tagged(ErrorTag::MissingAttribute, "an rpc needs a message-id")
                .with_bad_attribute("message-id", "rpc"))
        }
        [_, second, ..] => {
            Err(RpcError::tagged(ErrorTag::UnknownElement, "an rpc has one operation").with_bad_element(&second.name))
        }
        _ => Ok(()),
    };
    (Some(rpc), checked)
}

async fn run(broker: &Arc<Broker>, who: &Principal, operation: &mut Element) -> Result<(Module, Answer), RpcError> {
    let (module, name) = identify(operation)?;
    if module == BASE || module == NMDA {
        return Ok((
            module,
            run_own(broker, who, module, operation).await.map_err(|rpc_error| at_operation(rpc_error, module, name))?,
        ));
    }
    let output =
        operations::call(broker, who, name, operation, Transport { encodings: &[Encoding::Xml], uri_start: None })
            .await;
    Ok((module, Answer::Output(output.map_err(|rpc_error| at_operation(rpc_error, module, name))?)))
}

/// Gives an `access-denied` error the path of the operation, if it has no path (RFC 8341 section 3.4.4).
fn at_operation(mut rpc_error: RpcError, module: Module, name: &str) -> RpcError {
    if rpc_error.tag == ErrorTag::AccessDenied {
        rpc_error.details.path.get_or_insert_with(|| format!("/{}:rpc/{}:{name}", BASE.name, module.name));
    }
    rpc_error
}

fn identify(operation: &Element) -> Result<(Module, &'static str), RpcError> {
    let all = || OWN_OPERATIONS.into_iter().chain(OPERATIONS);
    let Some((module, name)) = all().find(|(_, name)| **name == *operation.name) else {
        let hint = match &*operation.name {
            "create-subscription" => "; use establish-subscription (RFC 8639), with the stream NETCONF".into(),
            name => suggestion(name, all().map(|(_, name)| name)),
        };
        return Err(RpcError::tagged(
            ErrorTag::OperationNotSupported,
            format!("there is no operation {}{hint}", quoted(&operation.name)),
        ));
    };
    match &operation.space {
        ModuleRef::Namespace(namespace) if **namespace != *module.namespace => {
            Err(RpcError::tagged(ErrorTag::UnknownNamespace, format!("{name} has the namespace {}", module.namespace))
                .with_bad_element_and_namespace(operation))
        }
        _ => Ok((module, name)),
    }
}

async fn run_own(
    broker: &Arc<Broker>,
    who: &Principal,
    module: Module,
    operation: &mut Element,
) -> Result<Answer, RpcError> {
    let name = operation.name.clone();
    match &*name {
        "close-session" => return Input::new(operation, &[]).map(|_| Answer::Closing),
        "kill-session" => {
            broker.kill_session(who, Input::new(operation, &["session-id"])?.required_parsed("session-id")?)?
        }
        "lock" | "unlock" => {
            require_running(Input::new(operation, &["target"])?.required("target")?)?;
            if &*name == "lock" { broker.lock(who).await? } else { broker.unlock(who).await? }
        }
        "get" | "get-config" | "get-data" => {
            broker.authorize(who, module.name, &name)?;
            let read = if module == NMDA {
                data_read(operation, &broker.limits)
            } else {
                classic_read(operation, &broker.limits)
            };
            // The error identities of subscriptions do not belong in the reply to a read.
            let outcome = async { broker.read(who, Read { encoding: Encoding::Xml, ..read? }).await }.await;
            return outcome.map(Answer::Data).map_err(|rpc_error| RpcError { reason: None, ..rpc_error });
        }
        _ => {
            broker.authorize(who, module.name, &name)?;
            let (default, edit_mode) = edit_options(operation)?;
            let holder =
                if operation.child("source").is_some() { operation.child_mut("source") } else { Some(operation) };
            if let Some(config) = holder.and_then(|holder| holder.child_mut("config")) {
                broker.edit_config(who, config.take_children(), default, edit_mode).await?;
            }
        }
    }
    Ok(Answer::Done)
}

/// Checks that `holder`, a `<source>` or a `<target>`, names the running datastore.
fn require_running(holder: &Element) -> Result<(), RpcError> {
    let input = Input::new(holder, &["running", "datastore", "candidate", "startup", "url"])?;
    match input
        .one_of(&["running", "datastore", "candidate", "startup", "url"])?
        .ok_or_else(|| input.missing(&["running"]))?
    {
        only if &*only.name == "running" => Ok(()),
        only if &*only.name == "datastore" => require_writable(only),
        other => {
            Err(RpcError::invalid(format!("there is no {}; there is running", other.name))
                .with_bad_element(&other.name))
        }
    }
}

fn datastore(leaf: &Element) -> Result<Datastore, RpcError> {
    input::choose(
        "datastore",
        input::identity(leaf, "ietf-datastores", "ds")?,
        &[("running", Datastore::Running), ("operational", Datastore::Operational)],
    )
}

fn require_writable(leaf: &Element) -> Result<(), RpcError> {
    if datastore(leaf)? == Datastore::Running {
        Ok(())
    } else {
        Err(RpcError::invalid("the operational datastore is read-only").with_bad_element("datastore"))
    }
}

fn edit_options(operation: &Element) -> Result<(EditOperation, EditMode), RpcError> {
    let require_config = |input: Input<'_>| match input.required("config")? {
        config if config.is_interior() => Ok(()),
        _ => Err(RpcError::tagged(ErrorTag::BadElement, "config holds elements, not text").with_bad_element("config")),
    };
    let input = match &*operation.name {
        "delete-config" => {
            return Err(RpcError::invalid("the running configuration cannot be deleted, and there is no other")
                .with_bad_element("target"));
        }
        "validate" => {
            let source = Input::new(operation, &["source"])?.required("source")?;
            if source.child("config").is_some() {
                require_config(Input::new(source, &["config"])?)
            } else {
                require_running(source)
            }?;
            return Ok((EditOperation::Replace, EditMode::Test));
        }
        "copy-config" => {
            let input = Input::new(operation, &["target", "source", "with-defaults"])?;
            require_running(input.required("target")?)?;
            let source = input.required("source")?;
            if source.child("config").is_none() {
                return require_running(source)
                    .and(Err(RpcError::invalid("the source is the target").with_bad_element("source")));
            }
            return require_config(Input::new(source, &["config"])?).map(|()| (EditOperation::Replace, EditMode::Set));
        }
        "edit-data" => Input::new(operation, &["datastore", "default-operation", "config"])
            .and_then(|input| require_writable(input.required("datastore")?).map(|()| input))?,
        _ => Input::new(operation, &["target", "default-operation", "test-option", "error-option", "config"])
            .and_then(|input| require_running(input.required("target")?).map(|()| input))?,
    };
    require_config(input)?;
    if input.choice(
        "error-option",
        &[("stop-on-error", false), ("rollback-on-error", false), ("continue-on-error", true)],
    )? == Some(true)
    {
        return Err(RpcError::tagged(
            ErrorTag::OperationNotSupported,
            "an edit is made whole or not at all, so it cannot continue on an error",
        ));
    }
    let default = input.choice(
        "default-operation",
        &[("merge", EditOperation::Merge), ("replace", EditOperation::Replace), ("none", EditOperation::None)],
    )?;
    let edit_mode = input.choice(
        "test-option",
        &[("test-then-set", EditMode::Set), ("set", EditMode::Set), ("test-only", EditMode::Test)],
    )?;
    Ok((default.unwrap_or(EditOperation::Merge), edit_mode.unwrap_or(EditMode::Set)))
}

/// Reads the parameters that `get`, `get-config` and `get-data` have in common.
fn read_of(input: Input<'_>, datastore: Datastore, filter: Option<Filter>, limits: &Limits) -> Result<Read, RpcError> {
    let tag_query = input.0.child("tag-query").map(|filter| read_filter(filter, limits)).transpose()?;
    Ok(Read {
        datastore,
        filter,
        tag_query,
        device: input.parsed("device")?,
        with_defaults: input.choice("with-defaults", &WithDefaults::NAMES)?,
        ..Read::default()
    })
}

fn classic_read(operation: &Element, limits: &Limits) -> Result<Read, RpcError> {
    let (input, datastore) = match &*operation.name {
        "get" => (Input::new(operation, &["filter", "with-defaults", "tag-query", "device"])?, Datastore::Unified),
        _ => (Input::new(operation, &["source", "filter", "with-defaults"])?, Datastore::Running),
    };
    if datastore == Datastore::Running {
        require_running(input.required("source")?)?;
    }
    let filter =
        |filter: &Element| match (filter.attribute("type").map(|kind| kind.value.trim()), filter.attribute("select")) {
            (Some("xpath") | None, Some(select)) => Ok(Filter::xpath(&select.value, select.prefixes.clone(), limits)?),
            (Some("xpath"), None) => Err(RpcError::tagged(ErrorTag::MissingAttribute, "an XPath filter needs select")
                .with_bad_attribute("select", "filter")),
            (Some("subtree") | None, None) => read_filter(filter, limits),
            _ => Err(RpcError::tagged(ErrorTag::BadAttribute, "a filter has the type subtree, or xpath with select")
                .with_bad_attribute("type", "filter")),
        };
    read_of(input, datastore, operation.child("filter").map(filter).transpose()?, limits)
}

fn data_read(operation: &Element, limits: &Limits) -> Result<Read, RpcError> {
    const ORIGINS: [&str; 7] = ["origin", "intended", "dynamic", "system", "learned", "default", "unknown"];
    let filters =
        ["subtree-filter", "xpath-filter", "tag-query", "config-filter", "origin-filter*", "negated-origin-filter*"];
    let input = Input::new(
        operation,
        &[&filters[..], &["datastore", "max-depth", "with-origin", "with-defaults", "device"]].concat(),
    )?;
    let datastore = datastore(input.required("datastore")?)?;
    let origin_filter = input.one_of(&["origin-filter", "negated-origin-filter"])?;
    if let Some(misplaced) =
        origin_filter.or(operation.child("with-origin")).filter(|_| datastore != Datastore::Operational)
    {
        return Err(RpcError::invalid("only the operational datastore has origins").with_bad_element(&misplaced.name));
    }
    let origins = origin_filter.map(|first| {
        let mut names = Vec::new();
        for leaf in operation.children_named(&first.name) {
            let name = input::choose(
                &first.name,
                input::identity(leaf, "ietf-origin", "or")?,
                &ORIGINS.map(|name| (name, name)),
            )?;
            names.extend(ORIGINS.into_iter().filter(|each| name == "origin" || name == *each));
        }
        Ok::<_, RpcError>((names, &*first.name == "origin-filter"))
    });
    Ok(Read {
        is_config: input.parsed("config-filter")?,
        origins: origins.transpose()?,
        shows_origins: input.has("with-origin"),
        depth: if operation.leaf("max-depth") == Some("unbounded") {
            None
        } else {
            input.parsed("max-depth")?.map(NonZeroU16::get)
        },
        ..read_of(
            input,
            datastore,
            input.one_of(&filters[..2])?.map(|filter| read_filter(filter, limits)).transpose()?,
            limits,
        )?
    })
}
