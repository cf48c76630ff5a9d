//! Who is calling: an access key by Basic auth, which buys a token, or a token, which opens everything else.
//!
//! Basic auth opens no object route, because a browser that has once been given a password sends it by itself.

mod caller;
mod login;
mod scheme;
mod signed;

pub use caller::{Caller, Scope, denied};
pub use login::Login;
pub use signed::{Claims, Refused, Signed, is_revoked, lifetime, revoke};
