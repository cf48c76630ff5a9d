//! Cuts, fingerprints and MD5 states are stored, so they must never change. The values here were
//! computed by a separate program from the descriptions in `docs/codes.md`.

use strew_dedup::{Chunker, Fingerprinter, Md5};

/// The top bytes of Knuth's 64-bit linear congruential generator.
fn data(len: usize) -> Vec<u8> {
    let next = |x: &u64| {
        Some(
            x.wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1_442_695_040_888_963_407),
        )
    };
    std::iter::successors(Some(0), next)
        .skip(1)
        .take(len)
        .map(|x| (x >> 56) as u8)
        .collect()
}

fn key() -> [u8; 32] {
    std::array::from_fn(|i| i as u8)
}

#[test]
fn cuts() {
    let expected: [(usize, [usize; 10]); 3] = [
        (
            4096,
            [5206, 2888, 3880, 3797, 5221, 2852, 9938, 4598, 3338, 5061],
        ),
        (
            65536,
            [
                60549, 91755, 88808, 32484, 30039, 66048, 93333, 142210, 104970, 123344,
            ],
        ),
        (
            1048576,
            [
                303635, 414149, 679609, 1026213, 335630, 842112, 1249407, 757870, 734892, 719888,
            ],
        ),
    ];
    for (average, lengths) in expected {
        let chunker = Chunker::new(&key(), average).unwrap();
        let data = data(lengths.iter().sum::<usize>() + 1);
        let mut rest = &data[..];
        let found = lengths.map(|_| {
            rest.split_off(..chunker.cut(rest, true).unwrap())
                .unwrap()
                .len()
        });
        assert_eq!(found, lengths);
    }
}

#[test]
fn fingerprints() {
    let expected = [
        (0, "b459b2a1c9fc2f668c6509f6907d41f2209f507c"),
        (1, "bb616d9eaf74f1b86ae2b6aeaab26b6dace9d330"),
        (55, "bffda4a118d68fc7baa597ec608c1e31c84053a0"),
        (56, "a19c50262cb54fa72139d27033d92a0e169073d8"),
        (63, "21ff49ba6012321599d1957885bd48f15e3007f6"),
        (64, "ec9213be5a73ea5cef72951030a5b84c43680128"),
        (65, "1af07142d798f3dadcd48487e22e26071c1644ce"),
        (70000, "6f44bf1f28be9752247c5c88b3917f73bae21a4a"),
    ];
    let data = data(70_000);
    let found = Fingerprinter::new(&key()).fingerprints(&expected.map(|(len, _)| &data[..len]));
    assert_eq!(
        found.iter().map(hex::encode).collect::<Vec<_>>(),
        expected.map(|(_, mac)| mac)
    );
}

#[test]
fn md5_state() {
    let stored = hex::decode("010123456789abcdeffedcba987654321002000000000000006162").unwrap();
    let mut md5 = Md5::default();
    md5.update(b"ab");
    assert_eq!(md5.to_bytes(), stored);
    let mut resumed = Md5::from_bytes(&stored).unwrap();
    resumed.update(b"c");
    assert_eq!(
        hex::encode(resumed.finish()),
        "900150983cd24fb0d6963f7d28e17f72",
        "RFC 1321, A.5"
    );
}
