//! The broker's own health and figures. Nothing here reads device data or changes anything, so it asks no password.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;

use super::metrics;
use crate::broker::{Broker, offload};
use crate::net::Incoming;

pub(crate) async fn serve(incoming: Incoming, broker: Arc<Broker>) {
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(figures))
        .fallback(async || (StatusCode::NOT_FOUND, "not found; there are /healthz, /readyz and /metrics\n"));
    // It never returns: errors in accepting are dealt with before they get here.
    let _ = axum::serve(incoming, routes.with_state(broker)).await;
}

async fn readiness(State(broker): State<Arc<Broker>>) -> impl IntoResponse {
    if broker.is_ready() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "starting or stopping\n")
    }
}

async fn figures(State(broker): State<Arc<Broker>>) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        offload(move || metrics::render(&broker.status())).await,
    )
}
