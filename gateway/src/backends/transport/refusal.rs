//! Normalises error responses: corrects misleading statuses, and shortens the body to one line.

use std::time::SystemTime;

use http::{HeaderMap, Method, StatusCode, header::DATE};
use http_body_util::BodyExt;
use object_store::client::{HttpResponse, HttpResponseBody};

/// How much of a refusal is read.
const REFUSAL_BYTES: usize = 16 << 10;
/// Error codes that mean "try again", although providers send them with status 400 or 403.
const TRANSIENT_CODES: [&str; 4] = [
    "RequestTimeout",
    "RequestRateLimitExceeded",
    "ConnectionLimitExceeded",
    "TemporarilyUnavailable",
];

/// The refusal with a status on which `object_store` does the right thing, and one line as its
/// body.
pub(super) async fn translate(method: &Method, response: HttpResponse) -> HttpResponse {
    let (mut head, body) = response.into_parts();
    let refusal = summary(&head.headers, &beginning(body).await);
    head.status = match head.status {
        // Another upload has made the folder meanwhile, or is making it.
        StatusCode::METHOD_NOT_ALLOWED if method == "MKCOL" => StatusCode::OK,
        StatusCode::LOCKED => StatusCode::TOO_MANY_REQUESTS,
        _ if TRANSIENT_CODES.iter().any(|code| refusal.starts_with(code)) => {
            StatusCode::TOO_MANY_REQUESTS
        }
        // S3 answers 301 from the wrong region. If that stayed a redirect, `object_store` would
        // drop the body that explains it.
        StatusCode::MOVED_PERMANENTLY => StatusCode::MISDIRECTED_REQUEST,
        status => status,
    };
    HttpResponse::from_parts(head, refusal.into())
}

/// The start of a body, as text.
pub(super) async fn beginning(mut body: HttpResponseBody) -> String {
    let mut bytes = Vec::new();
    while bytes.len() < REFUSAL_BYTES
        && let Some(Ok(frame)) = body.frame().await
    {
        bytes.extend(frame.into_data().unwrap_or_default());
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Summarises an error response in one short line for the log. The full body may echo the signed
/// request, session token included.
pub(super) fn summary(headers: &HeaderMap, body: &str) -> String {
    let element = |name: &str| Some(body.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
    let header = |name: &str| headers.get(name)?.to_str().ok();
    let mut line = match element("Code").or(header("x-ms-error-code")) {
        Some(code) => format!(
            "{code}: {}",
            element("Message")
                .and_then(|text| text.lines().next())
                .unwrap_or("")
        ),
        None => element("title")
            .unwrap_or(if body.contains('<') { "" } else { body.trim() })
            .to_owned(),
    };
    line.truncate(line.floor_char_boundary(200));
    if let Some(region) = header("x-amz-bucket-region").or(element("Region")) {
        line += &format!(" (the bucket's region is {region:.32})");
    }
    let date = header(DATE.as_str()).and_then(|date| httpdate::parse_http_date(date).ok());
    let skew = date.map(|date| {
        SystemTime::now()
            .duration_since(date)
            .unwrap_or_else(|ahead| ahead.duration())
    });
    if let Some(minutes) = skew
        .map(|skew| skew.as_secs() / 60)
        .filter(|minutes| *minutes >= 5)
    {
        line += &format!(" (the clocks differ by {minutes} minutes)");
    }
    line.replace(char::is_control, " ")
}
