//! The vector interface on AVX2 and AVX-512.

use super::{Lanes, PairLanes, Simd};
use std::arch::x86_64::*;

macro_rules! lanes {
    ($vector:ty, $t:ty, $n:literal, $splat:ident, $load:ident, $store:ident, $fma:ident, $sum:ident $(, $expand:ident, $add:ident)?) => {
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
                    unsafe { $store(to, $add($load(to), $expand(mask as _, from))) }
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
    _mm512_add_ps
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
    _mm512_add_pd
);
lanes!(
    __m256,
    f32,
    8,
    _mm256_set1_ps,
    _mm256_loadu_ps,
    _mm256_storeu_ps,
    _mm256_fmadd_ps,
    sum_f32x8,
    expand_f32x8,
    _mm256_add_ps
);
lanes!(__m256d, f64, 4, _mm256_set1_pd, _mm256_loadu_pd, _mm256_storeu_pd, _mm256_fmadd_pd, sum_f64x4);

macro_rules! pair_lanes {
    ($vector:ty, $splat:ident, $load:ident, $multiply:ident, $add:ident, $store:ident) => {
        impl PairLanes for $vector {
            #[inline(always)]
            unsafe fn splat(pair: i32) -> Self {
                unsafe { $splat(pair) }
            }
            #[inline(always)]
            unsafe fn load(from: *const i32) -> Self {
                unsafe { $load(from.cast()) }
            }
            #[inline(always)]
            unsafe fn add_products(self, a: Self, b: Self) -> Self {
                unsafe { $add(self, $multiply(a, b)) }
            }
            #[inline(always)]
            unsafe fn store(self, to: *mut i32) {
                unsafe { $store(to.cast(), self) }
            }
        }
    };
}
pair_lanes!(__m512i, _mm512_set1_epi32, _mm512_loadu_si512, _mm512_madd_epi16, _mm512_add_epi32, _mm512_storeu_si512);
pair_lanes!(__m256i, _mm256_set1_epi32, _mm256_loadu_si256, _mm256_madd_epi16, _mm256_add_epi32, _mm256_storeu_si256);

/// For each mask and each lane in it, how many of its lanes come earlier. The other lanes have −1.
static SOURCE_LANES: [[i32; 8]; 256] = {
    let (mut table, mut entry) = ([[-1; 8]; 256], 0usize);
    while entry < 256 * 8 {
        let (mask, lane) = (entry / 8, entry % 8);
        if mask >> lane & 1 == 1 {
            table[mask][lane] = (mask % (1 << lane)).count_ones() as i32;
        }
        entry += 1;
    }
    table
};

/// AVX-512's expanding load, but it reads all eight values.
#[inline(always)]
unsafe fn expand_f32x8(mask: u8, from: *const f32) -> __m256 {
    unsafe {
        let sources = _mm256_loadu_si256(SOURCE_LANES[usize::from(mask)].as_ptr().cast());
        let others = _mm256_castsi256_ps(_mm256_srai_epi32::<31>(sources));
        _mm256_andnot_ps(others, _mm256_permutevar8x32_ps(_mm256_loadu_ps(from), sources))
    }
}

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

#[inline(always)]
unsafe fn sum_of_halves(vector: __m256) -> [f32; 4] {
    unsafe { std::mem::transmute(_mm_add_ps(_mm256_castps256_ps128(vector), _mm256_extractf128_ps::<1>(vector))) }
}

pub struct Avx512;

impl Simd for Avx512 {
    type Pairs = __m512i;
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
    #[inline(always)]
    unsafe fn four_sums([a, b, c, d]: [__m512; 4]) -> [f32; 4] {
        unsafe {
            let ab = _mm512_add_ps(_mm512_unpacklo_ps(a, b), _mm512_unpackhi_ps(a, b));
            let cd = _mm512_add_ps(_mm512_unpacklo_ps(c, d), _mm512_unpackhi_ps(c, d));
            let all = _mm512_add_ps(_mm512_shuffle_ps::<0x44>(ab, cd), _mm512_shuffle_ps::<0xEE>(ab, cd));
            let [low, high] = std::mem::transmute::<__m512, [__m256; 2]>(all);
            sum_of_halves(_mm256_add_ps(low, high))
        }
    }
}

pub struct Avx2;

impl Simd for Avx2 {
    type Pairs = __m256i;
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
    #[inline(always)]
    unsafe fn four_sums([a, b, c, d]: [__m256; 4]) -> [f32; 4] {
        unsafe {
            let ab = _mm256_add_ps(_mm256_unpacklo_ps(a, b), _mm256_unpackhi_ps(a, b));
            let cd = _mm256_add_ps(_mm256_unpacklo_ps(c, d), _mm256_unpackhi_ps(c, d));
            sum_of_halves(_mm256_add_ps(_mm256_shuffle_ps::<0x44>(ab, cd), _mm256_shuffle_ps::<0xEE>(ab, cd)))
        }
    }
}
