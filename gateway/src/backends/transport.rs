//! What lies between `object_store` and the wire: servers' habits that it does not know, and refusals cut to size.

use std::time::SystemTime;

use async_trait::async_trait;
use http::{
    HeaderMap, StatusCode,
    header::{CONTENT_RANGE, DATE},
};
use http_body_util::BodyExt;
use object_store::{
    ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpResponseBody, HttpService,
        ReqwestConnector,
    },
};

/// How much of a refusal is read.
const REFUSAL_BYTES: usize = 16 << 10;
/// Sent with status 400 or 403, although they mean "try again".
const PASSING: [&str; 4] =
    ["RequestTimeout", "RequestRateLimitExceeded", "ConnectionLimitExceeded", "TemporarilyUnavailable"];

#[derive(Debug)]
pub(super) struct Transport;

impl HttpConnector for Transport {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Wire(ReqwestConnector::default().connect(options)?)))
    }
}

#[derive(Debug)]
struct Wire(HttpClient);

#[async_trait]
impl HttpService for Wire {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let makes_folder = request.method() == "MKCOL";
        let (mut head, mut body) = self.0.execute(request).await?.into_parts();
        // `rclone serve s3` sends the range, with the status of a whole object.
        if head.status == StatusCode::OK && head.headers.contains_key(CONTENT_RANGE) {
            head.status = StatusCode::PARTIAL_CONTENT;
        }
        if !head.status.is_success() {
            let refusal = summary(&head.headers, &beginning(body).await);
            head.status = match head.status {
                // Another upload has made the folder meanwhile, or is making it.
                StatusCode::METHOD_NOT_ALLOWED if makes_folder => StatusCode::OK,
                StatusCode::LOCKED => StatusCode::TOO_MANY_REQUESTS,
                _ if PASSING.iter().any(|code| refusal.starts_with(code)) => StatusCode::TOO_MANY_REQUESTS,
                // S3's answer from the wrong region. As a redirect, its body would be dropped.
                StatusCode::MOVED_PERMANENTLY => StatusCode::MISDIRECTED_REQUEST,
                status => status,
            };
            body = refusal.into();
        }
        Ok(HttpResponse::from_parts(head, body))
    }
}

async fn beginning(mut body: HttpResponseBody) -> String {
    let mut bytes = Vec::new();
    while bytes.len() < REFUSAL_BYTES
        && let Some(Ok(frame)) = body.frame().await
    {
        bytes.extend(frame.into_data().unwrap_or_default());
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// A refusal in one short line, for logs. The whole of it may echo the signed request, session token included.
fn summary(headers: &HeaderMap, body: &str) -> String {
    let element = |name: &str| Some(body.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
    let header = |name: &str| headers.get(name)?.to_str().ok();
    let mut line = match element("Code").or(header("x-ms-error-code")) {
        Some(code) => format!("{code}: {}", element("Message").and_then(|text| text.lines().next()).unwrap_or("")),
        None => element("title").unwrap_or(if body.contains('<') { "" } else { body.trim() }).to_owned(),
    };
    line.truncate(line.floor_char_boundary(200));
    if let Some(region) = header("x-amz-bucket-region").or(element("Region")) {
        line += &format!(" (the bucket's region is {region:.32})");
    }
    let date = header(DATE.as_str()).and_then(|date| httpdate::parse_http_date(date).ok());
    let skew = date.map(|date| SystemTime::now().duration_since(date).unwrap_or_else(|ahead| ahead.duration()));
    if let Some(minutes) = skew.map(|skew| skew.as_secs() / 60).filter(|minutes| *minutes >= 5) {
        line += &format!(" (the clocks differ by {minutes} minutes)");
    }
    line.replace(char::is_control, " ")
}
