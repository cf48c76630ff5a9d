//! The registers of each instruction set, behind one trait.

use std::ops::BitXor;

/// Bytes in registers. A value exists only on a CPU that has its instructions, which makes `^` safe.
pub(super) trait Vector: Copy + BitXor<Output = Self> {
    /// # Safety
    /// The CPU has this type's instructions, and `size_of::<Self>()` bytes are readable at `from`.
    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller's promise; every bit pattern is a vector.
        unsafe { from.cast::<Unaligned<Self>>().read().0 }
    }

    /// # Safety
    /// `size_of::<Self>()` bytes are writable at `to`.
    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe { to.cast::<Unaligned<Self>>().write(Unaligned(self)) }
    }
}

#[repr(C, packed)]
struct Unaligned<V>(V);

macro_rules! vector {
    ($name:ident, $register:ty, $xor:path) => {
        #[derive(Clone, Copy)]
        #[repr(transparent)]
        pub(super) struct $name($register);

        impl Vector for $name {}

        impl BitXor for $name {
            type Output = Self;

            #[inline(always)]
            #[allow(unused_unsafe)]
            fn bitxor(self, other: Self) -> Self {
                // SAFETY: `load` is the only way to a value, and it requires the instructions.
                Self(unsafe { $xor(self.0, other.0) })
            }
        }
    };
}

// The portable vector is whatever every CPU of the architecture has.
#[cfg(target_arch = "x86_64")]
vector!(Portable, std::arch::x86_64::__m128i, std::arch::x86_64::_mm_xor_si128);
#[cfg(target_arch = "aarch64")]
vector!(Portable, std::arch::aarch64::uint8x16_t, std::arch::aarch64::veorq_u8);
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
vector!(Portable, u128, BitXor::bitxor);
#[cfg(target_arch = "x86_64")]
vector!(Avx2, std::arch::x86_64::__m256i, std::arch::x86_64::_mm256_xor_si256);
#[cfg(target_arch = "x86_64")]
vector!(Avx512, std::arch::x86_64::__m512i, std::arch::x86_64::_mm512_xor_si512);

/// Two vectors side by side, to make up a whole line from narrower registers.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Pair<V>(V, V);

impl<V: Vector> Vector for Pair<V> {
    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller's promise covers both halves.
        unsafe { Self(V::load(from), V::load(from.wrapping_add(size_of::<V>()))) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller's promise covers both halves.
        unsafe {
            self.0.store(to);
            self.1.store(to.wrapping_add(size_of::<V>()));
        }
    }
}

impl<V: Vector> BitXor for Pair<V> {
    type Output = Self;

    #[inline(always)]
    fn bitxor(self, other: Self) -> Self {
        Self(self.0 ^ other.0, self.1 ^ other.1)
    }
}
