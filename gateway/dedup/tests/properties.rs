//! The public functions against plain references, on seeded random input.

use std::collections::HashSet;

use fastrand::Rng;
use md5::Digest;
use sha1::Sha1;
use strew_dedup::{Chunker, Fingerprinter, Md5};

fn random(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// RFC 2104.
fn hmac(key: &[u8; 32], message: &[u8]) -> [u8; 20] {
    let padded = |pad: u8| {
        Sha1::new()
            .chain_update(key.map(|byte| byte ^ pad))
            .chain_update([pad; 32])
    };
    padded(0x5c)
        .chain_update(padded(0x36).chain_update(message).finalize())
        .finalize()
        .into()
}

fn split<'a>(chunker: &Chunker, mut data: &'a [u8]) -> Vec<&'a [u8]> {
    std::iter::from_fn(|| data.split_off(..chunker.cut(data, true)?)).collect()
}

#[test]
fn fingerprints_are_hmac_sha1_at_every_length_and_alignment() {
    let key = [7; 32];
    let data = random(200_000, 1);
    let lengths = (0..300).chain((16_384..196_608).step_by(9973));
    let chunks: Vec<_> = lengths.map(|len| &data[len % 67..][..len]).collect();
    let expected: Vec<_> = chunks.iter().map(|chunk| hmac(&key, chunk)).collect();
    let fingerprinter = Fingerprinter::new(&key);
    for (name, fingerprinter) in fingerprinter
        .by_kernel()
        .chain([("all", fingerprinter.clone())])
    {
        assert_eq!(fingerprinter.fingerprints(&chunks), expected, "{name}");
        assert!(fingerprinter.fingerprints(&[]).is_empty());
    }
}

#[test]
fn md5_does_not_depend_on_pieces_company_or_a_restart() {
    let mut rng = Rng::with_seed(2);
    let data = random(100_000, 2);
    for count in 0..20 {
        let mut streams = vec![(Md5::default(), md5::Md5::new()); count];
        for round in 0..30 {
            let mut jobs = Vec::new();
            for (ours, theirs) in &mut streams {
                let piece =
                    &data[rng.usize(..50_000)..][..rng.usize(..[3, 130, 20_000][round % 3])];
                theirs.update(piece);
                jobs.push((ours, piece));
            }
            Md5::update_many(&mut jobs);
            for (ours, theirs) in &mut streams {
                *ours = Md5::from_bytes(&ours.to_bytes()).unwrap();
                assert_eq!(ours.finish(), theirs.clone().finalize()[..]);
            }
        }
    }
}

#[test]
fn a_damaged_md5_state_is_refused() {
    let mut md5 = Md5::default();
    md5.update(&[1; 100]);
    let stored = md5.to_bytes();
    assert!((0..stored.len()).all(|len| Md5::from_bytes(&stored[..len]).is_none()));
    assert!(Md5::from_bytes(&[&stored[..], &[0]].concat()).is_none());
    assert!(Md5::from_bytes(&[&[2], &stored[1..]].concat()).is_none());
}

#[test]
fn cuts_equal_those_of_one_rolling_hash() {
    let seed = [3; 32];
    let entry = |i| u64::from_le_bytes(hmac(&seed, &[b'g', b'e', b'a', b'r', i]).as_chunks().0[0]);
    let gear: Vec<_> = (0..=255).map(entry).collect();
    let noise = random(3 << 20, 3);
    let sparse: Vec<_> = noise.iter().map(|&byte| u8::from(byte < 8)).collect();
    for (data, average) in [
        (&noise, 4096),
        (&noise, 16_384),
        (&noise, 65_536),
        (&noise, 1 << 20),
        (&sparse, 8192),
    ] {
        let mut expected = Vec::new();
        let mut hash = 0u64;
        let mut len = 0;
        for &byte in data {
            hash = (hash << 1).wrapping_add(gear[usize::from(byte)]);
            len += 1;
            let threshold = (if len < average / 8 * 5 {
                1u128 << 63
            } else {
                1 << 65
            }) / average as u128;
            if len == 3 * average || (len >= average / 4 && u128::from(hash) < threshold) {
                expected.push(std::mem::take(&mut len));
            }
        }
        expected.extend((len > 0).then_some(len));
        let chunks = split(&Chunker::new(&seed, average).unwrap(), data);
        assert_eq!(
            chunks.iter().map(|chunk| chunk.len()).collect::<Vec<_>>(),
            expected,
            "average {average}"
        );
    }
}

#[test]
fn a_cut_does_not_depend_on_how_much_has_arrived() {
    let chunker = Chunker::new(&[4; 32], 8192).unwrap();
    let data = random(100_000, 4);
    for data in [&data[..], &data[30_000..], &data[60_000..], &[0; 30_000]] {
        let cut = chunker.cut(data, false).unwrap();
        for arrived in (0..=chunker.max_len()).step_by(7).chain([cut - 1, cut]) {
            assert_eq!(
                chunker.cut(&data[..arrived], false),
                (arrived >= cut).then_some(cut)
            );
            assert_eq!(
                chunker.cut(&data[..arrived], true),
                (arrived > 0).then_some(cut.min(arrived))
            );
        }
    }
}

#[test]
fn chunks_have_the_average_length_survive_an_insertion_and_depend_on_the_seed() {
    let data = random(16 << 20, 5);
    let chunks = |seed, data| {
        split(&Chunker::new(&[seed; 32], 4096).unwrap(), data)
            .into_iter()
            .collect::<HashSet<_>>()
    };
    let whole = chunks(5, &data);
    assert!(
        (3950..4250).contains(&(data.len() / whole.len())),
        "{} chunks",
        whole.len()
    );
    assert!(chunks(5, &data[1..]).difference(&whole).count() <= 2);
    assert!(chunks(6, &data).is_disjoint(&whole));
}

#[test]
fn only_powers_of_two_from_4_kib_to_1_mib_are_averages() {
    for average in [0, 1, 2048, 5000, 2 << 20, usize::MAX] {
        assert!(
            Chunker::new(&[0; 32], average)
                .unwrap_err()
                .to_string()
                .contains(&average.to_string())
        );
    }
}
