//! Slow lines to the backends.

mod clients;
mod laggards;
mod limits;
mod reading;
mod shared;
mod uploading;
