//! A backend's failure, in words that say what to do.

/// The step of the check that follows a successful put of a small object.
pub(super) const PUT_A_SHARE: &str = "put a full-size share";
const TOO_LARGE: &str = "it takes small objects but not a full-size share; raise the limit on \
                         uploads at the server and at any proxy (in nginx, client_max_body_size)";

/// Substrings of an error's text, and what they mean. The first match is used, so specific entries
/// come before general ones.
const CAUSES: [(&[&str], &str); 18] = [
    (
        &["RequestTimeTooSkewed", "the clocks differ"],
        "this host's clock is wrong, so its signatures are refused; set it, and turn on NTP",
    ),
    (
        &[
            "PermanentRedirect",
            "AuthorizationHeaderMalformed",
            "IllegalLocationConstraint",
            "InvalidRegion",
        ],
        "the bucket is in another region; correct options.region, and options.endpoint if it is \
         set",
    ),
    (
        &["NoSuchBucket"],
        "there is no such bucket; create it, which `strew backends check --create` can do on S3",
    ),
    (
        &["ContainerNotFound"],
        "there is no such container; create it",
    ),
    (
        &["ExpiredToken", "TokenRefreshRequired"],
        "the credentials have expired; use a key that lasts",
    ),
    (
        &["InvalidAccessKeyId"],
        "wrong key: the provider does not know options.access_key_id",
    ),
    (
        &[
            "SignatureDoesNotMatch",
            "AuthenticationFailed",
            "AuthorizationFailure",
            "invalid_grant",
            "401 Unauthorized",
        ],
        "wrong key: the provider refuses these credentials; check the secret or password",
    ),
    (
        &[
            "403 Forbidden",
            "Permission denied",
            "Read-only file system",
        ],
        "permission is refused; Strew must be allowed to put, get, list and delete here",
    ),
    (
        &["507 Insufficient", "No space left", "quota exceeded"],
        "it is full; make room, and set its quota",
    ),
    (&["413 Payload", "413 Content", "EntityTooLarge"], TOO_LARGE),
    (
        &[
            "429 Too Many",
            "SlowDown",
            "ServerBusy",
            "asked for a pause",
        ],
        "the provider is throttling this account; try again later",
    ),
    (
        &["a redirect", "a web page"],
        "something else answers in its place, such as a login page; check its address, \
         credentials and any proxy",
    ),
    (
        &["listing is incomplete"],
        "it cannot list all that it holds; see the server's own log, and try again",
    ),
    (
        &["certificate"],
        "its TLS certificate is not trusted; name a private authority with ca_file",
    ),
    (
        &["dns error", "failed to lookup"],
        "its host name is unknown; check the address, and this host's DNS",
    ),
    (
        &[
            "Connection refused",
            "unreachable",
            "timed out",
            "no answer",
        ],
        "it does not answer; check its address and port, that it runs, and any firewall",
    ),
    (
        &[
            "405 Method Not Allowed",
            "501 Not Implemented",
            "PROPFIND response",
            "Range request not supported",
        ],
        "it does not speak the protocol; https:// means WebDAV, and an S3 server is s3://bucket \
         with options.endpoint",
    ),
    // A server that refuses a long body often just closes the connection.
    (&[PUT_A_SHARE], TOO_LARGE),
];

/// What `error` means, if it is a known failure.
pub(super) fn cause(error: &str) -> Option<&'static str> {
    CAUSES
        .iter()
        .find(|(signs, _)| signs.iter().any(|sign| error.contains(sign)))
        .map(|(_, cause)| *cause)
}

/// The error and its sources in one line. Libraries repeat their sources' text, which this leaves
/// out.
pub(super) fn flatten(error: &anyhow::Error) -> String {
    error
        .chain()
        .skip(1)
        .map(ToString::to_string)
        .fold(error.to_string(), |line, source| {
            if line.contains(&source) {
                line
            } else {
                format!("{line}: {source}")
            }
        })
}
