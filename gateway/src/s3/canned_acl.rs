//! The canned ACLs, and how they are stored. [`Caller`](super::caller::Caller) decides what they
//! allow.

use s3s::dto::Permission;
use strew_store::Attributes;

use super::{
    error::{Result, refusal},
    wire::set_attribute,
};

/// The attribute that holds the ACL's name. A private bucket or object has none.
const ATTRIBUTE: &str = "acl";
const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const ANY_KEY: &str = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acl {
    Private,
    AuthenticatedRead,
    PublicRead,
    PublicReadWrite,
}

impl Acl {
    pub const ALL: [Self; 4] = [
        Self::Private,
        Self::AuthenticatedRead,
        Self::PublicRead,
        Self::PublicReadWrite,
    ];

    fn name(self) -> &'static str {
        [
            "private",
            "authenticated-read",
            "public-read",
            "public-read-write",
        ][self as usize]
    }

    /// The groups and permissions that this ACL adds to the owner's full control.
    pub fn grants(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Private => &[],
            Self::AuthenticatedRead => &[(ANY_KEY, Permission::READ)],
            Self::PublicRead => &[(EVERYONE, Permission::READ)],
            Self::PublicReadWrite => &[(EVERYONE, Permission::READ), (EVERYONE, Permission::WRITE)],
        }
    }

    pub fn of(attributes: &Attributes) -> Self {
        Self::from_header(attributes.get(ATTRIBUTE).map(String::as_str)).unwrap_or(Self::Private)
    }

    pub fn store(self, attributes: &mut Attributes) {
        set_attribute(
            attributes,
            ATTRIBUTE,
            (self != Self::Private).then(|| self.name().into()),
        );
    }

    pub fn from_header(name: Option<&str>) -> Result<Self> {
        match name {
            // A bucket's owner owns all of its objects, and there is no EC2 or log delivery to
            // grant anything to.
            None
            | Some(
                ""
                | "bucket-owner-read"
                | "bucket-owner-full-control"
                | "aws-exec-read"
                | "log-delivery-write",
            ) => Ok(Self::Private),
            Some(name) => {
                let found = Self::ALL.into_iter().find(|acl| acl.name() == name);
                found.ok_or_else(|| refusal!(InvalidArgument, "{name:?} is not a canned ACL"))
            }
        }
    }
}
