//! The stored form of every value that the catalog and the journal hold.
//!
//! A version that has been released is never changed, and `tests` pins the bytes of each. To add a field, add a struct
//! for the next version, and choose between the two in the type's [`Record`](crate::record::Record) implementation.

mod buckets;
mod changes;
mod objects;
mod plain;
#[cfg(test)]
mod tests;
