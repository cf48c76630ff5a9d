//! Counts of requests and bytes.
