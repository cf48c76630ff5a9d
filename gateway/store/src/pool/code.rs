//! Which code a pool's new packs get.

use std::sync::Arc;

use strew_codes::{Code, Family};

use crate::{Error, PoolOptions, Result};

/// The code for `shares` shares, in a store whose packs have the codes `in_use`.
///
/// A new release may have a cheaper code for a shape, of a lower privacy degree. Unless the options
/// ask for that, the store keeps the code that it has, and a new shape keeps the degree.
pub(super) fn choose(options: &PoolOptions, shares: usize, in_use: &[Arc<Code>]) -> Result<Code> {
    let PoolOptions {
        family,
        needed,
        privacy,
        ..
    } = *options;
    let cheapest = Code::new(family, needed, shares, privacy)
        .map_err(|error| Error::Setup(error.to_string()))?;
    if !options.keep_code || family != Family::Ppc || in_use.is_empty() {
        return Ok(cheapest);
    }
    if let Ok(earlier) = Code::of_format_1(family, needed, shares, privacy)
        && in_use
            .iter()
            .any(|code| code.to_bytes() == earlier.to_bytes())
    {
        return Ok(earlier);
    }
    let degree = in_use
        .iter()
        .map(|code| code.privacy().min(needed - 1))
        .max();
    if privacy.is_none() && degree > Some(cheapest.privacy()) {
        // The widest shapes have one code only.
        return Ok(Code::new(family, needed, shares, degree).unwrap_or(cheapest));
    }
    Ok(cheapest)
}
