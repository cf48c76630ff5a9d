//! The public interface: [`Store`] and its calls, one file for each family of calls. Only this
//! module knows all the parts of the engine.

mod buckets;
mod handle;
mod heartbeat;
mod listing;
mod notes;
mod objects;
mod open;
mod parts;
mod reading;
mod recovery;
mod tallies;
mod upkeep;
mod uploads;

pub use handle::Store;
