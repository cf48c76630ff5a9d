//! Cauchy codes, for any k and n. Every square submatrix is invertible, so any k shares decode and
//! no k-1 reveal a part: the privacy degree is k-1, the highest possible.

use strew_schedules::Matrix;

use super::field::Field;
use crate::{Generator, shape::MAX_WIDE_SHARES};

/// The field for a k-of-n code: it needs a different element for each share and each block.
pub(crate) fn field(k: usize, n: usize) -> Field {
    Field::with_at_least(n + k)
}

/// The code on the field's first elements.
pub(crate) fn generator(k: usize, n: usize) -> Generator {
    let matrix = on_elements(k, n, &Vec::from_iter(0..field(k, n).size()));
    Generator::trusted(k, n, matrix, k - 1)
}

/// The k-of-n [`generator`], if `matrix` is its matrix.
pub(crate) fn recognize(k: usize, n: usize, matrix: &Matrix) -> Option<Generator> {
    let same_size = n <= MAX_WIDE_SHARES && matrix.columns() == k * field(k, n).width();
    same_size
        .then(|| generator(k, n))
        .filter(|generator| generator.matrix() == matrix)
}

/// The code whose shares get the first n of these distinct elements, and whose blocks the next k.
///
/// Scaling a row or a column keeps decodability and privacy. So each is scaled by the factor that
/// leaves the fewest ones, over and over until nothing improves.
pub(crate) fn on_elements(k: usize, n: usize, elements: &[u32]) -> Matrix {
    let field = field(k, n);
    let (shares, blocks) = elements[..n + k].split_at(n);
    let mut rows: Vec<Vec<_>> = shares
        .iter()
        .map(|x| blocks.iter().map(|y| field.inverse(x ^ y)).collect())
        .collect();
    let weights: Vec<_> = (0..field.size())
        .map(|element| field.weight(element))
        .collect();
    let lighten = |mut line: Vec<&mut u32>| {
        let weight = |factor| {
            line.iter()
                .map(|entry| weights[field.mul(**entry, factor) as usize])
                .sum::<u32>()
        };
        let factor = (1..field.size())
            .min_by_key(|&factor| weight(factor))
            .unwrap_or(1);
        line.iter_mut()
            .for_each(|entry| **entry = field.mul(**entry, factor));
        factor != 1
    };
    let mut improved = true;
    while improved {
        improved = false;
        for column in 0..k {
            improved |= lighten(rows.iter_mut().map(|row| &mut row[column]).collect());
        }
        for row in &mut rows {
            improved |= lighten(row.iter_mut().collect());
        }
    }
    field.expand(&rows)
}
