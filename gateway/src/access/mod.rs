//! Who may do what. S3 and REST both use these rules, so they cannot disagree.

mod grant;
mod keys;
mod logins;
mod pass;
mod throttle;

pub use grant::Grant;
pub use keys::{AccessKey, Keyring, Keys};
pub use logins::{LoginError, Logins, Throttled};
pub use pass::{Mode, Pass, Withdrawn, until};
