//! The names of the headers that are stored.

/// Starts the name of each header of user metadata. Names are stored without it.
pub const USER_PREFIX: &str = "x-amz-meta-";

pub const WEBSITE_REDIRECT: &str = "x-amz-website-redirect-location";

const STORED: [&str; 7] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
    WEBSITE_REDIRECT,
];

/// `name` as a constant, if a header of that name is stored with an object.
pub fn stored(name: &str) -> Option<&'static str> {
    STORED.into_iter().find(|stored| *stored == name)
}
