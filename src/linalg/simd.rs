//! One vector interface over three instruction sets, chosen at run time.

use std::ops::{Add, AddAssign, Div, Mul, Sub};

/// An instruction set that this processor has. Only detection makes one, so the kernels may trust it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Isa(pub(super) Level);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Level {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Portable,
}

impl Isa {
    /// Every instruction set usable here, fastest first.
    pub fn available() -> Vec<Isa> {
        let mut found = Vec::new();
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
            if is_x86_feature_detected!("avx512f") {
                found.push(Isa(Level::Avx512));
            }
            found.push(Isa(Level::Avx2));
        }
        found.push(Isa(Level::Portable));
        found
    }

    pub fn best() -> Isa {
        Self::available()[0]
    }

    pub fn name(self) -> String {
        format!("{:?}", self.0).to_lowercase()
    }
}

/// Defines `name(isa, arguments…)`, which runs `body::<S, T>(arguments…)` compiled for that set.
macro_rules! dispatched {
    ($(#[$doc:meta])* $vis:vis fn $name:ident($($arg:ident: $ty:ty),* $(,)?) = $body:ident) => {
        $(#[$doc])*
        $vis fn $name<T: Real>(isa: Isa, $($arg: $ty),*) {
            use super::simd::{Level, Portable};
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx512f,avx2,fma")]
            unsafe fn avx512<T: Real>($($arg: $ty),*) {
                unsafe { $body::<super::simd::Avx512, T>($($arg),*) }
            }
            #[cfg(target_arch = "x86_64")]
            #[target_feature(enable = "avx2,fma")]
            unsafe fn avx2<T: Real>($($arg: $ty),*) {
                unsafe { $body::<super::simd::Avx2, T>($($arg),*) }
            }
            // SAFETY: an `Isa` exists only where its features were detected, and each body
            // checks the lengths that its pointers rely on.
            unsafe {
                match isa.0 {
                    #[cfg(target_arch = "x86_64")]
                    Level::Avx512 => avx512::<T>($($arg),*),
                    #[cfg(target_arch = "x86_64")]
                    Level::Avx2 => avx2::<T>($($arg),*),
                    Level::Portable => $body::<Portable, T>($($arg),*),
                }
            }
        }
    };
}
pub(super) use dispatched;

/// A register of `N` numbers. Callers must have the instruction set, and `N` values behind a pointer.
pub trait Lanes<T>: Copy {
    const N: usize;
    unsafe fn splat(value: T) -> Self;
    unsafe fn load(from: *const T) -> Self;
    unsafe fn store(self, to: *mut T);
    /// self + a·b
    unsafe fn add_product(self, a: Self, b: Self) -> Self;
    unsafe fn sum(self) -> T;

    /// Adds successive values of `from` to the lanes of `to` that `mask` names.
    #[inline(always)]
    unsafe fn add_spread(to: *mut T, mut from: *const T, mut mask: u16)
    where
        T: Real,
    {
        while mask != 0 {
            unsafe {
                *to.add(mask.trailing_zeros() as usize) += *from;
                from = from.add(1);
            }
            mask &= mask - 1;
        }
    }
}

pub trait Simd {
    type F32: Lanes<f32>;
    type F64: Lanes<f64>;
    /// Rows of a register block two vectors wide that the register file holds.
    const BLOCK_ROWS: usize;
    unsafe fn widen(from: *const f32) -> Self::F64;
    unsafe fn widen_i16(from: *const i16) -> Self::F32;
}

/// A storage precision.
pub trait Real:
    Copy
    + Default
    + Send
    + Sync
    + PartialOrd
    + AddAssign
    + 'static
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
{
    type Vector<S: Simd>: Lanes<Self>;
    const EPSILON: f64;
    fn from_f64(value: f64) -> Self;
    fn to_f64(self) -> f64;
    /// Loads one f64 register's worth of values.
    ///
    /// # Safety
    /// As for `Lanes`.
    unsafe fn load_f64<S: Simd>(from: *const Self) -> S::F64;
}

macro_rules! real {
    ($t:ty, $vector:ident, $from:ident => $load:expr) => {
        impl Real for $t {
            type Vector<S: Simd> = S::$vector;
            const EPSILON: f64 = <$t>::EPSILON as f64;
            #[inline(always)]
            fn from_f64(value: f64) -> Self {
                value as $t
            }
            #[inline(always)]
            fn to_f64(self) -> f64 {
                self.into()
            }
            #[inline(always)]
            unsafe fn load_f64<S: Simd>($from: *const Self) -> S::F64 {
                unsafe { $load }
            }
        }
    };
}
real!(f32, F32, from => S::widen(from));
real!(f64, F64, from => S::F64::load(from));

/// Asks for a cache line ahead of its use, into the first-level cache if `SOON`. Any address will do.
#[inline(always)]
pub fn prefetch<const SOON: bool>(address: *const impl Sized) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        if SOON { _mm_prefetch::<_MM_HINT_T0>(address.cast()) } else { _mm_prefetch::<_MM_HINT_T1>(address.cast()) }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// 128-bit registers through the `wide` crate: NEON on Arm, SSE2 on x86-64, and plain numbers elsewhere.
pub struct Portable;

macro_rules! portable_lanes {
    ($vector:ty, $t:ty, $n:literal) => {
        impl Lanes<$t> for $vector {
            const N: usize = $n;
            #[inline(always)]
            unsafe fn splat(value: $t) -> Self {
                Self::from([value; $n])
            }
            #[inline(always)]
            unsafe fn load(from: *const $t) -> Self {
                unsafe { from.cast::<Self>().read_unaligned() }
            }
            #[inline(always)]
            unsafe fn store(self, to: *mut $t) {
                unsafe { to.cast::<Self>().write_unaligned(self) }
            }
            #[inline(always)]
            unsafe fn add_product(self, a: Self, b: Self) -> Self {
                a.mul_add(b, self)
            }
            #[inline(always)]
            unsafe fn sum(self) -> $t {
                self.reduce_add()
            }
        }
    };
}
portable_lanes!(wide::f32x4, f32, 4);
portable_lanes!(wide::f64x2, f64, 2);

impl Simd for Portable {
    type F32 = wide::f32x4;
    type F64 = wide::f64x2;
    /// Arm has twice the registers.
    const BLOCK_ROWS: usize = if cfg!(target_arch = "aarch64") { 8 } else { 4 };
    #[inline(always)]
    unsafe fn widen(from: *const f32) -> Self::F64 {
        let [a, b] = unsafe { from.cast::<[f32; 2]>().read() };
        wide::f64x2::from([a, b].map(f64::from))
    }
    #[inline(always)]
    unsafe fn widen_i16(from: *const i16) -> Self::F32 {
        let [a, b, c, d] = unsafe { from.cast::<[i16; 4]>().read() };
        wide::i32x4::from([a, b, c, d].map(i32::from)).round_float()
    }
}

#[cfg(target_arch = "x86_64")]
pub use x86::{Avx2, Avx512};

#[cfg(target_arch = "x86_64")]
mod x86 {
    use super::{Lanes, Simd};
    use std::arch::x86_64::*;

    macro_rules! lanes {
        ($vector:ty, $t:ty, $n:literal, $splat:ident, $load:ident, $store:ident, $fma:ident, $sum:ident $(, $expand:ident, $add:ident, $mask_load:ident, $mask_store:ident)?) => {
            impl Lanes<$t> for $vector {
                const N: usize = $n;
                #[inline(always)]
                unsafe fn splat(value: $t) -> Self {
                    unsafe { $splat(value) }
                }
                #[inline(always)]
                unsafe fn load(from: *const $t) -> Self {
                    unsafe { $load(from) }
                }
                #[inline(always)]
                unsafe fn store(self, to: *mut $t) {
                    unsafe { $store(to, self) }
                }
                #[inline(always)]
                unsafe fn add_product(self, a: Self, b: Self) -> Self {
                    unsafe { $fma(a, b, self) }
                }
                #[inline(always)]
                unsafe fn sum(self) -> $t {
                    unsafe { $sum(self) }
                }
                $(
                    #[inline(always)]
                    unsafe fn add_spread(to: *mut $t, from: *const $t, mask: u16) {
                        unsafe { $mask_store(to, mask as _, $add($mask_load(mask as _, to), $expand(mask as _, from))) }
                    }
                )?
            }
        };
    }
    lanes!(
        __m512,
        f32,
        16,
        _mm512_set1_ps,
        _mm512_loadu_ps,
        _mm512_storeu_ps,
        _mm512_fmadd_ps,
        _mm512_reduce_add_ps,
        _mm512_maskz_expandloadu_ps,
        _mm512_add_ps,
        _mm512_maskz_loadu_ps,
        _mm512_mask_storeu_ps
    );
    lanes!(
        __m512d,
        f64,
        8,
        _mm512_set1_pd,
        _mm512_loadu_pd,
        _mm512_storeu_pd,
        _mm512_fmadd_pd,
        _mm512_reduce_add_pd,
        _mm512_maskz_expandloadu_pd,
        _mm512_add_pd,
        _mm512_maskz_loadu_pd,
        _mm512_mask_storeu_pd
    );
    lanes!(__m256, f32, 8, _mm256_set1_ps, _mm256_loadu_ps, _mm256_storeu_ps, _mm256_fmadd_ps, sum_f32x8);
    lanes!(__m256d, f64, 4, _mm256_set1_pd, _mm256_loadu_pd, _mm256_storeu_pd, _mm256_fmadd_pd, sum_f64x4);

    #[inline(always)]
    unsafe fn sum_f32x8(vector: __m256) -> f32 {
        unsafe {
            let half = _mm_add_ps(_mm256_castps256_ps128(vector), _mm256_extractf128_ps::<1>(vector));
            let quarter = _mm_add_ps(half, _mm_movehl_ps(half, half));
            _mm_cvtss_f32(_mm_add_ss(quarter, _mm_movehdup_ps(quarter)))
        }
    }

    #[inline(always)]
    unsafe fn sum_f64x4(vector: __m256d) -> f64 {
        let [a, b, c, d] = unsafe { std::mem::transmute::<__m256d, [f64; 4]>(vector) };
        (a + c) + (b + d)
    }

    pub struct Avx512;

    impl Simd for Avx512 {
        type F32 = __m512;
        type F64 = __m512d;
        const BLOCK_ROWS: usize = 8;
        #[inline(always)]
        unsafe fn widen(from: *const f32) -> __m512d {
            unsafe { _mm512_cvtps_pd(_mm256_loadu_ps(from)) }
        }
        #[inline(always)]
        unsafe fn widen_i16(from: *const i16) -> __m512 {
            unsafe { _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(_mm256_loadu_si256(from.cast()))) }
        }
    }

    pub struct Avx2;

    impl Simd for Avx2 {
        type F32 = __m256;
        type F64 = __m256d;
        const BLOCK_ROWS: usize = 4;
        #[inline(always)]
        unsafe fn widen(from: *const f32) -> __m256d {
            unsafe { _mm256_cvtps_pd(_mm_loadu_ps(from)) }
        }
        #[inline(always)]
        unsafe fn widen_i16(from: *const i16) -> __m256 {
            unsafe { _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(_mm_loadu_si128(from.cast()))) }
        }
    }
}
