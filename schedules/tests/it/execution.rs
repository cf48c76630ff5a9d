use fastrand::Rng;
use strew_schedules::{Error, Isa, LINE, Matrix, Program, Schedule};

use crate::random_matrix;

/// The definition: line `i` of block `b` belongs to value `b * width + i % width`.
fn reference(matrix: &Matrix, width: usize, inputs: &[&[u8]]) -> Vec<u8> {
    let len = inputs[0].len();
    let mut outputs = vec![0; matrix.rows().len() / width * len];
    for (index, line) in outputs.chunks_mut(LINE).enumerate() {
        let block = index / (len / LINE);
        let index = index % (len / LINE);
        let row = matrix.rows()[block * width + index % width];
        for column in (0..matrix.columns()).filter(|column| row >> column & 1 == 1) {
            let term = &inputs[column / width][(index - index % width + column % width) * LINE..];
            line.iter_mut()
                .zip(term)
                .for_each(|(sum, byte)| *sum ^= byte);
        }
    }
    outputs
}

/// Runs on every instruction set, with the outputs `shift` bytes past a line, and checks the bytes
/// around them too.
fn check(
    matrix: &Matrix,
    schedule: &Schedule,
    width: usize,
    len: usize,
    shift: usize,
    rng: &mut Rng,
) {
    let mut data = vec![0; matrix.columns() / width * (len + LINE)];
    rng.fill(&mut data);
    let inputs: Vec<_> = data
        .chunks(len + LINE)
        .map(|block| &block[rng.usize(..LINE)..][..len])
        .collect();
    let expected = reference(matrix, width, &inputs);
    for isa in Isa::available() {
        let mut space = vec![0xa5; expected.len() + 4 * LINE];
        let start = space.as_ptr().align_offset(LINE) + LINE + shift;
        let mut rest = &mut space[start..];
        let outputs = (0..matrix.rows().len() / width).map(|_| rest.split_off_mut(..len).unwrap());
        Program::new(schedule, width)
            .with_isa(isa)
            .run(inputs.iter().copied(), outputs);
        assert!(
            space[start..][..expected.len()] == expected,
            "{isa}, width {width}, {len} bytes:\n{matrix}"
        );
        assert!(
            space[..start]
                .iter()
                .chain(&space[start + expected.len()..])
                .all(|&byte| byte == 0xa5)
        );
    }
}

#[test]
fn any_matrix_at_any_length_and_alignment() {
    let mut rng = Rng::with_seed(1);
    for case in 0..1500 {
        let width = rng.usize(1..=6);
        let most = if case % 50 == 0 { 21 } else { 5 };
        let matrix = random_matrix(
            width * rng.usize(1..=most),
            width * rng.usize(1..=most),
            &mut rng,
        );
        let schedule = if case % 3 == 0 {
            Schedule::plain(&matrix)
        } else {
            Schedule::quick(&matrix)
        };
        check(
            &matrix,
            &schedule,
            width,
            case % 19 * width * LINE,
            case % LINE,
            &mut rng,
        );
    }
}

#[test]
fn schedules_that_no_search_would_write() {
    // Dead steps, repeated steps and outputs, inputs as outputs, and values that are XORed with
    // themselves.
    let mut rng = Rng::with_seed(2);
    for _ in 0..2000 {
        let inputs = rng.usize(1..6);
        let mut values: Vec<u128> = (0..inputs).map(|column| 1 << column).collect();
        let steps: Vec<_> = (inputs..inputs + rng.usize(..15))
            .map(|n| [rng.usize(..n), rng.usize(..n)])
            .collect();
        steps
            .iter()
            .for_each(|&[a, b]| values.push(values[a] ^ values[b]));
        let outputs: Vec<_> = (0..5)
            .map(|_| rng.usize(..values.len()))
            .filter(|&v| values[v] != 0)
            .chain([0])
            .collect();
        let matrix = Matrix::new(
            inputs,
            outputs.iter().map(|&output| values[output]).collect(),
        )
        .unwrap();
        check(
            &matrix,
            &Schedule::new(inputs, steps, outputs, false).unwrap(),
            1,
            5 * LINE,
            0,
            &mut rng,
        );
    }
}

#[test]
fn outputs_large_enough_to_bypass_the_cache() {
    let mut rng = Rng::with_seed(3);
    for (width, shift) in [(2, 0), (2, 16), (5, 0)] {
        let matrix = random_matrix(4 * width, 2 * width, &mut rng);
        check(
            &matrix,
            &Schedule::quick(&matrix),
            width,
            (4usize << 20).next_multiple_of(width * LINE) + width * LINE,
            shift,
            &mut rng,
        );
    }
}

#[test]
fn blocks_that_do_not_fit_are_refused_before_any_access() {
    let program = Program::new(&Schedule::plain(&Matrix::parse(b"1100\n0111").unwrap()), 2);
    let runs = |inputs: &[usize], outputs: &[usize]| {
        let [inputs, mut outputs] =
            [inputs, outputs].map(|lens| Vec::from_iter(lens.iter().map(|&len| vec![0; len])));
        let run = || {
            program.run(
                inputs.iter().map(Vec::as_slice),
                outputs.iter_mut().map(Vec::as_mut_slice),
            )
        };
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(run)).is_ok()
    };
    assert!(runs(&[128, 128], &[128]));
    assert!(!runs(&[128], &[128]) && !runs(&[128, 128], &[]) && !runs(&[128; 65], &[128]));
    assert!(!runs(&[128, 256], &[128]) && !runs(&[256, 256], &[128]) && !runs(&[64, 64], &[64]));
}

#[test]
fn a_schedule_cannot_use_a_value_early() {
    assert_eq!(
        Schedule::new(2, vec![[0, 2]], vec![2], false),
        Err(Error::Undefined(2))
    );
    assert_eq!(
        Schedule::new(2, vec![[0, 1]], vec![3], false),
        Err(Error::Undefined(3))
    );
}
