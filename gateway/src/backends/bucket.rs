//! The S3 calls on a bucket as a whole, which `object_store` lacks.

use std::time::Duration;

use anyhow::{Result, anyhow};
use aws_sdk_s3::{
    config::{
        BehaviorVersion, Credentials, Region, RequestChecksumCalculation,
        ResponseChecksumValidation, retry::RetryConfig, timeout::TimeoutConfig,
    },
    error::ProvideErrorMetadata,
    types::{BucketVersioningStatus, CreateBucketConfiguration, ExpirationStatus, LifecycleRule},
};
use aws_smithy_http_client::tls::{Provider, TlsContext, TrustStore, rustls_provider::CryptoMode};

use super::connect::Client;
use crate::config::{Backend, Location, read_text, s3_region};

pub(super) struct Bucket {
    s3: aws_sdk_s3::Client,
    name: String,
    prefix: String,
    /// The region to create the bucket in. `None` for `us-east-1`, which AWS refuses as a location
    /// constraint, and for R2's `auto`.
    region: Option<String>,
}

impl Bucket {
    /// `None` for a backend that is not S3.
    pub(super) async fn of(backend: &Backend, client: &Client) -> Result<Option<Self>> {
        let Location::Remote {
            endpoint,
            bucket,
            prefix,
            ..
        } = &client.location
        else {
            return Ok(None);
        };
        let Some(credentials) = &client.aws_credentials else {
            return Ok(None);
        };
        let key = credentials.get_credential().await?;
        let mut trusted = TrustStore::default();
        if let Some(path) = &backend.ca_file {
            trusted.add_pem_certificate(read_text(path)?);
        }
        let http = aws_smithy_http_client::Builder::new()
            .tls_provider(Provider::Rustls(CryptoMode::Ring))
            .tls_context(TlsContext::builder().with_trust_store(trusted).build()?);
        let region = s3_region(backend);
        let config = aws_sdk_s3::Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .http_client(http.build_https())
            // The endpoint of a virtual-hosted backend starts with the bucket's name.
            .endpoint_url(endpoint.as_str().trim_end_matches('/').replacen(
                &format!("://{bucket}.s3"),
                "://s3",
                1,
            ))
            .force_path_style(true)
            .region(Region::new(region.to_owned()))
            .credentials_provider(Credentials::new(
                &key.key_id,
                &key.secret_key,
                key.token.clone(),
                None,
                "strew",
            ))
            .request_checksum_calculation(RequestChecksumCalculation::WhenRequired)
            .response_checksum_validation(ResponseChecksumValidation::WhenRequired)
            .retry_config(RetryConfig::disabled())
            .timeout_config(
                TimeoutConfig::builder()
                    .operation_timeout(Duration::from_secs(15))
                    .build(),
            );
        Ok(Some(Self {
            s3: aws_sdk_s3::Client::from_conf(config.build()),
            name: bucket.clone(),
            prefix: format!("{prefix}/"),
            region: Some(region.to_owned())
                .filter(|region| region != "us-east-1" && region != "auto"),
        }))
    }

    pub(super) async fn create(&self) -> Result<()> {
        let place = |region: &str| {
            CreateBucketConfiguration::builder()
                .location_constraint(region.into())
                .build()
        };
        let request = self
            .s3
            .create_bucket()
            .set_create_bucket_configuration(self.region.as_deref().map(place));
        request
            .bucket(&self.name)
            .send()
            .await
            .map(drop)
            .map_err(|error| {
                let status = error
                    .raw_response()
                    .and_then(|raw| http::StatusCode::from_u16(raw.status().as_u16()).ok());
                match (status, error.code()) {
                    (Some(status), Some(code)) => anyhow!(
                        "{status}: {code}: {:?}",
                        error.message().unwrap_or_default()
                    ),
                    _ => anyhow!("{error}"),
                }
            })
    }

    /// Whether the bucket is versioned, and no rule is known to remove old versions. `false` if the
    /// key may not read those settings.
    pub(super) async fn keeps_deleted_objects(&self) -> bool {
        let versioning = self
            .s3
            .get_bucket_versioning()
            .bucket(&self.name)
            .send()
            .await;
        if !versioning.is_ok_and(|answer| answer.status == Some(BucketVersioningStatus::Enabled)) {
            return false;
        }
        let lifecycle = self
            .s3
            .get_bucket_lifecycle_configuration()
            .bucket(&self.name)
            .send()
            .await;
        !lifecycle.is_ok_and(|answer| answer.rules().iter().any(|rule| self.is_emptied_by(rule)))
    }

    fn is_emptied_by(&self, rule: &LifecycleRule) -> bool {
        #[expect(deprecated, reason = "rules of the old form are still about")]
        let prefix = rule
            .filter()
            .and_then(|filter| filter.prefix())
            .or(rule.prefix())
            .unwrap_or_default();
        let is_narrower = rule
            .filter()
            .is_some_and(|filter| filter.tag().is_some() || filter.and().is_some());
        let expires = rule.status == ExpirationStatus::Enabled
            && rule.noncurrent_version_expiration.is_some();
        expires && !is_narrower && self.prefix.starts_with(prefix)
    }
}
