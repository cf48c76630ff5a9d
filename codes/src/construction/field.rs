//! GF(2^w) for small w, and its elements as w x w matrices of bits.

use strew_schedules::Matrix;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Field {
    width: usize,
}

impl Field {
    /// An irreducible polynomial for each width from 1.
    const MODULI: [u32; 5] = [0b11, 0b111, 0b1011, 0b1_0011, 0b10_0101];

    /// The smallest field with at least `size` elements. Its arithmetic works only for sizes up to
    /// 32.
    pub(crate) fn with_at_least(size: usize) -> Self {
        Self {
            width: size.next_power_of_two().ilog2().max(1) as usize,
        }
    }

    pub(crate) fn width(self) -> usize {
        self.width
    }

    pub(crate) fn size(self) -> u32 {
        1 << self.width
    }

    pub(crate) fn mul(self, a: u32, b: u32) -> u32 {
        (0..self.width).rfold(0, |product: u32, bit| {
            let doubled = product << 1;
            doubled.min(doubled ^ Self::MODULI[self.width - 1]) ^ (a * (b >> bit & 1))
        })
    }

    pub(crate) fn inverse(self, a: u32) -> u32 {
        (1..self.size())
            .find(|&b| self.mul(a, b) == 1)
            .expect("only zero has no inverse")
    }

    /// The number of ones in the bit matrix of `a`.
    pub(crate) fn weight(self, a: u32) -> u32 {
        (0..self.width)
            .map(|bit| self.mul(a, 1 << bit).count_ones())
            .sum()
    }

    /// Writes a matrix over the field, none of whose rows is zero, as bits.
    pub(crate) fn expand(self, rows: &[Vec<u32>]) -> Matrix {
        let width = self.width;
        let columns = rows[0].len() * self.width;
        let bit_row = |row: &[u32], bit: usize| {
            let entry =
                |column: usize| self.mul(row[column / width], 1 << (column % width)) >> bit & 1;
            (0..columns)
                .map(|column| u128::from(entry(column)) << column)
                .sum()
        };
        let bits = rows
            .iter()
            .flat_map(|row| (0..width).map(move |bit| bit_row(row, bit)));
        Matrix::new(columns, bits.collect()).expect("at most 80 rows, and none is zero")
    }
}
