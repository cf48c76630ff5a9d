//! The one place where slices are checked and turned into the pointers that kernels work on.

use std::mem::MaybeUninit;

use super::{LINE, MAX_BLOCKS};

/// Outputs of this many bytes together would not stay cached, so they are written with non-temporal
/// stores, as `memcpy` does. Those bypass the cache, and spare reading each line before it is
/// overwritten.
const BYPASS_FROM: usize = 16 << 20;

/// How many blocks a program reads and writes, and how many values each holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape {
    pub(super) inputs: usize,
    pub(super) outputs: usize,
    pub(super) width: usize,
}

impl Shape {
    /// `inputs` and `outputs` count values, of which `width` make a block.
    pub(super) const fn new(inputs: usize, outputs: usize, width: usize) -> Self {
        assert!(
            width > 0 && inputs.is_multiple_of(width) && outputs.is_multiple_of(width),
            "blocks must be whole"
        );
        let inputs = inputs / width;
        let outputs = outputs / width;
        assert!(
            inputs > 0 && inputs <= MAX_BLOCKS && outputs > 0 && outputs <= MAX_BLOCKS,
            "1 to 64 blocks"
        );
        Self {
            inputs,
            outputs,
            width,
        }
    }

    /// The bytes of a block that hold one line of each of its values.
    pub(super) const fn granule(self) -> usize {
        self.width * LINE
    }
}

/// Invariant: `len` is a multiple of `width` lines, each input is readable and each output writable
/// for `len` bytes, and no output overlaps another block. With `bypass`, every output starts on a
/// whole line.
pub(super) struct Blocks<'a> {
    pub(super) inputs: &'a [*const u8],
    pub(super) outputs: &'a [*mut u8],
    pub(super) width: usize,
    pub(super) len: usize,
    pub(super) bypass: bool,
}

impl Blocks<'_> {
    /// Checks the slices against `shape`, and lends them to `work` as pointers. Allocates nothing.
    #[inline]
    pub(super) fn with<'a>(
        shape: Shape,
        inputs: impl Iterator<Item = &'a [u8]>,
        outputs: impl Iterator<Item = &'a mut [u8]>,
        work: impl FnOnce(&Blocks<'_>),
    ) {
        let mut len = None;
        let mut check =
            |this: usize| assert_eq!(*len.get_or_insert(this), this, "blocks differ in length");
        let mut from = [MaybeUninit::uninit(); MAX_BLOCKS];
        let mut to = [MaybeUninit::uninit(); MAX_BLOCKS];
        let inputs = fill(
            &mut from,
            inputs
                .inspect(|block| check(block.len()))
                .map(<[u8]>::as_ptr),
        );
        let outputs = fill(
            &mut to,
            outputs
                .inspect(|block| check(block.len()))
                .map(<[u8]>::as_mut_ptr),
        );
        assert_eq!(
            (inputs.len(), outputs.len()),
            (shape.inputs, shape.outputs),
            "wrong number of blocks"
        );
        let len = len.unwrap_or(0);
        assert!(
            len.is_multiple_of(shape.granule()),
            "{len} bytes are not a multiple of {}",
            shape.granule()
        );
        let bypass = len * outputs.len() >= BYPASS_FROM
            && outputs.iter().all(|to| to.addr().is_multiple_of(LINE));
        work(&Blocks {
            inputs,
            outputs,
            width: shape.width,
            len,
            bypass,
        });
        if bypass {
            super::vector::fence();
        }
    }
}

#[inline]
fn fill<T>(space: &mut [MaybeUninit<T>], items: impl Iterator<Item = T>) -> &[T] {
    let mut count = 0;
    for item in items {
        space
            .get_mut(count)
            .expect("wrong number of blocks")
            .write(item);
        count += 1;
    }
    // SAFETY: the loop wrote the first `count` items.
    unsafe { space[..count].assume_init_ref() }
}
