//! Strew's storage engine: deduplicated, encrypted objects, coded over backends that are not trusted.
//!
//! The modules follow the data. `write` cuts uploads into chunks and gathers the new ones in a `pack`, whose shares
//! go to each `backend`. The `catalog` commits what changed, the `journal` copies that to the backends, and only then
//! does a call return. `read` goes the other way, and `upkeep` keeps it all whole. Only `disposal` deletes or
//! overwrites a share. `recover` rebuilds a catalog from the journal.
//!
//! ```
//! # #[tokio::main] async fn main() -> strew_store::Result<()> {
//! use futures::TryStreamExt;
//! use object_store::memory::InMemory;
//! use std::sync::Arc;
//! use strew_store::*;
//!
//! let backends = ["a", "b", "c"].map(|name| BackendOptions::new(name, Arc::new(InMemory::new())));
//! let dir = tempfile::tempdir().unwrap();
//! let store = Store::init(Options::new(MasterKey::generate(), dir.path(), PoolOptions::new(2, backends.into()))).await?;
//!
//! let bucket = store.create_bucket("ann", "notes", BucketConfig::default()).await?;
//! let mut upload = store.upload("ann", None).await?;
//! upload.write("buy milk".into()).await?;
//! store.put_object(&bucket, "today", upload.finish().await?, Metadata::default(), Conditions::default()).await?;
//!
//! let object = store.object(&bucket, "today", None).await?;
//! assert_eq!(store.read(&object, 4..8)?.try_collect::<Vec<_>>().await?.concat(), b"milk");
//! store.close().await;
//! # Ok(()) }
//! ```
#![warn(missing_docs, unreachable_pub)]

mod backend;
mod cache;
mod catalog;
mod disposal;
mod engine;
mod environment;
mod error;
mod holds;
mod host;
mod journal;
mod keys;
pub mod limits;
mod memory;
mod objects;
mod open;
mod options;
mod pack;
mod presence;
mod read;
mod recover;
mod space;
mod store;
mod survey;
mod upkeep;
mod write;

pub use environment::{Environment, Millis};
pub use error::{Error, Result};
pub use keys::MasterKey;
pub use objects::*;
pub use options::{BackendOptions, Options, PoolOptions, UpkeepOptions};
pub use read::{Chunk, Reader};
pub use recover::Recovery;
pub use store::Store;
pub use upkeep::{
    report::*,
    salvage::{Salvage, SalvagedObject},
};
pub use write::{Staged, Upload};
