//! Corrects the responses that `s3s` writes.

use http::{StatusCode, header::CONTENT_TYPE};
use s3s::{Body, HttpResponse};

use crate::{observe::RequestId, s3::wire};

pub fn fix_response(response: &mut HttpResponse, id: Option<RequestId>) {
    // `s3s` ignores the status that an operation gives, so it travels as an extension.
    if let Some(status) = response.extensions_mut().remove::<StatusCode>() {
        *response.status_mut() = status;
    }
    if response.status() == StatusCode::NOT_MODIFIED {
        *response.body_mut() = Body::empty();
    }
    // A body that is in memory is XML. An object's content is always a stream.
    let Some(bytes) = response.body().bytes().filter(|bytes| !bytes.is_empty()) else {
        return;
    };
    let Ok(xml) = str::from_utf8(&bytes) else {
        return;
    };
    if response.status().is_success() {
        if xml.ends_with("</GetObjectAttributesResponse>") {
            // In this one response, S3 writes the ETag without quotes.
            *response.body_mut() = xml
                .replace("<ETag>\"", "<ETag>")
                .replace("\"</ETag>", "</ETag>")
                .into();
        } else if bytes.iter().any(|byte| is_control(char::from(*byte))) {
            *response.body_mut() = escape_controls(xml).into();
        }
    } else if let Some(start) = xml.strip_suffix("</Error>") {
        // A message may quote the request, and no XML 1.0 parser takes a control character, even
        // escaped.
        let start = start.replace(is_control, "\u{fffd}");
        let reason = response
            .status()
            .canonical_reason()
            .filter(|_| !start.contains("<Message>"));
        let message = reason
            .map(|reason| format!("<Message>{reason}</Message>"))
            .unwrap_or_default();
        let id = id
            .map(|id| format!("<RequestId>{id}</RequestId>"))
            .unwrap_or_default();
        *response.body_mut() = format!("{start}{message}{id}</Error>").into();
        wire::set(response.headers_mut(), CONTENT_TYPE, "application/xml");
    }
}

fn is_control(character: char) -> bool {
    character < ' ' && !matches!(character, '\t' | '\n')
}

/// Escapes control characters, as S3 does. A parser would otherwise read a key's carriage return as
/// a line feed.
fn escape_controls(xml: &str) -> String {
    let mut escaped = String::with_capacity(xml.len());
    for character in xml.chars() {
        if is_control(character) {
            escaped += &format!("&#x{:X};", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped
}
