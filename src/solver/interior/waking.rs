//! One-sided rows far from their threshold sleep: they have no multiplier and no part in the Newton
//! system. Every row is still computed at every iterate, and wakes before it can matter.

use super::cost::Cost;
use super::point::{Piece, Point};
use super::program::{Family, Program, Threshold};

/// Smaller families cost too little to be worth the risk of a shortened step.
const FEWEST_ROWS: usize = 1000;
/// As shares of a family's scale: how near its threshold a still row wakes; how near it must be at a
/// cold start, or to stay awake if it is hard; and how far past it one step may take a sleeping row.
const MARGIN: f64 = 0.02;
const WIDE_MARGIN: f64 = 0.3;
const OVERSHOOT: f64 = 0.1;

pub(super) struct Waking {
    /// For each family that may sleep, the size of its residuals.
    scales: Vec<Option<f64>>,
    first_margin: f64,
}

impl Waking {
    pub fn new(program: &Program, scales: Vec<f64>, careful: bool, is_warm: bool) -> Self {
        let may_sleep = |family: &Family| {
            let vanishes = matches!(family.cost, Cost::Hard | Cost::Gentle(_) | Cost::Power { p: 2.0.., .. });
            // Without its rows, nothing would hold a free threshold up.
            let is_held = family.level.is_none_or(|level| {
                matches!(program.thresholds[level - program.layout.stack.columns()], Threshold::GiveWay(_))
            });
            vanishes
                && is_held
                && family.stretch.is_none()
                && program.layout.positions[family.term].len() >= FEWEST_ROWS.max(3 * program.layout.stack.columns())
                && !careful
        };
        let scales =
            program.families.iter().zip(scales).map(|(family, scale)| may_sleep(family).then_some(scale)).collect();
        Self { scales, first_margin: if is_warm { 2.0 * MARGIN } else { WIDE_MARGIN } }
    }

    pub fn awake_at_start(&self, program: &Program, point: &Point, family: usize) -> Vec<u32> {
        let view = point.view(program, &program.families[family]);
        let margin = self.scales[family].map_or(f64::INFINITY, |scale| self.first_margin * scale);
        (0..view.rows.len() as u32).filter(|&index| -view.residual(index as usize) < margin).collect()
    }

    /// The share of the step from `before` to the point that lets no sleeping row far past its threshold.
    pub fn allowed_share(&self, program: &Program, point: &Point, before: &[f64]) -> f64 {
        let mut share = 1.0f64;
        for ((family, pieces), scale) in program.families.iter().zip(&point.pieces).zip(&self.scales) {
            let Some(scale) = scale else { continue };
            let (view, mut awake) = (point.view(program, family), pieces.iter().peekable());
            for (index, &row) in view.rows.iter().enumerate() {
                let excess = view.residual(index) - OVERSHOOT * scale;
                if awake.next_if(|piece| piece.index as usize == index).is_none() && excess > 0.0 {
                    share = share.min(
                        1.0 - excess / (view.direction * (point.r[row as usize] - before[row as usize])).max(excess),
                    );
                }
            }
        }
        share
    }

    /// Wakes the rows that a move like `change` could bring to their threshold, and rests those far from it.
    pub fn update(&self, program: &Program, point: &mut Point, change: &[f64], may_rest: bool) {
        if self.scales.iter().all(Option::is_none) {
            return;
        }
        let (mu, fixed_pairs) = (point.mu(), program.pair_of(program.functions.len()));
        let (mut s, mut z) = (point.s[..fixed_pairs].to_vec(), point.z[..fixed_pairs].to_vec());
        let mut families = Vec::new();
        for ((family, old), scale) in program.families.iter().zip(&point.pieces).zip(&self.scales) {
            let (view, mut old, mut pieces) = (point.view(program, family), old.iter().peekable(), Vec::new());
            let pairs = if matches!(family.cost, Cost::Gentle(_)) { 2 } else { 1 };
            for (index, &row) in view.rows.iter().enumerate() {
                let margin = scale.map_or(f64::INFINITY, |scale| MARGIN * scale + 2.0 * change[row as usize].abs());
                let (room, pair) = (-view.residual(index), s.len() as u32);
                match old.next_if(|piece| piece.index as usize == index) {
                    Some(piece)
                        if room < 2.0 * margin
                            || !may_rest
                            || (family.cost == Cost::Hard && room < WIDE_MARGIN * scale.unwrap_or(0.0)) =>
                    {
                        s.extend_from_slice(&point.s[piece.pair as usize..][..pairs]);
                        z.extend_from_slice(&point.z[piece.pair as usize..][..pairs]);
                    }
                    None if room < margin => view.push_central(index, mu, margin / 4.0, &mut s, &mut z),
                    _ => continue,
                }
                pieces.push(Piece { index: index as u32, row, pair });
            }
            families.push(pieces);
        }
        (point.s, point.z, point.pieces) = (s, z, families);
    }
}
