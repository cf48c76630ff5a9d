//! Decides whether a request may go on, before its body is read.

use http::Method;
use s3s::{
    S3Result,
    access::{S3Access, S3AccessContext},
    auth::{S3Auth, SecretKey},
};

use super::{
    call::Call,
    caller::{Caller, Need},
    context::Context,
    document,
    error::{Result, require},
    guards::{self, Screened},
    guesses, operations, wire,
};
use crate::{admission::Seat, origin::Origin};

/// Answers `s3s`'s two questions: what a key's secret is, and whether a request is allowed.
pub struct Authorizer(pub Context);

#[async_trait::async_trait]
impl S3Auth for Authorizer {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        Ok(guesses::secret_for_s3s(&self.0.logins, id)?)
    }
}

#[async_trait::async_trait]
impl S3Access for Authorizer {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        Ok(self.authorize(request).await?)
    }
}

impl Authorizer {
    /// Authorizes a request, and stores a [`Call`] in its extensions. No operation runs without
    /// one.
    async fn authorize(&self, request: &mut S3AccessContext<'_>) -> Result {
        let context = &self.0;
        let Screened {
            signer,
            extra_headers,
            body,
        } = request
            .extensions_mut()
            .remove()
            .ok_or_else(Caller::denied)?;
        let pass = guesses::accepted_by_s3s().or(signer);
        let mut caller = Caller::new(pass, context.settings.public_access)?;
        let seat = Seat::of(request.extensions_mut())?;
        caller.take(&seat)?;
        let operation = request.s3_op().name();
        let path = request.s3_path();
        let need = operations::need(operation);

        let bucket = match path
            .get_bucket_name()
            .filter(|_| need != Some(Need::Account))
        {
            Some(name) => {
                let bucket = context.store.bucket(name).await?;
                let prefix = if need == Some(Need::List) {
                    wire::parameter(request.uri(), "prefix")
                } else {
                    None
                };
                let key = path
                    .get_object_key()
                    .or(prefix.as_deref())
                    .unwrap_or_default();
                caller.require(need.unwrap_or(Need::ReadConfig), &bucket, key)?;
                let expected = wire::header(request.headers(), "x-amz-expected-bucket-owner");
                require!(
                    expected.is_none_or(|user| user == bucket.owner),
                    AccessDenied,
                    "the bucket has another owner"
                );
                Some(bucket)
            }
            None if caller.grant.is_none() => return Err(Caller::denied()),
            None => None,
        };
        require!(
            need.is_some(),
            NotImplemented,
            "Strew does not implement {operation}"
        );
        guards::check_route(operation, request.uri())?;

        if matches!(*request.method(), Method::PUT | Method::POST)
            && !matches!(operation, "PutObject" | "UploadPart")
        {
            let mut headers = request.headers().clone();
            headers.extend(extra_headers.clone());
            let document = document::verify(&context.keys, &seat, operation, headers, &body);
            caller.while_allowed(document).await?;
            // Some operations check more than was required above, such as each key of a batch.
            caller.confirm()?;
        }
        if need == Some(Need::List) || operation == "ListParts" {
            seat.hold_for_listing().await?;
        }
        let extensions = request.extensions_mut();
        let origin = Origin::of(extensions);
        match bucket {
            Some(bucket) => drop(extensions.insert(Call::new(
                context.clone(),
                caller,
                origin,
                bucket,
                extra_headers,
                body,
            ))),
            None => drop(extensions.insert(Call::new(
                context.clone(),
                caller,
                origin,
                (),
                extra_headers,
                body,
            ))),
        }
        Ok(())
    }
}
