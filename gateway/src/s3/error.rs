//! S3's errors. This is the one place where the engine's errors are translated for S3.

use http::{HeaderMap, HeaderValue, StatusCode, header::RETRY_AFTER};
use s3s::{HttpResponse, S3Error, S3ErrorCode};
use strew_store::Error as Engine;

use crate::{access::Withdrawn, admission::Crowded, observe::failures};

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// Wraps `s3s`'s error so that `?` can translate the engine's.
#[derive(Debug, thiserror::Error)]
#[error("{}: {}", .0.code().as_str(), .0.message().unwrap_or_default())]
pub struct Error(pub S3Error);

/// An [`Error`] of one of the codes that `s3s` knows, with a formatted message.
macro_rules! refusal {
    ($code:ident, $($message:tt)+) => {
        $crate::s3::error::Error(s3s::S3Error::with_message(s3s::S3ErrorCode::$code, format!($($message)+)))
    };
}

/// Returns a [`refusal`] unless the condition holds.
macro_rules! require {
    ($condition:expr, $($refusal:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::s3::error::refusal!($($refusal)+));
        }
    };
}

pub(super) use refusal;
pub(super) use require;

impl Error {
    /// An error with a code that `s3s` does not know.
    pub fn custom(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), message.into());
        error.set_status_code(status);
        Self(error)
    }

    pub fn with_headers(mut self, headers: HeaderMap) -> Self {
        self.0.set_headers(headers);
        self
    }

    pub fn into_response(self) -> HttpResponse {
        self.0
            .to_http_response()
            .expect("XML can be written to memory")
    }
}

impl From<Error> for S3Error {
    fn from(error: Error) -> Self {
        error.0
    }
}

impl From<Withdrawn> for Error {
    fn from(why: Withdrawn) -> Self {
        refusal!(AccessDenied, "{why}")
    }
}

impl From<Crowded> for Error {
    fn from(why: Crowded) -> Self {
        let retry = [(RETRY_AFTER, HeaderValue::from_static("1"))];
        refusal!(SlowDown, "{why}").with_headers(HeaderMap::from_iter(retry))
    }
}

impl From<Engine> for Error {
    fn from(error: Engine) -> Self {
        use S3ErrorCode as Code;
        let code = match error {
            Engine::NoSuchBucket => Code::NoSuchBucket,
            Engine::BucketExists { yours: true } => Code::BucketAlreadyOwnedByYou,
            Engine::BucketExists { yours: false } => Code::BucketAlreadyExists,
            Engine::BucketNotEmpty => Code::BucketNotEmpty,
            Engine::TooManyBuckets => Code::TooManyBuckets,
            Engine::InvalidBucketName => Code::InvalidBucketName,
            Engine::InvalidBucketState(_) => Code::InvalidBucketState,
            Engine::NoSuchKey => Code::NoSuchKey,
            Engine::NoSuchVersion => Code::NoSuchVersion,
            Engine::DeleteMarker => Code::MethodNotAllowed,
            Engine::KeyTooLong => Code::KeyTooLongError,
            Engine::NoSuchUpload => Code::NoSuchUpload,
            Engine::InvalidPart(_) => Code::InvalidPart,
            Engine::InvalidPartOrder => Code::InvalidPartOrder,
            Engine::PartTooSmall(_) => Code::EntityTooSmall,
            Engine::InvalidRange => Code::InvalidRange,
            Engine::PreconditionFailed => Code::PreconditionFailed,
            Engine::Locked | Engine::Withdrawn => Code::AccessDenied,
            Engine::LockNotEnabled => Code::InvalidRequest,
            Engine::Invalid(_) => Code::InvalidArgument,
            Engine::TooLarge(_) => Code::EntityTooLarge,
            Engine::Busy(_) => Code::SlowDown,
            Engine::Unavailable(_)
            | Engine::Catalog(_)
            | Engine::Superseded(_)
            | Engine::Closed => Code::ServiceUnavailable,
            Engine::Full(_) => {
                let status = StatusCode::INSUFFICIENT_STORAGE;
                return Self::custom(status, "InsufficientStorage", report(&error));
            }
            _ => Code::InternalError,
        };
        let message = match code.status_code() {
            Some(status) if status.is_client_error() => error.to_string(),
            _ => report(&error),
        };
        Self(S3Error::with_message(code, message))
    }
}

/// Reports a failure on the gateway's side, and returns what the client may know of it.
fn report(error: &Engine) -> String {
    failures::report(&error.to_string());
    failures::advice(error)
}
