//! An S3 provider on loopback that behaves like a distant one: it answers late, lies behind a line
//! of limited speed, can refuse requests, and records each of them. It checks no signature.

mod bucket;
mod http;
mod line;
mod server;
#[cfg(test)]
mod tests;

pub use bucket::Class;
pub use line::Link;
pub use server::{Behaviour, Provider, RETRY_AFTER, Record};
