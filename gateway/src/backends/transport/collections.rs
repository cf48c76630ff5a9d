//! Makes a WebDAV folder before the first file is put in it, and names folders as servers expect.
//!
//! `object_store` makes a folder only after a PUT has failed with 409. That sends the share twice,
//! and does not work at nginx, which answers 500.

use std::collections::HashSet;

use http::{HeaderMap, Method, StatusCode, Uri};
use object_store::client::{HttpClient, HttpError, HttpRequest, HttpRequestBody};
use parking_lot::Mutex;

use super::{purpose::Purpose, redirect};

/// The folders that are known to exist, each as its URL with a trailing slash. A backend has about
/// 260 of them.
#[derive(Debug, Default)]
pub(super) struct Collections(Mutex<HashSet<String>>);

impl Collections {
    /// Gives the folder in a MKCOL or a PROPFIND its trailing slash. Without it, nginx refuses a
    /// MKCOL and Apache answers with a redirect.
    pub(super) fn add_slash(request: &mut HttpRequest) {
        let uri = request.uri();
        if matches!(request.method().as_str(), "MKCOL" | "PROPFIND")
            && uri.query().is_none()
            && !uri.path().ends_with('/')
            && let Ok(uri) = format!("{uri}/").parse()
        {
            *request.uri_mut() = uri;
        }
    }

    /// Makes the folders above `file` that are not known to exist. A refusal is ignored: the folder
    /// may be there all the same, and the PUT will tell.
    pub(super) async fn prepare(
        &self,
        client: &HttpClient,
        headers: &HeaderMap,
        file: &Uri,
    ) -> Result<(), HttpError> {
        let mut orphans = Vec::new();
        let mut above = parent(file).filter(|it| !self.0.lock().contains(&it.to_string()));
        while let Some(folder) = above
            && folder.path() != "/"
            && make(client, headers, &folder).await? == StatusCode::CONFLICT
        {
            above = parent(&folder);
            orphans.push(folder);
        }
        for folder in orphans.iter().rev() {
            make(client, headers, folder).await?;
        }
        Ok(())
    }

    /// Notes what the answer to a request shows of the folder that the request is in.
    pub(super) fn note(&self, request: &HttpRequest, status: StatusCode) {
        let method = request.method().as_str();
        let folder = match method {
            "PUT" | "GET" | "HEAD" => parent(request.uri()),
            "PROPFIND" => Some(request.uri().clone()),
            _ => None,
        };
        let Some(folder) = folder.map(|folder| folder.to_string()) else {
            return;
        };
        if status.is_success() {
            self.0.lock().insert(folder);
        } else if method == "PUT" && matches!(status.as_u16(), 404 | 409 | 500) {
            self.0.lock().remove(&folder);
        }
    }
}

/// The folder that holds a file or a folder.
fn parent(uri: &Uri) -> Option<Uri> {
    let (above, _) = uri.path().trim_end_matches('/').rsplit_once('/')?;
    let mut parts = uri.clone().into_parts();
    parts.path_and_query = Some(format!("{above}/").parse().ok()?);
    Uri::from_parts(parts).ok()
}

async fn make(
    client: &HttpClient,
    headers: &HeaderMap,
    folder: &Uri,
) -> Result<StatusCode, HttpError> {
    let mut request = HttpRequest::new(HttpRequestBody::empty());
    *request.method_mut() = Method::from_bytes(b"MKCOL").expect("a valid method");
    *request.uri_mut() = folder.clone();
    *request.headers_mut() = headers.clone();
    let (response, _) = redirect::follow(client, request, Purpose::Change).await?;
    let status = response.status();
    // A connection is used again only if the body has been read.
    super::refusal::beginning(response.into_body()).await;
    Ok(status)
}
