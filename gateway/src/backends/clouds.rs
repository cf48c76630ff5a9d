//! A client for each protocol, with the credentials that the configuration gives and no others.

use std::{path::Path, str::FromStr, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, HeaderValue, header::AUTHORIZATION};
use object_store::{
    BackoffConfig, ClientConfigKey, ClientOptions, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as S3},
    azure::{AzureConfigKey as Azure, MicrosoftAzure, MicrosoftAzureBuilder},
    gcp::{GoogleCloudStorage, GoogleCloudStorageBuilder, GoogleConfigKey as Google},
    http::{HttpBuilder, HttpStore},
};
use reqwest::Certificate;
use url::Url;

use super::transport::Transport;
use crate::config::{Backend, read_text, resolve};

/// Retries are few and take about a second in all, because the engine routes around a backend that
/// keeps failing. `retry_timeout` counts from the start of the first attempt. A retry is not signed
/// anew, so `object_store` wants it under five minutes. An upload that fails later than that is left
/// to repair.
const RETRY: RetryConfig = RetryConfig {
    backoff: BackoffConfig {
        init_backoff: Duration::from_millis(100),
        max_backoff: Duration::from_secs(2),
        base: 3.0,
    },
    max_retries: 3,
    retry_timeout: Duration::from_mins(2),
};

/// Applies the common settings to a builder. It is a macro because the builders have the same
/// methods but no common trait.
macro_rules! build {
    ($builder:expr, $client:expr, $transport:expr, $options:expr, $backend:expr) => {{
        let builder = $builder
            .with_client_options($client)
            .with_retry(RETRY)
            .with_http_connector($transport);
        let builder = $options.into_iter().fold(builder, |builder, (key, value)| {
            builder.with_config(key, value)
        });
        builder
            .build()
            .map_err(|error| without_secrets(&error, $backend))
    }};
}

pub(super) fn s3(backend: &Backend, folder: &Path, bucket: &str) -> Result<AmazonS3> {
    let options = typed(backend, folder, &[S3::WebIdentityTokenFile], &[])?;
    let sets: [&[_]; 2] = [
        &[S3::AccessKeyId, S3::SecretAccessKey],
        &[S3::WebIdentityTokenFile, S3::RoleArn],
    ];
    require(
        backend,
        &options,
        &sets,
        "access_key_id and secret_access_key",
    )?;
    let builder = if backend.instance_role {
        AmazonS3Builder::from_env()
    } else {
        AmazonS3Builder::new()
    };
    build!(
        builder.with_bucket_name(bucket),
        client(backend),
        transport(backend)?,
        options,
        backend
    )
}

pub(super) fn google(backend: &Backend, folder: &Path, bucket: &str) -> Result<GoogleCloudStorage> {
    let options = typed(
        backend,
        folder,
        &[Google::ServiceAccount, Google::ApplicationCredentials],
        &[],
    )?;
    let sets: [&[_]; 4] = [
        &[Google::ServiceAccount],
        &[Google::ServiceAccountKey],
        &[Google::ApplicationCredentials],
        &[Google::BearerToken],
    ];
    require(
        backend,
        &options,
        &sets,
        "service_account, the path of a JSON key",
    )?;
    let builder = if backend.instance_role {
        GoogleCloudStorageBuilder::from_env()
    } else {
        GoogleCloudStorageBuilder::new()
    };
    build!(
        builder.with_bucket_name(bucket),
        client(backend),
        transport(backend)?,
        options,
        backend
    )
}

pub(super) fn azure(backend: &Backend, folder: &Path, container: &str) -> Result<MicrosoftAzure> {
    let options = typed(backend, folder, &[Azure::FederatedTokenFile], &[])?;
    let sets: [&[_]; 7] = [
        &[Azure::AccessKey],
        &[Azure::SasKey],
        &[Azure::Token],
        &[Azure::ClientId, Azure::AuthorityId, Azure::ClientSecret],
        &[
            Azure::ClientId,
            Azure::AuthorityId,
            Azure::FederatedTokenFile,
        ],
        &[Azure::UseAzureCli],
        &[Azure::UseEmulator],
    ];
    require(
        backend,
        &options,
        &sets,
        "account_name, and account_key or sas_token",
    )?;
    let builder = if backend.instance_role {
        MicrosoftAzureBuilder::from_env()
    } else {
        MicrosoftAzureBuilder::new()
    };
    build!(
        builder.with_container_name(container),
        client(backend),
        transport(backend)?,
        options,
        backend
    )
}

/// Builds a WebDAV client. It is rooted at the server and not at the prefix, because listings give
/// whole paths whatever the root.
pub(super) fn webdav(backend: &Backend, folder: &Path, server: &Url) -> Result<HttpStore> {
    const OWN: [&str; 3] = ["username", "password", "bearer_token"];
    let options = typed::<ClientConfigKey>(backend, folder, &[], &OWN)?;
    let authorization = match OWN.map(|name| backend.options.get(name).map(|value| value.expose()))
    {
        [None, None, None] => None,
        [Some(user), Some(password), None] => Some(format!(
            "Basic {}",
            BASE64_STANDARD.encode(format!("{user}:{password}"))
        )),
        [None, None, Some(token)] => Some(format!("Bearer {token}")),
        _ => bail!("options must hold both username and password, or bearer_token alone"),
    };
    let mut headers = HeaderMap::new();
    if let Some(authorization) = authorization {
        let mut value = HeaderValue::try_from(authorization).context("options.bearer_token")?;
        value.set_sensitive(true);
        headers.insert(AUTHORIZATION, value);
    }
    build!(
        HttpBuilder::new().with_url(server.as_str()),
        client(backend).with_default_headers(headers),
        Transport {
            is_webdav: true,
            ..transport(backend)?
        },
        options,
        backend
    )
}

/// The HTTP options of all backends. The request timeout is off, because the default of 30 seconds
/// would fail every share on a slow uplink. The engine detects stalled requests itself.
fn client(backend: &Backend) -> ClientOptions {
    let is_http = |text: &str| {
        text.get(..7)
            .is_some_and(|scheme| scheme.eq_ignore_ascii_case("http://"))
    };
    let endpoints = backend
        .options
        .iter()
        .filter(|(name, _)| name.contains("endpoint") || name.ends_with("base_url"));
    ClientOptions::new()
        .with_user_agent(HeaderValue::from_static(concat!(
            "strew/",
            env!("CARGO_PKG_VERSION")
        )))
        .with_allow_http(
            endpoints
                .map(|(_, url)| url)
                .chain([&backend.url])
                .any(|url| is_http(url.expose())),
        )
        .with_timeout_disabled()
        .with_connect_timeout(Duration::from_secs(10))
        // This must be below the 20 seconds after which S3 closes an idle connection.
        .with_pool_idle_timeout(Duration::from_secs(15))
}

fn transport(backend: &Backend) -> Result<Transport> {
    let Some(path) = &backend.ca_file else {
        return Ok(Transport::default());
    };
    let authorities =
        Certificate::from_pem_bundle(read_text(path)?.as_bytes()).context("ca_file")?;
    ensure!(
        !authorities.is_empty(),
        "ca_file {} holds no certificate",
        path.display()
    );
    Ok(Transport {
        authorities,
        ..Transport::default()
    })
}

/// Parses the backend's options into `object_store`'s keys, skipping those named in `own`. The
/// values of `paths` become absolute.
fn typed<K>(backend: &Backend, folder: &Path, paths: &[K], own: &[&str]) -> Result<Vec<(K, String)>>
where
    K: FromStr + PartialEq,
{
    let mut options = Vec::new();
    for (name, value) in backend
        .options
        .iter()
        .filter(|(name, _)| !own.contains(&name.as_str()))
    {
        let key = name
            .parse::<K>()
            .map_err(|_| anyhow!("unknown option `{}`", name.escape_debug()))?;
        ensure!(
            !name.ends_with("bucket") && !name.ends_with("bucket_name"),
            "the bucket's name goes in url"
        );
        ensure!(
            options.iter().all(|(earlier, _)| *earlier != key),
            "options.{name} is also given under another name"
        );
        let mut value = value.expose().to_owned();
        ensure!(!value.is_empty(), "options.{name} is empty");
        if paths.contains(&key) {
            value = resolve(folder, Path::new(&value))?
                .to_string_lossy()
                .into_owned();
        } else if !["service_account_key", "ca_certificate"]
            .iter()
            .any(|document| name.ends_with(document))
        {
            // These values go into headers, and the signers panic on a character that a header
            // cannot hold.
            let fits =
                value.bytes().all(|byte| (b' '..=b'~').contains(&byte)) && value == value.trim();
            ensure!(
                fits,
                "options.{name} holds a stray space, a line break or a character outside ASCII"
            );
        }
        options.push((key, value));
    }
    Ok(options)
}

/// Fails unless the options hold one of the `sets` of credentials, or `instance_role` is on.
/// Without credentials, the builders would ask the host's metadata service for some.
fn require<K: PartialEq>(
    backend: &Backend,
    options: &[(K, String)],
    sets: &[&[K]],
    usual: &str,
) -> Result<()> {
    let is_off = |value: &str| {
        ["0", "false", "off", "no", "n"]
            .iter()
            .any(|off| value.eq_ignore_ascii_case(off))
    };
    let has = |key: &K| {
        options
            .iter()
            .any(|(given, value)| given == key && !is_off(value))
    };
    ensure!(
        backend.instance_role || sets.iter().any(|set| set.iter().all(has)),
        "no credentials: give {usual} under options, or set instance_role = true to use this \
         host's own"
    );
    Ok(())
}

fn without_secrets(error: &object_store::Error, backend: &Backend) -> anyhow::Error {
    let is_secret = |name: &str| {
        ["key", "secret", "token", "password", "proxy_url"]
            .iter()
            .any(|w| name.contains(w))
    };
    let secrets = backend
        .options
        .iter()
        .filter(|(name, value)| is_secret(name) && value.expose().len() > 3);
    anyhow!(secrets.fold(error.to_string(), |message, (_, value)| {
        message.replace(value.expose(), "<secret>")
    }))
}
