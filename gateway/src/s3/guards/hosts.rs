//! Virtual-host style: `bucket.<domain>` names a bucket, and no other host name does.

use http::request::Parts;
use percent_encoding::percent_decode_str;
use s3s::{
    S3Result,
    host::{S3Host, VirtualHost},
    path::{S3Path, parse_virtual_hosted_style},
};

use crate::s3::{
    error::{Result, refusal},
    wire,
};

/// The host that a request names: its `Host` header or, in HTTP/2, its `:authority`.
pub fn host(head: &Parts) -> &str {
    wire::header(&head.headers, "host")
        .or(head.uri.authority().map(|name| name.as_str()))
        .unwrap_or_default()
}

#[derive(Clone)]
pub struct Hosts {
    domain: Option<String>,
}

impl Hosts {
    pub fn new(domain: Option<String>) -> Self {
        Self { domain }
    }

    /// The bucket and key that a request addresses, for requests that are answered without `s3s`.
    pub fn path(&self, head: &Parts) -> Result<S3Path> {
        let path = percent_decode_str(head.uri.path()).decode_utf8_lossy();
        parse_virtual_hosted_style(self.bucket(host(head)).as_deref(), &path)
            .map_err(|error| refusal!(InvalidURI, "{error}"))
    }

    pub fn bucket(&self, host: &str) -> Option<String> {
        let domain = self.domain.as_deref()?;
        let name = host
            .split(':')
            .next()?
            .trim_end_matches('.')
            .to_ascii_lowercase();
        Some(name.strip_suffix(domain)?.strip_suffix('.')?.to_owned())
    }
}

impl S3Host for Hosts {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(self
            .bucket(host)
            .into_iter()
            .fold(VirtualHost::new(host), VirtualHost::with_bucket))
    }
}
