//! Every operation that is served: what its caller needs, and the function that answers it.
//! One that is not listed here answers NotImplemented.

use s3s::{S3, S3Request, S3Response, S3Result, dto::*};

use super::{
    acl, attributes, buckets, call::Call, caller::Need, copy, cors, delete, get, lifecycle, list,
    lock, multipart, put, tagging,
};

pub struct Operations;

macro_rules! operations {
    ($($need:ident: $module:ident::$name:ident($input:ident) -> $output:ident;)*) => {
        /// What the caller of an operation needs. `operation` is its name in S3's documentation.
        pub fn need(operation: &str) -> Option<Need> {
            $(if stringify!($input).strip_suffix("Input") == Some(operation) {
                return Some(Need::$need);
            })*
            None
        }

        #[async_trait::async_trait]
        impl S3 for Operations {
            $(async fn $name(&self, request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                let (mut call, input) = Call::of(request)?;
                let output = $module::$name(&mut call, input).await?;
                Ok(call.respond(output))
            })*
        }
    };
}

operations! {
    Read: get::get_object(GetObjectInput) -> GetObjectOutput;
    Read: get::head_object(HeadObjectInput) -> HeadObjectOutput;
    Read: attributes::get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput;

    Write: put::put_object(PutObjectInput) -> PutObjectOutput;
    Write: put::upload_part(UploadPartInput) -> UploadPartOutput;
    Write: copy::copy_object(CopyObjectInput) -> CopyObjectOutput;
    Write: copy::upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput;
    Write: multipart::create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput;
    Write: multipart::complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput;
    Write: multipart::abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput;
    Write: delete::delete_object(DeleteObjectInput) -> DeleteObjectOutput;
    WriteBatch: delete::delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput;

    List: list::list_objects(ListObjectsInput) -> ListObjectsOutput;
    List: list::list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output;
    List: list::list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput;
    List: list::list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput;

    Inspect: multipart::list_parts(ListPartsInput) -> ListPartsOutput;
    Inspect: acl::get_object_acl(GetObjectAclInput) -> GetObjectAclOutput;
    Inspect: tagging::get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput;
    Inspect: lock::get_object_retention(GetObjectRetentionInput) -> GetObjectRetentionOutput;
    Inspect: lock::get_object_legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput;

    Amend: acl::put_object_acl(PutObjectAclInput) -> PutObjectAclOutput;
    Amend: tagging::put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput;
    Amend: tagging::delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput;
    Amend: lock::put_object_retention(PutObjectRetentionInput) -> PutObjectRetentionOutput;
    Amend: lock::put_object_legal_hold(PutObjectLegalHoldInput) -> PutObjectLegalHoldOutput;

    Account: buckets::list_buckets(ListBucketsInput) -> ListBucketsOutput;
    Account: buckets::create_bucket(CreateBucketInput) -> CreateBucketOutput;

    Locate: buckets::head_bucket(HeadBucketInput) -> HeadBucketOutput;
    Locate: buckets::get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput;

    ReadConfig: buckets::get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput;
    ReadConfig: buckets::get_bucket_encryption(GetBucketEncryptionInput) -> GetBucketEncryptionOutput;
    ReadConfig: buckets::get_bucket_policy(GetBucketPolicyInput) -> GetBucketPolicyOutput;
    ReadConfig: buckets::get_bucket_request_payment(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput;
    ReadConfig: acl::get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput;
    ReadConfig: cors::get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput;
    ReadConfig: tagging::get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput;
    ReadConfig: lock::get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput;
    ReadConfig: lifecycle::get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput)
        -> GetBucketLifecycleConfigurationOutput;

    Configure: buckets::delete_bucket(DeleteBucketInput) -> DeleteBucketOutput;
    Configure: buckets::put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput;
    Configure: buckets::put_bucket_encryption(PutBucketEncryptionInput) -> PutBucketEncryptionOutput;
    Configure: buckets::delete_bucket_encryption(DeleteBucketEncryptionInput) -> DeleteBucketEncryptionOutput;
    Configure: acl::put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput;
    Configure: cors::put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput;
    Configure: cors::delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput;
    Configure: tagging::put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput;
    Configure: tagging::delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput;
    Configure: lock::put_object_lock_configuration(PutObjectLockConfigurationInput) -> PutObjectLockConfigurationOutput;
    Configure: lifecycle::delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput;
    Configure: lifecycle::put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput)
        -> PutBucketLifecycleConfigurationOutput;
}
