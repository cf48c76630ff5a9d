use super::*;

const ACCOUNTS: [i64; 4] = [15, 100, 500, 1000];

#[test]
fn unequal_accounts_hold_what_the_manual_says() {
    for (k, n, holds, limiting) in [(2, 3, 230, &[0, 1][..]), (2, 4, 30, &[0]), (3, 4, 45, &[0])] {
        let spread = Spread::new(k, n, &[0, 1, 2, 3]);
        assert_eq!(k as i64 * spread.capacity(&ACCOUNTS), holds);
        assert_eq!(spread.limiting(&ACCOUNTS), limiting);
    }
    // The two large accounts are at one provider, so every pack needs both of the small ones.
    let spread = Spread::new(2, 3, &["a", "b", "c", "c"]);
    assert_eq!(spread.capacity(&ACCOUNTS), 15);
    assert_eq!(spread.limiting(&ACCOUNTS), [0]);
}

#[test]
fn a_domain_gets_as_few_shares_as_the_pool_allows() {
    for (k, n, domains, per_domain, losses, must_trust_first) in [
        (2, 3, "abcd", 1, 1, false),
        (2, 4, "aabcd", 1, 2, false),
        (3, 5, "aaabbbc", 2, 1, false),
        (4, 5, "aabcde", 1, 1, false),
        (4, 6, "aabbcc", 2, 1, false),
        (3, 4, "aabb", 2, 0, false),
        (2, 3, "aabb", 2, 0, false),
        (2, 3, "aaab", 2, 0, true),
        (2, 3, "aaaa", 3, 0, true),
    ] {
        let spread = Spread::new(k, n, domains.as_bytes());
        assert_eq!(spread.per_domain(), per_domain, "{k}-of-{n} {domains}");
        assert_eq!(spread.survivable_domain_losses(), losses, "{domains}");
        assert_eq!(spread.must_trust(0), must_trust_first, "{domains}");
    }
}

/// Picking packs one at a time reaches the bound, which no placement can exceed.
#[test]
fn picking_reaches_the_capacity() {
    let rng = &mut fastrand::Rng::with_seed(1);
    for _ in 0..400 {
        let backends = rng.usize(3..10);
        let n = rng.usize(3..=backends);
        let k = rng.usize(2..n);
        let providers = rng.usize(1..=2 * backends);
        let domains: Vec<_> = (0..backends).map(|_| rng.usize(..providers)).collect();
        let mut room = || {
            let largest = rng.choice([10, 100, 300]).unwrap();
            rng.i64(0..largest)
        };
        let mut rooms: Vec<_> = (0..backends).map(|_| room()).collect();
        let spread = Spread::new(k, n, &domains);
        let capacity = spread.capacity(&rooms);
        let case = format!("{k}-of-{n}, {domains:?}, {rooms:?}");

        let mut packs = 0;
        while let Some(taken) = spread.pick_all(&rooms, |it| (rooms[it] > 0).then_some(())) {
            for &backend in &taken {
                let neighbours = taken.iter().filter(|it| domains[**it] == domains[backend]);
                assert!(neighbours.count() <= spread.per_domain(), "{case}");
                rooms[backend] -= 1;
            }
            packs += 1;
        }
        assert_eq!(packs, capacity, "{case}");
    }
}

#[test]
fn the_fullest_domain_is_lost_first() {
    for (held, needed, losses) in [
        (&[1, 1, 1][..], 2, 1),
        (&[1, 2, 1], 2, 1),
        (&[1, 2], 2, 0),
        (&[2, 2, 2, 0], 2, 2),
        (&[1], 2, -1),
        (&[], 2, -1),
    ] {
        assert_eq!(survivable_domain_losses(held.to_vec(), needed), losses);
    }
}
