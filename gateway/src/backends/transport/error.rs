//! The error with which the transport rejects a response.

use object_store::client::{HttpError, HttpErrorKind};

/// An error that `object_store` does not retry.
pub(super) fn failure(message: impl Into<String>) -> HttpError {
    HttpError::new_boxed(HttpErrorKind::Unknown, message.into().into())
}
