//! Uploads that outlive a request: multipart ones, made of numbered parts, and resumable ones, which grow at the end.

use strew_dedup::Md5;

use super::{
    Attributes, Bucket, Conditions, Metadata, Multipart, ObjectInfo, Part, check_key, check_size,
    lock::check_metadata,
    versions::{self, add_version},
};
use crate::{
    Error, Millis, Result, Staged, Store, Upload,
    catalog::{Body, Change, Content, Db, Tx, args},
    limits,
};

/// A resumable upload is one part, with its running MD5 in this attribute.
const MD5_STATE: &str = "md5-state";

impl Store {
    /// Begins a multipart upload or, with `resumable_until`, a resumable one.
    pub async fn create_multipart(
        &self,
        bucket: &Bucket,
        key: &str,
        metadata: Metadata,
        attributes: Attributes,
        resumable_until: Option<Millis>,
    ) -> Result<Multipart> {
        check_key(key)?;
        check_size("an upload's attributes", &attributes, limits::METADATA_BYTES)?;
        let (bucket, key) = (bucket.id, key.to_owned());
        let create = self.engine.commit_growth(move |tx| {
            check_metadata(&super::buckets::by_id(tx.db, bucket)?.config, &metadata)?;
            let sql = "SELECT COALESCE(MAX(rank), 0) FROM uploads WHERE bucket = $1 AND key = $2";
            let rank = (tx.now << 20).max(tx.db.number(sql, args![bucket, &key])? + 1);
            let id = format!("{rank:016x}{}", hex::encode(tx.env.random::<16>()));
            let upload = Multipart { id, key, created: tx.now, metadata, attributes, resumable_until };
            tx.record(Change::PutUpload { bucket, upload: upload.clone() })?;
            Ok(upload)
        });
        create.await
    }

    /// Looks an upload up. The caller checks that its key is the one expected.
    pub async fn multipart(&self, bucket: &Bucket, id: &str) -> Result<Multipart> {
        let (bucket, id) = (bucket.id, id.to_owned());
        self.engine.peek(move |db| find(db, bucket, &id)).await
    }

    /// Commits staged content as part `number`, in place of any earlier one.
    pub async fn put_part(
        &self,
        bucket: &Bucket,
        upload: &Multipart,
        number: u32,
        staged: Staged,
        attributes: Attributes,
    ) -> Result<Part> {
        if !(1..=limits::PARTS).contains(&number) {
            return Err(Error::Invalid(format!("a part number is from 1 to {}", limits::PARTS)));
        }
        if upload.resumable_until.is_some() {
            return Err(Error::NoSuchUpload);
        }
        check_size("a part's attributes", &attributes, 1024)?;
        let part = Part { number, size: staged.size(), etag: hex::encode(staged.digest()), modified: 0, attributes };
        let (id, upload) = (bucket.id, upload.id.clone());
        staged.commit(&bucket.owner, move |tx, content| add_part(tx, id, upload, part, content)).await
    }

    /// Up to `limit` parts numbered above `after`, in order. A resumable upload has one, whose size is its offset,
    /// or none before the first append.
    pub async fn parts(&self, upload: &Multipart, after: u32, limit: usize) -> Result<Vec<Part>> {
        let (id, limit) = (upload.id.clone(), limit.min(limits::PARTS as usize));
        let sql = "SELECT info FROM parts WHERE upload = $1 AND number > $2 ORDER BY number LIMIT $3";
        self.engine.read(move |db| db.bodies(sql, args![&id, after, limit])).await
    }

    /// Continues a resumable upload from [`Upload::size`], its offset. `more` is how many bytes will be written.
    pub async fn resume(&self, bucket: &Bucket, upload: &Multipart, more: Option<u64>) -> Result<Upload> {
        let mut resumed = self.upload(&bucket.owner, more).await?;
        let id = upload.id.clone();
        if let Some((part, content)) = self.engine.read(move |db| part(db, &id, 1)).await? {
            let state = part.attributes.get(MD5_STATE).and_then(|state| hex::decode(state).ok());
            resumed.continue_from(content, state.and_then(|state| Md5::from_bytes(&state))).await?;
        }
        Ok(resumed)
    }

    /// Commits what was written since [`Store::resume`], unless another append came first. Returns the new offset.
    pub async fn append(&self, bucket: &Bucket, upload: &Multipart, staged: Staged) -> Result<u64> {
        if upload.resumable_until.is_none() {
            return Err(Error::NoSuchUpload);
        }
        let attributes =
            staged.md5_state().map(|state| (MD5_STATE.to_owned(), hex::encode(state))).into_iter().collect();
        let new = Part { number: 1, size: staged.size(), etag: staged.etag(), modified: 0, attributes };
        let (id, upload, resumed_at) = (bucket.id, upload.id.clone(), staged.resumed_at());
        let append = staged.commit(&bucket.owner, move |tx, content| {
            find(tx.db, id, &upload)?;
            let offset = part(tx.db, &upload, 1)?.map_or(0, |(part, _)| part.size);
            if offset != resumed_at {
                return Err(Error::OffsetMismatch { offset });
            }
            Ok(add_part(tx, id, upload, new, content)?.size)
        });
        append.await
    }

    /// Makes an object of the parts listed by number and ETag (for a resumable upload, none); no data moves.
    /// `attributes` are added to the object's. Asked again after a lost reply, it returns the same object.
    pub async fn complete_multipart(
        &self,
        bucket: &Bucket,
        key: &str,
        id: &str,
        parts: Vec<(u32, String)>,
        attributes: Attributes,
        conditions: Conditions,
    ) -> Result<ObjectInfo> {
        let (bucket, key, id) = (bucket.id, key.to_owned(), id.to_owned());
        let complete = self.engine.commit(move |tx| {
            let mut upload = match find(tx.db, bucket, &id) {
                Ok(upload) if upload.key == key => upload,
                Ok(_) | Err(Error::NoSuchUpload) => return completed(tx.db, bucket, &key, &id),
                Err(error) => return Err(error),
            };
            let (etag, mut body) = match upload.resumable_until {
                None => assemble(tx.db, &id, &parts)?,
                Some(_) => match part(tx.db, &id, 1)? {
                    Some((part, content)) => (part.etag, Body { content, ..Body::default() }),
                    None => (hex::encode(Md5::default().finish()), Body::default()),
                },
            };
            body.upload = Some(id.clone());
            upload.metadata.attributes.extend(attributes);
            let new = ObjectInfo::new(&key, body.content.size(), etag, upload.metadata);
            let info = add_version(tx, bucket, new, body, &conditions)?;
            tx.record(Change::DeleteUpload { id })?;
            Ok(info)
        });
        complete.await
    }

    /// Discards an upload and its parts.
    pub async fn abort_multipart(&self, bucket: &Bucket, upload: &Multipart) -> Result<()> {
        let (bucket, id) = (bucket.id, upload.id.clone());
        let abort = self.engine.commit(move |tx| {
            find(tx.db, bucket, &id)?;
            tx.record(Change::DeleteUpload { id })
        });
        abort.await
    }
}

impl Multipart {
    /// Orders the uploads of a key. It is part of the id, so a marker works after its upload is gone.
    pub(crate) fn rank_of(id: &str) -> i64 {
        id.get(..16).and_then(|rank| i64::from_str_radix(rank, 16).ok()).unwrap_or(0)
    }
}

fn find(db: &mut Db, bucket: i64, id: &str) -> Result<Multipart> {
    db.body("SELECT body FROM uploads WHERE id = $1 AND bucket = $2", args![id, bucket])?.ok_or(Error::NoSuchUpload)
}

const PART: &str = "SELECT info, content FROM parts WHERE upload = $1 AND number = $2";

fn part(db: &mut Db, upload: &str, number: u32) -> Result<Option<(Part, Content)>> {
    db.row(PART, args![upload, number])?.map(|row| Ok((row.decode(0)?, row.decode(1)?))).transpose()
}

fn add_part(tx: &mut Tx, bucket: i64, upload: String, mut part: Part, content: Content) -> Result<Part> {
    find(tx.db, bucket, &upload)?;
    tx.check_live(&content)?;
    part.modified = tx.now;
    tx.record(Change::PutPart { upload, part: part.clone(), content })?;
    Ok(part)
}

fn assemble(db: &mut Db, id: &str, wanted: &[(u32, String)]) -> Result<(String, Body)> {
    if wanted.is_empty() || wanted.len() > limits::PARTS as usize {
        return Err(Error::Invalid(format!("an upload is completed from 1 to {} parts", limits::PARTS)));
    }
    if !wanted.is_sorted_by(|a, b| a.0 < b.0) {
        return Err(Error::InvalidPartOrder);
    }
    let (mut body, mut md5) = (Body::default(), Md5::default());
    let rows = db.each(PART, wanted.iter().map(|(number, _)| [id.into(), (*number).into()]))?;
    for ((number, etag), row) in wanted.iter().zip(rows) {
        let row = row.ok_or(Error::InvalidPart(*number))?;
        let part: Part = row.decode(0)?;
        if !part.etag.eq_ignore_ascii_case(etag.trim_matches('"')) {
            return Err(Error::InvalidPart(*number));
        }
        md5.update(&hex::decode(&part.etag).unwrap_or_default());
        body.content.runs.extend(row.decode::<Content>(1)?.runs);
        body.parts.push(part);
    }
    if let Some(small) = body.parts.iter().rev().skip(1).find(|part| part.size < limits::MIN_PART_BYTES) {
        return Err(Error::PartTooSmall(small.number));
    }
    if body.content.size() > limits::OBJECT_BYTES {
        return Err(Error::TooLarge("an object is at most 5 TiB".into()));
    }
    Ok((format!("{}-{}", hex::encode(md5.finish()), wanted.len()), body))
}

/// The newest version of `key`, if upload `id` made it.
fn completed(db: &mut Db, bucket: i64, key: &str, id: &str) -> Result<ObjectInfo> {
    match versions::find(db, bucket, key, None, true)? {
        Some((info, row)) if row.decode::<Body>(4)?.upload.as_deref() == Some(id) => Ok(info),
        _ => Err(Error::NoSuchUpload),
    }
}
