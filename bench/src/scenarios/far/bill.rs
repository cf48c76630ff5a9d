//! What requests cost at S3 Standard in us-east-1.

use std::time::Duration;

use crate::provider::{Class, Record};

pub const DAYS_A_MONTH: u32 = 30;
pub const MONTH: Duration = Duration::from_hours(24 * DAYS_A_MONTH as u64);
pub const DOLLARS_A_PUT: f64 = 5e-6;
const DOLLARS_A_GET: f64 = 0.4e-6;
const DOLLARS_A_BYTE_OUT: f64 = 0.09 / (1u64 << 30) as f64;

/// The price of these requests and of their egress.
pub fn dollars(records: &[Record]) -> f64 {
    let price = |record: &Record| {
        let request = match record.class {
            Class::Put | Class::List => DOLLARS_A_PUT,
            Class::Get => DOLLARS_A_GET,
            Class::Delete => 0.0,
        };
        request + record.sent as f64 * DOLLARS_A_BYTE_OUT
    };
    records.iter().map(price).fold(0.0, |sum, it| sum + it)
}

pub fn count(records: &[Record], class: Class) -> usize {
    records.iter().filter(|it| it.class == class).count()
}
