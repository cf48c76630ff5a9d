use std::sync::{Arc, Weak};

use fastrand::Rng;
use strew_codes::{
    Code, Error, Family,
    bench::{Workload, measure},
    catalogue,
};
use strew_schedules::{Isa, LINE, Program, Schedule};

use crate::{privacy_by_definition, shapes};

fn random(len: usize, rng: &mut Rng) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// The shares, back to back.
pub fn encode(code: &Code, stripe: &[u8]) -> Vec<u8> {
    let mut shares = vec![vec![0xa5; stripe.len() / code.k()]; code.n()];
    code.encode(
        stripe,
        &mut shares.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    shares.concat()
}

pub fn decode(code: &Code, shares: &[u8], have: &[usize]) -> Vec<u8> {
    let len = shares.len() / code.n();
    let mut stripe = vec![0xa5; code.k() * len];
    let shares: Vec<_> = have
        .iter()
        .map(|share| &shares[share * len..][..len])
        .collect();
    code.decoder(have).unwrap().decode(&shares, &mut stripe);
    stripe
}

fn any_k(code: &Code, rng: &mut Rng) -> Vec<usize> {
    let mut have = rng.choose_multiple(0..code.n(), code.k());
    have.sort_unstable();
    have
}

/// `blocks` outputs, back to back, made `shift` bytes past the start of a line.
fn run(program: &Program, inputs: &[&[u8]], blocks: usize, shift: usize) -> Vec<u8> {
    let len = inputs[0].len();
    let mut space = vec![0xa5; blocks * len + 3 * LINE];
    let start = space.as_ptr().align_offset(LINE) + shift;
    program.run(
        inputs.iter().copied(),
        space[start..].chunks_mut(len).take(blocks),
    );
    let outputs = space.drain(start..start + blocks * len).collect();
    assert!(
        space.iter().all(|&byte| byte == 0xa5),
        "it wrote outside its outputs"
    );
    outputs
}

/// The reference is the plain schedule, whose execution the tests of `strew-schedules` hold to the
/// definition.
#[test]
fn every_compiled_kernel_on_every_instruction_set_length_and_alignment() {
    let mut rng = Rng::with_seed(1);
    for plan in catalogue::plans() {
        let generator = plan.generator();
        let code = Code::from_generator(plan.generator().clone());
        let plain = Program::new(&Schedule::plain(generator.matrix()), generator.width());
        for shift in 0..LINE {
            let len = (1 + shift % 9) * code.granule();
            let data = random(LINE + code.k() * len, &mut rng);
            let stripe = &data[rng.usize(..LINE)..][..code.k() * len];
            let blocks: Vec<_> = stripe.chunks(len).collect();
            let shares = run(&plain, &blocks, code.n(), 0);
            for isa in Isa::available() {
                let encoder = code.program().unwrap().clone().with_isa(isa);
                assert!(
                    run(&encoder, &blocks, code.n(), shift) == shares,
                    "{isa}\n{plan}"
                );
                for have in generator.share_sets() {
                    let decoder = code
                        .decoder(&have)
                        .unwrap()
                        .program()
                        .unwrap()
                        .clone()
                        .with_isa(isa);
                    let inputs: Vec<_> = have
                        .iter()
                        .map(|share| &shares[share * len..][..len])
                        .collect();
                    assert!(
                        run(&decoder, &inputs, code.k(), shift) == stripe,
                        "{isa} {have:?}\n{plan}"
                    );
                }
            }
        }
    }
}

#[test]
fn compiled_kernels_bypass_the_cache_for_large_shares() {
    for (k, n) in [(2, 3), (4, 6), (6, 7)] {
        let code = Code::new(Family::Ppc, k, n, None).unwrap();
        let len = ((16 << 20) / n + 1).next_multiple_of(code.granule());
        let stripe = Workload::new(k, 0, len).stripe;
        let blocks: Vec<_> = stripe.chunks(len).collect();
        let cached = run(code.program().unwrap(), &blocks, n, 1);
        for isa in Isa::available() {
            assert!(
                run(
                    &code.program().unwrap().clone().with_isa(isa),
                    &blocks,
                    n,
                    0
                ) == cached,
                "{isa}"
            );
        }
    }
}

#[test]
fn every_shape_has_every_privacy_degree_and_decodes() {
    let mut rng = Rng::with_seed(2);
    for (k, n) in shapes() {
        for asked in [None, Some(k - 1)] {
            let code = Code::new(Family::Ppc, k, n, asked).unwrap();
            assert!(
                code.privacy() >= asked.unwrap_or(if k < 4 { 1 } else { 2 }),
                "{k}-of-{n}"
            );
            assert_eq!(
                code.privacy(),
                privacy_by_definition(code.generator().unwrap()),
                "{k}-of-{n}"
            );
            let stripe = random(k * code.granule() * rng.usize(1..20), &mut rng);
            let shares = encode(&code, &stripe);
            let stored = Code::from_bytes(&code.to_bytes()).unwrap();
            let mut sets: Vec<_> = code.generator().unwrap().share_sets().collect();
            rng.shuffle(&mut sets);
            assert!(
                sets.iter()
                    .take(if n > 12 { 8 } else { 40 })
                    .all(|have| decode(&stored, &shares, have) == stripe),
                "{k}-of-{n}"
            );
        }
    }
}

#[test]
fn one_spare_share_scales_to_any_k() {
    let mut rng = Rng::with_seed(3);
    for k in 4..64 {
        let code = Code::new(Family::Ppc, k, k + 1, Some(k / 2 - 1)).unwrap();
        assert!(code.privacy() >= k / 2 - 1);
        let stripe = random(k * code.granule(), &mut rng);
        assert!(
            decode(&code, &encode(&code, &stripe), &any_k(&code, &mut rng)) == stripe,
            "k = {k}"
        );
    }
}

#[test]
fn reed_solomon_survives_every_loss_at_8_of_12_and_random_ones_elsewhere() {
    let mut rng = Rng::with_seed(4);
    let code = Code::new(Family::ReedSolomon, 8, 12, None).unwrap();
    let stripe = random(8 * (4096 + 192), &mut rng);
    let shares = encode(&code, &stripe);
    for set in (0..1u32 << 12).filter(|set| set.count_ones() == 8) {
        let have: Vec<_> = (0..12).filter(|share| set >> share & 1 == 1).collect();
        assert!(decode(&code, &shares, &have) == stripe, "{have:?}");
    }
    for (k, n, rounds) in [
        (52, 60, 60),
        (2, 3, 9),
        (2, 64, 9),
        (5, 20, 9),
        (33, 64, 9),
        (63, 64, 9),
    ] {
        let code = Code::new(Family::ReedSolomon, k, n, None).unwrap();
        for round in 0..rounds {
            let stripe = random(k * code.granule() * rng.usize(1..140), &mut rng);
            let have = if round == 0 {
                (n - k..n).collect()
            } else {
                any_k(&code, &mut rng)
            };
            assert!(
                decode(&code, &encode(&code, &stripe), &have) == stripe,
                "{k}-of-{n} from {have:?}"
            );
        }
    }
}

/// What the second lock rests on: whatever the k-th share holds, some stripe agrees with it and
/// with the other k-1.
#[test]
fn fewer_than_k_shares_leave_a_whole_block_undetermined() {
    let mut rng = Rng::with_seed(5);
    let ppc = [(2, 3), (6, 9), (5, 7), (20, 21)].map(|shape| (Family::Ppc, shape));
    for (family, (k, n)) in ppc
        .into_iter()
        .chain([(8, 12), (52, 60)].map(|shape| (Family::ReedSolomon, shape)))
    {
        let code = Code::new(family, k, n, None).unwrap();
        let have = any_k(&code, &mut rng);
        let len = code.granule();
        let mut shares = encode(&code, &random(k * len, &mut rng));
        rng.fill(&mut shares[have[0] * len..][..len]);
        let other = encode(&code, &decode(&code, &shares, &have));
        assert!(
            have.iter()
                .all(|share| other[share * len..][..len] == shares[share * len..][..len]),
            "{k}-of-{n}"
        );
    }
}

#[test]
fn decoders_are_reused_and_only_so_many_are_kept() {
    let code = Code::new(Family::Ppc, 4, 12, None).unwrap();
    let first = code.decoder(&[0, 1, 2, 3]).unwrap();
    assert!(Arc::ptr_eq(&first, &code.decoder(&[0, 1, 2, 3]).unwrap()));
    drop(first);
    let all: Vec<_> = code
        .generator()
        .unwrap()
        .share_sets()
        .map(|set| Arc::downgrade(&code.decoder(&set).unwrap()))
        .collect();
    assert_eq!(
        (all.len(), all.iter().filter_map(Weak::upgrade).count()),
        (495, 256)
    );
}

#[test]
fn an_empty_stripe_has_empty_shares() {
    for family in [Family::Ppc, Family::ReedSolomon] {
        let code = Code::new(family, 2, 3, None).unwrap();
        assert!(decode(&code, &encode(&code, &[]), &[1, 2]).is_empty());
    }
}

#[test]
fn what_cannot_be_had_is_refused() {
    let refusal = |family, k, n, privacy| Code::new(family, k, n, privacy).unwrap_err();
    for (k, n) in [(0, 0), (1, 3), (3, 3), (usize::MAX, 3)] {
        assert_eq!(refusal(Family::Ppc, k, n, None), Error::Shape { k, n });
    }
    assert_eq!(
        refusal(Family::ReedSolomon, 2, 65, None),
        Error::TooManyShares { n: 65 }
    );
    assert_eq!(
        refusal(Family::Ppc, 10, 17, None),
        Error::TooWideForPpc { n: 17 }
    );
    assert_eq!(
        refusal(Family::Ppc, 2, 3, Some(2)),
        Error::Privacy {
            k: 2,
            n: 3,
            asked: 2,
            most: 1
        }
    );
    assert_eq!(
        refusal(Family::Ppc, 20, 21, Some(10)),
        Error::Privacy {
            k: 20,
            n: 21,
            asked: 10,
            most: 9
        }
    );
    assert_eq!(
        refusal(Family::ReedSolomon, 8, 12, Some(1)),
        Error::Systematic { asked: 1 }
    );

    let code = Code::new(Family::Ppc, 2, 3, None).unwrap();
    for have in [&[][..], &[0], &[1, 0], &[1, 1], &[1, 3], &[0, 1, 2]] {
        assert!(
            matches!(code.decoder(have), Err(Error::Shares { .. })),
            "{have:?}"
        );
    }
    for (share_size, threads) in [(0, 1), (1, 0), (1, 1025), (usize::MAX, 1), (1 << 30, 2)] {
        assert!(matches!(
            measure(&code, share_size, threads),
            Err(Error::Bench(_))
        ));
    }
}
