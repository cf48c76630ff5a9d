//! libpq's `sslmode` and `sslrootcert`, of which tokio-postgres knows only a part.

mod certificate;
mod verifier;

use std::{sync::Arc, time::Duration};

use percent_encoding::percent_decode_str;
use rustls::{
    ClientConfig,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio_postgres::{
    Client, Config, Connection, Socket,
    config::{Host, SslMode},
    error::SqlState,
    tls::MakeTlsConnect,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use self::verifier::{Roots, Verifier};
use crate::{Error, Result};

type Stream = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream;

/// Connects to a server as its URL asks.
pub(super) struct Connector {
    config: Config,
    /// How to try again if the server turns the first connection away.
    second_mode: Option<SslMode>,
    tls: Nameless,
}

impl Connector {
    pub(super) fn new(url: &str) -> Result<Self> {
        let (url, asked) = Asked::split(url)?;
        let mut config: Config = url
            .parse()
            .map_err(|error| Error::Setup(format!("the catalog's URL: {}", Error::from(error))))?;
        config.keepalives_idle(Duration::from_secs(30));
        // tokio-postgres starts no TLS without a host name.
        if config.get_hosts().is_empty() {
            for address in config.get_hostaddrs().to_vec() {
                config.host(address.to_string());
            }
        }
        let is_socket = |host: &Host| !matches!(host, Host::Tcp(_));
        let is_local =
            config.get_hostaddrs().is_empty() && config.get_hosts().iter().all(is_socket);
        let has_root = asked.root.is_some();
        let (first_mode, second_mode) = match asked.mode.as_str() {
            "disable" => (SslMode::Disable, None),
            "allow" => (SslMode::Disable, Some(SslMode::Require)),
            // A server that fails the check against a root is not given a plain connection.
            "prefer" => (SslMode::Prefer, (!has_root).then_some(SslMode::Disable)),
            "require" | "verify-ca" | "verify-full" => (SslMode::Require, None),
            _ => {
                return Err(invalid(
                    "sslmode must be disable, allow, prefer, require, verify-ca or verify-full",
                ));
            }
        };
        // A Unix socket has no TLS, whatever the mode.
        let uses_tls = !is_local && asked.mode != "disable";
        config.ssl_mode(if uses_tls {
            first_mode
        } else {
            SslMode::Disable
        });
        let roots = if uses_tls { asked.roots()? } else { None };
        Ok(Self {
            config,
            second_mode: second_mode.filter(|_| uses_tls),
            tls: Nameless(MakeRustlsConnect::new(client_config(
                roots,
                asked.mode == "verify-full",
            )?)),
        })
    }

    pub(super) async fn connect(&self) -> Result<(Client, Connection<Socket, Stream>)> {
        let first = self.config.connect(self.tls.clone()).await;
        match (first, self.second_mode) {
            (Err(first), Some(mode)) if may_depend_on_tls(&first) => {
                let mut config = self.config.clone();
                let second = config.ssl_mode(mode).connect(self.tls.clone()).await;
                second.map_err(|second| match (Error::from(first), Error::from(second)) {
                    (Error::Catalog(first), Error::Catalog(second)) if first != second => {
                        let way = if mode == SslMode::Disable {
                            "without"
                        } else {
                            "with"
                        };
                        Error::Catalog(format!("{first}; then, {way} TLS: {second}"))
                    }
                    (first, _) => first,
                })
            }
            (first, _) => Ok(first?),
        }
    }
}

/// Whether a failure may go away if TLS is turned on or off: `pg_hba.conf` has no line for the
/// connection, or the handshake has failed.
fn may_depend_on_tls(error: &tokio_postgres::Error) -> bool {
    error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
        || error.to_string().contains("TLS handshake")
}

/// What a URL says about TLS.
struct Asked {
    mode: String,
    root: Option<String>,
}

impl Asked {
    /// Takes the parameters about TLS out of a URL, and returns the rest of it too.
    fn split(url: &str) -> Result<(String, Self)> {
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let mut mode = None;
        let mut root = None;
        let mut rest = Vec::new();
        let decoded = |value| percent_decode_str(value).decode_utf8_lossy().into_owned();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("sslmode", value)) => mode = Some(decoded(value)),
                Some(("sslrootcert", value)) => root = Some(decoded(value)),
                Some((
                    name @ ("sslcert" | "sslkey" | "sslpassword" | "sslcrl" | "sslcrldir"),
                    _,
                )) => {
                    return Err(invalid(&format!(
                        "unlike libpq, Strew has no {name}: it knows no client certificates \
                         and no revocation lists"
                    )));
                }
                _ => rest.push(pair),
            }
        }
        let root = root.filter(|root| !root.is_empty());
        let default = match root.as_deref() {
            Some("system") => "verify-full",
            _ => "prefer",
        };
        let mode = mode.unwrap_or(default.into());
        Ok((format!("{base}?{}", rest.join("&")), Self { mode, root }))
    }

    /// What the server's certificate is checked against, if it is checked.
    fn roots(&self) -> Result<Option<Roots>> {
        match (self.root.as_deref(), self.mode.as_str()) {
            (Some("system") | None, "verify-full") => Ok(Some(Roots::of_system())),
            // Anyone can get a certificate from a public authority, for some name.
            (Some("system"), _) => Err(invalid(
                "sslrootcert=system proves nothing unless the server's name is checked; use \
                 sslmode=verify-full",
            )),
            (None, "verify-ca") => Err(invalid(
                "sslmode=verify-ca needs sslrootcert=FILE; unlike libpq, Strew does not \
                 read ~/.postgresql/root.crt. For a public authority, use \
                 sslmode=verify-full",
            )),
            (None, _) => Ok(None),
            (Some(file), _) => {
                let unreadable = |cause: &dyn std::fmt::Display| {
                    Error::Setup(format!("sslrootcert {file} cannot be read: {cause}"))
                };
                let certificates: Vec<_> = CertificateDer::pem_file_iter(file)
                    .and_then(Iterator::collect)
                    .map_err(|error| unreadable(&error))?;
                if certificates.is_empty() {
                    return Err(unreadable(&"it holds no certificate in PEM"));
                }
                Ok(Some(Roots::of_file(certificates)))
            }
        }
    }
}

fn invalid(cause: &str) -> Error {
    Error::Setup(format!("the catalog's URL: {cause}"))
}

fn client_config(roots: Option<Roots>, checks_name: bool) -> Result<ClientConfig> {
    #[expect(
        deprecated,
        reason = "it lacks post-quantum key exchange, but the other provider is a long C build"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = Verifier {
        roots,
        checks_name,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| Error::Setup(error.to_string()))?;
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth())
}

/// Accepts the empty host name that tokio-postgres gives for a Unix socket, where it never starts a
/// handshake.
#[derive(Clone)]
struct Nameless(MakeRustlsConnect);

impl MakeTlsConnect<Socket> for Nameless {
    type Stream = Stream;
    type TlsConnect = <MakeRustlsConnect as MakeTlsConnect<Socket>>::TlsConnect;
    type Error = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Error;

    fn make_tls_connect(&mut self, host: &str) -> Result<Self::TlsConnect, Self::Error> {
        let host = if host.is_empty() {
            "socket.invalid"
        } else {
            host
        };
        MakeTlsConnect::<Socket>::make_tls_connect(&mut self.0, host)
    }
}
