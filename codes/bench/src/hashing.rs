//! Chunking, fingerprints and MD5, beside OpenSSL.

use std::hint::black_box;

use strew_codes::bench::{Workload, rate};
use strew_dedup::{Chunker, Fingerprinter, Md5};

use crate::{
    peers::Peers,
    report::{row, table},
};

const CHUNK: usize = 64 << 10;
const BATCH: usize = 16;
const MIB: usize = 1 << 20;

pub fn sha1(peers: &Peers) {
    let data = Workload::new(8, 0, MIB).stripe;
    let chunker = Chunker::new(&[1; 32], CHUNK).expect("it is the default size");
    let split = || {
        let mut rest = &data[..];
        std::iter::from_fn(|| rest.split_off(..chunker.cut(rest, true)?)).collect::<Vec<_>>()
    };
    let equal = data.chunks(CHUNK).take(BATCH).collect::<Vec<_>>();
    let real = split();
    let figures = |hash: &(dyn Fn(&[&[u8]]) + Sync)| {
        [&equal, &real].map(|chunks| {
            let batches = chunks.as_chunks::<BATCH>().0;
            let bytes = batches.as_flattened().iter().map(|chunk| chunk.len()).sum();
            rate(bytes, [|| batches.iter().for_each(|batch| hash(batch))])
        })
    };

    table(&[
        "SHA-1, 16 chunks a call",
        "Each 64 KiB, 1 MiB in all",
        "As the chunker cuts them, 8 MiB",
    ]);
    row(
        "OpenSSL",
        &figures(&|chunks| {
            chunks
                .iter()
                .for_each(|chunk| _ = black_box(peers.sha1(chunk)))
        }),
    );
    let fingerprinter = Fingerprinter::new(&[2; 32]);
    for (name, fingerprinter) in fingerprinter
        .by_kernel()
        .chain([("its own choice", fingerprinter.clone())])
    {
        row(
            &format!("Strew (HMAC), {name}"),
            &figures(&|chunks| _ = black_box(fingerprinter.fingerprints(chunks))),
        );
    }
    println!(
        "\nThe chunker cuts {:.2} GB/s.",
        rate(data.len(), [|| _ = black_box(split())])
    );
}

pub fn md5(peers: &Peers) {
    let data = Workload::new(16, 0, MIB).stripe;
    table(&["MD5, 1 MiB a stream", "All streams together"]);
    row(
        "OpenSSL",
        &[rate(MIB, [|| _ = black_box(peers.md5(&data[..MIB]))])],
    );
    for count in [1, 2, 4, 8, 16] {
        let hash = || {
            let mut streams = vec![Md5::default(); count];
            Md5::update_many(&mut streams.iter_mut().zip(data.chunks(MIB)).collect::<Vec<_>>());
            streams[0].finish()
        };
        assert_eq!(hash(), peers.md5(&data[..MIB]));
        row(
            &format!("Strew, {count} at once"),
            &[rate(count * MIB, [|| _ = black_box(hash())])],
        );
    }
}
