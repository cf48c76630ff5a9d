//! Tells a server's success from the 2xx of a login page, a proxy or a queue.

use futures::{StreamExt, stream};
use http::{
    HeaderMap, Method, StatusCode,
    header::{CONTENT_RANGE, CONTENT_TYPE, ETAG},
};
use http_body::Frame;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use object_store::client::{HttpError, HttpErrorKind, HttpResponse, HttpResponseBody};

use super::{error::failure, redirect::Route, refusal};

/// How much of a body is looked at.
const PEEK_BYTES: usize = 256;
/// The fewest bytes that can count as text. A shorter piece of a share may look like text by
/// chance.
const LEAST_TEXT_BYTES: usize = 24;

/// Passes the answer to a PUT, DELETE or MKCOL only if it says that the change has been made.
pub(super) async fn check_change(response: HttpResponse) -> Result<HttpResponse, HttpError> {
    match response.status() {
        // Apache sends a web page with these, so the body says nothing.
        StatusCode::CREATED | StatusCode::NO_CONTENT => return Ok(response),
        StatusCode::OK => {}
        // A 202 only promises the change, and a 207 lists the parts of it that failed.
        status => {
            return Err(failure(format!(
                "the request was not carried out: it was answered with {status}"
            )));
        }
    }
    let (head, body) = response.into_parts();
    let (start, body) = peek(body).await?;
    if is_web_page(&head.headers, &start) {
        return Err(failure(
            "the request was not carried out: it was answered with a web page",
        ));
    }
    let text = String::from_utf8_lossy(&start);
    let is_plain = ["", "ok", "created", "no content"]
        .iter()
        .any(|word| text.trim().eq_ignore_ascii_case(word));
    let is_receipt = head.headers.contains_key(ETAG) && !text.contains("<Error");
    if !is_plain && !is_receipt {
        let said = refusal::summary(&head.headers, &text);
        return Err(failure(format!(
            "the request was not carried out: its 200 came with a message: {said}"
        )));
    }
    Ok(HttpResponse::from_parts(head, body))
}

/// Passes the answer to a GET or HEAD unless it is a web page, which would count as a damaged share
/// or marker.
pub(super) async fn check_read(
    method: &Method,
    response: HttpResponse,
    route: Route,
) -> Result<HttpResponse, HttpError> {
    let (mut head, body) = response.into_parts();
    if !matches!(head.status, StatusCode::OK | StatusCode::PARTIAL_CONTENT) {
        return Err(failure(format!("a read was answered with {}", head.status)));
    }
    // `rclone serve s3` sends the range, with the status of a whole object.
    if head.headers.contains_key(CONTENT_RANGE) {
        head.status = StatusCode::PARTIAL_CONTENT;
    }
    let (start, body) = peek(body).await?;
    // A HEAD response has no body to inspect, so its `Content-Type` decides. Otherwise a web page's
    // length would be taken for the share's.
    let label_decides = method == Method::HEAD || route != Route::Direct;
    if is_web_page(&head.headers, &start) || (label_decides && is_labelled_html(&head.headers)) {
        return Err(failure("a read was answered with a web page"));
    }
    // A range from the middle of a web page has no HTML tag to recognise. But a share is never
    // text, so any text is rejected.
    if route == Route::OtherPath && is_text(&start) {
        return Err(failure("a redirect led to a page of text"));
    }
    Ok(HttpResponse::from_parts(head, body))
}

/// Whether a body is HTML. `Content-Type` alone does not decide that, because PHP servers label
/// everything as HTML.
pub(super) fn is_web_page(headers: &HeaderMap, body: &[u8]) -> bool {
    let start = &body[..body.len().min(PEEK_BYTES)];
    let text = String::from_utf8_lossy(start).to_ascii_lowercase();
    let text = text.trim_start_matches('\u{feff}').trim_start();
    let has_html_tag = ["<!doctype html", "<html>", "<html "]
        .iter()
        .any(|tag| text.starts_with(tag));
    has_html_tag || (is_labelled_html(headers) && is_text(start))
}

fn is_labelled_html(headers: &HeaderMap) -> bool {
    let label = headers
        .get(CONTENT_TYPE)
        .and_then(|label| label.to_str().ok());
    label.is_some_and(|label| label.to_ascii_lowercase().contains("html"))
}

fn is_text(start: &[u8]) -> bool {
    // A character may be cut in two at the end.
    let is_utf8 = str::from_utf8(start)
        .err()
        .is_none_or(|error| error.error_len().is_none());
    let is_printable = start
        .iter()
        .all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace());
    start.len() >= LEAST_TEXT_BYTES && is_utf8 && is_printable
}

/// Returns the first bytes of `body`, and a body that still yields all of its bytes.
async fn peek(mut body: HttpResponseBody) -> Result<(Vec<u8>, HttpResponseBody), HttpError> {
    let mut start = Vec::new();
    let mut frames = Vec::new();
    while start.len() < PEEK_BYTES {
        let Some(frame) = body.frame().await else {
            return Ok((
                start,
                HttpResponseBody::new(StreamBody::new(stream::iter(frames))),
            ));
        };
        // The kind `Interrupted` makes `object_store` retry a broken connection.
        let frame = frame.map_err(|error| HttpError::new(HttpErrorKind::Interrupted, error))?;
        let data = frame.into_data().unwrap_or_default();
        start.extend(data.iter().take(PEEK_BYTES - start.len()));
        frames.push(Ok(Frame::data(data)));
    }
    let whole = stream::iter(frames).chain(BodyStream::new(body));
    Ok((start, HttpResponseBody::new(StreamBody::new(whole))))
}
