//! Finds the access keys whose secrets are easy to guess. They are warned of and not refused, since
//! clients that use them must go on working.

use std::collections::HashSet;

use super::schema::Config;

const MIN_BYTES: usize = 16;
/// The fewest bytes of a secret that must not follow from those before them.
const MIN_SURPRISES: usize = 9;

/// A warning for each weak secret. None quotes a secret.
pub(super) fn warnings(config: &Config) -> Vec<String> {
    let mut warnings = Vec::new();
    for (index, key) in config.access_keys.iter().enumerate() {
        let secret = key.secret.expose();
        let fault = if secret.eq_ignore_ascii_case(&key.id) {
            // Here the id would be the secret.
            format!("the secret of access_keys[{index}] is easy to guess")
        } else if is_weak(secret) {
            format!("the secret of the access key `{}` is easy to guess", key.id)
        } else {
            continue;
        };
        warnings.push(format!("{fault}: `openssl rand -hex 20` makes a good one"));
    }
    warnings
}

/// The secrets in AWS's documentation hold the word EXAMPLE.
fn is_weak(secret: &str) -> bool {
    secret.len() < MIN_BYTES || surprises(secret) < MIN_SURPRISES || secret.contains("EXAMPLE")
}

/// Counts the bytes that neither continue a run, as in `aaa` or `123`, nor repeat an earlier pair.
fn surprises(secret: &str) -> usize {
    let mut seen = HashSet::new();
    let pairs = secret.bytes().zip(secret.bytes().skip(1));
    1 + pairs
        .filter(|&(before, byte)| before.abs_diff(byte) > 1 && seen.insert((before, byte)))
        .count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_repeated_and_published_secrets_are_weak() {
        for secret in [
            "a",
            "x7Qp2mVz",
            "aaaaaaaaaaaaaaaaaaaaaaaa",
            "12345678901234567890",
            "abcdefghijklmnopqrstuvwxyz",
            "passwordpassword",
            "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY",
        ] {
            assert!(is_weak(secret), "{secret}");
        }
        for secret in ["9f3b61c07a4e28d5", "correct horse battery staple"] {
            assert!(!is_weak(secret), "{secret}");
        }
    }
}
