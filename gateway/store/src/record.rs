//! How values become the bytes that the catalog and the journal store.
//!
//! A record is its fields in [postcard](https://postcard.jamesmunns.com/wire-format), a format
//! without field names that cannot be extended. So a record that gains a field gets a new version.
//! Version 1 has no header, because format 1 had none. Any later version starts with [`VERSIONED`]
//! and the version number. The implementations are in `catalog::records`.

use serde::{Serialize, de::DeserializeOwned};

/// The header of a record of version 2 or later: zero as a two-byte varint, which postcard never
/// writes. So no record of version 1 starts with these bytes, provided that its first field is a
/// number, a length or the tag of an enum.
const VERSIONED: [u8; 2] = [0x80, 0];

/// A value that is stored.
pub(crate) trait Record: Sized {
    /// The oldest version that can hold this value. Writing the oldest version keeps the bytes of
    /// existing rows valid, and with them the catalog's digest, so adding a version rewrites no
    /// rows.
    fn version(&self) -> u8 {
        1
    }

    /// Appends the fields, as the version that [`Record::version`] returns lays them out.
    fn write_fields(&self, out: &mut Vec<u8>);

    /// Takes the fields off the start of `input`. `None` if they are malformed, or if `version` is
    /// unknown.
    fn read_fields(version: u8, input: &mut &[u8]) -> Option<Self>;
}

/// The stored bytes of a record.
pub(crate) fn encode(record: &impl Record) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_record(&mut bytes, record);
    bytes
}

/// Appends a record to `out`, with a header if its version needs one.
pub(crate) fn write_record(out: &mut Vec<u8>, record: &impl Record) {
    if let version @ 2.. = record.version() {
        out.extend(VERSIONED);
        out.push(version);
    }
    record.write_fields(out);
}

/// Takes a record off the start of `input`.
pub(crate) fn read_record<R: Record>(input: &mut &[u8]) -> Option<R> {
    let Some(rest) = input.strip_prefix(&VERSIONED) else {
        return R::read_fields(1, input);
    };
    let (version, fields) = rest.split_first()?;
    *input = fields;
    R::read_fields(*version, input)
}

/// A value in postcard, with no version: for the fields of a record, and for what is only hashed or
/// measured.
pub(crate) fn to_postcard(value: &(impl Serialize + ?Sized)) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_plain(&mut bytes, value);
    bytes
}

/// Appends a value in postcard to `out`, with no version.
pub(crate) fn write_plain(out: &mut Vec<u8>, value: &(impl Serialize + ?Sized)) {
    let appended = postcard::to_extend(value, std::mem::take(out));
    *out = appended.expect("stored types hold nothing that postcard refuses");
}

/// Takes a value in postcard off the start of `input`.
pub(crate) fn read_plain<T: DeserializeOwned>(input: &mut &[u8]) -> Option<T> {
    let (value, rest) = postcard::take_from_bytes(input).ok()?;
    *input = rest;
    Some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A record that gained `colour` in version 2.
    #[derive(Debug, PartialEq)]
    struct Sample {
        size: u64,
        colour: Option<String>,
    }

    impl Record for Sample {
        fn version(&self) -> u8 {
            if self.colour.is_some() { 2 } else { 1 }
        }

        fn write_fields(&self, out: &mut Vec<u8>) {
            write_plain(out, &self.size);
            if let Some(colour) = &self.colour {
                write_plain(out, colour);
            }
        }

        fn read_fields(version: u8, input: &mut &[u8]) -> Option<Self> {
            let size = read_plain(input)?;
            let colour = match version {
                1 => None,
                2 => Some(read_plain(input)?),
                _ => return None,
            };
            Some(Self { size, colour })
        }
    }

    #[test]
    fn versions_mix_in_one_stream() {
        // Multiples of 128 start with the same byte as the header does.
        let sizes = (0..70_000).step_by(64);
        let colour = |size: u64| size.is_multiple_of(3).then(|| "green".to_owned());
        let samples: Vec<_> = sizes
            .map(|size| Sample {
                size,
                colour: colour(size),
            })
            .collect();
        let bytes: Vec<u8> = samples.iter().flat_map(encode).collect();
        let mut input = &bytes[..];
        for sample in samples {
            assert_eq!(read_record(&mut input), Some(sample));
        }
        assert!(input.is_empty());
    }

    #[test]
    fn a_value_that_version_1_can_hold_keeps_its_bytes() {
        assert_eq!(
            encode(&Sample {
                size: 300,
                colour: None
            }),
            to_postcard(&300u64)
        );
    }

    #[test]
    fn an_unknown_version_is_refused() {
        assert_eq!(read_record::<Sample>(&mut &[0x80, 0, 3, 7, 0][..]), None);
    }
}
