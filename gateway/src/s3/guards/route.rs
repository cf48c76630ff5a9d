//! Refuses a request for a subresource that `s3s` has routed to the plain operation.

use http::Uri;

use crate::s3::{
    error::{Result, refusal},
    wire,
};

/// Keeps a request for a subresource, such as `DELETE /bucket/key?retention`, from overwriting or
/// deleting the resource itself. Unknown parameters are ignored, as in S3.
pub fn check_route(operation: &str, uri: &Uri) -> Result {
    const SUBRESOURCES: &str = "abac accelerate acl attributes cors delete encryption legal-hold lifecycle location \
         logging metadataConfiguration metadataInventoryTable metadataJournalTable notification \
         object-lock partNumber policy policyStatus renameObject requestPayment restore retention \
         select torrent uploadId uploads versioning versions website";
    if matches!(
        operation,
        "PutObject" | "CopyObject" | "DeleteObject" | "CreateBucket" | "DeleteBucket"
    ) && let Some((name, _)) =
        wire::query(uri).find(|(name, _)| SUBRESOURCES.split(' ').any(|known| known == name))
    {
        return Err(refusal!(
            MethodNotAllowed,
            "?{name} cannot be used with this method, or lacks a parameter"
        ));
    }
    Ok(())
}
