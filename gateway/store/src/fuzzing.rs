//! What the targets in `fuzz/` call. Each function takes any bytes, and panics if a property fails.

pub use crate::{
    cache::fuzzing::cache_segment, journal::fuzzing::journal_entry, pack::fuzzing::share,
};
