//! The HTTP layer under `object_store`, which checks every response before `object_store` sees it.
//!
//! `object_store` takes any 2xx for "done", any 404 for "absent", and whatever parses for a
//! complete listing. The engine acknowledges writes and deletes data on those answers. So a
//! response is passed on only if it is the storage server's own answer to this request, and not
//! that of a proxy or a login page.

mod bulk;
mod client;
mod collections;
mod error;
mod listing;
mod pause;
mod purpose;
mod redirect;
mod refusal;
mod success;
mod xml;

use async_trait::async_trait;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use object_store::{
    ClientOptions,
    client::{HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService},
};
use reqwest::Certificate;

use self::{
    collections::Collections,
    error::failure,
    pause::PausingClient,
    purpose::{Format, Purpose},
    redirect::Route,
};

#[derive(Debug, Default)]
pub(super) struct Transport {
    /// Certificate authorities that are trusted in addition to the system's.
    pub(super) authorities: Vec<Certificate>,
    pub(super) is_webdav: bool,
}

impl HttpConnector for Transport {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = client::build(options, &self.authorities).map_err(|error| {
            object_store::Error::Generic {
                store: "HTTP client",
                source: error.into(),
            }
        })?;
        Ok(HttpClient::new(CheckedClient {
            client: HttpClient::new(PausingClient::new(HttpClient::new(client))),
            default_headers: options.get_default_headers().cloned().unwrap_or_default(),
            collections: self.is_webdav.then(Collections::default),
        }))
    }
}

#[derive(Debug)]
struct CheckedClient {
    client: HttpClient,
    /// These headers are added here, because the client would also send them to wherever a redirect
    /// points.
    default_headers: HeaderMap,
    /// Only a WebDAV server has these.
    collections: Option<Collections>,
}

#[async_trait]
impl HttpService for CheckedClient {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        for (name, value) in &self.default_headers {
            request
                .headers_mut()
                .entry(name)
                .or_insert_with(|| value.clone());
        }
        let purpose = Purpose::of(&request);
        if let Some(collections) = &self.collections {
            Collections::add_slash(&mut request);
            if request.method() == Method::PUT {
                collections
                    .prepare(&self.client, &self.default_headers, request.uri())
                    .await?;
            }
        }
        let (response, route) = redirect::follow(&self.client, request.clone(), purpose).await?;
        if let Some(collections) = &self.collections {
            collections.note(&request, response.status());
        }
        if !response.status().is_success() {
            let response = refusal::translate(request.method(), response).await;
            self.check_absence(&request, purpose, response.status(), route)
                .await?;
            return Ok(response);
        }
        match purpose {
            Purpose::Read => success::check_read(request.method(), response, route).await,
            Purpose::List(format) => listing::check(format, &request, response).await,
            Purpose::Change => success::check_change(response).await,
            Purpose::BulkDelete => bulk::check(&request, response).await,
            Purpose::Token => Ok(response),
        }
    }
}

impl CheckedClient {
    /// Fails if `object_store` would take this refusal for "it is not there", and the refusal does
    /// not prove that.
    async fn check_absence(
        &self,
        request: &HttpRequest,
        purpose: Purpose,
        status: StatusCode,
        route: Route,
    ) -> Result<(), HttpError> {
        if purpose == Purpose::Read && status == StatusCode::METHOD_NOT_ALLOWED {
            return Err(failure(format!("a read was answered with {status}")));
        }
        // To a PUT or a MKCOL, a 404 only says that a folder above is missing.
        if status != StatusCode::NOT_FOUND || matches!(request.method().as_str(), "PUT" | "MKCOL") {
            return Ok(());
        }
        match (purpose, route) {
            (Purpose::BulkDelete, _) => Err(failure(format!(
                "a bulk delete was answered with {status}; try options.disable_bulk_delete"
            ))),
            (Purpose::Read, Route::Direct) if self.collections.is_some() => {
                self.check_lookup(request).await
            }
            (_, Route::Direct) | (Purpose::Read, Route::SamePathElsewhere) => Ok(()),
            _ => Err(failure(format!(
                "a redirect led to another page, which answered with {status}"
            ))),
        }
    }

    /// `rclone serve webdav` answers a GET with 404 when it cannot reach its provider. Only its
    /// PROPFIND tells that failure from a missing file.
    async fn check_lookup(&self, read: &HttpRequest) -> Result<(), HttpError> {
        let mut lookup = read.clone();
        *lookup.method_mut() = Method::from_bytes(b"PROPFIND").expect("a valid method");
        *lookup.headers_mut() = self.default_headers.clone();
        lookup
            .headers_mut()
            .insert("depth", HeaderValue::from_static("0"));
        let (response, _) =
            redirect::follow(&self.client, lookup, Purpose::List(Format::WebDav)).await?;
        match response.status() {
            StatusCode::NOT_FOUND | StatusCode::MULTI_STATUS => Ok(()),
            status => Err(failure(format!(
                "the server cannot tell whether the file is there: it answers {status}"
            ))),
        }
    }
}
