//! The client's cache, which lasts between runs in one SQLite file of bounded size.
//!
//! It holds names and content. A name ties a chunk's local digest to its id and to an object that
//! holds it. Names are small, and are enough to send or update a file of which there is a local
//! copy. Cached content saves fetching a chunk twice. Either may be lost at any time: every failure
//! here counts as a miss, and all that is read is verified.

use std::{
    fs::{self, DirBuilder, File},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, OptionalExtension, TransactionBehavior, params};

use super::{
    location::Address,
    scan::{Digest, crc},
};
use crate::rest::model::{ChunkId, ChunkName};

/// The file's name. It must change whenever the schema does.
const FILE: &str = "chunks-1.sqlite";

/// Replacing a row moves it to the end of its table, so rowids are in the order of last use.
const SCHEMA: &str = "
    PRAGMA page_size = 8192; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = TRUNCATE; \
                      PRAGMA synchronous = OFF;
    CREATE TABLE IF NOT EXISTS names (id BLOB UNIQUE, digest BLOB, seal INTEGER, source INTEGER, \
                      offset INTEGER);
    CREATE INDEX IF NOT EXISTS names_by_digest ON names (digest);
    CREATE TABLE IF NOT EXISTS sources (
        source INTEGER PRIMARY KEY AUTOINCREMENT, bucket TEXT, key TEXT, revision TEXT, UNIQUE \
                      (bucket, key, revision));
    CREATE TABLE IF NOT EXISTS content (digest BLOB UNIQUE, blob INTEGER);
    CREATE TABLE IF NOT EXISTS blobs (blob INTEGER PRIMARY KEY, bytes BLOB);
    CREATE TABLE IF NOT EXISTS uploads (target BLOB UNIQUE, content BLOB, route TEXT);";

/// The approximate size of one name, with its indexes and its part of a source row.
const NAME_BYTES: u64 = 256;
/// The most unfinished uploads that are remembered.
const UPLOADS: u32 = 1000;

/// One write of an object, in which chunks have been seen.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Source {
    pub address: Address,
    pub revision: String,
}

/// The gateway's name for a local chunk, and the object in which it was last seen.
pub struct CachedName {
    pub name: ChunkName,
    pub source: Option<Source>,
}

#[derive(Default)]
pub struct Cache {
    db: Option<Mutex<Connection>>,
    path: PathBuf,
    limit: u64,
}

impl Cache {
    pub fn open(folder: &Path, limit: u64) -> Result<Self> {
        let path = folder.join(FILE);
        let connect = || -> Result<Connection> {
            // Only the owner may read the cache, because it holds the user's data unencrypted.
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(folder)?;
            File::options()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(&path)?;
            let db = Connection::open(&path)?;
            db.busy_timeout(Duration::from_secs(20))?;
            db.execute_batch(SCHEMA)
                .inspect_err(|error| discard_if_damaged(&path, error))?;
            Ok(db)
        };
        let db = connect()
            .or_else(|_| connect())
            .with_context(|| format!("cannot use {}", path.display()))?;
        let cache = Self {
            db: Some(Mutex::new(db)),
            path,
            limit,
        };
        cache.write(0, |_| Ok(()));
        Ok(cache)
    }

    /// Whether to keep the content of a file of this size. A larger one would only push everything
    /// else out.
    pub fn admits(&self, size: u64) -> bool {
        size <= self.limit / 2
    }

    /// The bytes stored under `digest`, for the caller to verify.
    pub fn content(&self, digest: &Digest) -> Option<Vec<u8>> {
        let sql = "SELECT bytes FROM content JOIN blobs USING (blob) WHERE digest = ?";
        self.with(|db| {
            db.prepare_cached(sql)?
                .query_row([digest], |row| row.get(0))
        })
    }

    /// Stores the content of chunks. A chunk that is cached already is marked as used, and
    /// rewritten if it differs.
    pub fn keep(&self, chunks: &[(Digest, &[u8])]) {
        self.write(
            chunks.iter().map(|(_, data)| data.len() as u64).sum(),
            |db| {
                for (digest, data) in chunks {
                    let mut find =
                        db.prepare_cached("SELECT blob FROM content WHERE digest = ?")?;
                    let old: Option<i64> = find.query_row([digest], |row| row.get(0)).optional()?;
                    let sql = "INSERT INTO blobs VALUES (?1, ?2) ON CONFLICT DO UPDATE SET bytes \
                               = ?2 WHERE bytes IS NOT ?2";
                    db.prepare_cached(sql)?.execute(params![old, data])?;
                    let blob = old.unwrap_or_else(|| db.last_insert_rowid());
                    db.prepare_cached("REPLACE INTO content VALUES (?, ?)")?
                        .execute(params![digest, blob])?;
                }
                Ok(())
            },
        );
    }

    /// Records that `source` holds chunks with these digests.
    pub fn record_names(&self, source: &Source, chunks: &[(ChunkName, Digest)]) {
        self.write(chunks.len() as u64 * NAME_BYTES, |db| {
            let Source {
                address: Address { bucket, key },
                revision,
            } = source;
            let sql = "DELETE FROM sources WHERE bucket = ? AND key = ? AND revision <> ?";
            db.prepare_cached(sql)?.execute([bucket, key, revision])?;
            let sql = "INSERT INTO sources VALUES (NULL, ?, ?, ?) ON CONFLICT DO UPDATE SET key = \
                       key RETURNING source";
            let source: i64 = db
                .prepare_cached(sql)?
                .query_row([bucket, key, revision], |row| row.get(0))?;
            let mut add = db.prepare_cached("REPLACE INTO names VALUES (?, ?, ?, ?, ?)")?;
            for (ChunkName { offset, id }, digest) in chunks {
                add.execute(params![
                    id.0,
                    digest,
                    name_checksum(id, digest),
                    source,
                    *offset as i64
                ])?;
            }
            Ok(())
        });
    }

    /// The local digest for each id that the cache knows.
    pub fn digests(&self, ids: impl Iterator<Item = ChunkId>) -> Vec<Option<Digest>> {
        self.each(ids, |db, id| {
            let mut find = db.prepare_cached("SELECT digest, seal FROM names WHERE id = ?")?;
            let (digest, checksum): (Digest, i64) = find.query_row([id.0], |row| row.try_into())?;
            Ok((checksum == name_checksum(&id, &digest)).then_some(digest))
        })
    }

    /// The name of each chunk that the gateway has had, and where it was last seen.
    pub fn names(&self, digests: impl Iterator<Item = Digest>) -> Vec<Option<CachedName>> {
        let sql = "SELECT id, seal, offset, bucket, key, revision FROM names LEFT JOIN sources \
                   USING (source) WHERE digest = ?";
        self.each(digests, |db, digest| {
            db.prepare_cached(sql)?.query_row([digest], |row| {
                let name = ChunkName {
                    id: ChunkId(row.get(0)?),
                    offset: row.get::<_, i64>(2)? as u64,
                };
                let source = match (row.get(3)?, row.get(4)?, row.get(5)?) {
                    (Some(bucket), Some(key), Some(revision)) => Some(Source {
                        address: Address { bucket, key },
                        revision,
                    }),
                    _ => None,
                };
                Ok((row.get::<_, i64>(1)? == name_checksum(&name.id, &digest))
                    .then_some(CachedName { name, source }))
            })
        })
    }

    /// The content digest and the route of an unfinished upload to `target`.
    pub fn upload(&self, target: &Digest) -> Option<(Digest, String)> {
        let sql = "SELECT content, route FROM uploads WHERE target = ?";
        self.with(|db| db.query_row(sql, [target], |row| row.try_into()))
    }

    pub fn set_upload(&self, target: &Digest, upload: Option<(Digest, String)>) {
        self.write(0, |db| {
            db.execute(
                "DELETE FROM uploads WHERE target = ? OR rowid <= (SELECT MAX(rowid) FROM \
                 uploads) - ?",
                (target, UPLOADS),
            )?;
            if let Some((content, route)) = upload {
                db.execute(
                    "INSERT INTO uploads VALUES (?, ?, ?)",
                    (target, content, route),
                )?;
            }
            Ok(())
        });
    }

    fn each<K, T>(
        &self,
        keys: impl Iterator<Item = K>,
        find: impl Fn(&Connection, K) -> rusqlite::Result<Option<T>>,
    ) -> Vec<Option<T>> {
        keys.map(|key| self.with(|db| find(db, key)).flatten())
            .collect()
    }

    fn with<T>(&self, work: impl FnOnce(&mut Connection) -> rusqlite::Result<T>) -> Option<T> {
        work(&mut self.db.as_ref()?.lock())
            .inspect_err(|error| discard_if_damaged(&self.path, error))
            .ok()
    }

    /// Runs `work` in a transaction. It evicts before, so that `room` bytes of freed pages can be
    /// reused, and again after, to enforce the limit.
    fn write(&self, room: u64, work: impl FnOnce(&Connection) -> rusqlite::Result<()>) {
        self.with(|db| {
            let tx = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
            self.evict(&tx, self.limit.saturating_sub(room))?;
            work(&tx)?;
            self.evict(&tx, self.limit)?;
            if bytes(&tx, "page_count")? > self.limit {
                tx.pragma_query(None, "incremental_vacuum", |_| Ok(()))?;
            }
            tx.commit()
        });
    }

    /// Evicts the least recently used entries down to `limit`. Content is evicted before names,
    /// unless names take more than a quarter of the cache.
    fn evict(&self, db: &Connection, limit: u64) -> rusqlite::Result<()> {
        let run = |sql: &str| db.prepare_cached(sql)?.execute([]);
        while bytes(db, "page_count")? - bytes(db, "freelist_count")? > limit {
            let sql = "SELECT COALESCE((SELECT MAX(rowid) FROM names) - (SELECT MIN(rowid) FROM \
                       names), 0)";
            let names: i64 = db.prepare_cached(sql)?.query_row([], |row| row.get(0))?;
            if (names as u64).saturating_mul(NAME_BYTES) <= self.limit / 4 {
                run(
                    "DELETE FROM blobs WHERE blob IN (SELECT blob FROM content ORDER BY rowid \
                     LIMIT 4)",
                )?;
                if run(
                    "DELETE FROM content WHERE rowid IN (SELECT rowid FROM content ORDER BY rowid \
                     LIMIT 4)",
                )? > 0
                {
                    continue;
                }
            }
            let oldest = "SELECT rowid FROM names ORDER BY rowid LIMIT 64";
            let first_source = format!("SELECT MIN(source) FROM names WHERE rowid IN ({oldest})");
            run(&format!(
                "DELETE FROM sources WHERE source < ({first_source})"
            ))?;
            if run(&format!("DELETE FROM names WHERE rowid IN ({oldest})"))? == 0 {
                return run("DELETE FROM sources").map(drop);
            }
        }
        Ok(())
    }
}

fn bytes(db: &Connection, pages: &str) -> rusqlite::Result<u64> {
    Ok(db.pragma_query_value(None, pages, |row| row.get::<_, i64>(0))? as u64 * 8192)
}

/// The checksum of a name. Without it, a damaged row could tie an id to the wrong bytes, which no
/// later check would notice.
fn name_checksum(id: &ChunkId, digest: &Digest) -> i64 {
    crc(&[&id.0[..], digest].concat()) as i64
}

/// Deletes a corrupt cache file, so that the next run starts a new one. Writes are not synced, so a
/// power cut can corrupt it.
fn discard_if_damaged(path: &Path, error: &rusqlite::Error) {
    if matches!(
        error.sqlite_error_code(),
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)
    ) {
        let _ = fs::remove_file(path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(cache: &Cache, numbers: std::ops::Range<u8>) {
        for number in numbers {
            let source = Source {
                address: Address {
                    bucket: "b".into(),
                    key: number.to_string(),
                },
                revision: "r".into(),
            };
            cache.keep(&[([number; 32], &[number; 50_000])]);
            cache.record_names(
                &source,
                &[(
                    ChunkName {
                        offset: 7,
                        id: ChunkId([number; 20]),
                    },
                    [number; 32],
                )],
            );
        }
    }

    #[test]
    fn the_least_recently_used_content_goes_and_its_name_stays() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache::open(folder.path(), 1 << 20).unwrap();
        for number in 2..100 {
            fill(&cache, number..number + 1);
            fill(&cache, 1..2);
            assert!(cache.path.metadata().unwrap().len() <= 1 << 20);
        }
        assert_eq!(
            [1, 2, 99].map(|number| cache.content(&[number; 32]).is_some()),
            [true, false, true]
        );
        assert_eq!(
            cache.digests([ChunkId([2; 20]), ChunkId([0; 20])].into_iter()),
            [Some([2; 32]), None]
        );

        let smaller = Cache::open(folder.path(), 1 << 18).unwrap();
        assert!(smaller.path.metadata().unwrap().len() <= 1 << 18);
    }

    #[test]
    fn damage_is_a_miss_and_is_mended() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(FILE), [7; 9000]).unwrap();
        let cache = Cache::open(folder.path(), 1 << 20).unwrap();
        fill(&cache, 1..3);
        let swap = "UPDATE names SET digest = (SELECT MAX(digest) FROM names); UPDATE blobs SET \
                    bytes = x'00'";
        cache.with(|db| db.execute_batch(swap)).unwrap();
        assert_eq!(cache.digests([ChunkId([1; 20])].into_iter()), [None]);
        fill(&cache, 1..2);
        assert_eq!(cache.content(&[1; 32]).unwrap(), [1; 50_000]);
        assert_eq!(
            cache.names([[1; 32]].into_iter())[0]
                .as_ref()
                .unwrap()
                .name
                .offset,
            7
        );
    }
}
