//! The codes that the gateway runs: beside the peers, and on two threads.

use std::hint::black_box;

use strew_codes::{
    Code, Family,
    bench::{Speed, Workload, measure, rate},
};

use crate::{
    peers::Peers,
    report::{row, table},
};

pub fn beside_peers(peers: &Peers) {
    table(&[
        "Code, share size",
        "Encode",
        "Decode",
        "ISA-L, n shares",
        "ISA-L, parity only",
        "Jerasure, n shares",
        "Jerasure, parity only",
        "memcpy",
    ]);
    for (size, label) in [(32 << 10, "32 KiB"), (32 << 20, "32 MiB")] {
        for (k, n) in [(2, 3), (4, 6), (6, 7)] {
            let code = Code::new(Family::Ppc, k, n, None).expect("it is in the catalogue");
            let ours = speed(&code, size, 1);
            let mut work = Workload::new(k, n, size);
            let matrix = coefficients(&code);
            let [all, parity] =
                [n, n - k].map(|rows| time(&mut work, peers.isal(k, &matrix[..rows * k])));
            if code
                .generator()
                .is_some_and(|generator| generator.width() == 1)
            {
                assert_same_shares(&code, &mut work);
            }
            // Jerasure gets the best of these packet sizes.
            let jerasure = [n, n - k].map(|rows| {
                [2048, 8192]
                    .map(|packet| time(&mut work, peers.jerasure(k, rows, packet)))
                    .into_iter()
                    .fold(0.0, f64::max)
            });
            let mut copy = Workload::new(k, 0, size);
            let memcpy = rate(
                k * size,
                [|| black_box(&mut copy.stripe).copy_from_slice(&work.stripe)],
            );
            let figures = [
                ours.encode,
                ours.decode,
                all,
                parity,
                jerasure[0],
                jerasure[1],
                memcpy,
            ];
            row(&format!("{k}-of-{n}, {label}"), &figures);
        }
    }
}

/// Times coding with a pack's layout, where a check value follows each block, so most blocks start
/// inside a cache line.
pub fn packs() {
    const BLOCK: usize = 16 << 10;
    const CHECK: usize = 16;
    const HEADER: usize = 39;
    let code = Code::new(Family::Ppc, 2, 3, None).expect("it is in the catalogue");
    let decoder = code.decoder(&[1, 2]).expect("they are two of three");
    table(&["2-of-3, unaligned 16 KiB blocks", "Encode", "Decode"]);
    for (stripes, label) in [(4, "128 KiB, in the cache"), (512, "A pack of 16 MiB")] {
        let mut pack = Workload::new(1, 0, CHECK + stripes * 2 * BLOCK).stripe;
        let mut shares = Workload::new(0, 3, HEADER + stripes * (BLOCK + CHECK)).shares;
        let pack = &mut pack[CHECK..];
        let block = |stripe: usize| {
            HEADER + stripe * (BLOCK + CHECK)..HEADER + stripe * (BLOCK + CHECK) + BLOCK
        };
        let encode = || {
            for (index, stripe) in pack.chunks(2 * BLOCK).enumerate() {
                code.encode(
                    stripe,
                    &mut Vec::from_iter(shares.iter_mut().map(|share| &mut share[block(index)])),
                );
            }
        };
        let encode = rate(stripes * 2 * BLOCK, [encode]);
        let decode = || {
            for (index, stripe) in pack.chunks_mut(2 * BLOCK).enumerate() {
                decoder.decode(
                    &[&shares[1][block(index)], &shares[2][block(index)]],
                    stripe,
                );
            }
        };
        row(label, &[encode, rate(stripes * 2 * BLOCK, [decode])]);
    }
}

pub fn threads() {
    table(&[
        "Code, 16 KiB shares",
        "Encode",
        "On two threads",
        "Ratio",
        "Decode",
        "On two threads",
        "Ratio",
    ]);
    let ppc = [(2, 3), (4, 6), (6, 7), (6, 9), (8, 12)].map(|shape| (Family::Ppc, "PPC", shape));
    let reed_solomon =
        [(8, 12), (52, 60)].map(|shape| (Family::ReedSolomon, "Reed-Solomon", shape));
    for (family, name, (k, n)) in ppc.into_iter().chain(reed_solomon) {
        let code = Code::new(family, k, n, None).expect("the shape exists");
        let [one, two] = [1, 2].map(|threads| speed(&code, 16 << 10, threads));
        let figures = [(one.encode, two.encode), (one.decode, two.decode)]
            .map(|(one, two)| [one, two, two / one]);
        row(&format!("{name} {k}-of-{n}"), figures.as_flattened());
    }
}

fn speed(code: &Code, share_size: usize, threads: usize) -> Speed {
    measure(code, share_size, threads).expect("the sizes are within the limits")
}

pub fn time(work: &mut Workload, mut encode: impl FnMut(&mut Workload) + Send) -> f64 {
    rate(work.stripe.len(), [|| encode(work)])
}

/// The matrix to give ISA-L. For a code of one row a share, it makes ISA-L produce the same shares
/// as Strew. For other codes any matrix will do, since ISA-L's speed does not depend on the
/// coefficients.
fn coefficients(code: &Code) -> Vec<u8> {
    let shares = code.generator().expect("it is a PPC").shares();
    shares
        .iter()
        .flat_map(|rows| rows[0].bytes().take(code.k()).map(|digit| digit - b'0'))
        .collect()
}

fn assert_same_shares(code: &Code, theirs: &mut Workload) {
    let mut ours = vec![vec![0; theirs.shares[0].len()]; code.n()];
    code.encode(
        &theirs.stripe,
        &mut ours
            .iter_mut()
            .map(|share| &mut share[..])
            .collect::<Vec<_>>(),
    );
    assert!(
        ours.iter()
            .zip(&theirs.shares)
            .all(|(ours, theirs)| ours[..] == theirs[..]),
        "ISA-L made other shares"
    );
}
