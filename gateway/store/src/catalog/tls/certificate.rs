//! Reads the few fields of an X.509 certificate that rustls does not show, from certificates of
//! version 1 too.

const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const OID: u8 = 0x06;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;
const VERSION: u8 = 0xa0;
const EXTENSIONS: u8 = 0xa3;
/// 2.5.4.3
const COMMON_NAME: &[u8] = &[0x55, 0x04, 0x03];
/// 2.5.29.17
const ALTERNATIVE_NAMES: &[u8] = &[0x55, 0x1d, 0x11];

/// Names and algorithms are the contents of their DER sequences, as in rustls.
pub(super) struct Certificate<'a> {
    pub(super) is_version_1: bool,
    pub(super) issuer: &'a [u8],
    pub(super) subject: &'a [u8],
    /// In seconds since 1970.
    pub(super) validity: std::ops::RangeInclusive<i64>,
    pub(super) key: PublicKey<'a>,
    /// The key again, as a whole `SubjectPublicKeyInfo`.
    pub(super) key_info: &'a [u8],
    pub(super) has_alternative_names: bool,
    /// The bytes that the issuer has signed.
    pub(super) signed: &'a [u8],
    pub(super) signature_algorithm: &'a [u8],
    pub(super) signature: &'a [u8],
}

pub(super) struct PublicKey<'a> {
    pub(super) algorithm: &'a [u8],
    pub(super) bits: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub(super) fn parse(der: &'a [u8]) -> Option<Self> {
        let mut outer = Der(Der(der).take(SEQUENCE)?);
        let signed = outer.peek_whole()?;
        let mut fields = Der(outer.take(SEQUENCE)?);
        let is_version_1 = fields.take(VERSION).is_none();
        fields.take(INTEGER)?;
        let signature_algorithm = fields.take(SEQUENCE)?;
        let issuer = fields.take(SEQUENCE)?;
        let mut validity = Der(fields.take(SEQUENCE)?);
        let subject = fields.take(SEQUENCE)?;
        let key_info = fields.peek_whole()?;
        let key = PublicKey::parse(fields.take(SEQUENCE)?)?;
        let mut has_alternative_names = false;
        while !fields.0.is_empty() {
            if is_version_1 {
                return None;
            }
            if let (EXTENSIONS, extensions) = fields.take_any()? {
                let mut extensions = Der(Der(extensions).take(SEQUENCE)?);
                while !extensions.0.is_empty() {
                    let id = Der(extensions.take(SEQUENCE)?).take(OID)?;
                    has_alternative_names |= id == ALTERNATIVE_NAMES;
                }
            }
        }
        outer
            .take(SEQUENCE)
            .filter(|it| *it == signature_algorithm)?;
        Some(Self {
            is_version_1,
            issuer,
            subject,
            validity: validity.take_time()?..=validity.take_time()?,
            key,
            key_info,
            has_alternative_names,
            signed,
            signature_algorithm,
            signature: outer.take_bits()?,
        })
    }

    /// The subject's first common name.
    pub(super) fn common_name(&self) -> Option<&'a str> {
        let mut sets = Der(self.subject);
        loop {
            let mut attributes = Der(sets.take(SET)?);
            while let Some(mut attribute) = attributes.take(SEQUENCE).map(Der) {
                if attribute.take(OID)? == COMMON_NAME {
                    return str::from_utf8(attribute.take_any()?.1).ok();
                }
            }
        }
    }
}

impl<'a> PublicKey<'a> {
    /// Reads the contents of a `SubjectPublicKeyInfo`.
    pub(super) fn parse(info: &'a [u8]) -> Option<Self> {
        let mut info = Der(info);
        Some(Self {
            algorithm: info.take(SEQUENCE)?,
            bits: info.take_bits()?,
        })
    }
}

/// DER values that are still to be read.
struct Der<'a>(&'a [u8]);

impl<'a> Der<'a> {
    /// The tag and the contents of the next value.
    fn take_any(&mut self) -> Option<(u8, &'a [u8])> {
        let (tag, length, rest) = match *self.0 {
            [tag, length @ ..0x80, ref rest @ ..] => (tag, [0, length], rest),
            [tag, 0x81, length, ref rest @ ..] => (tag, [0, length], rest),
            [tag, 0x82, high, low, ref rest @ ..] => (tag, [high, low], rest),
            _ => return None,
        };
        let (contents, rest) = rest.split_at_checked(u16::from_be_bytes(length).into())?;
        self.0 = rest;
        Some((tag, contents))
    }

    /// The contents of the next value, which is left unread unless it has this tag.
    fn take(&mut self, tag: u8) -> Option<&'a [u8]> {
        self.0.first().filter(|first| **first == tag)?;
        Some(self.take_any()?.1)
    }

    /// The next value with its tag and length.
    fn peek_whole(&self) -> Option<&'a [u8]> {
        let mut rest = Der(self.0);
        rest.take_any()?;
        self.0.get(..self.0.len() - rest.0.len())
    }

    fn take_bits(&mut self) -> Option<&'a [u8]> {
        self.take(BIT_STRING)?.strip_prefix(&[0])
    }

    /// Reads `[YY]YYMMDDHHMMSSZ` as seconds since 1970.
    fn take_time(&mut self) -> Option<i64> {
        let (tag, text) = self.take_any()?;
        let digits = text.strip_suffix(b"Z")?;
        if digits.len() % 2 != 0 || !digits.iter().all(u8::is_ascii_digit) {
            return None;
        }
        let pair = |pair: &[u8]| i64::from((pair[0] - b'0') * 10 + (pair[1] - b'0'));
        let pairs: Vec<_> = digits.chunks(2).map(pair).collect();
        let (year, rest) = match (tag, &pairs[..]) {
            (UTC_TIME, [year @ ..50, rest @ ..]) => (2000 + year, rest),
            (UTC_TIME, [year, rest @ ..]) => (1900 + year, rest),
            (GENERALIZED_TIME, [century, year, rest @ ..]) => (century * 100 + year, rest),
            _ => return None,
        };
        let &[month @ 1..=12, day, hour, minute, second] = rest else {
            return None;
        };
        // Years begin in March here, which puts a leap day at the end.
        let year = year - i64::from(month < 3);
        let day_of_year = (153 * ((month + 9) % 12) + 2) / 5 + day - 1;
        let days = year * 365 + year / 4 - year / 100 + year / 400 + day_of_year - 719_468;
        Some(((days * 24 + hour) * 60 + minute) * 60 + second)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_in_both_forms() {
        for (tag, text, seconds) in [
            (UTC_TIME, "700101000000Z", Some(0)),
            (UTC_TIME, "240229235959Z", Some(1_709_251_199)),
            (GENERALIZED_TIME, "21000301000000Z", Some(4_107_542_400)),
            (UTC_TIME, "241301000000Z", None),
            (UTC_TIME, "2402292359Z", None),
            (GENERALIZED_TIME, "Z", None),
        ] {
            let der = [&[tag, text.len() as u8], text.as_bytes()].concat();
            assert_eq!(Der(&der).take_time(), seconds, "{text}");
        }
    }
}
