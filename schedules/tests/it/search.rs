use std::collections::HashSet;

use fastrand::Rng;
use strew_schedules::{Error, Matrix, Schedule};

use crate::random_matrix;

/// Breadth first over all sets of values, with no pruning at all.
fn fewest_xors(matrix: &Matrix) -> usize {
    let wanted = matrix.rows().iter().fold(0u32, |set, row| set | 1 << row);
    let mut sets = HashSet::from([(0..matrix.columns())
        .map(|column| 1u32 << (1 << column))
        .sum::<u32>()]);
    let mut xors = 0;
    while sets.iter().all(|set| set & wanted != wanted) {
        let grow = |set: u32| {
            let members = (1..32).filter(move |value| set >> value & 1 == 1);
            members.clone().flat_map(move |a| {
                members
                    .clone()
                    .filter(move |&b| b < a)
                    .map(move |b| set | 1 << (a ^ b))
            })
        };
        sets = sets.into_iter().flat_map(grow).collect();
        xors += 1;
    }
    xors
}

#[test]
fn known_minima() {
    let cases = [
        ("1100 0011 0101 1110 1010 1101", 8, 6),
        (
            "011001 010010 000011 100001 011000 000110 010110 101000",
            10,
            8,
        ),
        (
            "001100 110100 101000 001110 010100 001001 011001 000110 110000 000011",
            13,
            10,
        ),
        ("00111 01011 01101 01110 10011 11100", 12, 8),
        ("000111 001110 010011 010101 010110 100011 111010", 15, 11),
        ("001011 010101 010110 100011 100110 110010 111111", 17, 10),
        // Only with a cancellation: the last row is the third without its first input.
        ("1100 1110 1111 0111", 8, 4),
        ("10 01 10", 0, 0),
    ];
    for (rows, plain, fewest) in cases {
        let matrix = Matrix::parse(rows.replace(' ', "\n").as_bytes()).unwrap();
        let schedule = Schedule::search(&matrix);
        assert!(
            schedule.computes(&matrix) && schedule.is_optimal(),
            "{rows}"
        );
        assert_eq!(
            (matrix.plain_xors(), schedule.steps().len()),
            (plain, fewest),
            "{rows}"
        );
    }
}

#[test]
fn the_search_agrees_with_brute_force() {
    let mut rng = Rng::with_seed(1);
    for case in 0..150 {
        let (rows, columns) = if case % 3 == 0 {
            (rng.usize(1..=5), 5)
        } else {
            (rng.usize(1..10), rng.usize(1..=4))
        };
        let matrix = random_matrix(rows, columns, &mut rng);
        let schedule = Schedule::search(&matrix);
        assert!(
            schedule.computes(&matrix) && schedule.is_optimal(),
            "{matrix}"
        );
        assert_eq!(schedule.steps().len(), fewest_xors(&matrix), "{matrix}");
    }
}

#[test]
fn every_8_by_7_is_proven_whatever_the_order_of_its_columns() {
    let mut rng = Rng::with_seed(2);
    for (rows, columns) in [(8, 7), (7, 8)].repeat(60) {
        let matrix = random_matrix(rows, columns, &mut rng);
        let mirrored = matrix
            .rows()
            .iter()
            .map(|row| row.reverse_bits() >> (128 - columns))
            .collect();
        let [a, b] = [&matrix, &Matrix::new(columns, mirrored).unwrap()].map(Schedule::search);
        assert!(
            a.computes(&matrix) && a.is_optimal() && b.is_optimal(),
            "{matrix}"
        );
        assert_eq!(a.steps().len(), b.steps().len(), "{matrix}");
    }
}

#[test]
fn heuristics_are_right_beat_plain_xors_and_claim_no_proof() {
    let mut rng = Rng::with_seed(3);
    for (rows, columns) in [(12, 12), (18, 13), (13, 40), (60, 55), (128, 128)] {
        let matrix = random_matrix(rows, columns, &mut rng);
        let schedules = [
            Schedule::search(&matrix),
            Schedule::quick(&matrix),
            Schedule::plain(&matrix),
        ];
        assert!(
            schedules
                .iter()
                .all(|schedule| schedule.computes(&matrix) && !schedule.is_optimal()),
            "{matrix}"
        );
        let [best, quick, plain] = schedules.map(|schedule| schedule.steps().len());
        assert!(
            best <= quick && quick < plain * 3 / 4 && plain == matrix.plain_xors(),
            "{best}, {quick}, {plain}"
        );
    }
}

#[test]
fn trying_the_transpose_never_loses_and_helps_flat_matrices() {
    let mut rng = Rng::with_seed(6);
    let mut saved = |rows, columns| {
        let matrix = random_matrix(rows, columns, &mut rng);
        let two_way = Schedule::two_way(&matrix);
        assert_eq!(two_way.matrix().as_ref(), Ok(&matrix));
        let quick = Schedule::quick(&matrix);
        quick.steps().len().checked_sub(two_way.steps().len())
    };
    for (rows, columns) in [(1, 1), (1, 128), (128, 1), (5, 5), (40, 8), (40, 40)] {
        assert!(saved(rows, columns).is_some(), "{rows} by {columns}");
    }
    assert!(saved(8, 40) > Some(0));
}

#[test]
fn a_schedule_with_an_output_of_zero_has_no_matrix() {
    let zero = Schedule::new(1, vec![[0, 0]], vec![0, 1], false).unwrap();
    assert_eq!(zero.matrix(), Err(Error::Row(1)));
}

#[test]
fn sparse_and_lopsided_matrices() {
    let mut rng = Rng::with_seed(4);
    for _ in 0..300 {
        let columns = rng.usize(1..=128);
        let (rows, ones) = if rng.bool() {
            (rng.usize(1..5), 128)
        } else {
            (rng.usize(1..9), 3)
        };
        let mut row =
            |_| (0..rng.usize(1..=ones)).fold(0, |row, _| row | 1 << rng.usize(..columns));
        let matrix = Matrix::new(columns, (0..rows).map(&mut row).collect()).unwrap();
        assert!(
            Schedule::search(&matrix).computes(&matrix)
                && Schedule::quick(&matrix).computes(&matrix),
            "{matrix}"
        );
    }
}

#[test]
fn an_inverse_undoes_its_matrix() {
    let mut rng = Rng::with_seed(5);
    let matrices = (1..=128).map(|size| random_matrix(size, size, &mut rng));
    let pairs: Vec<_> = matrices
        .filter_map(|matrix| Some((matrix.inverse()?, matrix)))
        .collect();
    assert!(pairs.len() > 20, "about 29% have one");
    for (inverse, matrix) in pairs {
        for (index, row) in inverse.rows().iter().enumerate() {
            let named = matrix
                .rows()
                .iter()
                .enumerate()
                .filter(|(column, _)| row >> column & 1 == 1);
            assert_eq!(named.fold(0, |sum, (_, row)| sum ^ row), 1 << index);
        }
    }
    assert_eq!(Matrix::parse(b"110\n011\n101").unwrap().inverse(), None);
}
