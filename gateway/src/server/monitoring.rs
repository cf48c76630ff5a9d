//! `/_strew/health` and `/_strew/metrics`.

use std::time::Duration;

use axum::{
    Json, Router,
    extract::{FromRef, State},
    response::{IntoResponse, Response},
    routing::get,
};
use http::{
    StatusCode,
    header::{CACHE_CONTROL, CONTENT_TYPE},
};
use serde_json::json;
use strew_store::Store;
use tokio::time::timeout;

use crate::{
    access::Logins,
    observe::{engine_metrics, request_metrics},
    rest::Login,
};

/// How long the catalog may take to answer before it counts as failed. Prometheus gives up on a
/// scrape after ten seconds.
const CATALOG_TIMEOUT: Duration = Duration::from_secs(8);

#[derive(Clone)]
struct Context {
    store: Store,
    logins: Logins,
}

impl FromRef<Context> for Logins {
    fn from_ref(context: &Context) -> Self {
        context.logins.clone()
    }
}

pub fn router(store: Store, logins: Logins) -> Router {
    tokio::spawn(request_metrics::compact_forever());
    Router::new()
        .route("/_strew/health", get(health))
        .route("/_strew/metrics", get(metrics))
        .with_state(Context { store, logins })
}

async fn is_healthy(store: &Store) -> bool {
    timeout(CATALOG_TIMEOUT, store.is_healthy())
        .await
        .unwrap_or(false)
}

/// Needs no authentication, so it reveals only whether the gateway is healthy.
async fn health(State(Context { store, .. }): State<Context>) -> impl IntoResponse {
    let (code, status) = match is_healthy(&store).await {
        true => (StatusCode::OK, "ok"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
    };
    (
        code,
        [(CACHE_CONTROL, "no-store")],
        Json(json!({ "status": status })),
    )
}

async fn metrics(State(Context { store, .. }): State<Context>, Login(key): Login) -> Response {
    if !key.grant.admin {
        return Login::refusal("the metrics need an admin key").into_response();
    }
    let (healthy, status) =
        tokio::join!(is_healthy(&store), timeout(CATALOG_TIMEOUT, store.status()));
    let status = status.ok().and_then(Result::ok);
    let text = engine_metrics::render(healthy, status.as_ref(), store.traffic())
        + &request_metrics::render();
    (
        [
            (CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8"),
            (CACHE_CONTROL, "no-store"),
        ],
        text,
    )
        .into_response()
}
