//! Writing, looking up, changing and deleting the versions of a key.

use super::{
    Bucket, Conditions, Metadata, Object, ObjectInfo, VersionId, Versioning, buckets, check_key,
    lock::{check_metadata, check_removal, check_retention_change, default_retention},
};
use crate::{
    Error, Result, Staged, Store,
    catalog::{Body, Change, Db, Row, Tx, args},
};

/// What [`Store::delete_object`] is to delete.
#[derive(Clone, Debug, Default)]
pub struct Deletion {
    /// The key.
    pub key: String,
    /// A version to remove for good. Without one, a versioned bucket gets a delete marker.
    pub version: Option<VersionId>,
    /// What must hold of the version, if there is one.
    pub conditions: Conditions,
    /// Whether a governance retention gives way.
    pub bypass_governance: bool,
}

/// What a deletion did. Deleting what is not there succeeds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Deleted {
    /// The version named, or the delete marker added.
    pub version: Option<VersionId>,
    /// Whether that version is a delete marker.
    pub delete_marker: bool,
}

impl Store {
    /// Commits staged content as the newest version of `key`. Once this returns, the backends can bring it back.
    pub async fn put_object(
        &self,
        bucket: &Bucket,
        key: &str,
        staged: Staged,
        metadata: Metadata,
        conditions: Conditions,
    ) -> Result<ObjectInfo> {
        check_key(key)?;
        check_metadata(&bucket.config, &metadata)?;
        let (id, new) = (bucket.id, ObjectInfo::new(key, staged.size(), staged.etag(), metadata));
        let put = staged.commit(&bucket.owner, move |tx, content| {
            add_version(tx, id, new, Body { content, ..Body::default() }, &conditions)
        });
        put.await
    }

    /// Commits the content and ETag of `source` as the newest version of `key`. Within one user no data moves.
    pub async fn copy_object(
        &self,
        source: &Object,
        bucket: &Bucket,
        key: &str,
        metadata: Metadata,
        conditions: Conditions,
    ) -> Result<ObjectInfo> {
        if source.owner != bucket.owner {
            let mut upload = self.upload(&bucket.owner, None).await?;
            upload.append_from(source, 0..source.size).await?;
            return self.put_object(bucket, key, upload.finish().await?, metadata, conditions).await;
        }
        check_key(key)?;
        source.check_readable(&(0..source.size))?;
        let (id, new) = (bucket.id, ObjectInfo::new(key, source.size, source.etag.clone(), metadata));
        let body = Body { content: source.content.clone(), parts: source.parts.clone(), upload: None };
        self.engine.commit_growth(move |tx| add_version(tx, id, new, body, &conditions)).await
    }

    /// Looks up a version, or the newest. The result may be a delete marker, which S3 reports in its own way.
    pub async fn version(&self, bucket: &Bucket, key: &str, version: Option<VersionId>) -> Result<Object> {
        let (id, key, owner) = (bucket.id, key.to_owned(), bucket.owner.clone());
        // Taken before the lookup, so that whatever the lookup finds dies after it.
        let hold = self.engine.holds.take();
        let lookup = self.engine.peek(move |db| {
            let (info, row) = find(db, id, &key, version, true)?.ok_or(missing(version))?;
            let Body { content, parts, .. } = row.decode(4)?;
            Ok(Object { info, parts, owner, content, hold })
        });
        lookup.await
    }

    /// Like [`Store::version`], but a delete marker is an error: `NoSuchKey`, or `DeleteMarker` if it was named.
    pub async fn object(&self, bucket: &Bucket, key: &str, version: Option<VersionId>) -> Result<Object> {
        let object = self.version(bucket, key, version).await?;
        if object.delete_marker { Err(hidden(version)) } else { Ok(object) }
    }

    /// Changes a version's metadata atomically, as far as Object Lock allows. Its time and ETag stay.
    pub async fn update_object(
        &self,
        bucket: &Bucket,
        key: &str,
        version: Option<VersionId>,
        bypass_governance: bool,
        change: impl FnOnce(&mut Metadata) + Send + 'static,
    ) -> Result<ObjectInfo> {
        let (bucket, key) = (bucket.id, key.to_owned());
        let update = self.engine.commit(move |tx| {
            let config = buckets::by_id(tx.db, bucket)?.config;
            let mut info = info(tx.db, bucket, &key, version)?.ok_or(missing(version))?;
            if info.delete_marker {
                return Err(hidden(version));
            }
            let retention = info.metadata.retention;
            change(&mut info.metadata);
            check_metadata(&config, &info.metadata)?;
            check_retention_change(retention, info.metadata.retention, bypass_governance, tx.expiry)?;
            tx.record(Change::SetInfo { bucket, key, rank: info.rank, info: info.clone() })?;
            Ok(info)
        });
        update.await
    }

    /// Deletes a key or one version. Deletions awaited together share a commit. It works when the pool is full.
    pub async fn delete_object(&self, bucket: &Bucket, deletion: Deletion) -> Result<Deleted> {
        check_key(&deletion.key)?;
        let bucket = bucket.id;
        self.engine.commit(move |tx| delete(tx, bucket, &deletion)).await
    }
}

impl ObjectInfo {
    /// A version that [`add_version`] has yet to give its id and time.
    pub(super) fn new(key: &str, size: u64, etag: String, metadata: Metadata) -> Self {
        let (key, version) = (key.to_owned(), VersionId::Null);
        Self { key, latest: true, rank: 0, version, delete_marker: false, size, etag, modified: 0, metadata }
    }

    /// From the columns `key, rank, state, info`.
    pub(crate) fn from_row(row: &Row) -> Result<Self> {
        Ok(Self { key: row.text(0)?, rank: row.int(1)?, latest: row.int(2)? != 0, ..row.decode(3)? })
    }
}

impl Conditions {
    fn check(&self, current: Option<&ObjectInfo>) -> Result<()> {
        let Some(current) = current.filter(|current| !current.delete_marker) else {
            return if self.if_match.is_some() { Err(Error::NoSuchKey) } else { Ok(()) };
        };
        let matches = |etag: &String| etag == "*" || *etag == current.etag;
        let holds = self.if_match.as_ref().is_none_or(matches)
            && !self.if_none_match.as_ref().is_some_and(matches)
            && self.if_size.is_none_or(|size| size == current.size)
            && self.if_modified.is_none_or(|time| time / 1000 == current.modified / 1000);
        if holds { Ok(()) } else { Err(Error::PreconditionFailed) }
    }
}

fn missing(version: Option<VersionId>) -> Error {
    if version.is_some() { Error::NoSuchVersion } else { Error::NoSuchKey }
}

fn hidden(version: Option<VersionId>) -> Error {
    if version.is_some() { Error::DeleteMarker } else { Error::NoSuchKey }
}

/// A version and its row, whose fifth column is its [`Body`] if that is asked for.
pub(super) fn find(
    db: &mut Db,
    bucket: i64,
    key: &str,
    version: Option<VersionId>,
    with_body: bool,
) -> Result<Option<(ObjectInfo, Row)>> {
    let (rank, unnumbered) = match version {
        None => (i64::MIN, 0),
        Some(VersionId::Null) => (i64::MIN, 1),
        Some(VersionId::Numbered(number)) => (number.saturating_neg(), 0),
    };
    let sql = "SELECT key, rank, state, info, CASE WHEN $5 = 1 THEN body END FROM versions
               WHERE bucket = $1 AND key = $2 AND rank >= $3 AND unnumbered >= $4 ORDER BY rank LIMIT 1";
    let Some(row) = db.row(sql, args![bucket, key, rank, unnumbered, with_body])? else { return Ok(None) };
    let info = ObjectInfo::from_row(&row)?;
    Ok(version.is_none_or(|version| version == info.version).then_some((info, row)))
}

pub(super) fn info(db: &mut Db, bucket: i64, key: &str, version: Option<VersionId>) -> Result<Option<ObjectInfo>> {
    Ok(find(db, bucket, key, version, false)?.map(|(info, _)| info))
}

pub(super) fn add_version(
    tx: &mut Tx,
    bucket: i64,
    mut new: ObjectInfo,
    body: Body,
    conditions: &Conditions,
) -> Result<ObjectInfo> {
    let config = buckets::by_id(tx.db, bucket)?.config;
    let newest = info(tx.db, bucket, &new.key, None)?;
    conditions.check(newest.as_ref())?;
    check_metadata(&config, &new.metadata)?;
    tx.check_live(&body.content)?;

    // From the clock and not from a counter, which would tell one user how busy the others are.
    let random = tx.env.random_id() >> 43;
    let by_clock = -(tx.now << 20 | random);
    // Random also where the clock is behind the newest version: salvage tells the versions of two histories by rank.
    new.rank = newest
        .as_ref()
        .filter(|newest| newest.rank <= by_clock)
        .map_or(by_clock, |newest| newest.rank.saturating_sub(1 + random));
    new.modified = tx.now;
    if !new.delete_marker {
        new.metadata.retention = new.metadata.retention.or(default_retention(&config, tx.now));
    }
    let replaced = match config.versioning {
        Versioning::Off => newest,
        Versioning::Suspended => info(tx.db, bucket, &new.key, Some(VersionId::Null))?,
        Versioning::Enabled => {
            new.version = VersionId::Numbered(-new.rank);
            None
        }
    };
    if let Some(old) = replaced {
        tx.record(Change::DeleteVersion { bucket, key: old.key, rank: old.rank })?;
    }
    tx.record(Change::PutVersion { bucket, key: new.key.clone(), rank: new.rank, info: new.clone(), body })?;
    Ok(new)
}

pub(super) fn delete(tx: &mut Tx, bucket: i64, deletion: &Deletion) -> Result<Deleted> {
    let Deletion { key, version, conditions, bypass_governance } = deletion;
    let versioning = buckets::by_id(tx.db, bucket)?.config.versioning;
    let target = info(tx.db, bucket, key, *version)?;
    if target.as_ref().is_some_and(|target| !target.delete_marker) {
        conditions.check(target.as_ref())?;
    }
    if version.is_none() && versioning != Versioning::Off {
        let marker = ObjectInfo { delete_marker: true, ..ObjectInfo::new(key, 0, String::new(), Metadata::default()) };
        let marker = add_version(tx, bucket, marker, Body::default(), &Conditions::default())?;
        return Ok(Deleted { version: Some(marker.version), delete_marker: true });
    }
    let Some(target) = target else { return Ok(Deleted { version: *version, delete_marker: false }) };
    check_removal(&target.metadata, *bypass_governance, tx.expiry)?;
    tx.record(Change::DeleteVersion { bucket, key: target.key, rank: target.rank })?;
    Ok(Deleted { version: *version, delete_marker: target.delete_marker })
}
