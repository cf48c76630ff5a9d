//! The S3 front door. The conformance suite is run by `scripts/s3-tests`.

mod access;
mod clients;
pub mod forms;
mod guards;
mod objects;
pub mod raw;
mod requests;
mod survival;
