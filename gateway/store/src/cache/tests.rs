use std::{
    fs,
    ops::Range,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rand::{Rng, SeedableRng, rngs::SmallRng};
use tempfile::{TempDir, tempdir};

use super::{Cache, Id};

const SIZE: u64 = 4 << 20;
/// Entries of the usual length that make up [`SIZE`].
const FULL: u32 = 512;

fn id(n: u32) -> Id {
    let mut id = [7; 20];
    id[..4].copy_from_slice(&n.to_le_bytes());
    id
}

/// 8 KiB below a million; from there on, anything from 4 bytes to 256 KiB.
fn content(n: u32) -> Vec<u8> {
    n.to_le_bytes()
        .repeat(if n < 1_000_000 { 2048 } else { 1 << (n % 17) })
}

fn put(cache: &Cache, names: impl IntoIterator<Item = u32>) {
    let contents: Vec<_> = names.into_iter().map(|n| (id(n), content(n))).collect();
    cache.put_many(
        &contents
            .iter()
            .map(|(id, bytes)| (*id, &bytes[..3], &bytes[3..]))
            .collect::<Vec<_>>(),
    );
}

fn get(cache: &Cache, n: u32) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    cache.get(&id(n), &mut out).then_some(out)
}

/// Reads as the engine does, storing what it misses, and counts the hits, which must be right.
fn read(cache: &Cache, names: impl IntoIterator<Item = u32>) -> usize {
    let hit = |&n: &u32| {
        let found =
            get(cache, n).inspect(|bytes| assert!(*bytes == content(n), "entry {n} is wrong"));
        found.ok_or_else(|| put(cache, [n])).is_ok()
    };
    names.into_iter().filter(hit).count()
}

fn held(cache: &Cache, names: Range<u32>) -> usize {
    names.filter(|&n| cache.contains(&id(n))).count()
}

fn open(dir: &TempDir, size: u64) -> Cache {
    Cache::open(dir.path(), size).unwrap().unwrap()
}

fn fresh() -> (TempDir, Cache) {
    let dir = tempdir().unwrap();
    let cache = open(&dir, SIZE);
    (dir, cache)
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> = fs::read_dir(dir)
        .unwrap()
        .map(|file| file.unwrap().path())
        .collect();
    files.sort();
    files
}

fn on_disk(dir: &TempDir) -> u64 {
    files(dir.path())
        .iter()
        .map(|file| fs::metadata(file).unwrap())
        .map(|file| file.len().max(file.blocks() * 512))
        .sum()
}

#[test]
fn an_entry_is_stored_once_and_appended_to_the_buffer() {
    let (_dir, cache) = fresh();
    put(&cache, [1, 2, 1]);
    let used = cache.used_bytes();
    put(&cache, [2, 1]);
    assert_eq!(cache.used_bytes(), used);
    assert!((16 << 10..17 << 10).contains(&used));

    let mut out = b"before".to_vec();
    assert!(!cache.get(&id(3), &mut out));
    assert!(cache.get(&id(2), &mut out));
    assert_eq!(out, [b"before".to_vec(), content(2)].concat());
}

#[test]
fn a_removed_entry_gives_way_to_a_good_copy_for_good() {
    let (dir, cache) = fresh();
    cache.put_many(&[(id(1), b"dam", b"aged")]);
    cache.remove(&id(1));
    assert_eq!(read(&cache, [1, 1]), 1);
    drop(cache);
    assert_eq!(read(&open(&dir, SIZE), [1]), 1);
}

#[test]
fn any_mix_of_reads_and_restarts_stays_within_the_size() {
    for (seed, size) in [1, 30 << 10, 100 << 10, 1 << 20, SIZE]
        .into_iter()
        .enumerate()
    {
        let dir = tempdir().unwrap();
        let mut random = SmallRng::seed_from_u64(seed as u64);
        for _ in 0..3 {
            let cache = open(&dir, size);
            for _ in 0..100 {
                let first = 1_000_000 + random.random_range(0..400);
                let names = first..first + random.random_range(1..20);
                if random.random() {
                    put(&cache, names);
                } else {
                    read(&cache, names);
                }
                assert!(
                    on_disk(&dir) <= size,
                    "{} bytes in a cache of {size}",
                    on_disk(&dir)
                );
            }
            let lengths = files(dir.path())
                .into_iter()
                .map(|file| fs::metadata(file).unwrap().len());
            assert_eq!(cache.used_bytes(), lengths.sum::<u64>());
        }
    }
}

#[test]
fn most_of_the_size_holds_entries() {
    let (_dir, cache) = fresh();
    put(&cache, 0..3 * FULL);
    assert!(held(&cache, 0..3 * FULL) > FULL as usize * 88 / 100);
}

#[test]
fn tiny_entries_are_bounded_in_number() {
    let (_dir, cache) = fresh();
    cache.put_many(
        &(0..5000)
            .map(|n| (id(n), &b"x"[..], &b""[..]))
            .collect::<Vec<_>>(),
    );
    assert!((900..=1024).contains(&held(&cache, 0..5000)));
}

#[test]
fn a_scan_displaces_nothing_that_was_read_twice() {
    // Side by side they are spared by the segment; one in three, by copying.
    for (names, step) in [(0..FULL * 2 / 3, 1), (0..FULL * 3 / 4, 3)] {
        let (dir, cache) = fresh();
        let hot = names.clone().step_by(step);
        put(&cache, names);
        assert_eq!(read(&cache, hot.clone()), hot.len());
        put(&cache, 10_000..10_000 + 4 * FULL);
        drop(cache);

        let cache = open(&dir, SIZE);
        put(&cache, 20_000..20_000 + 4 * FULL);
        assert_eq!(read(&cache, hot.clone()), hot.len());
    }
}

#[test]
fn a_new_working_set_replaces_an_old_one() {
    let (_dir, cache) = fresh();
    for first in [0, 10_000] {
        let hits: Vec<_> = (0..5)
            .map(|_| read(&cache, first..first + FULL * 2 / 3))
            .collect();
        assert_eq!(hits[4], FULL as usize * 2 / 3, "{hits:?}");
    }
}

#[test]
fn reopening_keeps_the_newest_entries_that_fit() {
    let (dir, cache) = fresh();
    put(&cache, 0..400);
    drop(cache);
    assert_eq!(held(&open(&dir, SIZE), 0..400), 400);

    let cache = open(&dir, SIZE / 4);
    assert!(on_disk(&dir) <= SIZE / 4);
    assert_eq!(read(&cache, 320..400), 80);
}

#[test]
fn a_size_of_zero_deletes_our_files_and_no_others() {
    let (dir, cache) = fresh();
    put(&cache, 0..100);
    fs::write(dir.path().join("add.txt"), "not ours").unwrap();
    drop(cache);
    assert!(Cache::open(dir.path(), 0).unwrap().is_none());
    assert!(
        Cache::open(&dir.path().join("absent"), 0)
            .unwrap()
            .is_none()
    );
    assert_eq!(files(dir.path()), [dir.path().join("add.txt")]);
}

#[test]
fn a_second_opener_gets_no_cache_and_changes_nothing() {
    let (dir, cache) = fresh();
    put(&cache, 0..10);
    assert!(Cache::open(dir.path(), SIZE).unwrap().is_none());
    assert!(Cache::open(dir.path(), 0).unwrap().is_none());
    assert_eq!(read(&cache, 0..10), 10);
}

#[test]
fn a_file_cut_anywhere_keeps_the_entries_before_the_cut() {
    let (dir, cache) = fresh();
    put(&cache, 0..4);
    drop(cache);
    let file = files(dir.path()).remove(0);
    let whole = fs::read(&file).unwrap();
    for cut in (0..130)
        .chain((0..=4).flat_map(|lost| [whole.len() - lost * 8192, whole.len() - lost * 8192 - 1]))
    {
        files(dir.path())
            .into_iter()
            .for_each(|file| fs::remove_file(file).unwrap());
        fs::write(&file, &whole[..cut]).unwrap();
        assert_eq!(
            read(&open(&dir, SIZE), 0..4),
            4usize.saturating_sub((whole.len() - cut).div_ceil(8192))
        );
    }
}

#[test]
fn version_one_is_read_and_other_versions_are_deleted() {
    let dir = tempdir().unwrap();
    for version in [1, 2] {
        let header = [
            &b"STREWCH"[..],
            &[version],
            &[2, 0, 0, 0],
            &[1],
            &[9, 0, 0, 0, 0, 0, 0, 0],
        ]
        .concat();
        let table = [&id(version.into())[..], &[5, 0, 0, 0], &[0; 24]].concat();
        fs::write(
            dir.path().join(format!("0000000{version}.seg")),
            [&header, &table, &b"hello"[..]].concat(),
        )
        .unwrap();
    }
    let cache = open(&dir, SIZE);
    assert_eq!(
        (get(&cache, 1), get(&cache, 2)),
        (Some(b"hello".to_vec()), None)
    );
    assert_eq!(files(dir.path()).len(), 1);
}

#[test]
fn damaged_tables_leak_neither_room_nor_index_entries() {
    for seed in 0..8 {
        let (dir, mut cache) = fresh();
        let mut random = SmallRng::seed_from_u64(seed);
        put(&cache, 0..FULL / 2);
        for file in files(dir.path()) {
            let mut bytes = fs::read(&file).unwrap();
            bytes[random.random_range(0..220)] = random.random();
            fs::write(file, bytes).unwrap();
        }
        if seed % 2 == 0 {
            drop(cache);
            cache = open(&dir, SIZE);
        }
        put(&cache, 10_000..10_000 + 2 * FULL);
        assert!(on_disk(&dir) <= SIZE);
        // A damaged header may have put a segment in the protected queue.
        let readable = (0..FULL / 2)
            .filter(|&n| cache.contains(&id(n)))
            .all(|n| get(&cache, n).is_some());
        assert!(readable && held(&cache, 0..FULL / 2) <= 16, "seed {seed}");
    }
}

#[test]
fn the_folder_may_be_deleted_or_unusable_while_open() {
    let (dir, cache) = fresh();
    put(&cache, 0..20);
    fs::remove_dir_all(dir.path()).unwrap();
    fs::write(dir.path(), "in the way").unwrap();
    assert_eq!(read(&cache, (0..20).chain(0..20)), 0);
    fs::remove_file(dir.path()).unwrap();
    assert_eq!(read(&cache, (0..20).chain(0..20)), 20);
}

#[test]
fn readers_get_right_bytes_while_others_evict() {
    let (dir, cache) = fresh();
    let hits: usize = std::thread::scope(|scope| {
        let cache = &cache;
        let reader = |seed| {
            let mut random = SmallRng::seed_from_u64(seed);
            scope.spawn(move || read(cache, (0..2000).map(|_| random.random_range(0..2 * FULL))))
        };
        [1, 2, 3, 4]
            .map(reader)
            .map(|thread| thread.join().unwrap())
            .iter()
            .sum()
    });
    assert!(hits > 1000 && on_disk(&dir) <= SIZE, "{hits} hits");
}

#[test]
fn erasing_reaches_every_copy_and_keeps_the_rest() {
    let (dir, cache) = fresh();
    put(&cache, 0..40);
    // The first copy of entry 3 stays in its file, out of the index.
    cache.remove(&id(3));
    let writes = cache.writes();
    put(&cache, [3]);
    assert_ne!(cache.writes(), writes);

    for segment in cache.segments().unwrap() {
        let contents = cache.contents(segment);
        assert!(!contents.has_strays);
        if contents.ids.contains(&id(3)) {
            cache.erase(segment, &[id(3)].into());
        }
    }
    let files = files(dir.path());
    let bytes: Vec<_> = files.iter().flat_map(fs::read).flatten().collect();
    assert!(!bytes.windows(64).any(|it| it == &content(3)[..64]));
    assert_eq!(cache.used_bytes(), bytes.len() as u64);
    assert!(!cache.contains(&id(3)));
    assert_eq!(read(&cache, 0..40), 39);
}
