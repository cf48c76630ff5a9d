//! S3's data model on top of the catalog. Nothing here checks who is asking: front doors do.

mod buckets;
pub(crate) mod lifecycle;
mod list;
mod lock;
mod model;
mod multipart;
mod notes;
pub(crate) mod restore;
mod versions;

pub use list::{Listing, Page};
pub use model::*;
pub use versions::{Deleted, Deletion};

use serde::Serialize;

use crate::{Error, Result, catalog::encode, limits};

const DAY: crate::Millis = 86_400_000;

fn check_key(key: &str) -> Result<()> {
    match key.len() {
        0 => Err(Error::Invalid("a key cannot be empty".into())),
        1..=limits::KEY_BYTES => Ok(()),
        _ => Err(Error::KeyTooLong),
    }
}

fn check_size(what: &str, value: &impl Serialize, limit: usize) -> Result<()> {
    if encode(value).len() > limit {
        return Err(Error::TooLarge(format!("{what} may take at most {limit} bytes")));
    }
    Ok(())
}
