//! The S3 front door. The conformance suite is run by `scripts/s3-tests`.

mod access;
mod clients;
mod forms;
mod guards;
mod objects;
mod raw;
mod requests;
mod survival;
