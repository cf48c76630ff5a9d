//! Listing, creating, configuring and deleting buckets.

use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use strew_store::{self as store, Bucket, BucketConfig, Store};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    auth::{Caller, denied},
    context::Context,
    extract::{BucketPath, Json, Path},
    model::{BucketEntry, BucketList, Timestamp, Versioning},
    problem::Result,
};
use crate::access::Grant;

pub fn routes() -> OpenApiRouter<Context> {
    OpenApiRouter::new()
        .routes(routes!(list_buckets))
        .routes(routes!(
            get_bucket,
            create_bucket,
            update_bucket,
            delete_bucket
        ))
}

impl From<Bucket> for BucketEntry {
    fn from(bucket: Bucket) -> Self {
        let versioning = match bucket.config.versioning {
            store::Versioning::Off => Versioning::Off,
            store::Versioning::Enabled => Versioning::Enabled,
            store::Versioning::Suspended => Versioning::Suspended,
        };
        Self {
            name: bucket.name,
            created: Timestamp(bucket.created),
            versioning,
        }
    }
}

/// New settings for a bucket.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct BucketChange {
    versioning: Versioning,
}

/// List buckets
#[utoipa::path(get, path = "/buckets", tag = "buckets",
    responses((status = OK, description = "The buckets", body = BucketList)))]
async fn list_buckets(
    State(store): State<Store>,
    Caller { grant, .. }: Caller,
) -> Result<Json<BucketList>> {
    let owned = store.buckets(&grant.user).await?;
    Ok(Json(BucketList {
        buckets: owned
            .into_iter()
            .filter(|bucket| grant.may_see(bucket))
            .map(Into::into)
            .collect(),
    }))
}

/// Describe a bucket
#[utoipa::path(get, path = "/buckets/{bucket}", tag = "buckets",
    params(BucketPath),
    responses((status = OK, description = "The bucket", body = BucketEntry)))]
async fn get_bucket(
    State(store): State<Store>,
    caller: Caller,
    Path(path): Path<BucketPath>,
) -> Result<Json<BucketEntry>> {
    Ok(Json(
        caller
            .bucket(&store, &path.bucket, Grant::may_see)
            .await?
            .into(),
    ))
}

/// Create a bucket
#[utoipa::path(put, path = "/buckets/{bucket}", tag = "buckets",
    params(BucketPath),
    responses((status = CREATED, description = "The new bucket", body = BucketEntry)))]
async fn create_bucket(
    State(store): State<Store>,
    Caller { grant, .. }: Caller,
    Path(path): Path<BucketPath>,
) -> Result<(StatusCode, Json<BucketEntry>)> {
    if !grant.may_create(&path.bucket) {
        return Err(denied());
    }
    let bucket = store
        .create_bucket(&grant.user, &path.bucket, BucketConfig::default())
        .await?;
    Ok((StatusCode::CREATED, Json(bucket.into())))
}

/// Enable or suspend versioning
#[utoipa::path(patch, path = "/buckets/{bucket}", tag = "buckets",
    params(BucketPath), request_body = BucketChange,
    responses((status = OK, description = "The bucket as changed", body = BucketEntry)))]
async fn update_bucket(
    State(store): State<Store>,
    caller: Caller,
    Path(path): Path<BucketPath>,
    Json(change): Json<BucketChange>,
) -> Result<Json<BucketEntry>> {
    let bucket = caller.configurable(&store, &path.bucket).await?;
    caller.permit.confirm().await?;
    let update = store.update_bucket(&bucket, move |config| {
        config.versioning = match change.versioning {
            Versioning::Off => store::Versioning::Off,
            Versioning::Enabled => store::Versioning::Enabled,
            Versioning::Suspended => store::Versioning::Suspended,
        };
        Ok(())
    });
    Ok(Json(update.await?.into()))
}

/// Delete an empty bucket
#[utoipa::path(delete, path = "/buckets/{bucket}", tag = "buckets",
    params(BucketPath),
    responses((status = NO_CONTENT, description = "Deleted")))]
async fn delete_bucket(
    State(store): State<Store>,
    caller: Caller,
    Path(path): Path<BucketPath>,
) -> Result<StatusCode> {
    let bucket = caller.configurable(&store, &path.bucket).await?;
    store.delete_bucket(&bucket).await?;
    Ok(StatusCode::NO_CONTENT)
}
