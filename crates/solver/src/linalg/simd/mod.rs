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
            if is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw") {
                found.push(Isa(Level::Avx512));
            }
            found.push(Isa(Level::Avx2));
        }
        found.push(Isa(Level::Portable));
        found
    }

    pub fn best() -> Isa {
        static BEST: std::sync::LazyLock<Isa> = std::sync::LazyLock::new(|| Isa::available()[0]);
        *BEST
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
            #[target_feature(enable = "avx512f,avx512bw,avx2,fma")]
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

    /// Adds successive values of `from` to the lanes of `to` that `mask` names. It may rewrite the others unchanged.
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

/// A register with two 16-bit integers in each lane of an f32 register, or the sums of their products.
pub trait PairLanes: Copy {
    unsafe fn splat(pair: i32) -> Self;
    unsafe fn load(from: *const i32) -> Self;
    /// In each lane, self + a₀·b₀ + a₁·b₁
    unsafe fn add_products(self, a: Self, b: Self) -> Self;
    unsafe fn store(self, to: *mut i32);
}

pub trait Simd {
    type Pairs: PairLanes;
    type F32: Lanes<f32>;
    type F64: Lanes<f64>;
    /// Rows of a register block two vectors wide that the register file holds.
    const BLOCK_ROWS: usize;
    unsafe fn widen(from: *const f32) -> Self::F64;
    unsafe fn widen_i16(from: *const i16) -> Self::F32;

    /// Each register's sum.
    #[inline(always)]
    unsafe fn four_sums([a, b, c, d]: [Self::F32; 4]) -> [f32; 4] {
        unsafe { [a.sum(), b.sum(), c.sum(), d.sum()] }
    }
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

impl PairLanes for wide::i32x4 {
    #[inline(always)]
    unsafe fn splat(pair: i32) -> Self {
        Self::from([pair; 4])
    }
    #[inline(always)]
    unsafe fn load(from: *const i32) -> Self {
        unsafe { from.cast::<Self>().read_unaligned() }
    }
    #[inline(always)]
    unsafe fn add_products(self, a: Self, b: Self) -> Self {
        let [a, b] = unsafe { std::mem::transmute::<[Self; 2], [wide::i16x8; 2]>([a, b]) };
        self + a.dot(b)
    }
    #[inline(always)]
    unsafe fn store(self, to: *mut i32) {
        unsafe { to.cast::<Self>().write_unaligned(self) }
    }
}

impl Simd for Portable {
    type Pairs = wide::i32x4;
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
mod x86;
