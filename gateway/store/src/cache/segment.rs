//! One file of the cache, `<number in hex>.seg`. Integers are little-endian.
//!
//! ```text
//! header   "STREWCH", version u8, rows u32, queue u8, sequence u64
//! table    rows x (id [20], length u32), ended by a length of 0
//! entries  back to back, in the table's order
//! ```
//!
//! Opening the cache reads only the tables. A file of another version is deleted, since its content
//! can be fetched again.

use std::{
    fs::{self, DirBuilder, File},
    hash::{DefaultHasher, Hash, Hasher},
    io::{self, BufReader, IoSlice, Read, Seek, SeekFrom, Write},
    os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use super::entry::{BLOCK_BYTES, Entry, Id, length_of, weight};

const MAGIC: &[u8; 8] = b"STREWCH\x01";
/// The offset of the header's `queue` and `sequence`, the only bytes of a file that are ever
/// rewritten.
const POSITION_OFFSET: u64 = 12;
const HEADER_BYTES: u64 = 21;
const ROW_BYTES: u64 = 24;
/// The most that an entry, or the entries of one segment together, may weigh.
pub(super) const MAX_WEIGHT: u64 = 16 << 20;

/// What a segment for `capacity` of entries weighs when empty: header, table and the rest of its
/// last block.
pub(super) fn overhead(capacity: u64) -> u64 {
    table_end(capacity) + BLOCK_BYTES
}

fn table_end(capacity: u64) -> u64 {
    HEADER_BYTES + capacity / BLOCK_BYTES * ROW_BYTES
}

/// Where the bytes of an entry lie.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Location {
    pub(super) segment: u32,
    pub(super) offset: u32,
    pub(super) length: u32,
}

/// Which queue a segment waits in, and its order there.
#[derive(Clone, Copy)]
pub(super) struct QueuePosition {
    pub(super) protected: bool,
    pub(super) sequence: u64,
}

impl QueuePosition {
    fn to_bytes(self) -> Vec<u8> {
        [
            &[u8::from(self.protected)][..],
            &self.sequence.to_le_bytes(),
        ]
        .concat()
    }
}

/// What is known of one segment file. It holds no descriptor, because a large cache has more
/// segments than a process may have open files.
pub(super) struct Segment {
    pub(super) number: u32,
    pub(super) position: QueuePosition,
    /// Weight that may still be appended.
    pub(super) room: u64,
    /// What the file counts against the cache's size: never less than it takes on disk.
    pub(super) weight: u64,
    /// The file's length.
    pub(super) end: u64,
    rows: u64,
    /// A hash of the table as it was written or loaded, to tell when the file no longer matches the
    /// index.
    digest: DefaultHasher,
}

impl Segment {
    pub(super) fn create(
        dir: &Path,
        number: u32,
        position: QueuePosition,
        capacity: u64,
    ) -> io::Result<Self> {
        create_folder(dir)?;
        let mut file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path(dir, number))?;
        let rows = (capacity / BLOCK_BYTES) as u32;
        file.write_all(&[MAGIC, &rows.to_le_bytes()[..], &position.to_bytes()].concat())
            .inspect_err(|_| delete(dir, number))?;
        let weight = overhead(capacity);
        let end = table_end(capacity);
        Ok(Self {
            number,
            position,
            room: capacity,
            weight,
            end,
            rows: 0,
            digest: DefaultHasher::new(),
        })
    }

    /// Reads a segment's table, up to the first row whose bytes never reached the file. A loaded
    /// segment is closed: nothing more is appended to it.
    pub(super) fn load(dir: &Path, number: u32) -> io::Result<(Self, Vec<(Id, Location)>)> {
        let file = File::open(path(dir, number))?;
        let end = file.metadata()?.len();
        let mut file = BufReader::new(file);
        let magic = read_array(&mut file)?;
        let capacity = u64::from(u32::from_le_bytes(read_array(&mut file)?)) * BLOCK_BYTES;
        let [queue] = read_array(&mut file)?;
        let position = QueuePosition {
            protected: queue == 1,
            sequence: u64::from_le_bytes(read_array(&mut file)?),
        };
        if magic != *MAGIC || capacity > MAX_WEIGHT || end > table_end(MAX_WEIGHT) + MAX_WEIGHT {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "not a cache segment of this version",
            ));
        }

        let mut rows = Vec::new();
        let mut digest = DefaultHasher::new();
        let mut offset = table_end(capacity);
        let mut padding = BLOCK_BYTES;
        for _ in 0..capacity / BLOCK_BYTES {
            let id: Id = read_array(&mut file)?;
            let length = u32::from_le_bytes(read_array(&mut file)?);
            if length == 0 || offset + u64::from(length) > end {
                break;
            }
            (id, offset, length).hash(&mut digest);
            rows.push((
                id,
                Location {
                    segment: number,
                    offset: offset as u32,
                    length,
                },
            ));
            offset += u64::from(length);
            padding += weight(length as usize) - u64::from(length);
        }
        Ok((
            Self {
                number,
                position,
                room: 0,
                weight: end + padding,
                end,
                rows: rows.len() as u64,
                digest,
            },
            rows,
        ))
    }

    /// Reads the table from disk. Returns `None` if it cannot be read, or differs from what this
    /// process knows.
    pub(super) fn rows(&self, dir: &Path) -> Option<Vec<(Id, Location)>> {
        let (found, rows) = Self::load(dir, self.number).ok()?;
        (found.digest.finish() == self.digest.finish()).then_some(rows)
    }

    /// Appends entries that fit in [`room`](Self::room), or any one entry if this is the first. A
    /// failure closes the segment, and still counts their weight: some of their bytes may have been
    /// written.
    pub(super) fn append(
        &mut self,
        dir: &Path,
        entries: &[Entry<'_>],
    ) -> io::Result<Vec<(Id, Location)>> {
        let mut rows = Vec::new();
        let mut table = Vec::new();
        let mut pieces = Vec::new();
        let mut offset = self.end;
        let mut room = std::mem::take(&mut self.room);
        let mut digest = self.digest.clone();
        for entry @ &(id, head, body) in entries {
            let length = length_of(entry) as u32;
            rows.push((
                id,
                Location {
                    segment: self.number,
                    offset: offset as u32,
                    length,
                },
            ));
            table.extend(id.into_iter().chain(length.to_le_bytes()));
            pieces.extend([IoSlice::new(head), IoSlice::new(body)]);
            (id, offset, length).hash(&mut digest);
            offset += u64::from(length);
            self.weight += weight(length as usize);
            room = room.saturating_sub(weight(length as usize));
        }

        // The entries are written before their rows, so that a killed process leaves no row without
        // its bytes.
        let mut file = File::options().write(true).open(path(dir, self.number))?;
        file.seek(SeekFrom::Start(self.end))?;
        write_pieces(&mut file, &mut pieces)?;
        file.write_all_at(&table, HEADER_BYTES + self.rows * ROW_BYTES)?;
        self.end = offset;
        self.room = room;
        self.digest = digest;
        self.rows += rows.len() as u64;
        Ok(rows)
    }

    /// Moves the segment to another position in the queues without copying it.
    pub(super) fn requeue(&mut self, dir: &Path, position: QueuePosition) {
        self.position = position;
        // Should this fail, the segment merely returns to its old position at the next start.
        let file = File::options().write(true).open(path(dir, self.number));
        let _ = file.and_then(|file| file.write_all_at(&position.to_bytes(), POSITION_OFFSET));
    }
}

/// Appends the bytes at `location` to `out`, or nothing.
pub(super) fn read(dir: &Path, location: Location, out: &mut Vec<u8>) -> io::Result<()> {
    let file = File::open(path(dir, location.segment))?;
    let start = out.len();
    out.resize(start + location.length as usize, 0);
    file.read_exact_at(&mut out[start..], location.offset.into())
        .inspect_err(|_| out.truncate(start))
}

/// The numbers of the segments in `dir`. Other files are not ours, and are left alone.
pub(super) fn list(dir: &Path) -> io::Result<Vec<u32>> {
    let number_of = |file: PathBuf| {
        let number = u32::from_str_radix(file.file_stem()?.to_str()?, 16).ok()?;
        (file == path(dir, number)).then_some(number)
    };
    fs::read_dir(dir)?
        .filter_map(|file| file.map(|file| number_of(file.path())).transpose())
        .collect()
}

pub(super) fn delete(dir: &Path, number: u32) {
    let path = path(dir, number);
    if let Err(error) = fs::remove_file(&path)
        && error.kind() != io::ErrorKind::NotFound
    {
        tracing::warn!(path = %path.display(), %error, "cannot delete a cache file");
    }
}

pub(super) fn create_folder(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)
}

fn path(dir: &Path, number: u32) -> PathBuf {
    dir.join(format!("{number:08x}.seg"))
}

fn read_array<const N: usize>(file: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact(&mut bytes).map(|()| bytes)
}

fn write_pieces(file: &mut File, mut pieces: &mut [IoSlice<'_>]) -> io::Result<()> {
    while !pieces.is_empty() {
        match file.write_vectored(pieces) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut pieces, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
