//! `/_strew/health` and `/_strew/metrics`.

use std::time::Duration;

use axum::{
    Json, Router,
    extract::State,
    response::{IntoResponse, Response},
    routing::get,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use http::{
    HeaderMap, StatusCode,
    header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE},
};
use serde_json::json;
use tokio::time::timeout;

use super::{engine_metrics, request_metrics};
use crate::app::App;

/// A catalog that takes longer counts as failed: monitors must get their answer before they give up, as Prometheus
/// does after ten seconds.
const PATIENCE: Duration = Duration::from_secs(8);

pub fn router(app: App) -> Router {
    tokio::spawn(request_metrics::compact_forever());
    Router::new().route("/_strew/health", get(health)).route("/_strew/metrics", get(metrics)).with_state(app)
}

async fn is_healthy(app: &App) -> bool {
    timeout(PATIENCE, app.store.is_healthy()).await.unwrap_or(false)
}

/// Open to anyone, so it tells nothing but the verdict.
async fn health(State(app): State<App>) -> impl IntoResponse {
    let (code, status) = match is_healthy(&app).await {
        true => (StatusCode::OK, "ok"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
    };
    (code, [(CACHE_CONTROL, "no-store")], Json(json!({ "status": status })))
}

async fn metrics(State(app): State<App>, headers: HeaderMap) -> Response {
    if is_admin(&app, &headers) != Some(true) {
        let challenge = [(WWW_AUTHENTICATE, r#"Basic realm="Strew", charset="UTF-8""#)];
        return (StatusCode::UNAUTHORIZED, challenge, "Give an admin key's id and secret by Basic auth.\n")
            .into_response();
    }
    let (healthy, status) = tokio::join!(is_healthy(&app), timeout(PATIENCE, app.store.status()));
    let status = status.ok().and_then(Result::ok);
    let text = engine_metrics::render(healthy, status.as_ref(), app.store.traffic()) + &request_metrics::render();
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8"), (CACHE_CONTROL, "no-store")], text).into_response()
}

fn is_admin(app: &App, headers: &HeaderMap) -> Option<bool> {
    let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let credentials = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
    let (id, secret) = credentials.split_once(':')?;
    Some(scheme.eq_ignore_ascii_case("basic") && app.keys().verify(id, secret)?.grant.admin)
}
