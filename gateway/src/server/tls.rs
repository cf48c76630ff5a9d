//! The certificate, which can be replaced while connections go on.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use arc_swap::ArcSwap;
use rustls::{
    ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

use crate::config::{Tls, read_text};

pub(super) struct Certificate(ArcSwap<Loaded>);

struct Loaded {
    files: Tls,
    chain: Vec<CertificateDer<'static>>,
    config: Arc<ServerConfig>,
}

impl Certificate {
    pub fn load(files: &Tls) -> Result<Self> {
        let cert = files.cert.display();
        let key = files.key.display();
        // The parser's errors are dropped: they quote lines, and a certificate's file often holds
        // the private key too.
        let chain = CertificateDer::pem_slice_iter(read_text(&files.cert)?.as_bytes())
            .collect::<Result<Vec<_>, _>>();
        let chain = chain.ok().filter(|chain| !chain.is_empty());
        let chain = chain.with_context(|| format!("tls.cert: {cert} holds no PEM certificate"))?;
        let private =
            PrivateKeyDer::from_pem_slice(read_text(&files.key)?.as_bytes()).map_err(|_| {
                anyhow!("tls.key: {key} holds no PEM private key, or one with a passphrase")
            })?;
        let provider = CryptoProvider::get_default().context("TLS is not set up")?;
        let config = ServerConfig::builder_with_provider(Arc::clone(provider))
            .with_safe_default_protocol_versions()?;
        let config = config
            .with_no_client_auth()
            .with_single_cert(chain.clone(), private);
        let mut config =
            config.with_context(|| format!("tls: {cert} and {key} do not go together"))?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self(ArcSwap::from_pointee(Loaded {
            files: files.clone(),
            chain,
            config: Arc::new(config),
        })))
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        Arc::clone(&self.0.load().config).into()
    }

    pub fn replace(&self, new: Self) {
        self.0.store(new.0.into_inner());
    }

    /// Reloads the certificate if its file has changed. If the new one does not load, the old one
    /// stays in use.
    pub fn refresh(&self) {
        let old = self.0.load_full();
        match Self::load(&old.files) {
            Ok(new) if new.0.load().chain == old.chain => {}
            Ok(new) => {
                self.replace(new);
                tracing::info!("a renewed certificate is in use");
            }
            Err(error) => tracing::warn!("the old certificate stays in use: {error:#}"),
        }
    }
}
