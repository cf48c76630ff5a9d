//! A PPC's matrix, with the checks that it decodes and how private it is.

use strew_schedules::{Matrix, Schedule};

use crate::{
    Error,
    shape::{MAX_WIDE_SHARES, check_ppc_shape, subsets},
};

/// The most rows of a share.
const MAX_WIDTH: usize = 8;

/// The generator matrix of a PPC. Any k of its shares decode.
///
/// Each block is cut in w parts, and each share is w rows of the nw x kw matrix.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Generator {
    k: usize,
    n: usize,
    matrix: Matrix,
    privacy: usize,
}

impl Generator {
    /// Checks every set of k shares and works out the privacy degree.
    ///
    /// ```
    /// use strew_codes::Generator;
    /// use strew_schedules::Matrix;
    ///
    /// // Two blocks and their XOR: any two shares decode, but one share alone shows a block.
    /// let generator = Generator::new(2, 3, Matrix::parse(b"10\n01\n11\n").unwrap())?;
    /// assert_eq!(generator.privacy(), 0);
    /// # Ok::<(), strew_codes::Error>(())
    /// ```
    pub fn new(k: usize, n: usize, matrix: Matrix) -> Result<Self, Error> {
        check_ppc_shape(k, n)?;
        let rows = matrix.rows().len();
        let columns = matrix.columns();
        let width = columns / k;
        if (rows, columns) != (n * width, k * width)
            || width > if n > MAX_WIDE_SHARES { 1 } else { MAX_WIDTH }
        {
            return Err(Error::MatrixShape {
                k,
                n,
                rows,
                columns,
            });
        }
        // Shares that reveal a part are a subset of some k shares, and the inverse for those k
        // shows the only way to compute that part. So the degree is one less than the fewest shares
        // that a row of any inverse uses.
        let share_mask = (1 << width) - 1;
        let shares_used = |row: &u128| {
            (0..k)
                .filter(|index| row >> (index * width) & share_mask != 0)
                .count()
        };
        let mut generator = Self {
            k,
            n,
            matrix,
            privacy: k - 1,
        };
        for have in subsets(k, n) {
            let inverse = generator.invert(&have).ok_or(Error::Undecodable(have))?;
            generator.privacy = inverse
                .rows()
                .iter()
                .map(|row| shares_used(row) - 1)
                .fold(generator.privacy, usize::min);
        }
        Ok(generator)
    }

    /// Skips the checks, which invert up to 12,870 matrices. Only for a matrix that ships with
    /// this crate, and that its tests put through [`Generator::new`].
    pub(crate) fn trusted(k: usize, n: usize, matrix: Matrix, privacy: usize) -> Self {
        Self {
            k,
            n,
            matrix,
            privacy,
        }
    }

    /// The number of blocks.
    pub fn k(&self) -> usize {
        self.k
    }

    /// The number of shares.
    pub fn n(&self) -> usize {
        self.n
    }

    /// The number of rows in one share, w.
    pub fn width(&self) -> usize {
        self.matrix.columns() / self.k
    }

    /// The rows of all shares. Column `b * w + p` is part `p` of block `b`.
    pub fn matrix(&self) -> &Matrix {
        &self.matrix
    }

    /// The privacy degree: no unit vector lies in the span of this many shares.
    pub fn privacy(&self) -> usize {
        self.privacy
    }

    /// Every set of k shares, in lexicographic order.
    pub fn share_sets(&self) -> impl Iterator<Item = Vec<usize>> + use<> {
        subsets(self.k, self.n)
    }

    /// The matrix that decodes each of [`Generator::share_sets`].
    pub fn inverses(&self) -> impl Iterator<Item = Matrix> {
        self.share_sets().map(|have| self.inverse(&have))
    }

    /// The rows of each share as `0`s and `1`s, column 0 leftmost.
    pub fn shares(&self) -> Vec<Vec<String>> {
        let rows: Vec<_> = self.matrix.to_string().lines().map(str::to_owned).collect();
        rows.chunks(self.width()).map(<[_]>::to_vec).collect()
    }

    /// The matrix that decodes `have`, which must be k share indices in ascending order.
    pub(crate) fn inverse(&self, have: &[usize]) -> Matrix {
        self.invert(have)
            .expect("every set of k shares was checked")
    }

    /// Finds a schedule for [`Generator::inverse`], in a few milliseconds at most.
    pub(crate) fn find_decode(&self, have: &[usize]) -> Schedule {
        Schedule::two_way(&self.inverse(have))
    }

    fn invert(&self, have: &[usize]) -> Option<Matrix> {
        let width = self.width();
        let rows = have
            .iter()
            .flat_map(|share| &self.matrix.rows()[share * width..][..width]);
        Matrix::new(self.matrix.columns(), rows.copied().collect())
            .ok()?
            .inverse()
    }
}
