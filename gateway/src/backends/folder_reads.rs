//! Reads ranges of the files of a backend that is a folder.
//!
//! A trip to a blocking thread costs several times what a small read from the page cache does. So
//! such a read is first tried on the spot, in a way that cannot wait for a disk or a server.

use std::{
    fs::{File, Metadata},
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use rustix::{buffer::spare_capacity, io::retry_on_intr};

/// The longest read that is tried on the spot.
const SMALL: usize = 128 << 10;

#[derive(Debug, Default)]
pub(super) struct Reader {
    /// As the last small read on a blocking thread found it.
    medium: Arc<Mutex<Medium>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Medium {
    /// Perhaps a network's file system, where even opening a file can hang.
    #[default]
    Unknown,
    Disk,
    Memory,
}

impl Reader {
    /// Reads `range`, or as much of it as the file has.
    pub(super) async fn read(
        &self,
        path: PathBuf,
        range: Range<usize>,
    ) -> io::Result<(Vec<u8>, Metadata)> {
        let is_small = range.len() <= SMALL;
        let known = *self.medium.lock();
        if is_small && let Some(found) = read_at_once(known, &path, range.clone()) {
            return Ok(found);
        }
        // Allocated here, because what a blocking thread allocates is not reused until that very
        // thread runs again.
        let mut bytes = Vec::with_capacity(range.len());
        let medium = self.medium.clone();
        let read = move || {
            let file = File::open(path)?;
            if is_small {
                let found = medium_of(&file);
                *medium.lock() = found;
            }
            fill(&file, &mut bytes, range)?;
            Ok((bytes, file.metadata()?))
        };
        tokio::task::spawn_blocking(read).await?
    }
}

/// Reads into the spare capacity of `bytes`, which is not zeroed first.
fn fill(file: &File, bytes: &mut Vec<u8>, range: Range<usize>) -> io::Result<()> {
    while bytes.len() < range.len() {
        let at = (range.start + bytes.len()) as u64;
        if retry_on_intr(|| rustix::io::pread(file, spare_capacity(bytes), at))? == 0 {
            break;
        }
    }
    bytes.truncate(range.len());
    Ok(())
}

#[cfg(target_os = "linux")]
fn medium_of(file: &File) -> Medium {
    const EXT4: u32 = 0xef53;
    const XFS: u32 = 0x5846_5342;
    const BTRFS: u32 = 0x9123_683e;
    const TMPFS: u32 = 0x0102_1994;
    match rustix::fs::fstatfs(file).map(|about| about.f_type as u32) {
        Ok(EXT4 | XFS | BTRFS) => Medium::Disk,
        Ok(TMPFS) => Medium::Memory,
        _ => Medium::Unknown,
    }
}

/// `None` unless the whole range, and the way to its file, are in memory.
#[cfg(target_os = "linux")]
fn read_at_once(medium: Medium, path: &Path, range: Range<usize>) -> Option<(Vec<u8>, Metadata)> {
    use rustix::{
        fs::{CWD, Mode, OFlags, ResolveFlags, openat2},
        io::{ReadWriteFlags, preadv2},
    };
    let read_flags = match medium {
        Medium::Unknown => return None,
        Medium::Disk => ReadWriteFlags::NOWAIT,
        // tmpfs has nothing to wait for, and refuses the flag.
        Medium::Memory => ReadWriteFlags::empty(),
    };
    let open_flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    let file = openat2(CWD, path, open_flags, Mode::empty(), ResolveFlags::CACHED).ok()?;
    let mut bytes = vec![0; range.len()];
    let len = preadv2(
        &file,
        &mut [io::IoSliceMut::new(&mut bytes)],
        range.start as u64,
        read_flags,
    )
    .ok()?;
    (len == range.len()).then_some((bytes, File::from(file).metadata().ok()?))
}

#[cfg(not(target_os = "linux"))]
fn medium_of(_: &File) -> Medium {
    Medium::Unknown
}

#[cfg(not(target_os = "linux"))]
fn read_at_once(_: Medium, _: &Path, _: Range<usize>) -> Option<(Vec<u8>, Metadata)> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_range_is_cut_at_the_end_of_the_file_on_either_way() {
        let folder = tempfile::tempdir().unwrap();
        let reader = Reader::default();
        let path = folder.path().join("file");
        let content = (0..3 * SMALL)
            .map(|at| (at % 251) as u8)
            .collect::<Vec<_>>();
        std::fs::write(&path, &content).unwrap();
        let end = content.len();
        // The first read finds the medium, so that the later small ones are tried on the spot.
        for range in [
            5..100,
            5..100,
            7..7 + SMALL,
            0..end + 1,
            end - 9..end + 9,
            end..end + 9,
        ] {
            let expected = &content[range.start..range.end.min(end)];
            let (bytes, metadata) = reader.read(path.clone(), range.clone()).await.unwrap();
            assert!(
                bytes == expected && metadata.len() == end as u64,
                "{range:?}"
            );
        }
        std::fs::remove_file(&path).unwrap();
        assert_eq!(
            reader.read(path, 5..100).await.unwrap_err().kind(),
            io::ErrorKind::NotFound
        );
    }
}
