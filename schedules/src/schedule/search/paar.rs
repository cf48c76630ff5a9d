//! Paar's heuristic, for matrices of any size: share the pair of values that most rows have in common, and repeat.
//!
//! On its own it never lets an input cancel. So rows that resemble an earlier row are first rewritten as that row
//! plus the difference, the idea of code-specific hybrid reconstruction (CSHR).

use crate::matrix::ones;
use crate::{Matrix, Schedule};

/// A value that rows are summed from.
struct Term {
    value: u128,
    /// The rows whose sum still holds this term.
    users: u128,
    /// The two terms it was merged from, until that XOR has been emitted.
    operands: Option<[usize; 2]>,
}

pub(super) fn search(matrix: &Matrix) -> Schedule {
    // A difference that saves little costs more than that in lost pairs. Where the balance lies depends on the matrix.
    let tries = [u32::MAX, 1, 4].map(|least_saving| Schedule::assemble(matrix, &xors(matrix, least_saving)));
    tries.into_iter().min_by_key(|schedule| schedule.steps().len()).expect("there are three tries")
}

fn xors(matrix: &Matrix, least_saving: u32) -> Vec<[u128; 2]> {
    let columns = matrix.columns();
    let rows = matrix.rows();
    let values = (0..columns).map(|column| 1 << column).chain(rows.iter().copied());
    let mut terms: Vec<_> = values.map(|value| Term { value, users: 0, operands: None }).collect();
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

/// Prim's algorithm: the rows in the order to compute them, each with the earlier row it starts from, if any.
fn spanning_tree(rows: &[u128], least_saving: u32) -> Vec<(usize, Option<usize>)> {
    let mut waiting: Vec<_> = rows.iter().enumerate().map(|(index, row)| (row.count_ones(), index, None)).collect();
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

/// A merge never makes any pair more common, so one sweep for each count, from the top down, finds them all.
fn merge_pairs(terms: &mut Vec<Term>) {
    let most = terms.iter().map(|term| term.users.count_ones()).max().unwrap_or(0);
    for count in (2..=most).rev() {
        let mut live: Vec<_> = (0..terms.len()).filter(|&term| terms[term].users.count_ones() >= count).collect();
        let mut next = 0;
        while let Some(&b) = live.get(next) {
            for earlier in 0..next {
                let a = live[earlier];
                let users = terms[a].users & terms[b].users;
                if users.count_ones() >= count {
                    terms[a].users ^= users;
                    terms[b].users ^= users;
                    live.push(terms.len());
                    terms.push(Term { value: terms[a].value ^ terms[b].value, users, operands: Some([a, b]) });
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
