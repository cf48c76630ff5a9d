//! The content of a journal entry, and of each part of a snapshot: a version, a header and changes.

use serde::{Deserialize, Serialize};

use crate::{
    Error, Millis, Result,
    catalog::{Change, Tx, args, encode},
    keys::sha256,
};

const VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Header {
    pub(super) seq: i64,
    pub(super) generation: u32,
    pub(super) time: Millis,
    /// In an entry, the hash of the entry before it. In a snapshot, the hash of entry `seq`.
    pub(super) link: [u8; 32],
    /// Whether another part of the snapshot follows.
    pub(super) more: bool,
}

impl Header {
    pub(super) fn with(&self, changes: &[u8]) -> Vec<u8> {
        [&[VERSION][..], &encode(self), changes].concat()
    }
}

/// What gets here was authenticated, so what cannot be parsed is not damaged but from the future.
fn newer() -> Error {
    Error::Setup("the journal was written by a newer Strew".into())
}

pub(super) fn parse_header(bytes: &[u8]) -> Result<(Header, &[u8])> {
    postcard::take_from_bytes(bytes.strip_prefix(&[VERSION]).ok_or_else(newer)?).map_err(|_| newer())
}

pub(super) fn parse(bytes: &[u8]) -> Result<(Header, Vec<Change>)> {
    let (header, mut rest) = parse_header(bytes)?;
    let mut changes = Vec::new();
    while !rest.is_empty() {
        let change;
        (change, rest) = postcard::take_from_bytes(rest).map_err(|_| newer())?;
        changes.push(change);
    }
    Ok((header, changes))
}

/// Makes the next entry of what `tx` has recorded, if anything, and puts it in the outbox for `process` to send.
pub(crate) fn append(tx: &mut Tx, process: i64) -> Result<()> {
    if tx.changes.is_empty() {
        return Ok(());
    }
    let (seq, generation) = (tx.stamp(), tx.state.claim.generation);
    let entry = Header { seq, generation, time: tx.now, link: tx.state.link, more: false }.with(&tx.changes);
    tx.changes.clear();
    (tx.state.head, tx.state.author, tx.state.link) = (seq, generation, sha256(&entry));
    tx.db.run("INSERT INTO outbox VALUES ($1, $2, $3, $4)", args![seq, process, generation, &entry])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::Piece;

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
        assert_eq!(parse(&[&[2], &entry[1..]].concat()), Err(newer()));

        // Small bytes name a variant, and a row of 0xff is a length that nothing can have.
        let rng = &mut fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut bytes = entry[..rng.usize(1..=entry.len())].to_vec();
            for _ in 0..rng.usize(1..6) {
                let (at, byte) = (rng.usize(..bytes.len()), [rng.u8(..), rng.u8(..20), 0xff][rng.usize(..3)]);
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
