//! Arithmetic on rows of bits. Unlike a [`Matrix`](strew_schedules::Matrix), these may be zero.

/// The XOR of the `rows` that `selection` names: row i if bit i is set.
pub(crate) fn combine(selection: u128, rows: &[u128]) -> u128 {
    rows.iter()
        .enumerate()
        .filter(|(index, _)| selection >> index & 1 == 1)
        .fold(0, |sum, (_, row)| sum ^ row)
}

/// For each column, the set of rows that name it.
pub(crate) fn transpose(columns: usize, rows: &[u128]) -> Vec<u128> {
    let column = |index: usize| rows.iter().rfold(0, |set, row| set << 1 | row >> index & 1);
    (0..columns).map(column).collect()
}

/// All the XORs of some rows.
#[derive(Default)]
pub(crate) struct Span {
    /// No row has the highest bit of an earlier row.
    basis: Vec<u128>,
}

impl Span {
    pub(crate) fn contains(&self, row: u128) -> bool {
        self.reduce(row) == 0
    }

    /// Adds `row`, and returns whether the span grew.
    pub(crate) fn insert(&mut self, row: u128) -> bool {
        let rest = self.reduce(row);
        if rest != 0 {
            self.basis.push(rest);
        }
        rest != 0
    }

    fn reduce(&self, row: u128) -> u128 {
        self.basis
            .iter()
            .fold(row, |rest, vector| rest.min(rest ^ vector))
    }
}
