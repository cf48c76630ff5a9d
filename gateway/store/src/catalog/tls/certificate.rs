//! The fields of an X.509 certificate that rustls does not show, from certificates of version 1 too.

use std::ops::RangeInclusive;

use x509_cert::{
    Version,
    der::{
        Decode, Encode, EncodeValue, SliceReader,
        asn1::BitString,
        oid::db::{rfc4519::COMMON_NAME, rfc5280::ID_CE_SUBJECT_ALT_NAME},
    },
    spki::AlgorithmIdentifierOwned,
    time::Time,
};

/// Names and algorithms are the contents of their DER sequences, as in rustls.
pub(super) struct Certificate {
    pub(super) is_version_1: bool,
    pub(super) issuer: Vec<u8>,
    pub(super) subject: Vec<u8>,
    /// The subject's first common name.
    pub(super) common_name: Option<String>,
    /// In seconds since 1970.
    pub(super) validity: RangeInclusive<u64>,
    pub(super) key: PublicKey,
    /// The key again, as a whole `SubjectPublicKeyInfo`.
    pub(super) key_info: Vec<u8>,
    pub(super) has_alternative_names: bool,
    /// The bytes that the issuer has signed.
    pub(super) signed: Vec<u8>,
    pub(super) signature_algorithm: Vec<u8>,
    pub(super) signature: Vec<u8>,
}

pub(super) struct PublicKey {
    pub(super) algorithm: Vec<u8>,
    pub(super) bits: Vec<u8>,
}

impl Certificate {
    pub(super) fn parse(der: &[u8]) -> Option<Self> {
        let whole = x509_cert::Certificate::from_der(der).ok()?;
        let fields = &whole.tbs_certificate;
        let is_version_1 = fields.version == Version::V1;
        let extensions = fields.extensions.as_deref().unwrap_or_default();
        let is_consistent = fields.signature == whole.signature_algorithm
            && (extensions.is_empty() || !is_version_1);
        if !is_consistent {
            return None;
        }
        let mut attributes = fields.subject.0.iter().flat_map(|set| set.0.iter());
        let common_name = attributes.find(|attribute| attribute.oid == COMMON_NAME);
        let common_name = common_name.and_then(|name| str::from_utf8(name.value.value()).ok());
        let seconds = |time: Time| time.to_unix_duration().as_secs();
        let key_info = &fields.subject_public_key_info;
        Some(Self {
            is_version_1,
            issuer: contents(&fields.issuer)?,
            subject: contents(&fields.subject)?,
            common_name: common_name.map(str::to_owned),
            validity: seconds(fields.validity.not_before)..=seconds(fields.validity.not_after),
            key: PublicKey::parse(&contents(key_info)?)?,
            key_info: key_info.to_der().ok()?,
            has_alternative_names: extensions
                .iter()
                .any(|extension| extension.extn_id == ID_CE_SUBJECT_ALT_NAME),
            signed: fields.to_der().ok()?,
            signature_algorithm: contents(&fields.signature)?,
            signature: whole.signature.as_bytes()?.to_vec(),
        })
    }
}

impl PublicKey {
    /// Reads the contents of a `SubjectPublicKeyInfo`.
    pub(super) fn parse(info: &[u8]) -> Option<Self> {
        let mut info = SliceReader::new(info).ok()?;
        let algorithm = AlgorithmIdentifierOwned::decode(&mut info).ok()?;
        let bits = BitString::decode(&mut info).ok()?;
        Some(Self {
            algorithm: contents(&algorithm)?,
            bits: bits.as_bytes()?.to_vec(),
        })
    }
}

/// A value in DER, without its tag and length.
fn contents(value: &impl EncodeValue) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    value.encode_value(&mut bytes).ok()?;
    Some(bytes)
}
