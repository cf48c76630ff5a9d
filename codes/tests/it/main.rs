//! The public functions against plain references, on seeded random input.

mod catalogue;
mod coding;
mod extended;
mod search;
mod stored;

use strew_codes::Generator;

/// The definition of the privacy degree, by elimination over ever larger sets of shares.
fn privacy_by_definition(code: &Generator) -> usize {
    let reveals = |set: &u32| {
        let reduce = |basis: &[u128], vector| {
            basis
                .iter()
                .fold(vector, |rest: u128, row| rest.min(rest ^ row))
        };
        let mut basis = Vec::new();
        for (_, &row) in code
            .matrix()
            .rows()
            .iter()
            .enumerate()
            .filter(|(i, _)| set >> (i / code.width()) & 1 == 1)
        {
            basis.push(reduce(&basis, row));
        }
        (0..code.matrix().columns()).any(|column| reduce(&basis, 1 << column) == 0)
    };
    let some_set_reveals = |size: &u32| {
        let mut sets = (0..1u32 << code.n()).filter(|set| set.count_ones() == *size);
        sets.any(|set| reveals(&set))
    };
    (1..).find(some_set_reveals).unwrap() as usize - 1
}

/// Every k and n up to 16 shares.
fn shapes() -> impl Iterator<Item = (usize, usize)> {
    (3..=16).flat_map(|n| (2..n).map(move |k| (k, n)))
}
