//! Classifies the requests that `object_store` sends.

use object_store::client::HttpRequest;

/// What a request is for, which decides what its answer must look like.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Purpose {
    Read,
    List(Format),
    /// A PUT, a DELETE or a MKCOL.
    Change,
    /// The POST with which S3 and Azure delete. `object_store` checks the answer's body.
    BulkDelete,
    /// A request for credentials, whose answer is a token.
    Token,
}

impl Purpose {
    pub(super) fn of(request: &HttpRequest) -> Self {
        let query = request.uri().query().unwrap_or_default();
        let has = |pair: &str| {
            query
                .split('&')
                .any(|given| given.trim_end_matches('=') == pair)
        };
        match request.method().as_str() {
            "PROPFIND" => Self::List(Format::WebDav),
            "GET" if has("list-type=2") => Self::List(Format::S3),
            "GET" if has("comp=list") => Self::List(Format::Azure),
            "GET" | "HEAD" => Self::Read,
            "POST" if has("delete") || has("comp=batch") => Self::BulkDelete,
            "POST" => Self::Token,
            "PUT"
                if request
                    .headers()
                    .contains_key("x-aws-ec2-metadata-token-ttl-seconds") =>
            {
                Self::Token
            }
            _ => Self::Change,
        }
    }
}

/// The dialect of a listing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Format {
    WebDav,
    /// Google Cloud Storage lists in this format too.
    S3,
    Azure,
}
