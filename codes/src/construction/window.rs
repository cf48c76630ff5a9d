//! Window codes: one row a share, for any k with n = k+1, with privacy degree floor(k/2) - 1.
//!
//! They are built from the decoding side. Put the shares on a circle and let each block be the XOR
//! of a window of floor(k/2) neighbours, or of one more. All n shares XOR to zero, so the only
//! other way to a block is the XOR of the shares outside its window, and there are at least
//! floor(k/2) of those too.

use strew_schedules::Matrix;

pub(crate) fn privacy(k: usize) -> usize {
    k / 2 - 1
}

pub(crate) fn matrix(k: usize) -> Matrix {
    let n = k + 1;
    let first_k = (1u128 << k) - 1;
    // Writes a share as a sum of the first k shares. The last share is the XOR of them all.
    let share = |index: usize| {
        if index % n == k {
            first_k
        } else {
            1 << (index % n)
        }
    };
    let window = |len: usize, start: usize| {
        (start..start + len)
            .map(share)
            .fold(0, |sum, share| sum ^ share)
    };

    // Windows of two successive lengths differ by single shares, so k of them are always
    // independent.
    let mut blocks = Vec::new();
    let mut basis = Vec::new();
    for candidate in [k / 2, k / 2 + 1]
        .into_iter()
        .flat_map(|len| (0..n).map(move |start| window(len, start)))
    {
        let reduced = basis
            .iter()
            .fold(candidate, |rest: u128, vector| rest.min(rest ^ vector));
        if reduced != 0 {
            basis.push(reduced);
            blocks.push(candidate);
        }
    }
    let shares = Matrix::new(k, blocks)
        .ok()
        .and_then(|decode| decode.inverse())
        .expect("the windows are a basis");
    let last = shares.rows().iter().fold(0, |sum, row| sum ^ row);
    Matrix::new(k, [shares.rows(), &[last]].concat()).expect("independent rows do not sum to zero")
}
