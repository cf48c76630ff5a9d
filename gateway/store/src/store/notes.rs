//! Small named values that front doors share between gateways: revoked tokens, a dismissed
//! reminder.

use super::Store;
use crate::{
    Millis, Result,
    catalog::{Change, notes},
    limits,
    objects::check_size,
};

impl Store {
    /// A note's value, unless it is absent or has expired.
    pub async fn note(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let name = name.to_owned();
        let now = self.now();
        self.parts
            .journal
            .lookup(move |db| notes::value(db, &name, now))
            .await
    }

    /// Sets a note, through the journal like any write; an expiry in the past removes it. It works
    /// when the pool is full, so that a token can always be revoked.
    pub async fn set_note(
        &self,
        name: &str,
        value: Vec<u8>,
        expires: Option<Millis>,
    ) -> Result<()> {
        check_size("a note", &(name, &value), limits::METADATA_BYTES)?;
        let change = Change::PutNote {
            name: name.to_owned(),
            value,
            expires: expires.unwrap_or(Millis::MAX),
        };
        self.parts.journal.commit(move |tx| tx.record(change)).await
    }
}
