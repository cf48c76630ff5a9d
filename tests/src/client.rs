//! Clients: aws-sdk-s3 with the test keys, and plain HTTP.

use aws_sdk_s3::{
    Client, Config,
    config::{
        BehaviorVersion, Credentials, Region, StalledStreamProtectionConfig, http::HttpResponse,
        retry::RetryConfig,
    },
    error::{DisplayErrorContext, ProvideErrorMetadata, SdkError},
};
use aws_smithy_http_client::tls::{Provider, TlsContext, TrustStore, rustls_provider::CryptoMode};
use bytes::Bytes;

/// An access key.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub id: &'static str,
    pub secret: &'static str,
    pub user: &'static str,
}

/// The key that tests use unless they say otherwise.
pub const ALICE: Key = Key {
    id: "alice-key",
    secret: "alice-secret-for-tests",
    user: "alice",
};
/// The key of a second user.
pub const BOB: Key = Key {
    id: "bob-key",
    secret: "bob-secret-for-tests",
    user: "bob",
};
/// The key of a third user, and the only one with `admin = true`.
pub const ADMIN: Key = Key {
    id: "admin-key",
    secret: "admin-secret-for-tests",
    user: "admin",
};

impl Key {
    /// An S3 client that trusts only the certificate `ca`, and never retries, so that tests see
    /// every failure.
    pub fn client(self, endpoint: &str, ca: Option<&str>) -> Client {
        let http = aws_smithy_http_client::Builder::new();
        let http = match ca {
            None => http.build_http(),
            Some(ca) => {
                let trust = TlsContext::builder()
                    .with_trust_store(TrustStore::empty().with_pem_certificate(ca));
                http.tls_provider(Provider::Rustls(CryptoMode::Ring))
                    .tls_context(trust.build().unwrap())
                    .build_https()
            }
        };
        let config = Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .http_client(http)
            .endpoint_url(endpoint)
            .force_path_style(true)
            .region(Region::new("us-east-1"))
            .credentials_provider(Credentials::new(self.id, self.secret, None, None, "tests"))
            .retry_config(RetryConfig::disabled())
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled());
        Client::from_conf(config.build())
    }
}

/// An HTTP client that trusts only the certificate `ca`, and uses no proxy.
pub fn http_client(ca: Option<&str>) -> reqwest::ClientBuilder {
    #[expect(deprecated, reason = "the other provider is a long C build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let trusted = ca.map(|pem| reqwest::Certificate::from_pem(pem.as_bytes()).unwrap());
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only(trusted)
}

/// Why an S3 call failed.
#[derive(Debug)]
pub struct Refusal {
    /// The HTTP status, or 0 if no answer came or the answer broke off.
    pub status: u16,
    pub code: String,
    pub message: String,
}

impl Refusal {
    fn unanswered(error: impl std::error::Error) -> Self {
        Self {
            status: 0,
            code: String::new(),
            message: DisplayErrorContext(error).to_string(),
        }
    }
}

impl<E: ProvideErrorMetadata + std::error::Error + 'static> From<SdkError<E, HttpResponse>>
    for Refusal
{
    fn from(error: SdkError<E, HttpResponse>) -> Self {
        let Some(response) = error.raw_response() else {
            return Self::unanswered(error);
        };
        let [code, message] =
            [error.code(), error.message()].map(|text| text.unwrap_or_default().to_owned());
        Self {
            status: response.status().as_u16(),
            code,
            message,
        }
    }
}

/// Shorthand for the plainest S3 calls. Those without `try_` panic on failure.
#[derive(Clone)]
pub struct Bucket {
    pub s3: Client,
    pub name: String,
}

impl Bucket {
    pub async fn create(s3: Client, name: &str) -> Self {
        s3.create_bucket()
            .bucket(name)
            .send()
            .await
            .map_err(Refusal::from)
            .unwrap();
        Self {
            s3,
            name: name.into(),
        }
    }

    /// The same bucket through another client.
    pub fn via(&self, s3: Client) -> Self {
        Self {
            s3,
            name: self.name.clone(),
        }
    }

    pub async fn try_put(&self, key: &str, body: &[u8]) -> Result<(), Refusal> {
        self.s3
            .put_object()
            .bucket(&self.name)
            .key(key)
            .body(body.to_vec().into())
            .send()
            .await?;
        Ok(())
    }

    pub async fn put(&self, key: &str, body: &[u8]) {
        self.try_put(key, body)
            .await
            .unwrap_or_else(|refusal| panic!("PUT {key}: {refusal:?}"));
    }

    pub async fn try_get(&self, key: &str) -> Result<Bytes, Refusal> {
        self.fetch(key, None).await
    }

    pub async fn get(&self, key: &str) -> Bytes {
        self.try_get(key)
            .await
            .unwrap_or_else(|refusal| panic!("GET {key}: {refusal:?}"))
    }

    pub async fn get_range(&self, key: &str, range: std::ops::Range<usize>) -> Bytes {
        self.fetch(
            key,
            Some(format!("bytes={}-{}", range.start, range.end - 1)),
        )
        .await
        .unwrap()
    }

    /// Asserts that the object holds `expected`, without printing megabytes if it does not.
    pub async fn expect(&self, key: &str, expected: &[u8]) {
        let found = self.get(key).await;
        assert!(
            found == expected,
            "{key} differs: {} bytes for {}",
            found.len(),
            expected.len()
        );
    }

    pub async fn delete(&self, key: &str) {
        self.s3
            .delete_object()
            .bucket(&self.name)
            .key(key)
            .send()
            .await
            .map_err(Refusal::from)
            .unwrap();
    }

    /// All keys, in order.
    pub async fn keys(&self) -> Vec<String> {
        let pages = self
            .s3
            .list_objects_v2()
            .bucket(&self.name)
            .into_paginator()
            .send()
            .try_collect()
            .await;
        let objects = pages
            .map_err(Refusal::from)
            .unwrap()
            .into_iter()
            .filter_map(|page| page.contents)
            .flatten();
        objects.filter_map(|object| object.key).collect()
    }

    async fn fetch(&self, key: &str, range: Option<String>) -> Result<Bytes, Refusal> {
        let object = self
            .s3
            .get_object()
            .bucket(&self.name)
            .key(key)
            .set_range(range)
            .send()
            .await?;
        Ok(object
            .body
            .collect()
            .await
            .map_err(Refusal::unanswered)?
            .into_bytes())
    }
}
