//! An object's chunk list, and chunks by name.
//!
//! A chunk is looked up only within one object that the caller may read, never in the whole
//! catalog. So knowing a chunk's id gives no access, and guessing one reveals nothing.

use std::{ops::Range, sync::Arc};

use axum::{
    extract::State,
    response::{IntoResponse, Response},
};
use http::{
    StatusCode,
    header::{CONTENT_LENGTH, CONTENT_TYPE},
};
use serde::Deserialize;
use strew_store::{Object, Store};
use utoipa::IntoParams;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    auth::Caller,
    context::Context,
    download,
    extract::{Json, ObjectPath, Query, VersionQuery, page_size},
    key_request::KeyRequest,
    model::{CHUNKS_PER_REQUEST, Chunk, ChunkId, ChunkName, ChunkPage, ChunkRequest, Chunking},
    openapi::Binary,
    problem::{Problem, Result},
};

pub fn routes() -> OpenApiRouter<Context> {
    OpenApiRouter::new()
        .routes(routes!(list_chunks, fetch_chunks))
        .routes(routes!(get_chunking))
}

/// Finds named chunks in one object. Names tend to come in order, so it caches a window of the
/// chunk list.
pub struct ChunkFinder {
    pub object: Arc<Object>,
    window: Vec<strew_store::Chunk>,
}

impl ChunkFinder {
    pub fn new(object: Object) -> Self {
        Self {
            object: Arc::new(object),
            window: Vec::new(),
        }
    }

    pub async fn find(&mut self, store: &Store, name: ChunkName) -> Result<Range<u64>> {
        if self.in_window(name).is_none() && name.offset < self.object.size {
            // Reading further ahead pays only while the names follow each other.
            let follows = self
                .window
                .last()
                .is_some_and(|last| last.offset + u64::from(last.size) == name.offset);
            let ahead = if follows {
                (4 * self.window.len()).min(1024)
            } else {
                8
            };
            self.window = store.chunks(&self.object, name.offset, ahead).await?;
        }
        self.in_window(name).ok_or_else(|| {
            let detail = format!(
                "{:?} has no chunk {} at offset {}",
                self.object.key, name.id, name.offset
            );
            Problem::new(StatusCode::CONFLICT, "no_such_chunk", detail)
        })
    }

    fn in_window(&self, name: ChunkName) -> Option<Range<u64>> {
        let chunk = &self.window[self
            .window
            .binary_search_by_key(&name.offset, |chunk| chunk.offset)
            .ok()?];
        (chunk.id == name.id.0).then(|| chunk.offset..chunk.offset + u64::from(chunk.size))
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ListQuery {
    /// A version other than the current one.
    version: Option<String>,
    /// The `next` of the page before.
    offset: Option<u64>,
    /// Chunks wanted. 4096 is the default, and the most that a page has.
    #[param(minimum = 1)]
    limit: Option<usize>,
}

/// List an object's chunks
#[utoipa::path(get, path = "/buckets/{bucket}/chunks/{*key}", tag = "delta",
    params(ObjectPath, ListQuery),
    responses((status = OK, description = "One page", body = ChunkPage)))]
async fn list_chunks(
    target: KeyRequest,
    Query(query): Query<ListQuery>,
) -> Result<Json<ChunkPage>> {
    let object = target.object(query.version).await?;
    let offset = query.offset.unwrap_or(0);
    let limit = page_size(query.limit, CHUNKS_PER_REQUEST)?;
    target.caller.seat.hold_for_listing().await?;
    let listed = if offset < object.size {
        target.store.chunks(&object, offset, limit).await?
    } else {
        Vec::new()
    };
    let chunks: Vec<_> = listed
        .iter()
        .map(|it| Chunk {
            offset: it.offset,
            size: it.size,
            id: ChunkId(it.id),
        })
        .collect();
    let next = chunks
        .last()
        .map(|last| last.offset + u64::from(last.size))
        .filter(|&end| end < object.size);
    Ok(Json(ChunkPage {
        object: object.info.into(),
        chunks,
        next,
    }))
}

/// Download chunks of an object
#[utoipa::path(post, path = "/buckets/{bucket}/chunks/{*key}", tag = "delta",
    params(ObjectPath, VersionQuery),
    request_body = ChunkRequest,
    responses((status = OK, description = "The chunks back to back, in the order asked for",
        content((Binary = "application/octet-stream")))))]
async fn fetch_chunks(
    target: KeyRequest,
    Query(query): Query<VersionQuery>,
    Json(request): Json<ChunkRequest>,
) -> Result<Response> {
    if request.chunks.len() > CHUNKS_PER_REQUEST {
        return Err(Problem::too_large(format_args!(
            "a request names at most {CHUNKS_PER_REQUEST} chunks"
        )));
    }
    let mut finder = ChunkFinder::new(target.object(query.version).await?);
    let mut ranges: Vec<Range<u64>> = Vec::new();
    for name in request.chunks {
        let range = finder.find(&target.store, name).await?;
        match ranges.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => ranges.push(range),
        }
    }
    let length: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    let permit = target.caller.permit;
    permit.confirm().await?;
    let body = download::body(
        target.store.read_for_client(&finder.object, ranges)?,
        permit,
    )
    .await?;
    Ok((
        [(CONTENT_TYPE, "application/octet-stream")],
        [(CONTENT_LENGTH, length)],
        body,
    )
        .into_response())
}

/// Learn how to cut a file as the gateway would
#[utoipa::path(get, path = "/chunking", tag = "delta",
    responses((status = OK, description = "The parameters", body = Chunking)))]
async fn get_chunking(State(store): State<Store>, caller: Caller) -> Json<Chunking> {
    let (seed, average) = store.chunking(&caller.grant.user);
    Json(Chunking {
        algorithm: Chunking::ALGORITHM.into(),
        seed: hex::encode(seed),
        average,
    })
}
