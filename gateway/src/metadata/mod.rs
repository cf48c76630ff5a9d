//! The headers that are stored with an object and served with it, for S3 and REST alike.
//!
//! Both front doors store metadata in the same form, so each serves what the other wrote. [`Rules`]
//! lists every point on which they differ.

mod names;
mod parse;
mod render;
mod rules;
#[cfg(test)]
mod tests;

pub use parse::{InvalidMetadata, from_headers, from_pairs};
pub use render::{add_stored_headers, add_validators, content_type, http_date};
pub use rules::Rules;
