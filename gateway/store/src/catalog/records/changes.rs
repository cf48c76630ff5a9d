//! The stored form of a change: the number of its kind, and then its fields.
//!
//! A kind's number is never reused, and its fields never change. A change that needs other fields
//! is a new kind.

use std::sync::Arc;

use crate::{
    catalog::Change,
    pack::LooseChunk,
    record::{Record, read_plain, read_record, write_plain, write_record},
};

const INIT: u8 = 0;
const MARK: u8 = 1;
const PUT_BUCKET: u8 = 2;
const DELETE_BUCKET: u8 = 3;
const PUT_VERSION: u8 = 4;
const SET_INFO: u8 = 5;
const DELETE_VERSION: u8 = 6;
const PUT_UPLOAD: u8 = 7;
const DELETE_UPLOAD: u8 = 8;
const PUT_PART: u8 = 9;
const PUT_NOTE: u8 = 10;
const DELETE_NOTE: u8 = 11;
const PUT_RUN: u8 = 12;
const DELETE_RUN: u8 = 13;
const PUT_PACK: u8 = 14;
const MOVE_PACK: u8 = 15;
const DELETE_PACK: u8 = 16;
const DELETE_CHUNKS: u8 = 17;
// Format 1 ends here.
const PUT_LINEAGE: u8 = 18;
const PUT_SET_ASIDE: u8 = 19;
const SETTLE: u8 = 20;
const PUT_LOOSE: u8 = 21;

impl Record for Change {
    fn write_fields(&self, out: &mut Vec<u8>) {
        match self {
            Self::Init {
                store,
                chunk_size,
                created,
            } => write_plain(out, &(INIT, store, chunk_size, created)),
            Self::Mark => out.push(MARK),
            Self::PutBucket(bucket) => {
                out.push(PUT_BUCKET);
                write_record(out, bucket);
            }
            Self::DeleteBucket { bucket } => write_plain(out, &(DELETE_BUCKET, bucket)),
            Self::PutVersion {
                bucket,
                key,
                rank,
                info,
                body,
            } => {
                write_plain(out, &(PUT_VERSION, bucket, key, rank));
                write_record(out, info);
                write_record(out, body);
            }
            Self::SetInfo {
                bucket,
                key,
                rank,
                info,
            } => {
                write_plain(out, &(SET_INFO, bucket, key, rank));
                write_record(out, info);
            }
            Self::DeleteVersion { bucket, key, rank } => {
                write_plain(out, &(DELETE_VERSION, bucket, key, rank))
            }
            Self::PutUpload { bucket, upload } => {
                write_plain(out, &(PUT_UPLOAD, bucket));
                write_record(out, upload);
            }
            Self::DeleteUpload { id } => write_plain(out, &(DELETE_UPLOAD, id)),
            Self::PutPart {
                upload,
                part,
                content,
            } => {
                write_plain(out, &(PUT_PART, upload));
                write_record(out, part);
                write_record(out, content);
            }
            Self::PutNote {
                name,
                value,
                expires,
            } => write_plain(out, &(PUT_NOTE, name, value, expires)),
            Self::DeleteNote { name } => write_plain(out, &(DELETE_NOTE, name)),
            Self::PutRun(pieces) => {
                out.push(PUT_RUN);
                write_record(out, pieces);
            }
            Self::DeleteRun(id) => write_plain(out, &(DELETE_RUN, id)),
            Self::PutPack { pack, slots } => {
                out.push(PUT_PACK);
                write_record(out, pack);
                write_record(out, slots);
            }
            Self::MovePack { pack, layout } => {
                write_plain(out, &(MOVE_PACK, pack));
                write_record(out, &**layout);
            }
            Self::DeletePack { pack } => write_plain(out, &(DELETE_PACK, pack)),
            Self::DeleteChunks(fingerprints) => write_plain(out, &(DELETE_CHUNKS, fingerprints)),
            Self::PutLineage(lineage) => {
                out.push(PUT_LINEAGE);
                write_record(out, lineage);
            }
            Self::PutSetAside(set_aside) => {
                out.push(PUT_SET_ASIDE);
                write_record(out, set_aside);
            }
            Self::Settle(spans) => {
                out.push(SETTLE);
                write_record(out, spans);
            }
            Self::PutLoose(chunk) => {
                let len = chunk.sealed.len();
                write_plain(out, &(PUT_LOOSE, chunk.fingerprint, chunk.size, len));
                out.extend_from_slice(&chunk.sealed);
            }
        }
    }

    fn read_fields(version: u8, input: &mut &[u8]) -> Option<Self> {
        if version != 1 {
            return None;
        }
        Some(match read_plain(input)? {
            INIT => Self::Init {
                store: read_plain(input)?,
                chunk_size: read_plain(input)?,
                created: read_plain(input)?,
            },
            MARK => Self::Mark,
            PUT_BUCKET => Self::PutBucket(read_record(input)?),
            DELETE_BUCKET => Self::DeleteBucket {
                bucket: read_plain(input)?,
            },
            PUT_VERSION => Self::PutVersion {
                bucket: read_plain(input)?,
                key: read_plain(input)?,
                rank: read_plain(input)?,
                info: read_record(input)?,
                body: read_record(input)?,
            },
            SET_INFO => Self::SetInfo {
                bucket: read_plain(input)?,
                key: read_plain(input)?,
                rank: read_plain(input)?,
                info: read_record(input)?,
            },
            DELETE_VERSION => Self::DeleteVersion {
                bucket: read_plain(input)?,
                key: read_plain(input)?,
                rank: read_plain(input)?,
            },
            PUT_UPLOAD => Self::PutUpload {
                bucket: read_plain(input)?,
                upload: read_record(input)?,
            },
            DELETE_UPLOAD => Self::DeleteUpload {
                id: read_plain(input)?,
            },
            PUT_PART => Self::PutPart {
                upload: read_plain(input)?,
                part: read_record(input)?,
                content: read_record(input)?,
            },
            PUT_NOTE => Self::PutNote {
                name: read_plain(input)?,
                value: read_plain(input)?,
                expires: read_plain(input)?,
            },
            DELETE_NOTE => Self::DeleteNote {
                name: read_plain(input)?,
            },
            PUT_RUN => Self::PutRun(read_record(input)?),
            DELETE_RUN => Self::DeleteRun(read_plain(input)?),
            PUT_PACK => Self::PutPack {
                pack: read_record(input)?,
                slots: read_record(input)?,
            },
            MOVE_PACK => Self::MovePack {
                pack: read_plain(input)?,
                layout: Arc::new(read_record(input)?),
            },
            DELETE_PACK => Self::DeletePack {
                pack: read_plain(input)?,
            },
            DELETE_CHUNKS => Self::DeleteChunks(read_plain(input)?),
            PUT_LINEAGE => Self::PutLineage(read_record(input)?),
            PUT_SET_ASIDE => Self::PutSetAside(read_record(input)?),
            SETTLE => Self::Settle(read_record(input)?),
            PUT_LOOSE => Self::PutLoose(LooseChunk {
                fingerprint: read_plain(input)?,
                size: read_plain(input)?,
                sealed: {
                    let len: usize = read_plain(input)?;
                    input.split_off(..len)?.to_vec()
                },
            }),
            _ => return None,
        })
    }
}
