//! Checks a PostgreSQL server's certificate.
//!
//! rustls takes only certificates made for the web. PostgreSQL's manual has others made: ones that
//! are their own root, ones of X.509 version 1, and ones with only a common name. libpq takes those,
//! and so does this verifier if `sslrootcert` holds the certificate itself or its direct issuer.

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{
        WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key,
    },
    pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime},
    server::ParsedCertificate,
};

use super::certificate::{Certificate, PublicKey};

/// The certificates that a server's must lead to.
#[derive(Debug)]
pub(super) struct Roots {
    anchors: RootCertStore,
    /// The same certificates, if they come from `sslrootcert`. Empty for the system's.
    own: Vec<CertificateDer<'static>>,
}

impl Roots {
    pub(super) fn of_file(own: Vec<CertificateDer<'static>>) -> Self {
        let mut anchors = RootCertStore::empty();
        anchors.add_parsable_certificates(own.iter().cloned());
        Self { anchors, own }
    }

    pub(super) fn of_system() -> Self {
        Self {
            own: Vec::new(),
            ..Self::of_file(rustls_native_certs::load_native_certs().certs)
        }
    }
}

/// Checks the server's certificate chain if there are `roots`, and then its host name if
/// `checks_name` is set. Without roots the link is only encrypted.
#[derive(Debug)]
pub(super) struct Verifier {
    pub(super) roots: Option<Roots>,
    pub(super) checks_name: bool,
    pub(super) algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    /// Whether a root from `sslrootcert` has signed the certificate. A root with constraints on
    /// names does not count, because only rustls can apply those.
    fn has_own_issuer(&self, roots: &Roots, certificate: &Certificate) -> bool {
        let algorithms = self.algorithms.all.iter().copied();
        let algorithms: Vec<_> = algorithms
            .filter(|it| *it.signature_alg_id() == *certificate.signature_algorithm)
            .collect();
        let mut issuers = (roots.anchors.roots.iter())
            .filter(|root| *root.subject == *certificate.issuer && root.name_constraints.is_none())
            .filter_map(|root| PublicKey::parse(&root.subject_public_key_info));
        !roots.own.is_empty()
            && issuers.any(|key| {
                has_signed(
                    &key,
                    &algorithms,
                    &certificate.signed,
                    &certificate.signature,
                )
            })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(roots) = &self.roots else {
            return Ok(ServerCertVerified::assertion());
        };
        let certificate = parse(der)?;
        let is_root = certificate.issuer == certificate.subject && roots.own.contains(der);
        let is_direct = is_root || self.has_own_issuer(roots, &certificate);
        if is_root || (certificate.is_version_1 && is_direct) {
            check_validity(&certificate, now)?;
        } else if certificate.is_version_1 {
            return Err(Error::General(
                "the server's certificate is of X.509 version 1, and no certificate in \
                 sslrootcert has signed it; unlike libpq, Strew follows no chain from such \
                 a certificate, so add its direct issuer to that file"
                    .into(),
            ));
        } else if certificate.issuer == certificate.subject && !is_direct {
            return Err(Error::General(
                "the server's certificate is self-signed, and is not in sslrootcert".into(),
            ));
        } else {
            let parsed = ParsedCertificate::try_from(der)?;
            let algorithms = self.algorithms.all;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &roots.anchors,
                chain,
                now,
                algorithms,
            )?;
        }
        if self.checks_name && certificate.has_alternative_names {
            verify_server_name(&ParsedCertificate::try_from(der)?, name)?;
        } else if self.checks_name {
            check_common_name(&certificate, is_direct, &name.to_str())?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let certificate = parse(der)?;
        if !certificate.is_version_1 {
            return verify_tls12_signature(message, der, signature, &self.algorithms);
        }
        let mut schemes = self.algorithms.mapping.iter();
        let is_valid = schemes.any(|(scheme, algorithms)| {
            *scheme == signature.scheme
                && has_signed(&certificate.key, algorithms, message, signature.signature())
        });
        match is_valid {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = parse(der)?.key_info.into();
        verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn parse(der: &CertificateDer) -> Result<Certificate, Error> {
    Certificate::parse(der).ok_or(CertificateError::BadEncoding.into())
}

fn has_signed(
    key: &PublicKey,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    algorithms.iter().any(|algorithm| {
        *algorithm.public_key_alg_id() == *key.algorithm
            && algorithm
                .verify_signature(&key.bits, message, signature)
                .is_ok()
    })
}

fn check_validity(certificate: &Certificate, now: UnixTime) -> Result<(), Error> {
    let now = now.as_secs();
    if now < *certificate.validity.start() {
        Err(CertificateError::NotValidYet.into())
    } else if now > *certificate.validity.end() {
        Err(CertificateError::Expired.into())
    } else {
        Ok(())
    }
}

/// As in libpq, `*.` at the start of the common name stands for one label.
fn check_common_name(certificate: &Certificate, is_direct: bool, host: &str) -> Result<(), Error> {
    if !is_direct {
        return Err(Error::General(
            "the server's certificate has no subjectAltName; unlike libpq, Strew goes by \
             the common name only if sslrootcert holds the certificate or its direct issuer"
                .into(),
        ));
    }
    let name = certificate.common_name.as_deref().unwrap_or_default();
    let matches = match (name.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, host))) => domain.eq_ignore_ascii_case(host),
        _ => name.eq_ignore_ascii_case(host),
    };
    match matches {
        true => Ok(()),
        false => Err(Error::General(format!(
            "the server's certificate is for {name:?}, and not valid for name {host:?}"
        ))),
    }
}
