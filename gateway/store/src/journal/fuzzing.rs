//! What must hold for any journal entry and any record. An entry is authenticated before it is
//! parsed, so the input goes straight to the parser.

use super::entry::{self, Header};
use crate::{
    BackendTally, Error, Result,
    catalog::{Change, jobs::JobRecord},
    record::{Record, encode, read_record},
};

/// Reads `input` as an entry, and as each record that no entry holds.
pub fn journal_entry(input: &[u8]) {
    check_record::<JobRecord>(input);
    check_record::<BackendTally>(input);
    match parse(input) {
        Ok((header, changes)) => {
            let bytes: Vec<_> = changes.iter().flat_map(encode).collect();
            let again = header.encode_with(&bytes);
            if let Some((last, earlier)) = changes.split_last() {
                // A change that is cut short is refused, and never taken for another.
                assert!(parse(&again[..again.len() - 1]).is_err() || encode(last).len() == 1);
                let without_last = &again[..again.len() - encode(last).len()];
                assert_eq!(parse(without_last), Ok((header, earlier.to_vec())));
            }
            assert_eq!(parse(&again), Ok((header, changes)));
        }
        Err(error) => assert!(matches!(error, Error::Setup(_)), "{error}"),
    }
}

fn parse(bytes: &[u8]) -> Result<(Header, Vec<Change>)> {
    let (header, changes) = entry::parse(bytes)?;
    Ok((header, changes.collect::<Result<_>>()?))
}

/// A record that was read can be written, and then keeps its bytes.
fn check_record<R: Record>(mut input: &[u8]) {
    let Some(record) = read_record::<R>(&mut input) else {
        return;
    };
    let bytes = encode(&record);
    let mut unread = &bytes[..];
    let again = read_record::<R>(&mut unread).expect("what was written can be read");
    assert!(unread.is_empty());
    assert_eq!(encode(&again), bytes);
}
