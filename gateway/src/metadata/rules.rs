//! The points on which S3 and REST treat stored metadata differently.

/// How one front door stores and serves metadata.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// Whether `x-amz-website-redirect-location` is stored.
    pub store_website_redirect: bool,
    /// Whether `aws-chunked` is removed from `Content-Encoding`. In S3 it describes the upload, not
    /// the object.
    pub strip_aws_chunked: bool,
    /// Whether a header named just `x-amz-meta-` is stored. If not, it is an error.
    pub allow_empty_user_name: bool,
    /// Whether the key's extension supplies a missing `Content-Type`.
    pub guess_content_type: bool,
    /// Whether user metadata outside ASCII is served as an RFC 2047 encoded word. If not, it is
    /// served as UTF-8.
    pub encode_non_ascii: bool,
}

impl Rules {
    /// What S3 clients expect.
    pub const S3: Self = Self {
        store_website_redirect: true,
        strip_aws_chunked: true,
        allow_empty_user_name: true,
        guess_content_type: false,
        encode_non_ascii: true,
    };

    pub const REST: Self = Self {
        store_website_redirect: false,
        strip_aws_chunked: false,
        allow_empty_user_name: false,
        guess_content_type: true,
        encode_non_ascii: false,
    };
}
