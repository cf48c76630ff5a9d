//! Why a request to a backend failed, in a few cases that the engine can act on.

use std::fmt;

/// Why a request failed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Fault {
    /// The object does not exist.
    Absent,
    /// The backend denies the request, as it does when it will not overwrite an object.
    Refused(String),
    /// The backend says that it has no room.
    Full(String),
    /// The request was not made, or was given up, because the backend is known to be down.
    Down(String),
    /// Any other failure.
    Failed(String),
}

impl Fault {
    /// The fault of a request that timed out.
    pub(super) fn silent() -> Self {
        Self::Failed("it does not answer".into())
    }

    /// Whether the provider has turned the request away, for its credentials or for coming too
    /// often. Asking again at once is then of no use, and may prolong a ban.
    pub(super) fn is_rebuff(&self) -> bool {
        /// Refusals for which `object_store` has no kind of error.
        const SIGNS: [&str; 6] = [
            "429 Too Many Requests",
            "SlowDown",
            "ServerBusy",
            "ExpiredToken",
            "invalid_grant",
            "401 Unauthorized",
        ];
        match self {
            Self::Refused(_) => true,
            Self::Failed(cause) => SIGNS.iter().any(|sign| cause.contains(sign)),
            Self::Absent | Self::Full(_) | Self::Down(_) => false,
        }
    }
}

impl std::error::Error for Fault {}

/// Wraps a fault so that it passes through the [`ObjectStore`](object_store::ObjectStore)
/// interface. The conversion back to a `Fault` recovers it unchanged.
impl From<Fault> for object_store::Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Absent => Self::NotFound {
                path: String::new(),
                source: fault.into(),
            },
            _ => Self::Generic {
                store: "backend",
                source: fault.into(),
            },
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent => f.write_str("not found"),
            Self::Refused(cause) | Self::Full(cause) | Self::Down(cause) | Self::Failed(cause) => {
                f.write_str(cause)
            }
        }
    }
}

impl From<object_store::Error> for Fault {
    fn from(error: object_store::Error) -> Self {
        use object_store::Error::{
            AlreadyExists, Generic, NotFound, PermissionDenied, Precondition, Unauthenticated,
        };
        /// How providers and file systems say "full", in lower case and without spaces and
        /// underscores.
        const FULL: [&str; 7] = [
            "insufficientstorage",
            "quotaexceeded",
            "exceededquota",
            "capexceeded",
            "storagefull",
            "nospaceleft",
            "accountfull",
        ];
        if let Generic { source, .. } = &error
            && let Some(fault) = source.downcast_ref::<Self>()
        {
            return fault.clone();
        }
        let words = error
            .to_string()
            .to_ascii_lowercase()
            .replace([' ', '_'], "");
        match error {
            NotFound { .. } => Self::Absent,
            _ if FULL.iter().any(|phrase| words.contains(phrase)) => Self::Full(redact(&error)),
            AlreadyExists { .. }
            | Precondition { .. }
            | PermissionDenied { .. }
            | Unauthenticated { .. } => Self::Refused(redact(&error)),
            _ => Self::Failed(redact(&error)),
        }
    }
}

/// The error's text as one short line, without the parts of URLs that can hold credentials: the
/// query and the user info.
fn redact(error: &impl fmt::Display) -> String {
    let text = error.to_string();
    let words = text
        .split(|c: char| c.is_whitespace() || c.is_control())
        .filter(|word| !word.is_empty());
    let words = words.map(|word| match word.split_once("://") {
        Some((scheme, rest)) => {
            let rest = rest.split('?').next().unwrap_or_default();
            format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default())
        }
        None => word.to_owned(),
    });
    words
        .collect::<Vec<_>>()
        .join(" ")
        .chars()
        .take(400)
        .collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn errors_lose_credentials_and_line_breaks() {
        let error = "GET https://ann:hunter2@host/a/b?sig=secret failed:\r\n\u{1b}[31m503";
        assert_eq!(
            super::redact(&error),
            "GET https://host/a/b failed: [31m503"
        );
    }
}
