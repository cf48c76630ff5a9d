//! Collects an object's metadata from the headers of a write.

use http::{HeaderMap, HeaderName, HeaderValue};
use strew_store::{Attributes, Metadata};

use super::{
    names::{self, USER_PREFIX, WEBSITE_REDIRECT},
    rules::Rules,
};

// Each limit counts names and values together. They are S3's limits, so that its clients can copy
// any object.
const MAX_USER_BYTES: usize = 2 << 10;
const MAX_HEADER_BYTES: usize = 8 << 10;

/// Why metadata cannot be stored.
#[derive(Debug, PartialEq, Eq)]
pub enum InvalidMetadata {
    /// The value is not one line of UTF-8, or the name is not one that a header can have.
    Malformed {
        /// The whole name, as it was given.
        header: String,
        /// The name that it would have been stored under.
        name: String,
    },
    UserMetadataTooLarge {
        limit: usize,
    },
    HeadersTooLarge {
        limit: usize,
    },
}

/// The metadata that `headers` give the object at `key`.
pub fn from_headers(
    rules: Rules,
    key: &str,
    headers: &HeaderMap,
) -> Result<Metadata, InvalidMetadata> {
    from_pairs(
        rules,
        key,
        headers
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_bytes())),
    )
}

/// Like [`from_headers`], for pairs whose names are in lower case. The values of a repeated name
/// are joined by commas.
pub fn from_pairs<'a>(
    rules: Rules,
    key: &str,
    pairs: impl Iterator<Item = (&'a str, &'a [u8])>,
) -> Result<Metadata, InvalidMetadata> {
    let is_stored = |name| {
        names::stored(name).is_some() && (rules.store_website_redirect || name != WEBSITE_REDIRECT)
    };
    let mut metadata = Metadata::default();
    for (header, value) in pairs {
        let (map, name) = match header.strip_prefix(USER_PREFIX) {
            Some(name) => (&mut metadata.user, name),
            None if is_stored(header) && !value.is_empty() => (&mut metadata.headers, header),
            None => continue,
        };
        let is_valid = (rules.allow_empty_user_name || !name.is_empty())
            && HeaderName::try_from(header).is_ok()
            && HeaderValue::from_bytes(value).is_ok();
        let Some(value) = str::from_utf8(value).ok().filter(|_| is_valid) else {
            return Err(InvalidMetadata::Malformed {
                header: header.into(),
                name: name.into(),
            });
        };
        map.entry(name.into())
            .and_modify(|earlier| *earlier += &format!(",{value}"))
            .or_insert_with(|| value.into());
    }
    if rules.strip_aws_chunked {
        strip_aws_chunked(&mut metadata.headers);
    }
    if size(&metadata.user) > MAX_USER_BYTES {
        return Err(InvalidMetadata::UserMetadataTooLarge {
            limit: MAX_USER_BYTES,
        });
    }
    if size(&metadata.headers) > MAX_HEADER_BYTES {
        return Err(InvalidMetadata::HeadersTooLarge {
            limit: MAX_HEADER_BYTES,
        });
    }
    if rules.guess_content_type
        && let Some(guess) = mime_guess::from_path(key).first_raw()
    {
        metadata
            .headers
            .entry("content-type".into())
            .or_insert_with(|| guess.into());
    }
    Ok(metadata)
}

fn size(map: &Attributes) -> usize {
    map.iter()
        .map(|(name, value)| name.len() + value.len())
        .sum()
}

fn strip_aws_chunked(headers: &mut Attributes) {
    let Some(encodings) = headers
        .get_mut("content-encoding")
        .filter(|value| value.contains("aws-chunked"))
    else {
        return;
    };
    *encodings = encodings
        .split(',')
        .map(str::trim)
        .filter(|name| *name != "aws-chunked")
        .collect::<Vec<_>>()
        .join(", ");
    if encodings.is_empty() {
        headers.remove("content-encoding");
    }
}
