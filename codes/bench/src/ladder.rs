//! Encoding speed after each optimisation: those of Jin et al. on their own 6-of-7 matrix, then the
//! two of Strew.

use strew_codes::{bench::Workload, search::paper_codes};
use strew_schedules::{Cursor, Isa, Kernel, Matrix, Program, Schedule, Unrolled};

use crate::{
    coding::time,
    report::{row, table},
};

const MATRIX: &[u8] = b"000111\n001110\n010011\n010101\n010110\n100011\n111010";
const SHARE: usize = 32 << 10;

type Xor = fn(&[u8], &[u8], &mut [u8]);

pub fn run() {
    let matrix = Matrix::parse(MATRIX).expect("it is a matrix");
    let plain = Schedule::plain(&matrix);
    let optimal = Schedule::search(&matrix);
    let mut expected = Workload::new(6, 7, SHARE);
    run_program(&Program::new(&plain, 1), &mut expected);
    let rung = |label: &str, encode: &mut (dyn FnMut(&mut Workload) + Send)| {
        let mut work = Workload::new(6, 7, SHARE);
        row(label, &[time(&mut work, encode)]);
        assert!(
            work.shares
                .iter()
                .zip(&expected.shares)
                .all(|(a, b)| a[..] == b[..]),
            "{label}: wrong shares"
        );
    };

    table(&["The paper's 6-of-7, 32 KiB shares", "Encode"]);
    rung(
        &format!(
            "{} plain XORs, one pass each, portable",
            plain.steps().len()
        ),
        &mut passes(&plain, xor),
    );
    rung(
        &format!("Optimal schedule of {}, portable", optimal.steps().len()),
        &mut passes(&optimal, xor),
    );
    if let Some(xor) = xor_avx2() {
        rung("Optimal schedule, AVX2", &mut passes(&optimal, xor));
    }
    for (way, program) in [
        ("Cache-blocked", Program::new(&optimal, 1)),
        ("In registers", Program::unrolled(PAPER)),
    ] {
        for isa in Isa::available() {
            let program = program.clone().with_isa(isa);
            rung(&format!("{way}, {isa}"), &mut |work| {
                run_program(&program, work)
            });
        }
    }
}

/// Prints the share of XORs that optimal schedules save. This is a count, so it is the same on
/// every machine.
pub fn saved() {
    let codes = paper_codes(6).expect("they can be listed");
    let saved = codes.iter().map(|code| {
        let schedule = Schedule::search(code.matrix());
        assert!(schedule.is_optimal());
        1.0 - schedule.steps().len() as f64 / code.matrix().plain_xors() as f64
    });
    let mean = 100.0 * saved.sum::<f64>() / codes.len() as f64;
    println!(
        "\nOver all {} 7x6 codes, an optimal schedule saves {mean:.1}% of the XORs on average.",
        codes.len()
    );
}

fn run_program(program: &Program, work: &mut Workload) {
    program.run(
        work.stripe.chunks(SHARE),
        work.shares.iter_mut().map(|share| &mut share[..]),
    );
}

/// One pass over whole blocks for each XOR. Every output must be a step of its own.
fn passes(schedule: &Schedule, xor: Xor) -> impl FnMut(&mut Workload) + Send {
    let mut helpers = Workload::new(0, schedule.steps().len(), SHARE).shares;
    move |work| {
        let mut targets: Vec<&mut [u8]> =
            helpers.iter_mut().map(|helper| &mut helper[..]).collect();
        for (&value, share) in schedule.outputs().iter().zip(&mut work.shares) {
            targets[value - schedule.inputs()] = share;
        }
        let mut values: Vec<_> = work.stripe.chunks(SHARE).collect();
        for (&[a, b], target) in schedule.steps().iter().zip(targets) {
            xor(values[a], values[b], target);
            values.push(target);
        }
    }
}

#[inline(always)]
fn xor(a: &[u8], b: &[u8], sum: &mut [u8]) {
    sum.iter_mut()
        .zip(a.iter().zip(b))
        .for_each(|(sum, (a, b))| *sum = a ^ b);
}

#[allow(unsafe_code)]
fn xor_avx2() -> Option<Xor> {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn wide(a: &[u8], b: &[u8], sum: &mut [u8]) {
            xor(a, b, sum);
        }
        // SAFETY: the feature was just detected.
        return Some(|a, b, sum| unsafe { wide(a, b, sum) });
    }
    None
}

const PAPER: Kernel = Kernel::of::<Paper>();

/// A schedule of 11 XORs for the matrix, in the form that the catalogue's build script writes.
struct Paper;

impl Unrolled for Paper {
    const INPUTS: usize = 6;
    const OUTPUTS: usize = 7;
    const WIDTH: usize = 1;

    #[inline(always)]
    fn step(at: &impl Cursor) {
        let b = at.load(1, 0);
        let e = at.load(4, 0);
        let be = b ^ e;
        let bde = be ^ at.load(3, 0);
        at.store(4, 0, bde);
        let de = bde ^ b;
        let f = at.load(5, 0);
        let def = de ^ f;
        at.store(0, 0, def);
        at.store(3, 0, be ^ def);
        let bef = be ^ f;
        at.store(2, 0, bef);
        let a = at.load(0, 0);
        at.store(5, 0, a ^ b ^ bef);
        let c = at.load(2, 0);
        at.store(1, 0, c ^ de);
        at.store(6, 0, a ^ c ^ be);
    }
}
