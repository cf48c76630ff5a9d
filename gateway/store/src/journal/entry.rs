//! The content of a journal entry, and of each part of a snapshot: a version, a header and changes.

use serde::{Deserialize, Serialize};

use crate::{
    Error, Millis, Result,
    catalog::{Change, Tx, unsent},
    keys::sha256,
    name::Author,
    record::{read_plain, read_record, to_postcard},
};

/// Version 1 differs only in having fewer kinds of change.
const VERSION: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Header {
    pub(super) seq: i64,
    pub(super) generation: u32,
    pub(super) time: Millis,
    /// In an entry, the hash of the entry before it. In a snapshot, the hash of entry `seq`.
    pub(super) link: [u8; 32],
    /// Whether another part of the snapshot follows.
    pub(crate) more: bool,
}

impl Header {
    pub(super) fn with(&self, changes: &[u8]) -> Vec<u8> {
        [&[VERSION][..], &to_postcard(self), changes].concat()
    }
}

/// What gets here was authenticated, so what cannot be parsed is not damaged but from the future.
fn newer() -> Error {
    Error::Setup("the journal was written by a newer Strew".into())
}

/// The header, and the changes one by one.
pub(crate) fn parse(bytes: &[u8]) -> Result<(Header, impl Iterator<Item = Result<Change>>)> {
    let [1..=VERSION, rest @ ..] = bytes else { return Err(newer()) };
    let mut unread = rest;
    let header = read_plain(&mut unread).ok_or_else(newer)?;
    let next = move || {
        if unread.is_empty() {
            return None;
        }
        let change = read_record(&mut unread);
        if change.is_none() {
            unread = &[];
        }
        Some(change.ok_or_else(newer))
    };
    Ok((header, std::iter::from_fn(next)))
}

/// Makes the next entry of what `tx` has recorded, if anything, and puts it in the outbox for `process` to send.
pub(crate) fn append(tx: &mut Tx, process: i64) -> Result<()> {
    if tx.changes.is_empty() {
        return Ok(());
    }
    if std::mem::take(&mut tx.state.unrecorded) {
        // A recovery that could read nothing has no first entry to rest on.
        tx.record(Change::Init { store: tx.state.store, chunk_size: tx.state.chunk_size, created: tx.state.created })?;
        tx.record(Change::PutSetAside(tx.state.set_aside.clone()))?;
    }
    let seq = tx.stamp();
    let author = Author::of_claim(tx.state.claim);
    let time = tx.state.clock.read(tx.env).trusted();
    let header = Header { seq, generation: author.generation, time, link: tx.state.link, more: false };
    let entry = header.with(&std::mem::take(&mut tx.changes));
    tx.advance(seq, author, sha256(&entry))?;
    unsent::add(tx.db, seq, process, author, &entry)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{model::Piece, record::encode};

    fn parse(bytes: &[u8]) -> Result<(Header, Vec<Change>)> {
        let (header, changes) = super::parse(bytes)?;
        Ok((header, changes.collect::<Result<_>>()?))
    }

    #[test]
    fn any_bytes_are_an_entry_or_an_error() {
        let header = Header { seq: 300, generation: 2, time: 1 << 40, link: [9; 32], more: false };
        let changes = vec![
            Change::PutRun(vec![Piece { fingerprint: [1; 20], skip: 5, len: 70_000 }; 3]),
            Change::DeleteVersion { bucket: 1 << 60, key: "ключ".into(), rank: -1 },
            Change::PutNote { name: "note".into(), value: vec![0; 200], expires: 7 },
        ];
        let entry = header.with(&changes.iter().flat_map(encode).collect::<Vec<_>>());
        assert_eq!(parse(&entry), Ok((header, changes)));
        assert_eq!(parse(&[&[3], &entry[1..]].concat()), Err(newer()));

        // Small bytes name a variant, and a row of 0xff is a length that nothing can have.
        let rng = &mut fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut bytes = entry[..rng.usize(1..=entry.len())].to_vec();
            for _ in 0..rng.usize(1..6) {
                let at = rng.usize(..bytes.len());
                let byte = [rng.u8(..), rng.u8(..20), 0xff][rng.usize(..3)];
                bytes.splice(at..=at, vec![byte; rng.usize(1..10)]);
            }
            match parse(&bytes) {
                Ok((header, changes)) => {
                    let again = header.with(&changes.iter().flat_map(encode).collect::<Vec<_>>());
                    assert_eq!(parse(&again), Ok((header, changes)));
                }
                Err(error) => assert_eq!(error, newer()),
            }
        }
    }
}
