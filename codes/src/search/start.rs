//! The codes that a search starts from. Any k of their shares decode, but they need not be private.

use fastrand::Rng;
use strew_schedules::Matrix;

use crate::construction::{cauchy, field::Field, window};

/// Some code with `width` rows a share, if one is known.
pub(super) fn any_code(k: usize, n: usize, width: usize) -> Option<Matrix> {
    if n == k + 1 && width == 1 && k >= 4 {
        return Some(window::matrix(k));
    }
    let field = Field::with_at_least(1 << width);
    Some(field.expand(known_shares(k, n, field).get(..n)?))
}

/// A code like that of [`any_code`], on a random choice and order of its shares.
pub(super) fn random_code(k: usize, n: usize, width: usize, rng: &mut Rng) -> Option<Matrix> {
    let field = Field::with_at_least(1 << width);
    let mut shares = known_shares(k, n, field);
    rng.shuffle(&mut shares);
    Some(field.expand(shares.get(..n)?))
}

/// Rows over `field` of which any k are independent. There may be fewer than n.
fn known_shares(k: usize, n: usize, field: Field) -> Vec<Vec<u32>> {
    let unit = |one: usize| Vec::from_iter((0..k).map(|column| u32::from(column == one)));
    if n == k + 1 {
        return (0..k).map(unit).chain([vec![1; k]]).collect();
    }
    // Reed-Solomon: evaluates a polynomial at every element and at infinity. With k = 3 one more
    // point fits.
    let powers = |x| {
        std::iter::successors(Some(1), |&power| Some(field.mul(power, x)))
            .take(k)
            .collect()
    };
    (0..field.size())
        .map(powers)
        .chain([unit(k - 1)])
        .chain((k == 3).then(|| unit(1)))
        .collect()
}

/// The Cauchy matrix with the fewest ones among many choices of elements.
pub(super) fn light_cauchy(k: usize, n: usize, rng: &mut Rng) -> Matrix {
    let mut elements: Vec<_> = (0..cauchy::field(k, n).size()).collect();
    let choices = (0..256).map(|_| {
        rng.shuffle(&mut elements);
        cauchy::on_elements(k, n, &elements)
    });
    choices
        .min_by_key(Matrix::plain_xors)
        .expect("there are choices")
}
