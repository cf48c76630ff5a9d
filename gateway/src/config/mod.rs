//! `strew.toml`: its keys, and how it is read and validated.

mod engine;
mod exposure;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod load;
mod location;
mod networks;
mod prices;
mod restart;
mod schema;
mod sources;
mod starter;
mod strength;
#[cfg(test)]
mod tests;
mod text;
mod validate;
mod values;

pub use location::{Location, Service, s3_region};
pub use prices::Prices;
pub use schema::{Backend, Config, Server, Tls};
pub use starter::{create_private, write_starter};
pub use text::read_text;
pub use values::{Secret, resolve};
