//! Paged listings. A page costs what it returns: a common prefix is one index seek, however many keys it hides.

use super::{Bucket, Multipart, ObjectInfo, VersionId, versions};
use crate::{
    Result, Store,
    catalog::{Db, Row, args},
    limits,
};

/// Which page to list.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    /// Only keys that start with this.
    pub prefix: String,
    /// Unless empty: keys that hold it after the prefix are rolled up into common prefixes.
    pub delimiter: String,
    /// Only keys and common prefixes after this one.
    pub after: String,
    /// Items and common prefixes together; at most [`limits::PAGE`] are returned.
    pub limit: usize,
}

/// One page, in the byte order of the keys.
#[derive(Clone, Debug)]
pub struct Page<T> {
    /// What is not rolled up.
    pub items: Vec<T>,
    /// The common prefixes, each ending in the delimiter.
    pub prefixes: Vec<String>,
    /// If there is more: the last key or common prefix here, the next page's [`Listing::after`].
    /// If it is the last item's key, that item's version or upload id belongs to the marker too.
    pub next: Option<String>,
}

impl Store {
    /// Lists the current objects.
    pub async fn list_objects(&self, bucket: &Bucket, listing: Listing) -> Result<Page<ObjectInfo>> {
        let bucket = bucket.id;
        let sql = "SELECT key, rank, state, info FROM versions /*! INDEXED BY versions_visible */
                   WHERE bucket = $1 AND state = 1 AND key >= $2 AND key < $3 ORDER BY key LIMIT $4";
        let list = self.engine.read(move |db| {
            walk(&listing, None, ObjectInfo::from_row, |from, end, limit| {
                let key = if from.tie.is_some() { [&from.key[..], &[0]].concat() } else { from.key.clone() };
                db.rows(sql, args![bucket, &key, end, limit])
            })
        });
        list.await
    }

    /// Lists versions and delete markers, each key's newest first. With `after_version`, the page starts within the
    /// key [`Listing::after`], behind that version.
    pub async fn list_versions(
        &self,
        bucket: &Bucket,
        listing: Listing,
        after_version: Option<VersionId>,
    ) -> Result<Page<ObjectInfo>> {
        let bucket = bucket.id;
        let list = self.engine.read(move |db| {
            let rank = match after_version {
                None => None,
                Some(VersionId::Numbered(number)) => Some(number.saturating_neg()),
                // If the null version is gone, repeating the key's versions is better than skipping some.
                null => Some(versions::info(db, bucket, &listing.after, null)?.map_or(i64::MIN, |info| info.rank)),
            };
            walk(&listing, rank, ObjectInfo::from_row, |from, end, limit| versions_from(db, bucket, from, end, limit))
        });
        list.await
    }

    /// Lists multipart uploads, each key's oldest first; resumable ones are left out. With `after_upload`, the page
    /// starts within the key [`Listing::after`], behind that upload.
    pub async fn list_multiparts(
        &self,
        bucket: &Bucket,
        listing: Listing,
        after_upload: Option<&str>,
    ) -> Result<Page<Multipart>> {
        let (bucket, rank) = (bucket.id, after_upload.map(Multipart::rank_of));
        let sql = "SELECT key, rank, body FROM uploads WHERE bucket = $1 AND (key, rank) > ($2, $3) AND key < $4
                   AND expires = 0 ORDER BY key, rank LIMIT $5";
        let list = self.engine.read(move |db| {
            let fetch = |from: &Position, end: &[u8], limit: usize| {
                db.rows(sql, args![bucket, &from.key, from.tie.unwrap_or(i64::MIN), end, limit])
            };
            walk(&listing, rank, |row| row.decode(2), fetch)
        });
        list.await
    }
}

/// A place in the order of (key, rank): just before `key`, or behind its row of rank `tie`.
#[derive(Clone, Default)]
pub(crate) struct Position {
    pub(crate) key: Vec<u8>,
    pub(crate) tie: Option<i64>,
}

/// Sorts behind every key that starts with `prefix`, as no UTF-8 holds the byte 0xff.
pub(super) fn end_of(prefix: &str) -> Vec<u8> {
    [prefix.as_bytes(), &[0xff]].concat()
}

pub(super) fn versions_from(db: &mut Db, bucket: i64, from: &Position, end: &[u8], limit: usize) -> Result<Vec<Row>> {
    let sql = "SELECT key, rank, state, info FROM versions
               WHERE bucket = $1 AND (key, rank) > ($2, $3) AND key < $4 ORDER BY key, rank LIMIT $5";
    db.rows(sql, args![bucket, &from.key, from.tie.unwrap_or(i64::MIN), end, limit])
}

impl Listing {
    fn common_prefix<'a>(&self, key: &'a str) -> Option<&'a str> {
        let rest = key.strip_prefix(&self.prefix).filter(|_| !self.delimiter.is_empty())?;
        Some(&key[..self.prefix.len() + rest.find(&self.delimiter)? + self.delimiter.len()])
    }
}

/// Builds a page from rows whose first columns are `key, rank`, which `fetch` gives from a position to an end.
fn walk<T>(
    listing: &Listing,
    tie: Option<i64>,
    parse: impl Fn(&Row) -> Result<T>,
    mut fetch: impl FnMut(&Position, &[u8], usize) -> Result<Vec<Row>>,
) -> Result<Page<T>> {
    let mut page = Page { items: Vec::new(), prefixes: Vec::new(), next: None };
    let mut room = listing.limit.min(limits::PAGE);
    let mut from = match listing.common_prefix(&listing.after) {
        Some(prefix) => Position { key: end_of(prefix), tie: None },
        None if listing.after < listing.prefix => Position { key: listing.prefix.clone().into(), tie: None },
        None => Position { key: listing.after.clone().into(), tie: Some(tie.unwrap_or(i64::MAX)) },
    };
    let end = end_of(&listing.prefix);
    let mut last = None;
    let mut batch = if listing.delimiter.is_empty() { room + 1 } else { 16 };
    loop {
        let rows = fetch(&from, &end, batch)?;
        let mut used = 0;
        for row in &rows {
            if row.bytes(0)? < &from.key[..] {
                continue;
            }
            if room == 0 {
                page.next = last;
                return Ok(page);
            }
            (room, used) = (room - 1, used + 1);
            let key = row.text(0)?;
            if let Some(prefix) = listing.common_prefix(&key) {
                from = Position { key: end_of(prefix), tie: None };
                page.prefixes.push(prefix.to_owned());
                last = Some(prefix.to_owned());
            } else {
                from = Position { key: key.clone().into(), tie: Some(row.int(1)?) };
                page.items.push(parse(row)?);
                last = Some(key);
            }
        }
        if rows.len() < batch {
            return Ok(page);
        }
        // Rows under a common prefix are fetched in vain, so ask for more only while they are of use.
        batch = (2 * used).clamp(1, room + 1);
    }
}
