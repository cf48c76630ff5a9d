//! Throttles wrong signatures, wherever they are verified: by the guards, in a form, or by `s3s`.
//!
//! Only a signature that does not match and an unknown key id count. A request that is refused for
//! its time, such as an expired URL, says nothing of the secret.

use std::cell::Cell;

use http::{HeaderMap, StatusCode, header::RETRY_AFTER};
use s3s::{HttpError, HttpResponse, S3ErrorCode, auth::SecretKey};

use super::{
    caller::Caller,
    credentials::with_key,
    error::{Error, Result},
};
use crate::{
    access::{AccessKey, Logins, Pass, Throttled},
    origin::Origin,
};

tokio::task_local! {
    /// `s3s` asks for a secret without saying for which request, so that travels with the task.
    static IN_S3S: Verification;
}

struct Verification {
    origin: Origin,
    /// The key whose secret `s3s` was given, until `s3s` accepts the signature.
    unproven: Cell<Option<Pass>>,
}

/// Runs `check`, which verifies a signature of the key `id`, unless the client must wait.
pub fn verify(
    logins: &Logins,
    origin: Origin,
    id: &str,
    check: impl FnOnce() -> Result,
) -> Result<Pass> {
    logins.admit_signature(origin, id)?;
    // The key is taken first. If a reload changes its secret before the check, the pass is void.
    let key = with_key(logins.keys(), id, AccessKey::clone);
    let verified = check().and(key);
    let key = verified.inspect_err(|error| {
        if matches!(
            error.0.code(),
            S3ErrorCode::SignatureDoesNotMatch | S3ErrorCode::InvalidAccessKeyId
        ) {
            logins.count_failure(origin, id);
        }
    })?;
    Ok(Pass::new(logins.keys(), key))
}

/// Runs a `call` of `s3s`, and counts a failure if that refuses the request's signature.
pub async fn watch_s3s(
    logins: &Logins,
    origin: Origin,
    call: impl Future<Output = Result<HttpResponse, HttpError>>,
) -> Result<HttpResponse, HttpError> {
    let verification = Verification {
        origin,
        unproven: Cell::new(None),
    };
    let watched = async {
        let response = call.await?;
        // Between taking a secret and asking about access, `s3s` gives 403 for a wrong signature,
        // and other statuses for a malformed request.
        if let Some(pass) = IN_S3S.with(|verification| verification.unproven.take())
            && response.status() == StatusCode::FORBIDDEN
        {
            logins.count_failure(origin, &pass.key().grant.key_id);
        }
        Ok(response)
    };
    IN_S3S.scope(verification, watched).await
}

/// The secret with which `s3s` is about to verify a signature, within [`watch_s3s`].
pub fn secret_for_s3s(logins: &Logins, id: &str) -> Result<SecretKey> {
    let secret = IN_S3S.try_with(|verification| {
        let pass = verify(logins, verification.origin, id, || Ok(()))?;
        let secret = pass.key().secret.expose().into();
        verification.unproven.set(Some(pass));
        Ok(secret)
    });
    secret.map_err(|_| Caller::denied())?
}

/// Records that `s3s` has accepted the request's signature, and returns the pass of its key.
pub fn accepted_by_s3s() -> Option<Pass> {
    let pass = IN_S3S.try_with(|verification| verification.unproven.take());
    pass.ok().flatten()
}

impl From<Throttled> for Error {
    /// SDKs back off at the code `SlowDown`. Its usual status, 503, would let a guesser raise the
    /// gateway's rate of errors.
    fn from(throttled: Throttled) -> Self {
        let seconds = throttled.seconds();
        let message = format!(
            "too many wrong signatures for this access key have come from your address; check the \
             key's id and secret, and try again in {seconds} s"
        );
        Self::custom(StatusCode::TOO_MANY_REQUESTS, "SlowDown", message)
            .with_headers(HeaderMap::from_iter([(RETRY_AFTER, seconds.into())]))
    }
}
