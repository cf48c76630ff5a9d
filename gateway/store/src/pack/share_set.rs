//! A set of the shares of one pack.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

/// A set of share indices, each below 64. `|` is the union, `&` the intersection and `-` the
/// difference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ShareSet(u64);

impl ShareSet {
    pub(crate) const NONE: Self = Self(0);

    /// Every share of a pack that has `count` shares.
    pub(crate) fn all(count: usize) -> Self {
        (0..count).collect()
    }

    /// From the stored form, in which bit `i` stands for share `i`.
    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    pub(crate) fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 == 1
    }

    pub(crate) fn insert(&mut self, index: usize) {
        self.0 |= 1 << index;
    }

    pub(crate) fn remove(&mut self, index: usize) {
        self.0 &= !(1 << index);
    }

    pub(crate) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The indices, in ascending order.
    pub(crate) fn iter(self) -> impl Iterator<Item = usize> {
        let end = (u64::BITS - self.0.leading_zeros()) as usize;
        (0..end).filter(move |index| self.contains(*index))
    }
}

impl FromIterator<usize> for ShareSet {
    fn from_iter<I: IntoIterator<Item = usize>>(indices: I) -> Self {
        Self(indices.into_iter().fold(0, |bits, index| bits | 1 << index))
    }
}

impl BitOr for ShareSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for ShareSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for ShareSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for ShareSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// The result of checking some shares of a pack. Shares in neither set were not checked.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Checked {
    /// Absent or damaged.
    pub(crate) bad: ShareSet,
    pub(crate) good: ShareSet,
}

impl Checked {
    pub(crate) fn bad(bad: ShareSet) -> Self {
        Self {
            bad,
            good: ShareSet::NONE,
        }
    }

    pub(crate) fn good(good: ShareSet) -> Self {
        Self {
            bad: ShareSet::NONE,
            good,
        }
    }

    /// The pack's missing shares after this check, given those that were `missing` before it.
    pub(crate) fn applied_to(self, missing: ShareSet) -> ShareSet {
        (missing - self.good) | self.bad
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_set_of_numbers() {
        let rng = &mut fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let [a, b] = [(); 2].map(|()| {
                (0..rng.usize(..40))
                    .map(|_| rng.usize(..64))
                    .collect::<BTreeSet<_>>()
            });
            let [x, y] = [&a, &b].map(|set| set.iter().copied().collect::<ShareSet>());
            assert!((x | y).iter().eq(&a | &b));
            assert!((x & y).iter().eq(&a & &b));
            assert!((x - y).iter().eq(&a - &b));
            assert_eq!(x.len(), a.len());
        }
        assert_eq!(ShareSet::all(64).bits(), u64::MAX);
    }
}
