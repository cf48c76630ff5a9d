//! The registers of each instruction set, behind one trait.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::*;
use std::ops::BitXor;

use super::LINE;

/// Bytes in registers. A value exists only on a CPU that has its instructions, which makes `^`
/// safe.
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

    /// Stores with a non-temporal instruction, which bypasses the cache, where the CPU has one.
    ///
    /// # Safety
    /// As for `store`; `to` is aligned to the vector, and [`fence`] comes before any other access
    /// to it.
    unsafe fn stream(self, to: *mut u8);

    /// Writes part of an output. Stores retire in order, so one that misses the cache holds up all
    /// others. To avoid that, this also prefetches the line `ahead` bytes further on.
    ///
    /// # Safety
    /// As for `stream` with `bypass`, else as for `store`.
    #[inline(always)]
    unsafe fn emit(self, to: *mut u8, ahead: usize, bypass: bool) {
        // SAFETY: the caller's promise.
        unsafe {
            // Only whole lines are streamed: parts of many lines would overflow the CPU's
            // write-combining buffers.
            if size_of::<Self>() == LINE && bypass {
                return self.stream(to);
            }
            if 2 * size_of::<Self>() >= LINE {
                prefetch(to.wrapping_add(ahead));
            }
            self.store(to);
        }
    }
}

#[inline(always)]
fn prefetch(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction, and it never faults, whatever the address.
    unsafe {
        _mm_prefetch::<_MM_HINT_T0>(_address.cast());
    }
}

/// Orders what [`Vector::stream`] wrote before all later writes.
pub(super) fn fence() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction.
    unsafe {
        _mm_sfence();
    }
}

#[repr(C, packed)]
struct Unaligned<V>(V);

macro_rules! vector {
    ($name:ident, $register:ty, $xor:path, $stream:path) => {
        #[derive(Clone, Copy)]
        #[repr(transparent)]
        pub(super) struct $name($register);

        impl Vector for $name {
            #[inline(always)]
            unsafe fn stream(self, to: *mut u8) {
                // SAFETY: the caller's promise, and `self` proves the instructions.
                unsafe { $stream(to.cast(), self.0) }
            }
        }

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
vector!(Portable, __m128i, _mm_xor_si128, _mm_stream_si128);
#[cfg(target_arch = "aarch64")]
vector!(
    Portable,
    std::arch::aarch64::uint8x16_t,
    std::arch::aarch64::veorq_u8,
    std::ptr::write
);
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
vector!(Portable, u128, BitXor::bitxor, std::ptr::write);
#[cfg(target_arch = "x86_64")]
vector!(Avx2, __m256i, _mm256_xor_si256, _mm256_stream_si256);
#[cfg(target_arch = "x86_64")]
vector!(Avx512, __m512i, _mm512_xor_si512, _mm512_stream_si512);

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

    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: the caller's promise covers both halves.
        unsafe {
            self.0.stream(to);
            self.1.stream(to.wrapping_add(size_of::<V>()));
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
