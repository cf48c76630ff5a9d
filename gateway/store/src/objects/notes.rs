//! Small named values that front doors share between gateways: revoked tokens, a dismissed reminder.

use super::check_size;
use crate::{
    Millis, Result, Store,
    catalog::{Change, args},
    limits,
};

impl Store {
    /// A note's value, unless it is absent or has expired.
    pub async fn note(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let (name, now) = (name.to_owned(), self.now());
        let read = self.engine.peek(move |db| {
            let row = db.row("SELECT value FROM notes WHERE name = $1 AND expires > $2", args![&name, now])?;
            row.map(|row| Ok(row.bytes(0)?.to_vec())).transpose()
        });
        read.await
    }

    /// Sets a note, through the journal like any write; an expiry in the past removes it. It works when the pool is
    /// full, so that a token can always be revoked.
    pub async fn set_note(&self, name: &str, value: Vec<u8>, expires: Option<Millis>) -> Result<()> {
        check_size("a note", &(name, &value), limits::METADATA_BYTES)?;
        let change = Change::PutNote { name: name.to_owned(), value, expires: expires.unwrap_or(Millis::MAX) };
        self.engine.commit(move |tx| tx.record(change)).await
    }
}
