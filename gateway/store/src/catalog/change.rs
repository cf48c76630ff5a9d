//! Every way in which the catalog changes. The journal and its snapshots are lists of these.

use std::sync::Arc;

use super::{Lineage, SetAside, Span};
use crate::{
    Bucket, Millis, Multipart, ObjectInfo, Part,
    model::{Body, Content, Piece},
    name::{Fingerprint, StoreId},
    pack::{Layout, Pack, Slot},
};

/// `records` says how each kind is stored, and `apply` what it does.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Change {
    Init {
        store: StoreId,
        chunk_size: u32,
        created: Millis,
    },
    /// Changes nothing but the number of the newest entry.
    Mark,
    PutBucket(Bucket),
    DeleteBucket {
        bucket: i64,
    },
    PutVersion {
        bucket: i64,
        key: String,
        rank: i64,
        info: ObjectInfo,
        body: Body,
    },
    SetInfo {
        bucket: i64,
        key: String,
        rank: i64,
        info: ObjectInfo,
    },
    DeleteVersion {
        bucket: i64,
        key: String,
        rank: i64,
    },
    PutUpload {
        bucket: i64,
        upload: Multipart,
    },
    DeleteUpload {
        id: String,
    },
    PutPart {
        upload: String,
        part: Part,
        content: Content,
    },
    PutNote {
        name: String,
        value: Vec<u8>,
        expires: Millis,
    },
    DeleteNote {
        name: String,
    },
    PutRun(Vec<Piece>),
    DeleteRun([u8; 20]),
    /// From here on these chunks are read from this pack, wherever they were before.
    PutPack {
        pack: Pack,
        slots: Vec<Slot>,
    },
    MovePack {
        pack: i64,
        layout: Arc<Layout>,
    },
    DeletePack {
        pack: i64,
    },
    DeleteChunks(Vec<Fingerprint>),
    // Format 1 ends here.
    /// Only in a snapshot.
    PutLineage(Lineage),
    PutSetAside(SetAside),
    /// These foreign documents were salvaged or released.
    Settle(Vec<Span>),
}
