//! Follows the redirects after which a request still means the same, and fails on the others.

use http::{
    Method, StatusCode, Uri,
    header::{AUTHORIZATION, COOKIE, HOST, LOCATION, PROXY_AUTHORIZATION},
};
use object_store::client::{HttpClient, HttpError, HttpRequest, HttpResponse};
use url::Url;

use super::{
    error::failure,
    purpose::{Format, Purpose},
};

const MOST_REDIRECTS: usize = 10;

/// Where an answer came from, compared with where the request was sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Route {
    /// The same server and path, a trailing slash aside.
    Direct,
    /// The same path at another server, such as a CDN.
    SamePathElsewhere,
    OtherPath,
}

/// Sends `request`, with the same method and body at every hop.
pub(super) async fn follow(
    client: &HttpClient,
    mut request: HttpRequest,
    purpose: Purpose,
) -> Result<(HttpResponse, Route), HttpError> {
    let first = request.uri().clone();
    let mut route = Route::Direct;
    for _ in 0..=MOST_REDIRECTS {
        let response = client.execute(request.clone()).await?;
        let status = response.status();
        let is_redirect = matches!(status.as_u16(), 301..=303 | 307 | 308);
        let Some(location) = response.headers().get(LOCATION).filter(|_| is_redirect) else {
            return Ok((response, route));
        };
        let asked = url_of(&first)?;
        let current = url_of(request.uri())?;
        let target = str::from_utf8(location.as_bytes())
            .ok()
            .and_then(|location| current.join(location).ok());
        let target = target
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or_else(bad_address)?;
        if !keeps_method(request.method(), status) || !keeps_subject(purpose, &asked, &target) {
            // The target's path and query may hold a session's secret.
            let server = target.origin().ascii_serialization();
            return Err(failure(format!(
                "the request was not carried out: it got a redirect ({status}) to {server}"
            )));
        }
        if target.origin() != current.origin() {
            for name in [AUTHORIZATION, COOKIE, PROXY_AUTHORIZATION, HOST] {
                request.headers_mut().remove(name);
            }
            request.headers_mut().remove("x-amz-security-token");
        }
        *request.uri_mut() = target.as_str().parse().map_err(|_| bad_address())?;
        route = match (
            path_of(&target) == path_of(&asked),
            target.origin() == asked.origin(),
        ) {
            (true, true) => Route::Direct,
            (true, false) => Route::SamePathElsewhere,
            (false, _) => Route::OtherPath,
        };
    }
    Err(failure(format!(
        "a redirect was followed by {MOST_REDIRECTS} more"
    )))
}

/// Whether the server asks for the same request again. A 303 asks for a GET, and so do a 301 and a
/// 302 to a request with a body, as browsers read them.
fn keeps_method(method: &Method, status: StatusCode) -> bool {
    match status {
        StatusCode::SEE_OTHER => matches!(*method, Method::GET | Method::HEAD),
        StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND => {
            !matches!(*method, Method::PUT | Method::POST)
        }
        _ => true,
    }
}

/// Whether `target` can be the object or folder that was asked for.
fn keeps_subject(purpose: Purpose, asked: &Url, target: &Url) -> bool {
    let keeps_name = path_of(asked).rsplit('/').next() == path_of(target).rsplit('/').next();
    let keeps_query = asked
        .query_pairs()
        .all(|pair| target.query_pairs().any(|kept| kept == pair));
    match purpose {
        // A download link may have any name, so the response to a read is checked instead.
        Purpose::Read | Purpose::Token => true,
        // A listing of another folder would read as an empty one.
        Purpose::List(Format::WebDav) => path_of(asked) == path_of(target),
        Purpose::List(_) | Purpose::BulkDelete => keeps_query,
        Purpose::Change => keeps_name,
    }
}

fn path_of(url: &Url) -> &str {
    url.path().trim_end_matches('/')
}

fn url_of(uri: &Uri) -> Result<Url, HttpError> {
    Url::parse(&uri.to_string()).map_err(|_| bad_address())
}

fn bad_address() -> HttpError {
    failure("a redirect points to no valid address")
}
