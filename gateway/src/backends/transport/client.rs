//! An HTTP client with the settings of a [`ClientOptions`], which follows no redirect.
//!
//! The client that `object_store` builds always follows redirects. On a 303 it turns a PUT into a
//! GET, and its response does not show that. This client replaces it, and applies each [`Key`] that
//! `object_store` would apply.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use object_store::{ClientConfigKey as Key, ClientOptions};
use rand::seq::SliceRandom;
use reqwest::{
    Certificate, Client, ClientBuilder, NoProxy, Proxy,
    dns::{Addrs, Name, Resolve, Resolving},
    redirect::Policy,
};

type SetDuration = fn(ClientBuilder, Duration) -> ClientBuilder;

const DURATIONS: [(Key, SetDuration); 6] = [
    (Key::Timeout, ClientBuilder::timeout),
    (Key::ConnectTimeout, ClientBuilder::connect_timeout),
    (Key::ReadTimeout, ClientBuilder::read_timeout),
    (Key::PoolIdleTimeout, ClientBuilder::pool_idle_timeout),
    (
        Key::Http2KeepAliveInterval,
        ClientBuilder::http2_keep_alive_interval,
    ),
    (
        Key::Http2KeepAliveTimeout,
        ClientBuilder::http2_keep_alive_timeout,
    ),
];

pub(super) fn build(options: &ClientOptions, authorities: &[Certificate]) -> Result<Client> {
    // Decompression would hide an object's length.
    let mut builder = Client::builder()
        .redirect(Policy::none())
        .no_gzip()
        .no_brotli()
        .no_zstd()
        .no_deflate();
    builder = builder
        .https_only(!is_on(options, Key::AllowHttp)?)
        .danger_accept_invalid_certs(is_on(options, Key::AllowInvalidCertificates)?)
        .http2_keep_alive_while_idle(is_on(options, Key::Http2KeepAliveWhileIdle)?)
        .http2_max_frame_size(parsed(options, Key::Http2MaxFrameSize, str::parse::<u32>)?)
        .user_agent(
            options
                .get_config_value(&Key::UserAgent)
                .context("options.user_agent")?,
        );
    for (key, set) in DURATIONS {
        if let Some(duration) = parsed(options, key, humantime::parse_duration)? {
            builder = set(builder, duration);
        }
    }
    if let Some(most) = parsed(options, Key::PoolMaxIdlePerHost, str::parse)? {
        builder = builder.pool_max_idle_per_host(most);
    }
    if is_on(options, Key::Http1Only)? {
        builder = builder.http1_only();
    }
    if is_on(options, Key::Http2Only)? {
        builder = builder.http2_prior_knowledge();
    }
    if is_on(options, Key::RandomizeAddresses)? {
        builder = builder.dns_resolver(ShuffledAddresses);
    }

    let mut authorities = authorities.to_vec();
    if let Some(proxy) = parsed(options, Key::ProxyUrl, |url| Proxy::all(url))? {
        let excluded = options
            .get_config_value(&Key::ProxyExcludes)
            .and_then(|hosts| NoProxy::from_string(&hosts));
        builder = builder.proxy(proxy.no_proxy(excluded));
        authorities.extend(parsed(options, Key::ProxyCaCertificate, |pem| {
            Certificate::from_pem(pem.as_bytes())
        })?);
    }
    builder = match is_on(options, Key::NoSystemCertificates)? {
        true => builder.tls_certs_only(authorities),
        false => builder.tls_certs_merge(authorities),
    };
    Ok(builder.build()?)
}

fn parsed<T, E>(
    options: &ClientOptions,
    key: Key,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<Option<T>>
where
    E: std::error::Error + Send + Sync + 'static,
{
    let value = options.get_config_value(&key);
    value
        .map(|value| parse(&value))
        .transpose()
        .with_context(|| format!("options.{} is not valid", key.as_ref()))
}

fn is_on(options: &ClientOptions, key: Key) -> Result<bool> {
    match options
        .get_config_value(&key)
        .map(|value| value.to_ascii_lowercase())
        .as_deref()
    {
        Some("1" | "true" | "on" | "yes" | "y") => Ok(true),
        Some("0" | "false" | "off" | "no" | "n") | None => Ok(false),
        Some(_) => bail!("options.{} must be true or false", key.as_ref()),
    }
}

/// Spreads connections over all of a provider's addresses.
struct ShuffledAddresses;

impl Resolve for ShuffledAddresses {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let mut addresses: Vec<_> =
                tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            addresses.shuffle(&mut rand::rng());
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}
