//! What the sender of a request may do. The rules for access keys are in [`crate::access`]; this
//! adds public ACLs.

use strew_store::{Attributes, Bucket, ObjectInfo};

use super::{
    canned_acl::Acl,
    credentials::with_key,
    error::{Error, Result, refusal},
};
use crate::access::{Grant, Keyring};

/// The permission that an operation requires of its caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// To hold any access key. The operation checks the rest itself.
    Account,
    /// To know that the bucket exists.
    Locate,
    /// To read the bucket's settings.
    ReadConfig,
    /// To change the bucket's settings.
    Configure,
    /// To list under the request's prefix.
    List,
    /// To read the object. That can depend on the object's ACL, so
    /// [`Call::object`](super::call::Call::object) makes the final check.
    Read,
    /// To read the object's settings, which no ACL grants.
    Inspect,
    /// To write or delete the object.
    Write,
    /// To write at least one key of the bucket. The operation checks each key that it touches.
    WriteBatch,
    /// To change the object's settings or remove a version for good, which no ACL grants.
    Amend,
}

/// The sender of a request.
#[derive(Clone, Debug)]
pub struct Caller {
    /// `None` for a request without a signature.
    pub grant: Option<Grant>,
    public_access: bool,
}

impl Caller {
    /// The holder of a key whose signature has been verified, or an anonymous caller.
    pub fn new(keys: &Keyring, key_id: Option<&str>, public_access: bool) -> Result<Self> {
        let grant = key_id
            .map(|id| with_key(keys, id, |key| key.grant.clone()))
            .transpose()?;
        Ok(Self {
            grant,
            public_access,
        })
    }

    pub fn denied() -> Error {
        refusal!(AccessDenied, "Access Denied")
    }

    /// Whether the caller has the permission `need`. `key` is the object's key or, for a listing,
    /// its prefix.
    pub fn may(&self, need: Need, bucket: &Bucket, key: &str) -> bool {
        let granted = self.grant.as_ref().is_some_and(|grant| match need {
            Need::Account => true,
            Need::Locate | Need::ReadConfig => grant.may_see(bucket),
            Need::Configure => grant.may_configure(bucket),
            Need::List => grant.may_list(bucket, key),
            Need::Read | Need::Inspect => grant.may_read(bucket, key),
            Need::Write | Need::Amend => grant.may_write(bucket, key),
            Need::WriteBatch => grant.may_write(bucket, &grant.prefix),
        });
        granted
            || match need {
                Need::Read => self.public_access,
                Need::Locate | Need::List => self.is_reader(&bucket.config.attributes),
                Need::Write | Need::WriteBatch => {
                    self.public_access && Acl::of(&bucket.config.attributes) == Acl::PublicReadWrite
                }
                Need::Account
                | Need::ReadConfig
                | Need::Configure
                | Need::Inspect
                | Need::Amend => false,
            }
    }

    pub fn require(&self, need: Need, bucket: &Bucket, key: &str) -> Result {
        if self.may(need, bucket, key) {
            Ok(())
        } else {
            Err(Self::denied())
        }
    }

    /// Whether the caller may read the object that was `found` under `key` or, if there is none,
    /// may be told so.
    pub fn may_reveal(&self, bucket: &Bucket, key: &str, found: Option<&ObjectInfo>) -> bool {
        self.may(Need::Inspect, bucket, key)
            || self.is_reader(found.map_or(&bucket.config.attributes, |object| {
                &object.metadata.attributes
            }))
    }

    fn is_reader(&self, attributes: &Attributes) -> bool {
        self.public_access
            && match Acl::of(attributes) {
                Acl::Private => false,
                Acl::AuthenticatedRead => self.grant.is_some(),
                Acl::PublicRead | Acl::PublicReadWrite => true,
            }
    }
}
