//! The gateway: configuration, command line and front doors around the engine, [`strew_store`].
//!
//! The product's interface is the binary's. This library exports only its entry point.

mod access;
mod allocator;
mod backends;
mod cli;
mod client;
mod config;
mod console;
mod observe;
mod rest;
mod s3;
mod server;
mod terminal;

pub use cli::main;
