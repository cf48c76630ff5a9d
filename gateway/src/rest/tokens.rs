//! Issuing, describing and revoking tokens.

use std::collections::BTreeSet;

use axum::extract::{RawQuery, State};
use http::StatusCode;
use serde::{Deserialize, Serialize};
use strew_store::{Store, limits::KEY_BYTES};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    auth::{Caller, Login, Scope, Signed, lifetime, revoke},
    context::Context,
    extract::{IdPath, Json, Path},
    model::{Timestamp, Token},
    problem::{Problem, Result},
};
use crate::access::Grant;

pub fn routes() -> OpenApiRouter<Context> {
    OpenApiRouter::new()
        .routes(routes!(create_token))
        .routes(routes!(describe_token, revoke_own_token))
        .routes(routes!(revoke_token))
}

/// What a token is for. Without limits, it may do all that its key may.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TokenRequest {
    /// Seconds until it expires; an hour by default.
    #[schema(minimum = 1, maximum = 7_776_000)]
    expires_in: Option<u64>,
    /// Only this bucket.
    bucket: Option<String>,
    /// Only keys that start with this.
    prefix: Option<String>,
    /// No writing or deleting.
    #[serde(default)]
    read_only: bool,
}

/// Whose a token is, and what it allows.
#[derive(Serialize, ToSchema)]
struct Identity {
    id: String,
    expires: Timestamp,
    key_id: String,
    user: String,
    admin: bool,
    read_only: bool,
    /// Null for all of the user's buckets.
    buckets: Option<BTreeSet<String>>,
    prefix: String,
}

/// Trade an access key for a token
#[utoipa::path(post, path = "/tokens", tag = "tokens",
    security(("access_key" = [])), request_body = Option<TokenRequest>,
    responses((status = OK, description = "The token", body = Token)))]
async fn create_token(
    State(store): State<Store>,
    Login(key): Login,
    RawQuery(query): RawQuery,
    Json(request): Json<TokenRequest>,
) -> Result<Json<Token>> {
    // Ignoring limits in the query would issue a wider token than the client meant.
    if query.is_some_and(|query| !query.is_empty()) {
        return Err(Problem::invalid(
            "a token's limits go in a JSON body, not in the query",
        ));
    }
    let TokenRequest {
        expires_in,
        bucket,
        prefix,
        read_only,
    } = request;
    if bucket
        .iter()
        .chain(&prefix)
        .any(|limit| limit.len() > KEY_BYTES)
    {
        return Err(Problem::invalid(format_args!(
            "bucket and prefix are at most {KEY_BYTES} bytes each"
        )));
    }
    let scope = Scope {
        bucket,
        prefix,
        read_only,
    };
    scope
        .of(&key.grant)
        .ok_or_else(|| Problem::forbidden("the access key does not reach that bucket or prefix"))?;
    let signed = Signed::new(
        &store,
        &key,
        lifetime(&store, expires_in.unwrap_or(3600))?,
        scope,
    );
    Ok(Json(Token {
        token: signed.sign(&store, &key),
        id: signed.id,
        expires: Timestamp(signed.expires),
    }))
}

/// Describe the token that makes this request
#[utoipa::path(get, path = "/tokens/current", tag = "tokens",
    responses((status = OK, description = "What it allows", body = Identity)))]
async fn describe_token(Caller { grant, token, .. }: Caller) -> Json<Identity> {
    let Grant {
        key_id,
        user,
        admin,
        read_only,
        buckets,
        prefix,
    } = grant;
    Json(Identity {
        id: token.id,
        expires: Timestamp(token.expires),
        key_id,
        user,
        admin,
        read_only,
        buckets,
        prefix,
    })
}

/// Revoke the token that makes this request
#[utoipa::path(delete, path = "/tokens/current", tag = "tokens",
    responses((status = NO_CONTENT, description = "Revoked")))]
async fn revoke_own_token(State(store): State<Store>, caller: Caller) -> Result<StatusCode> {
    revoke::<Scope>(&store, &caller.key, &caller.token.id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Revoke a token of the same access key
#[utoipa::path(delete, path = "/tokens/{id}", tag = "tokens",
    params(IdPath), responses((status = NO_CONTENT, description = "Revoked")))]
async fn revoke_token(
    State(store): State<Store>,
    caller: Caller,
    Path(path): Path<IdPath>,
) -> Result<StatusCode> {
    revoke::<Scope>(&store, &caller.key, &path.id).await?;
    Ok(StatusCode::NO_CONTENT)
}
