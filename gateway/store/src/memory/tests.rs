use std::{pin::pin, time::Duration};

use bytes::Bytes;
use futures::poll;

use super::*;
use crate::{Environment, Error};

fn ann() -> Holder {
    Holder::of("ann")
}

fn bob() -> Holder {
    Holder::of("bob")
}

#[tokio::test]
async fn who_has_least_is_served_first() {
    let budget = Budget::whole(100);
    let _most = budget.try_take_for(ann(), 90).unwrap();
    let rest = budget.try_take_for(ann(), 10).unwrap();
    let mut more = pin!(budget.take_for(ann(), 10));
    assert!(poll!(&mut more).is_pending());
    let mut newcomer = pin!(budget.take_for(bob(), 10));
    assert!(poll!(&mut newcomer).is_pending());

    drop(rest);
    assert!(poll!(&mut more).is_pending());
    drop(newcomer.await.unwrap());
    assert_eq!(more.await.unwrap().bytes(), 10);
}

#[tokio::test(start_paused = true)]
async fn one_who_waits_at_the_end_of_their_share_blocks_no_one_else() {
    let budget = Budget::shared(800);
    let _all = budget.take_for(ann(), usize::MAX).await.unwrap();
    let mut more = pin!(budget.take_within(ann(), 1, Duration::from_secs(1)));
    assert!(poll!(&mut more).is_pending());
    assert!(budget.try_take_for(bob(), 100).is_some());
    assert!(matches!(more.await, Err(Error::Busy(_))));
    assert!(!budget.is_awaited());
}

#[tokio::test]
async fn a_large_request_is_not_overtaken_unless_it_is_given_up() {
    let budget = Budget::whole(100);
    let _some = budget.try_take_for(ann(), 50).unwrap();
    let mut large = Box::pin(budget.take_for(bob(), 80));
    assert!(poll!(&mut large).is_pending());
    let mut small = pin!(budget.take_for(ann(), 10));
    assert!(poll!(&mut small).is_pending());
    drop(large);
    assert!(poll!(&mut small).is_ready());
}

#[test]
fn the_parts_leave_room_for_the_process_itself() {
    for mib in [64, 128, 256, 512, 4096] {
        let total: u64 = mib << 20;
        let memory = Memory::new(total);
        let shared = [&memory.streams, &memory.ahead, &memory.lent].map(|it| it.total() / 7 * 8);
        let whole = [&memory.packs, &memory.late, &memory.upkeep].map(Budget::total);
        let parts = shared.iter().chain(&whole).sum::<usize>() as u64;
        let rest = total - parts - left_to_caller(total);
        assert!(rest >= (total / 6).max(32 << 20), "{mib}: {rest}");
    }
}

fn spool_in(folder: &std::path::Path, room: usize) -> Spool {
    Spools::new(&Environment::simulated(1), folder, room).open(ann())
}

#[tokio::test]
async fn a_spool_gives_back_what_it_took_in_any_steps() {
    let folder = tempfile::tempdir().unwrap();
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut spool = spool_in(folder.path(), 64 << 20);
        let mut pushed = Vec::<u8>::new();
        let mut popped = Vec::<u8>::new();
        for _ in 0..30 {
            let most = rng.choice([10, 5000, 150_000]).unwrap();
            if rng.bool() {
                let mut data = vec![0; rng.usize(..most)];
                rng.fill(&mut data);
                pushed.extend(&data);
                let data = Bytes::from(data);
                let halves = vec![data.slice(..data.len() / 2), data.slice(data.len() / 2..)];
                assert!(spool.push(halves).await);
            } else {
                popped.extend(spool.pop(most).await.unwrap());
            }
            assert_eq!(spool.len(), pushed.len() - popped.len());
        }
        while spool.len() > 0 {
            popped.extend(spool.pop(usize::MAX).await.unwrap());
        }
        assert!(pushed == popped, "seed {seed}");
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_spool_without_room_or_folder_refuses_and_keeps_what_it_has() {
    let folder = tempfile::tempdir().unwrap();
    for mut spool in [
        spool_in(folder.path(), 32 << 10),
        spool_in(&folder.path().join("absent"), 64 << 20),
    ] {
        assert!(spool.push(vec!["kept".into()]).await);
        assert!(!spool.push(vec![vec![0; 64 << 10].into()]).await);
        assert_eq!(spool.pop(usize::MAX).await.unwrap(), b"kept");
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_spool_file_shows_nothing_and_a_change_in_it_is_noticed() {
    use std::{fs, os::unix::fs::FileExt};

    let folder = tempfile::tempdir().unwrap();
    let mut spool = spool_in(folder.path(), 64 << 20);
    assert!(spool.push(vec![b"secret".repeat(5000).into()]).await);
    let mut open = fs::read_dir("/proc/self/fd").unwrap().flatten();
    let is_ours = |path| fs::read_link(path).is_ok_and(|to| to.starts_with(folder.path()));
    let file = open.find(|it| is_ours(it.path())).unwrap().path();
    let stored = fs::read(&file).unwrap();
    assert!(stored.len() > 20_000 && !stored.windows(6).any(|it| it == b"secret"));

    let file = fs::File::options().write(true).open(file).unwrap();
    file.write_all_at(&[!stored[9000]], 9000).unwrap();
    assert!(matches!(spool.pop(usize::MAX).await, Err(Error::Busy(_))));
}
