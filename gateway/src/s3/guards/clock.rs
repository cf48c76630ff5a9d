//! Limits how far a signature's time may be from the gateway's clock.

use strew_store::Millis;

use crate::s3::error::{Result, require};

/// How far a client's clock may be off.
pub const SKEW_MILLIS: i64 = 15 * 60 * 1000;

pub fn check_clock(now: Millis, time: Millis) -> Result {
    let close = (now - time).abs() <= SKEW_MILLIS;
    require!(
        close,
        RequestTimeTooSkewed,
        "the request's time is more than 15 minutes from the gateway's"
    );
    Ok(())
}
