//! What must hold for a cache that is opened on any segment files.

use std::{fs, path::Path};

use super::{Cache, entry::Id};

/// Separates the files in the input.
const NEXT_FILE: &[u8] = b"NEXT";

/// `input` is the cache's size, the number of its first file, a count of zeros that lengthen each
/// file, and then up to three files.
pub fn cache_segment(input: &[u8]) {
    let [size, first, zeros, files @ ..] = input else {
        return;
    };
    let size = u64::from(*size) << 11;
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let mut stored = Vec::new();
    for (index, file) in (0..).zip(split(files).take(3)) {
        let file = [file, &vec![0; usize::from(*zeros) << 8]].concat();
        // The numbers lie around 0, where they wrap.
        let number = (i32::from(*first as i8) + index) as u32;
        fs::write(dir.join(format!("{number:08x}.seg")), &file).unwrap();
        stored.extend(entries_of(&file));
    }

    let Some(cache) = Cache::open(dir, size).unwrap() else {
        assert_eq!((size, bytes_in(dir)), (0, 0));
        return;
    };
    check(&cache, dir, size, &stored);
    // The reads have marked entries as used, so the eviction that follows has some to spare.
    for (id, len) in [(0xa0, 100), (0xa1, 20_000), (0xa2, 30_000)] {
        let bytes = vec![id; len];
        cache.put_many(&[([id; 20], &[], &bytes)]);
        stored.push(([id; 20], bytes));
    }
    check(&cache, dir, size, &stored);
    drop(cache);
    check(
        &Cache::open(dir, size).unwrap().unwrap(),
        dir,
        size,
        &stored,
    );
}

/// The cache keeps to its size, and gives for an id only what was stored under it.
fn check(cache: &Cache, dir: &Path, size: u64, stored: &[(Id, Vec<u8>)]) {
    assert_eq!(cache.used_bytes(), bytes_in(dir));
    assert!(cache.used_bytes() <= size);
    for (id, _) in stored {
        let is_known = cache.contains(id);
        let mut bytes = Vec::new();
        assert_eq!(cache.get(id, &mut bytes), is_known);
        assert!(!is_known || stored.contains(&(*id, bytes)));
    }
}

/// The entries that a file's table lists and that lie within the file.
fn entries_of(file: &[u8]) -> Vec<(Id, Vec<u8>)> {
    let number = |bytes: &[u8]| u32::from_le_bytes(bytes.try_into().unwrap()) as usize;
    let table_and_data = file
        .split_at_checked(21)
        .and_then(|(header, rest)| rest.split_at_checked(number(&header[8..12]) * 24));
    let (table, mut data) = table_and_data.unwrap_or_default();
    let entry = |row: &[u8]| {
        let (id, len) = row.split_first_chunk()?;
        let bytes = data.split_off(..number(len))?;
        (!bytes.is_empty()).then(|| (*id, bytes.to_vec()))
    };
    table.chunks(24).map_while(entry).collect()
}

fn split(files: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = memchr::memmem::find_iter(files, NEXT_FILE).chain([files.len()]);
    ends.scan(0, |start, end| {
        let file = &files[*start..end];
        *start = end + NEXT_FILE.len();
        Some(file)
    })
}

fn bytes_in(dir: &Path) -> u64 {
    let files = fs::read_dir(dir).unwrap();
    files
        .map(|file| file.unwrap().metadata().unwrap().len())
        .sum()
}
