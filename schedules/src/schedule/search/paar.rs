//! Paar's heuristic, for matrices of any size: share the pair of values that most rows have in
//! common, and repeat.
//!
//! The plain heuristic never lets an input cancel. So rows that resemble an earlier row are first
//! rewritten as that row plus the difference, the idea of code-specific hybrid reconstruction
//! (CSHR).

use crate::{Matrix, Schedule, matrix::ones};

/// A value that rows are summed from.
struct Term {
    value: u128,
    /// The rows whose sum still holds this term.
    users: u128,
    /// The two terms that this one was merged from, until that XOR has been emitted.
    operands: Option<[usize; 2]>,
}

pub(super) fn search(matrix: &Matrix) -> Schedule {
    // Deriving a row from an earlier one saves XORs, but breaks up pairs that could be shared. The
    // saving that makes it worthwhile depends on the matrix, so three thresholds are tried.
    let tries = [u32::MAX, 1, 4]
        .map(|least_saving| Schedule::assemble(matrix, &xors(matrix, least_saving)));
    tries
        .into_iter()
        .min_by_key(|schedule| schedule.steps().len())
        .expect("there are three tries")
}

fn xors(matrix: &Matrix, least_saving: u32) -> Vec<[u128; 2]> {
    let columns = matrix.columns();
    let rows = matrix.rows();
    let values = (0..columns)
        .map(|column| 1 << column)
        .chain(rows.iter().copied());
    let mut terms: Vec<_> = values
        .map(|value| Term {
            value,
            users: 0,
            operands: None,
        })
        .collect();
    let order = spanning_tree(rows, least_saving);
    for &(row, parent) in &order {
        let difference = rows[row] ^ parent.map_or(0, |parent| rows[parent]);
        for term in ones(difference).chain(parent.map(|parent| columns + parent)) {
            terms[term].users |= 1 << row;
        }
    }
    merge_pairs(&mut terms);

    let mut xors = Vec::new();
    for (row, _) in order {
        let mut sum = None;
        for term in 0..terms.len() {
            if terms[term].users >> row & 1 == 1 {
                let value = emit(&mut terms, term, &mut xors);
                xors.extend(sum.map(|sum| [sum, value]));
                sum = Some(sum.unwrap_or(0) ^ value);
            }
        }
    }
    xors
}

/// Prim's algorithm: the rows in the order to compute them, each with the earlier row it starts
/// from, if any.
fn spanning_tree(rows: &[u128], least_saving: u32) -> Vec<(usize, Option<usize>)> {
    let mut waiting: Vec<_> = rows
        .iter()
        .enumerate()
        .map(|(index, row)| (row.count_ones(), index, None))
        .collect();
    let mut order = Vec::new();
    while let Some(cheapest) = (0..waiting.len()).min_by_key(|&i| waiting[i]) {
        let (_, done, parent) = waiting.swap_remove(cheapest);
        order.push((done, parent));
        for (cost, row, parent) in &mut waiting {
            let derived = (rows[*row] ^ rows[done]).count_ones() + 1;
            if derived < *cost && rows[*row].count_ones() - derived >= least_saving {
                *cost = derived;
                *parent = Some(done);
            }
        }
    }
    order
}

/// Replaces each pair of terms that several rows share by one new term, the most common pairs
/// first. A merge never makes a pair more common, so one sweep for each count finds all the pairs.
fn merge_pairs(terms: &mut Vec<Term>) {
    let most = terms
        .iter()
        .map(|term| term.users.count_ones())
        .max()
        .unwrap_or(0);
    for count in (2..=most).rev() {
        let mut live: Vec<_> = (0..terms.len())
            .filter(|&term| terms[term].users.count_ones() >= count)
            .collect();
        let mut next = 0;
        while let Some(&b) = live.get(next) {
            for earlier in 0..next {
                let a = live[earlier];
                let users = terms[a].users & terms[b].users;
                if users.count_ones() >= count {
                    terms[a].users ^= users;
                    terms[b].users ^= users;
                    live.push(terms.len());
                    terms.push(Term {
                        value: terms[a].value ^ terms[b].value,
                        users,
                        operands: Some([a, b]),
                    });
                }
            }
            next += 1;
        }
    }
}

fn emit(terms: &mut [Term], term: usize, xors: &mut Vec<[u128; 2]>) -> u128 {
    if let Some(operands) = terms[term].operands.take() {
        let values = operands.map(|operand| emit(terms, operand, xors));
        xors.push(values);
    }
    terms[term].value
}
