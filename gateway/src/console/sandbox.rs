//! Keeps uploaded content from acting on the console's origin, which it shares.
//!
//! Every response is sandboxed unless it is marked as the console's page, so new routes are safe by
//! default. A sandboxed document runs no script, submits no form, and has an origin that is equal
//! to no other.

use http::{
    HeaderMap, HeaderValue, Response, StatusCode,
    header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
};

const SANDBOX: &str = "sandbox allow-downloads";

/// Marks the console's page, which sets its own policy. It is a response extension, so a client
/// cannot forge it.
#[derive(Clone, Copy)]
pub(super) struct ConsolePage;

/// Types that a browser hands to its own player or viewer. They cannot script the origin, and some
/// of the players do not start in a sandbox.
const PLAYER_TYPES: [&str; 12] = [
    "application/pdf",
    "audio/aac",
    "audio/flac",
    "audio/mp4",
    "audio/mpeg",
    "audio/ogg",
    "audio/wav",
    "audio/webm",
    "video/mp4",
    "video/ogg",
    "video/quicktime",
    "video/webm",
];

/// Adds the sandbox policy to a response. Call it last, once an object's stored headers and any
/// `response-content-type` are in place.
pub fn sandbox<B>(response: &mut Response<B>) {
    // A 304 without a type is exempt: its headers would replace the cached ones, which already suit
    // the cached type.
    let cached = response.status() == StatusCode::NOT_MODIFIED
        && !response.headers().contains_key(CONTENT_TYPE);
    let exempt = cached
        || has_player_type(response.headers())
        || response.extensions().get::<ConsolePage>().is_some();
    let headers = response.headers_mut();
    headers.insert(
        X_CONTENT_TYPE_OPTIONS,
        const { HeaderValue::from_static("nosniff") },
    );
    if !exempt {
        headers.insert(
            CONTENT_SECURITY_POLICY,
            const { HeaderValue::from_static(SANDBOX) },
        );
    }
}

/// Whether there is exactly one `Content-Type`, and it is exactly a player's type. Given
/// `video/mp4, text/html`, a browser uses the last.
fn has_player_type(headers: &HeaderMap) -> bool {
    let mut types = headers.get_all(CONTENT_TYPE).iter();
    types
        .next()
        .is_some_and(|first| PLAYER_TYPES.iter().any(|played| first == played))
        && types.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_sandboxed(types: &[&str]) -> bool {
        let response = types.iter().fold(Response::builder(), |response, value| {
            response.header(CONTENT_TYPE, *value)
        });
        let mut response = response.body(()).unwrap();
        sandbox(&mut response);
        assert_eq!(response.headers()[X_CONTENT_TYPE_OPTIONS], "nosniff");
        response
            .headers()
            .get(CONTENT_SECURITY_POLICY)
            .is_some_and(|policy| policy == SANDBOX)
    }

    #[test]
    fn only_an_unambiguous_media_type_leaves_the_sandbox() {
        assert!(!is_sandboxed(&["video/mp4"]));
        assert!(is_sandboxed(&[]));
        assert!(is_sandboxed(&["video/mp4", "text/html"]));
        for value in [
            "text/html",
            "image/svg+xml",
            "",
            "video/mp4, text/html",
            "video/mp4;,text/html",
            "video/mp4+xml",
        ] {
            assert!(is_sandboxed(&[value]), "{value}");
        }
    }
}
