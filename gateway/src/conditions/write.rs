//! The conditions of a write or a deletion. They are only parsed here: the engine checks them as it
//! commits.

use strew_store::Conditions;

use super::rules::Rules;

/// A header holds several ETags, or a weak one where the rules refuse that.
#[derive(Debug, PartialEq, Eq)]
pub struct UnsupportedCondition {
    /// The name of the header.
    pub header: &'static str,
}

/// What the current version of the key must be, from the values of `If-Match` and `If-None-Match`.
pub fn write_conditions(
    rules: Rules,
    if_match: Option<&str>,
    if_none_match: Option<&str>,
) -> Result<Conditions, UnsupportedCondition> {
    let single_etag = |header, value| {
        let Some(tag) = rules.etag_list(value) else {
            return Ok(None);
        };
        if tag.contains(',') || (rules.refuse_weak_etag_on_write && tag.contains('/')) {
            return Err(UnsupportedCondition { header });
        }
        Ok(Some(tag.trim_matches('"').to_owned()))
    };
    Ok(Conditions {
        if_match: single_etag("if-match", if_match)?,
        if_none_match: single_etag("if-none-match", if_none_match)?,
        ..Conditions::default()
    })
}
