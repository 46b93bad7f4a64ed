//! The RESTCONF server (RFC 8040, 8527), with subscriptions as server-sent events (RFC 8650).

mod data;
mod request;
mod response;
mod subscriptions;

use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use axum::routing::{any, get};

use self::request::Request;
use self::response::{Failure, RESTCONF};
use self::subscriptions::Waiting;
use super::operations::{self, OPERATIONS, Output, Transport};
use crate::base::text::{quoted, suggestion};
use crate::broker::{Broker, Datastore};
use crate::encode::Encoding;
use crate::net::Peer;
use crate::rpc::{ErrorTag, RpcError};

const LIBRARY_VERSION: &str = "2019-01-04";

pub(super) const CAPABILITIES: &[&str] = &[
    "urn:ietf:params:restconf:capability:defaults:1.0?basic-mode=explicit",
    "urn:ietf:params:restconf:capability:depth:1.0",
    "urn:ietf:params:restconf:capability:with-defaults:1.0",
    "urn:ietf:params:restconf:capability:with-operational-defaults:1.0",
    "urn:ietf:params:restconf:capability:with-origin:1.0",
];

struct Server {
    broker: Arc<Broker>,
    has_tls: bool,
    waiting: Arc<Waiting>,
}

pub(super) fn routes(broker: Arc<Broker>, has_tls: bool) -> Router {
    let link = |media_type, text| get(async move || ([(header::CONTENT_TYPE, media_type)], text));
    let routes = Router::new()
        .route("/.well-known/host-meta", link("application/xrd+xml", "<XRD xmlns=\"http://docs.oasis-open.org/ns/xri/xrd-1.0\"><Link rel=\"restconf\" href=\"/restconf\"/></XRD>\n"))
        .route("/.well-known/host-meta.json", link("application/json", "{\"links\":[{\"rel\":\"restconf\",\"href\":\"/restconf\"}]}\n"));
    let routes = ["/restconf", "/restconf/", "/restconf/{*path}"]
        .into_iter()
        .fold(routes, |routes, path| routes.route(path, any(handle)));
    routes.with_state(Server { broker, has_tls, waiting: Arc::default() }.into())
}

async fn handle(
    State(server): State<Arc<Server>>,
    ConnectInfo(peer): ConnectInfo<Peer>,
    request: axum::extract::Request,
) -> Response {
    let (accepted, schema) = (request::accepted(request.headers()), server.broker.schema());
    let has_body = !http_body::Body::is_end_stream(request.body());
    let mut request = match Request::read(&server.broker, &peer, request).await {
        Ok(request) => request,
        Err(failure) => {
            let mut response = failure.into_response(accepted.unwrap_or_default(), None, schema);
            // A body that is left unread ends the connection. Without this header, a client would send its next request
            // there.
            response.headers_mut().extend(has_body.then(|| (header::CONNECTION, HeaderValue::from_static("close"))));
            return response;
        }
    };
    server.route(&mut request).await.unwrap_or_else(|failure| {
        let operation = request.path.last().and_then(|last| last.rsplit(':').next()).zip(request.body.first());
        failure.into_response(accepted.unwrap_or_default(), operation, schema)
    })
}

impl Server {
    async fn route(&self, request: &mut Request) -> Result<Response, Failure> {
        let path = request.path.clone();
        let path: Vec<_> = path.iter().map(String::as_str).collect();
        match path[..] {
            ["data", ref steps @ ..] => data::handle(&self.broker, request, Datastore::Unified, steps).await,
            ["ds", name, ref steps @ ..] => {
                let datastore = match &*request::decoded(name)? {
                    "ietf-datastores:running" => Datastore::Running,
                    "ietf-datastores:operational" => Datastore::Operational,
                    _ => {
                        return Err(RpcError::not_found(
                            "the datastores are ietf-datastores:running and ietf-datastores:operational",
                        )
                        .into());
                    }
                };
                data::handle(&self.broker, request, datastore, steps).await
            }
            ["operations", name] => self.operation(request, &request::decoded(name)?).await,
            ["subscriptions", id] => {
                request.allow("GET, OPTIONS")?.map_or_else(|| self.waiting.stream(&self.broker, request, id), Ok)
            }
            [] | ["operations" | "yang-library-version"] => {
                request.allow("GET, HEAD, OPTIONS")?.map_or_else(|| index(request, path.first().copied()), Ok)
            }
            _ => Err(RpcError::not_found("/restconf has data, ds, operations and yang-library-version").into()),
        }
    }

    async fn operation(&self, request: &mut Request, wanted: &str) -> Result<Response, Failure> {
        let names = OPERATIONS.map(|(module, name)| format!("{}:{name}", module.name));
        let position = names.iter().position(|name| name == wanted);
        let unknown = || {
            RpcError::not_found(format!(
                "there is no operation {}{}",
                quoted(wanted),
                suggestion(wanted, names.iter().map(String::as_str))
            ))
        };
        let (module, name) = OPERATIONS[position.ok_or_else(unknown)?];
        if let Some(options) = request.allow("POST, OPTIONS")? {
            return Ok(options);
        }
        request.only_parameters(&[])?;
        if request.body.is_empty() {
            request.body.push(crate::document::element_of("input", &serde_json::json!({})));
        }
        let (encoding, input) = (request.encoding()?, request.only_element()?);
        // An example in RFC 8650 names the input after the operation, so that is accepted too.
        if !input.is_ietf(module.name, "input") && *input.name != *name {
            return Err(RpcError::tagged(ErrorTag::UnknownElement, format!("expected {}:input", module.name))
                .with_bad_element(&input.name)
                .into());
        }
        let uri_start =
            format!("http{}://{}/restconf/subscriptions/", if self.has_tls { "s" } else { "" }, request.authority);
        // RFC 8639: by default, notifications are encoded like the request.
        let encodings = [request.body_encoding.unwrap_or(encoding), Encoding::Json, Encoding::Xml];
        let output = operations::call(
            &self.broker,
            &request.who,
            name,
            input,
            Transport { encodings: &encodings, uri_start: Some(&uri_start) },
        )
        .await?;
        let response = match &output {
            // RFC 8650 has 200 where RFC 8040 has 204.
            Output::Nothing => {
                response::empty(if name.ends_with("-subscription") { StatusCode::OK } else { StatusCode::NO_CONTENT })
            }
            _ => response::document(encoding, |fields| {
                fields.in_module(module).container("output", |fields| output.write(fields, self.broker.schema()))
            }),
        };
        if let Output::Established(subscriber) = output {
            self.waiting.add(subscriber);
        }
        Ok(response)
    }
}

/// Serves the root resource, or its child `operations` or `yang-library-version`.
fn index(request: &Request, child: Option<&str>) -> Result<Response, Failure> {
    request.only_parameters(&["depth"])?;
    Ok(response::document(request.encoding()?, |fields| match child {
        None => fields.in_module(RESTCONF).container("restconf", |fields| {
            for name in ["data", "operations"] {
                fields.container(name, |_| {});
            }
            fields.text("yang-library-version", LIBRARY_VERSION);
        }),
        Some(name @ "operations") => fields.in_module(RESTCONF).container(name, |fields| {
            for (module, name) in OPERATIONS {
                fields.in_module(module).flag(name);
            }
        }),
        Some(name) => fields.in_module(RESTCONF).text(name, LIBRARY_VERSION),
    }))
}

impl Request {
    /// Refuses a method that is not among `methods`. Returns the response for OPTIONS, and `None` for any other method.
    fn allow(&self, methods: &'static str) -> Result<Option<Response>, Failure> {
        if !methods.split(", ").any(|method| self.method == method) {
            return Err(Failure::wrong_method(methods, format!("this resource takes {methods}")));
        }
        Ok((self.method == Method::OPTIONS).then(|| response::options(methods)))
    }
}
