//! The read path. A `cursor` finds the pieces of a range, and a `stream` has segments of them fetched ahead: from the
//! cache if they are `cached`, else from their `packs`.

mod cache_entry;
mod cached;
mod cursor;
mod packs;
mod path;
mod pieces;
mod stream;

pub(crate) use cursor::{Cursor, content_gone};
pub(crate) use path::ReadPath;
pub(crate) use pieces::read_pieces;
pub use stream::Reader;
