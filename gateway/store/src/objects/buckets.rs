//! Creating, configuring and deleting buckets.

use super::{Bucket, BucketConfig, Multipart, Versioning, check_size};
use crate::{
    Error, Result, Store,
    catalog::{self, Change, Db, args},
    limits,
};

impl Store {
    /// Creates a bucket for `owner`. Asking for Object Lock enables versioning.
    pub async fn create_bucket(&self, owner: &str, name: &str, mut config: BucketConfig) -> Result<Bucket> {
        check_name(name)?;
        if config.object_lock {
            config.versioning = Versioning::Enabled;
        }
        check_config(&BucketConfig::default(), &config)?;
        let (id, name, owner) = (self.engine.env.random_id(), name.to_owned(), owner.to_owned());
        let create = self.engine.commit_growth(move |tx| {
            if let Some(existing) = find(tx.db, &name)? {
                return Err(Error::BucketExists { yours: existing.owner == owner });
            }
            let owned = tx.db.number("SELECT COUNT(*) FROM buckets WHERE owner = $1", args![&owner])?;
            if owned >= limits::BUCKETS as i64 {
                return Err(Error::TooManyBuckets);
            }
            let bucket = Bucket { id, name, owner, created: tx.now, config };
            tx.record(Change::PutBucket(bucket.clone()))?;
            Ok(bucket)
        });
        create.await
    }

    /// Looks a bucket up by name, whoever owns it.
    pub async fn bucket(&self, name: &str) -> Result<Bucket> {
        let name = name.to_owned();
        self.engine.peek(move |db| find(db, &name)?.ok_or(Error::NoSuchBucket)).await
    }

    /// A user's buckets, by name.
    pub async fn buckets(&self, owner: &str) -> Result<Vec<Bucket>> {
        let owner = owner.to_owned();
        let sql = "SELECT body FROM buckets WHERE owner = $1 ORDER BY name";
        self.engine.read(move |db| db.bodies(sql, args![&owner])).await
    }

    /// Changes a bucket's settings atomically: `change` gets the current ones.
    pub async fn update_bucket(
        &self,
        bucket: &Bucket,
        change: impl FnOnce(&mut BucketConfig) -> Result<()> + Send + 'static,
    ) -> Result<Bucket> {
        let id = bucket.id;
        let update = self.engine.commit(move |tx| {
            let old = by_id(tx.db, id)?;
            let mut new = old.clone();
            change(&mut new.config)?;
            check_config(&old.config, &new.config)?;
            tx.record(Change::PutBucket(new.clone()))?;
            Ok(new)
        });
        update.await
    }

    /// Deletes a bucket that holds no version, and aborts its uploads.
    pub async fn delete_bucket(&self, bucket: &Bucket) -> Result<()> {
        let bucket = bucket.id;
        let delete = self.engine.commit(move |tx| {
            by_id(tx.db, bucket)?;
            if tx.db.row("SELECT rank FROM versions WHERE bucket = $1 LIMIT 1", args![bucket])?.is_some() {
                return Err(Error::BucketNotEmpty);
            }
            for upload in tx.db.bodies::<Multipart>("SELECT body FROM uploads WHERE bucket = $1", args![bucket])? {
                tx.record(Change::DeleteUpload { id: upload.id })?;
            }
            tx.record(Change::DeleteBucket { bucket })
        });
        delete.await
    }
}

pub(super) fn find(db: &mut Db, name: &str) -> Result<Option<Bucket>> {
    catalog::buckets::by_name(db, name)
}

pub(super) fn by_id(db: &mut Db, id: i64) -> Result<Bucket> {
    catalog::buckets::by_id(db, id)?.ok_or(Error::NoSuchBucket)
}

fn check_name(name: &str) -> Result<()> {
    let is_label = |label: &str| {
        let allowed = |c: u8| c.is_ascii_lowercase() || c.is_ascii_digit() || c == b'-';
        !label.is_empty() && !label.starts_with('-') && !label.ends_with('-') && label.bytes().all(allowed)
    };
    let valid = (3..=63).contains(&name.len()) && name.split('.').all(is_label);
    if valid && name.parse::<std::net::Ipv4Addr>().is_err() { Ok(()) } else { Err(Error::InvalidBucketName) }
}

fn check_config(old: &BucketConfig, new: &BucketConfig) -> Result<()> {
    let fault = if old.versioning != Versioning::Off && new.versioning == Versioning::Off {
        "versioning can be suspended, but not turned off"
    } else if old.object_lock && !new.object_lock {
        "Object Lock cannot be turned off"
    } else if new.object_lock && new.versioning != Versioning::Enabled {
        "Object Lock needs versioning to be enabled"
    } else if new.default_retention.is_some() && !new.object_lock {
        "a default retention needs Object Lock"
    } else {
        return check_size("a bucket's configuration", new, limits::BUCKET_CONFIG_BYTES);
    };
    Err(Error::InvalidBucketState(fault))
}
