//! One S3 bucket in memory. Keys must need no escaping.

use std::{collections::BTreeMap, ops::Range, time::SystemTime};

use super::http::{Request, Response};

const PAGE: usize = 1000;

/// The kinds of request that a bill tells apart.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    Put,
    /// One page of a listing.
    List,
    /// A GET or a HEAD.
    Get,
    /// A DELETE or a DeleteObjects.
    Delete,
}

impl Class {
    pub(super) fn of(request: &Request) -> Self {
        match request.method.as_str() {
            "GET" if request.key.is_empty() => Self::List,
            "GET" | "HEAD" => Self::Get,
            "DELETE" => Self::Delete,
            "POST" if request.parameter("delete").is_some() => Self::Delete,
            _ => Self::Put,
        }
    }
}

struct Object {
    bytes: Vec<u8>,
    etag: String,
    modified: SystemTime,
}

#[derive(Default)]
pub(super) struct Bucket {
    objects: BTreeMap<String, Object>,
    puts: u64,
}

impl Bucket {
    pub(super) fn size_of(&self, key: &str) -> Option<u64> {
        Some(self.objects.get(key)?.bytes.len() as u64)
    }

    pub(super) fn answer(&mut self, request: Request) -> Response {
        match (Class::of(&request), request.method.as_str()) {
            (Class::List, _) => self.list(&request),
            (Class::Get, _) => self.get(&request),
            (Class::Delete, "POST") => self.delete_many(&request),
            (Class::Delete, _) => {
                self.objects.remove(&request.key);
                Response::new(204, "")
            }
            (Class::Put, "PUT") if request.header("x-amz-copy-source").is_none() => {
                self.put(request)
            }
            (Class::Put, _) => Response::error(501, "NotImplemented"),
        }
    }

    fn put(&mut self, request: Request) -> Response {
        let current = self.objects.get(&request.key).map(|it| it.etag.as_str());
        let is_taken = request.header("if-none-match").is_some() && current.is_some();
        let has_changed = request
            .header("if-match")
            .is_some_and(|it| Some(it) != current);
        if is_taken || has_changed {
            return Response::error(412, "PreconditionFailed");
        }
        self.puts += 1;
        let object = Object {
            bytes: request.body,
            etag: format!("\"{:032x}\"", self.puts),
            modified: SystemTime::now(),
        };
        let response = Response::new(200, "").with("ETag", &object.etag);
        self.objects.insert(request.key, object);
        response
    }

    fn get(&self, request: &Request) -> Response {
        let Some(object) = self.objects.get(&request.key) else {
            return Response::error(404, "NoSuchKey");
        };
        let size = object.bytes.len();
        let response = match request.header("range").map(|text| range(text, size)) {
            None => Response::new(200, &*object.bytes),
            Some(None) => return Response::error(416, "InvalidRange"),
            Some(Some(range)) => {
                let position = format!("bytes {}-{}/{size}", range.start, range.end - 1);
                Response::new(206, &object.bytes[range]).with("Content-Range", position)
            }
        };
        response
            .with("ETag", &object.etag)
            .with("Last-Modified", httpdate::fmt_http_date(object.modified))
    }

    fn delete_many(&mut self, request: &Request) -> Response {
        let body = String::from_utf8_lossy(&request.body);
        let mut deleted = String::new();
        for (key, _) in body.split("<Key>").filter_map(|it| it.split_once("</Key>")) {
            self.objects.remove(key);
            deleted += &format!("<Deleted><Key>{key}</Key></Deleted>");
        }
        Response::new(200, format!("<DeleteResult>{deleted}</DeleteResult>"))
    }

    fn list(&self, request: &Request) -> Response {
        let prefix = request.parameter("prefix").unwrap_or_default();
        let token = request.parameter("continuation-token");
        let after = token.or(request.parameter("start-after"));
        let delimiter = request.parameter("delimiter").filter(|it| !it.is_empty());
        let limit = request.parameter("max-keys").and_then(|it| it.parse().ok());
        let limit = limit.unwrap_or(PAGE).clamp(1, PAGE);

        let mut entries = Vec::<(&str, Option<&Object>)>::new();
        for (key, object) in self.objects.range(prefix.to_owned()..) {
            let Some(rest) = key.strip_prefix(prefix).filter(|_| entries.len() <= limit) else {
                break;
            };
            let folder = delimiter.and_then(|it| Some(prefix.len() + rest.find(it)? + it.len()));
            let name = &key[..folder.unwrap_or(key.len())];
            if Some(name) > entries.last().map(|(last, _)| *last).or(after) {
                entries.push((name, folder.is_none().then_some(object)));
            }
        }
        let is_truncated = entries.len() > limit;
        entries.truncate(limit);

        let mut page = format!("<IsTruncated>{is_truncated}</IsTruncated>");
        if is_truncated && let Some((last, _)) = entries.last() {
            page += &format!("<NextContinuationToken>{last}</NextContinuationToken>");
        }
        entries.sort_by_key(|(_, object)| object.is_none());
        page.extend(entries.into_iter().map(|(name, object)| match object {
            None => format!("<CommonPrefixes><Prefix>{name}</Prefix></CommonPrefixes>"),
            Some(object) => format!(
                "<Contents><Key>{name}</Key><LastModified>{}</LastModified><ETag>{}</ETag>\
                 <Size>{}</Size></Contents>",
                humantime::format_rfc3339_millis(object.modified),
                object.etag,
                object.bytes.len()
            ),
        }));
        Response::new(200, format!("<ListBucketResult>{page}</ListBucketResult>"))
    }
}

/// The bytes that a `Range` header asks for, unless there are none in an object of `size`.
fn range(header: &str, size: usize) -> Option<Range<usize>> {
    let range = match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", length) => size.saturating_sub(length.parse().ok()?)..size,
        (first, "") => first.parse().ok()?..size,
        (first, last) => {
            let end = last.parse::<usize>().ok()?.saturating_add(1);
            first.parse().ok()?..size.min(end)
        }
    };
    (!range.is_empty()).then_some(range)
}
