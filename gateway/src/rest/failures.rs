//! Tells an admin why a client's request failed.

use std::time::UNIX_EPOCH;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use strew_store::Millis;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    admin::require_admin,
    auth::Caller,
    context::Context,
    extract::{Json, Path},
    model::Timestamp,
    problem::{Problem, Result},
};
use crate::observe::failures;

pub fn routes() -> OpenApiRouter<Context> {
    OpenApiRouter::new().routes(routes!(describe_failure))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
struct FailurePath {
    /// From the error that the client got, or from `X-Request-Id`.
    request_id: String,
}

/// A request that failed on the gateway's side.
#[derive(Serialize, ToSchema)]
struct Failure {
    request_id: String,
    time: Timestamp,
    /// The cause, which the client was not told.
    detail: String,
}

/// Why a request failed
///
/// A gateway remembers its last 1,000 failed S3 and REST requests, until it restarts.
#[utoipa::path(get, path = "/admin/failures/{request_id}", tag = "admin",
    params(FailurePath),
    responses((status = OK, description = "The failure", body = Failure)))]
async fn describe_failure(caller: Caller, Path(path): Path<FailurePath>) -> Result<Json<Failure>> {
    require_admin(&caller)?;
    let Some(failure) = path.request_id.parse().ok().and_then(failures::find) else {
        let detail = "this gateway remembers no failure with that request id; search the logs";
        return Err(Problem::new(StatusCode::NOT_FOUND, "no_such_id", detail));
    };
    let since_epoch = failure.time.duration_since(UNIX_EPOCH).unwrap_or_default();
    Ok(Json(Failure {
        request_id: failure.request_id.to_string(),
        time: Timestamp(since_epoch.as_millis() as Millis),
        detail: failure.cause,
    }))
}
