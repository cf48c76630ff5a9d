//! The stored forms of the engine's private types.

use std::sync::Arc;

use crate::{
    catalog::{Lineage, SetAside, Span, jobs::JobRecord},
    model::{Content, Piece},
    pack::{Pack, PackInfo, ShareSet, Slot},
    record::{Record, read_plain, read_record, write_plain, write_record},
};

/// Implements [`Record`] for types whose serde form is their version 1. Before such a type changes,
/// it must get a frozen struct for version 1, as the public types have.
macro_rules! stored_as_it_is {
    ($($type:ty),*) => {$(
        impl Record for $type {
            fn write_fields(&self, out: &mut Vec<u8>) {
                write_plain(out, self);
            }

            fn read_fields(version: u8, input: &mut &[u8]) -> Option<Self> {
                if version == 1 { read_plain(input) } else { None }
            }
        }
    )*};
}

stored_as_it_is!(
    Content,
    Vec<Piece>,
    PackInfo,
    Vec<Slot>,
    Lineage,
    SetAside,
    Vec<Span>,
    JobRecord
);

impl Record for Pack {
    fn write_fields(&self, out: &mut Vec<u8>) {
        write_record(out, &self.info);
        write_record(out, &*self.layout);
        write_plain(out, &self.missing.bits());
    }

    /// A pack's record has no version of its own. A version header at its start belongs to its
    /// first field, `info`.
    fn read_fields(version: u8, input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            info: PackInfo::read_fields(version, input)?,
            layout: Arc::new(read_record(input)?),
            missing: ShareSet::from_bits(read_plain(input)?),
        })
    }
}
