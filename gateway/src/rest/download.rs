//! Answers a GET or HEAD of an object: preconditions, ranges and the body.

use std::{ops::Range, time::UNIX_EPOCH};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use futures::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, StatusCode, header::CONTENT_RANGE};
use strew_store::{Error, Object, ObjectInfo, Reader, Store};
use utoipa::IntoParams;

use super::{
    extract::header,
    metadata::{self, set},
    model::escape,
    problem::{Problem, Result},
};

/// The request headers that shape a download, as RFC 9110 defines them.
#[derive(IntoParams)]
#[into_params(parameter_in = Header, rename_all = "kebab-case")]
pub struct Wanted<'a> {
    /// One range, such as `bytes=0-1023`. Anything else gets the whole object.
    range: Option<&'a str>,
    /// An ETag. If it is not the object's, `Range` is ignored.
    if_range: Option<&'a str>,
    /// ETags, or `*`.
    if_match: Option<&'a str>,
    /// ETags, or `*`.
    if_none_match: Option<&'a str>,
    if_modified_since: Option<&'a str>,
    if_unmodified_since: Option<&'a str>,
}

impl<'a> Wanted<'a> {
    fn new(headers: &'a HeaderMap) -> Result<Self> {
        Ok(Self {
            range: header(headers, "range")?,
            if_range: header(headers, "if-range")?,
            if_match: header(headers, "if-match")?,
            if_none_match: header(headers, "if-none-match")?,
            if_modified_since: header(headers, "if-modified-since")?,
            if_unmodified_since: header(headers, "if-unmodified-since")?,
        })
    }

    /// Whether the client's copy is current. An error if a precondition fails.
    fn is_cached(&self, object: &ObjectInfo) -> Result<bool> {
        let names = |tag: &str| tag == "*" || tag.trim_matches('"') == object.etag;
        let changed_since = |date: Option<&str>| {
            let date = httpdate::parse_http_date(date?).ok()?.duration_since(UNIX_EPOCH).ok()?;
            Some(object.modified / 1000 > date.as_secs() as i64)
        };
        let holds = match self.if_match {
            Some(tags) => tags.split(',').map(str::trim).any(names),
            None => changed_since(self.if_unmodified_since) != Some(true),
        };
        if !holds {
            return Err(Error::PreconditionFailed.into());
        }
        Ok(match self.if_none_match {
            Some(tags) => tags.split(',').map(|tag| tag.trim().trim_start_matches("W/")).any(names),
            None => changed_since(self.if_modified_since) == Some(false),
        })
    }

    /// A date in `If-Range` never matches: a key can be written twice in a second.
    fn range(&self, object: &ObjectInfo) -> Result<Option<Range<u64>>> {
        let current = self.if_range.is_none_or(|tag| tag.trim_matches('"') == object.etag);
        let Some(Ok(range)) = self.range.filter(|_| current).map(s3s::dto::Range::parse) else { return Ok(None) };
        match range.check(object.size) {
            Ok(range) => Ok(Some(range).filter(|range| !range.is_empty())),
            Err(_) => Err(Problem::from(Error::InvalidRange).with(CONTENT_RANGE, format!("bytes */{}", object.size))),
        }
    }
}

/// With `attachment`, a browser saves the object under the last part of its key.
pub async fn serve(
    store: &Store,
    object: &Object,
    method: &Method,
    request: &HeaderMap,
    attachment: bool,
) -> Result<Response> {
    let wanted = Wanted::new(request)?;
    let mut headers = metadata::identity(object);
    // Left to itself, a browser would guess how long its copy stays fresh.
    let caching = object.metadata.headers.get("cache-control").map_or("private, no-cache", String::as_str);
    set(&mut headers, "cache-control", caching);
    if wanted.is_cached(object)? {
        return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
    }
    metadata::describe(&mut headers, &object.metadata);
    if attachment {
        let name = escape(file_name(&object.key));
        set(&mut headers, "content-disposition", format_args!("attachment; filename*=UTF-8''{name}"));
    }
    let (status, range) = match wanted.range(object)? {
        None => (StatusCode::OK, 0..object.size),
        Some(range) => {
            set(&mut headers, "content-range", format_args!("bytes {}-{}/{}", range.start, range.end - 1, object.size));
            (StatusCode::PARTIAL_CONTENT, range)
        }
    };
    set(&mut headers, "accept-ranges", "bytes");
    set(&mut headers, "content-length", range.end - range.start);
    let content = if method == Method::HEAD { Body::empty() } else { body(store.read(object, range)?).await? };
    Ok((status, headers, content).into_response())
}

/// Waits for the first bytes, so that what cannot be read at all is a proper error. A later failure aborts the response.
pub async fn body(mut reader: Reader) -> Result<Body> {
    let first = reader.try_next().await?;
    let rest = reader.inspect_err(|error| tracing::warn!(%error, "a REST download broke off"));
    Ok(Body::from_stream(stream::iter(first.map(Ok)).chain(rest)))
}

pub fn file_name(key: &str) -> &str {
    key.rsplit('/').find(|part| !matches!(*part, "" | "." | "..")).unwrap_or("download")
}
