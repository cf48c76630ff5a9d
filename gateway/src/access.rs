//! Who may do what. S3 and REST both ask here, so that they cannot disagree.

use std::collections::{BTreeSet, HashMap};

use ring::digest::{SHA256, digest};
use strew_store::Bucket;
use subtle::ConstantTimeEq;

use crate::config::Secret;

/// The configured access keys.
#[derive(Debug)]
pub struct Keys(HashMap<String, AccessKey>);

/// A secret, and what knowing it allows.
#[derive(Clone, Debug)]
pub struct AccessKey {
    pub secret: Secret,
    pub grant: Grant,
}

impl Keys {
    /// The key of that id, for a caller who goes on to check a signature.
    pub fn get(&self, id: &str) -> Option<&AccessKey> {
        self.0.get(id)
    }

    /// The key of that id, if `secret` is its secret. Comparing digests hides even the secret's length.
    pub fn verify(&self, id: &str, secret: &str) -> Option<&AccessKey> {
        let key = self.get(id);
        let [offered, known] =
            [secret, key.map_or("", |key| key.secret.expose())].map(|secret| digest(&SHA256, secret.as_bytes()));
        key.filter(|_| offered.as_ref().ct_eq(known.as_ref()).into())
    }
}

impl FromIterator<AccessKey> for Keys {
    fn from_iter<I: IntoIterator<Item = AccessKey>>(keys: I) -> Self {
        Self(keys.into_iter().map(|key| (key.grant.key_id.clone(), key)).collect())
    }
}

/// What a caller may do. No grant reaches into another user's buckets, an admin's neither.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub key_id: String,
    /// Owns buckets and a dedup domain.
    pub user: String,
    /// May see status and metrics and, unless `read_only`, run upkeep.
    pub admin: bool,
    pub read_only: bool,
    /// `None` for all of the user's buckets.
    pub buckets: Option<BTreeSet<String>>,
    /// Every object key within reach starts with this. Empty for no limit.
    pub prefix: String,
}

impl Grant {
    /// Whether the bucket shows in listings, and its settings can be read.
    pub fn may_see(&self, bucket: &Bucket) -> bool {
        bucket.owner == self.user && self.covers(&bucket.name)
    }

    pub fn may_read(&self, bucket: &Bucket, key: &str) -> bool {
        self.may_see(bucket) && key.starts_with(&self.prefix)
    }

    /// Covers deleting the key, and changing its tags, ACL or retention.
    pub fn may_write(&self, bucket: &Bucket, key: &str) -> bool {
        !self.read_only && self.may_read(bucket, key)
    }

    /// A listing is allowed if every key that it could return may be read.
    pub fn may_list(&self, bucket: &Bucket, prefix: &str) -> bool {
        self.may_read(bucket, prefix)
    }

    /// Whether the bucket's settings can be changed, or the bucket deleted.
    pub fn may_configure(&self, bucket: &Bucket) -> bool {
        bucket.owner == self.user && self.may_create(&bucket.name)
    }

    /// A grant with a prefix may neither create nor configure: a lifecycle rule or an ACL would reach past it.
    pub fn may_create(&self, bucket: &str) -> bool {
        !self.read_only && self.prefix.is_empty() && self.covers(bucket)
    }

    pub fn may_run_upkeep(&self) -> bool {
        self.admin && !self.read_only
    }

    /// The part of this grant that a token asks for, or `None` if it asks for more than the grant has.
    /// What is limited to a bucket or a prefix is no longer an admin.
    pub fn narrow(&self, bucket: Option<&str>, prefix: Option<&str>, read_only: bool) -> Option<Self> {
        let within = bucket.is_none_or(|name| self.covers(name)) && prefix.is_none_or(|p| p.starts_with(&self.prefix));
        within.then(|| Self {
            admin: self.admin && bucket.is_none() && prefix.is_none(),
            read_only: self.read_only || read_only,
            buckets: bucket.map(|name| [name.to_owned()].into()).or_else(|| self.buckets.clone()),
            prefix: prefix.unwrap_or(&self.prefix).to_owned(),
            ..self.clone()
        })
    }

    fn covers(&self, bucket: &str) -> bool {
        self.buckets.as_ref().is_none_or(|buckets| buckets.contains(bucket))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admin() -> Grant {
        Grant {
            key_id: "id".into(),
            user: "ann".into(),
            admin: true,
            read_only: false,
            buckets: None,
            prefix: String::new(),
        }
    }

    #[test]
    fn narrowing_never_widens() {
        let narrow = admin().narrow(Some("photos"), Some("2024/"), true).unwrap();
        assert!(!narrow.admin && !narrow.may_create("photos"));
        assert_eq!(narrow.narrow(None, None, false).as_ref(), Some(&narrow));
        assert_eq!(narrow.narrow(None, Some("2024/05/"), false).unwrap().prefix, "2024/05/");
        assert_eq!(narrow.narrow(Some("mail"), None, true), None);
        assert_eq!(narrow.narrow(None, Some("2024"), true), None);
        assert!(admin().may_run_upkeep() && !admin().narrow(None, None, true).unwrap().may_run_upkeep());
    }

    #[test]
    fn only_the_whole_secret_of_a_known_key_verifies() {
        let keys = Keys::from_iter([AccessKey { secret: "sesame".to_owned().into(), grant: admin() }]);
        assert!(keys.verify("id", "sesame").is_some());
        for (id, secret) in [("id", "sesam"), ("id", ""), ("other", "sesame"), ("other", "")] {
            assert!(keys.verify(id, secret).is_none(), "{id} {secret}");
        }
    }
}
