//! Data to store, and a look at what was stored.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use rand::{RngCore, SeedableRng, rngs::StdRng};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Bytes that neither compress nor repeat. The same seed gives the same bytes.
pub fn random(seed: u64, size: usize) -> Bytes {
    let mut bytes = vec![0; size];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}

/// Every file under `folder`, sorted.
pub fn files(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(folder)
        .sort_by_file_name()
        .into_iter()
        .flatten();
    entries
        .filter(|entry| entry.file_type().is_file())
        .map(walkdir::DirEntry::into_path)
        .collect()
}

/// Every file under `folder`, with what it holds.
pub fn contents(folder: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
    files(folder)
        .into_iter()
        .filter_map(|file| Some((file.clone(), fs::read(file).ok()?)))
        .collect()
}

/// Copies every file under `from` to its place under `to`.
pub fn copy_folder(from: impl AsRef<Path>, to: impl AsRef<Path>) {
    for (file, bytes) in contents(&from) {
        let copy = to.as_ref().join(file.strip_prefix(&from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::write(copy, bytes).unwrap();
    }
}

/// The bytes of all files under `folder`.
pub fn size_of_folder(folder: impl AsRef<Path>) -> u64 {
    files(folder)
        .iter()
        .filter_map(|file| file.metadata().ok())
        .map(|metadata| metadata.len())
        .sum()
}

/// Flips a bit in every kilobyte of each file under `folder`. Doing it again undoes it.
pub fn corrupt(folder: impl AsRef<Path>) {
    let files = files(folder);
    assert!(!files.is_empty(), "there is nothing to corrupt");
    for file in files {
        let mut bytes = fs::read(&file).unwrap();
        (100..bytes.len())
            .step_by(1000)
            .for_each(|at| bytes[at] ^= 1);
        fs::write(file, bytes).unwrap();
    }
}
