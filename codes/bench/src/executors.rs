//! What a schedule loses by not being compiled in, at the gateway's block sizes.

use std::time::Instant;

use strew_codes::{Code, Plan, bench::Workload, catalogue};
use strew_schedules::{Isa, Program, Schedule};

use crate::report::{row, table};

/// Many short windows, so that some escape the other work on the machine.
const WINDOWS: usize = 300;
const CALLS: usize = 16;

/// The shapes that get a row of their own among those of the extended catalogue.
const SHOWN: [(usize, usize); 7] = [(2, 6), (3, 9), (5, 8), (8, 9), (8, 12), (10, 14), (8, 16)];

pub fn run() {
    println!("\nThe next tables are in nanoseconds for one XOR of 1 KiB.");
    // The portable kernels are of interest only where there are no others.
    let wider = Isa::available().count() > 1;
    for isa in Isa::available().skip(wider.into()) {
        let compiled = same_schedules(isa);
        other_shapes(isa, compiled);
    }
}

/// Runs the compiled codes' schedules both ways. Returns the median cost of their kernels.
fn same_schedules(isa: Isa) -> Costs {
    table(&[
        &format!("Code and degree, {isa}"),
        "Encode, compiled",
        "Not compiled",
        "Ratio",
        "Decode, compiled",
        "Not compiled",
        "Ratio",
    ]);
    let mut compiled = Vec::new();
    for plan in catalogue::plans() {
        let code = plan.generator();
        let [kernel, tiled] = costs(&plan, |own, schedule| {
            [own.clone(), Program::new(schedule, code.width())].map(|p| p.with_isa(isa))
        });
        let figures = [(kernel.encode, tiled.encode), (kernel.decode, tiled.decode)]
            .map(|(kernel, tiled)| [kernel, tiled, tiled / kernel]);
        let label = format!("{}-of-{}, {}", code.k(), code.n(), code.privacy());
        row(&label, figures.as_flattened());
        compiled.push(kernel);
    }
    Costs::quantile(&compiled, 0.5)
}

/// Sets every code of the extended catalogue, as the gateway runs it, against the median compiled code.
fn other_shapes(isa: Isa, compiled: Costs) {
    table(&[
        &format!("Extended, {isa}"),
        "Encode",
        "Against the compiled median",
        "Decode",
        "Against the compiled median",
    ]);
    let print = |label: &str, Costs { encode, decode }| {
        let encode_ratio = encode / compiled.encode;
        let decode_ratio = decode / compiled.decode;
        row(label, &[encode, encode_ratio, decode, decode_ratio]);
    };
    let mut all = Vec::new();
    for plan in catalogue::extended::plans() {
        let k = plan.generator().k();
        let n = plan.generator().n();
        let [cost] = costs(&plan, |own, _| [own.clone().with_isa(isa)]);
        if SHOWN.contains(&(k, n)) {
            print(&format!("{k}-of-{n}"), cost);
        }
        all.push(cost);
    }
    let count = all.len();
    print(&format!("Median of {count}"), Costs::quantile(&all, 0.5));
    print(&format!("Worst of {count}"), Costs::quantile(&all, 1.0));
}

/// Nanoseconds for one XOR of 1 KiB.
#[derive(Clone, Copy)]
struct Costs {
    encode: f64,
    decode: f64,
}

impl Costs {
    fn quantile(all: &[Self], quantile: f64) -> Self {
        let of = |figure: fn(&Self) -> f64| {
            let mut figures: Vec<_> = all.iter().map(figure).collect();
            figures.sort_by(f64::total_cmp);
            figures[((figures.len() - 1) as f64 * quantile) as usize]
        };
        Self {
            encode: of(|costs| costs.encode),
            decode: of(|costs| costs.decode),
        }
    }
}

/// Times encoding, and decoding from the middle set of shares. `variants` gets the program that
/// the gateway runs, with its schedule, and returns the programs to time.
fn costs<const N: usize>(
    plan: &Plan,
    variants: impl Fn(&Program, &Schedule) -> [Program; N],
) -> [Costs; N] {
    let code = Code::from_generator(plan.generator().clone());
    let (have, decode) = plan.sample_decodes(1).remove(0);
    let decoder = code.decoder(&have).expect("they are k shares");
    let encoders = variants(code.program().expect("it is a PPC"), plan.encode());
    let decoders = variants(decoder.program().expect("it is a PPC"), &decode);

    let block = ((32 << 10) / code.k())
        .max(4 << 10)
        .next_multiple_of(code.granule());
    let Workload {
        mut stripe,
        mut shares,
    } = Workload::new(code.k(), code.n(), block);
    let original = stripe.to_vec();
    let encode_ns = best_ns(&encoders, |program| {
        let shares = shares.iter_mut().map(|share| &mut share[..]);
        program.run(stripe.chunks(block), shares);
    });
    stripe.fill(0);
    let decode_ns = best_ns(&decoders, |program| {
        let shares = have.iter().map(|&share| &shares[share][..]);
        program.run(shares, stripe.chunks_mut(block));
    });
    assert!(stripe[..] == original, "decoding gave wrong bytes");

    let kib_a_part = (block / plan.generator().width()) as f64 / 1024.0;
    let per_xor = |ns: f64, schedule: &Schedule| ns / (schedule.steps().len() as f64 * kib_a_part);
    std::array::from_fn(|variant| Costs {
        encode: per_xor(encode_ns[variant], plan.encode()),
        decode: per_xor(decode_ns[variant], &decode),
    })
}

/// The nanoseconds of one call for each program, in its best window. The programs take turns.
fn best_ns<const N: usize>(programs: &[Program; N], mut call: impl FnMut(&Program)) -> [f64; N] {
    let mut best = [f64::INFINITY; N];
    for _ in 0..WINDOWS {
        for (program, best) in programs.iter().zip(&mut best) {
            let start = Instant::now();
            (0..CALLS).for_each(|_| call(program));
            *best = best.min(start.elapsed().as_nanos() as f64 / CALLS as f64);
        }
    }
    best
}
