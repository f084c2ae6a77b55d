//! Constraint screening: a one-sided row far from its threshold has no multiplier and is left out of the
//! Newton system. Every row is still computed at every iterate, and enters before it can matter.

use super::point::{Piece, Point};
use super::program::{Family, Program, Threshold};
use crate::interior::settings::Switch;
use crate::interior::tuning::{self, Margins};
use crate::terms::Cost;

pub struct Screening {
    /// For each family that is screened, the size of its residuals.
    scales: Vec<Option<f64>>,
    margins: Margins,
}

/// What a step changed: the variables with the thresholds, and the rows.
pub struct Move {
    pub w: Vec<f64>,
    pub r: Vec<f64>,
}

impl Move {
    /// A limit that gives way less comes nearer to all its rows, though none of them moves.
    fn fall_of_threshold(&self, family: &Family) -> f64 {
        family.level.map_or(0.0, |variable| -self.w[variable])
    }
}

/// Such a row has its whole force as soon as it is past its threshold, so it must not come back by surprise.
fn has_kink(cost: Cost) -> bool {
    matches!(cost, Cost::Hard | Cost::LowPower(1.0))
}

impl Screening {
    pub fn new(program: &Program, scales: Vec<f64>, switch: Switch, margins: Margins) -> Self {
        let fewest_rows = margins.fewest_rows.max(margins.rows_per_variable * program.layout.stack.columns());
        let is_screened = |family: &Family| {
            let vanishes = matches!(family.cost, Cost::Hard | Cost::LowPower(_) | Cost::Power { p: 2.0.., .. });
            // Without its rows, nothing would hold a free threshold up.
            let is_held = family.level.is_none_or(|level| {
                matches!(program.thresholds[level - program.layout.stack.columns()], Threshold::GiveWay(_))
            });
            vanishes
                && is_held
                && family.stretch.is_none()
                && switch.or_if(program.layout.positions[family.term].len() >= fewest_rows)
        };
        let scales =
            program.families.iter().zip(scales).map(|(family, scale)| is_screened(family).then_some(scale)).collect();
        Self { scales, margins }
    }

    pub fn active_at_start(&self, program: &Program, point: &Point, family: usize) -> Vec<u32> {
        let view = point.view(program, &program.families[family]);
        let margin = self.scales[family].map_or(f64::INFINITY, |scale| self.margins.first * scale);
        (0..view.rows.len() as u32).filter(|&index| -view.residual(index as usize) < margin).collect()
    }

    /// The share of the move that led to the point which lets no left-out row far past its threshold.
    pub fn allowed_share(&self, program: &Program, point: &Point, moved: &Move) -> f64 {
        let mut share = 1.0f64;
        for ((family, pieces), scale) in program.families.iter().zip(&point.pieces).zip(&self.scales) {
            let Some(scale) = scale else { continue };
            let (view, mut active) = (point.view(program, family), pieces.iter().peekable());
            for (index, &row) in view.rows.iter().enumerate() {
                let excess = view.residual(index) - tuning::OVERSHOOT * scale;
                if active.next_if(|piece| piece.index as usize == index).is_none() && excess > 0.0 {
                    let rise = view.direction * moved.r[row as usize] + moved.fall_of_threshold(family);
                    share = share.min(1.0 - excess / rise.max(excess));
                }
            }
        }
        share
    }

    /// Brings in the rows that a move like this one could bring to their threshold, and drops those far from it.
    pub fn update(&self, program: &Program, point: &mut Point, moved: &Move, may_drop_rows: bool) {
        if self.scales.iter().all(Option::is_none) {
            return;
        }

        let (mu, fixed_pairs) = (point.mu(), program.pair_of(program.functions.len()));
        let (mut s, mut z) = (point.s[..fixed_pairs].to_vec(), point.z[..fixed_pairs].to_vec());
        let mut families = Vec::new();
        for ((family, old), scale) in program.families.iter().zip(&point.pieces).zip(&self.scales) {
            let (view, mut old, mut pieces) = (point.view(program, family), old.iter().peekable(), Vec::new());
            let pairs = if matches!(family.cost, Cost::LowPower(_)) { 2 } else { 1 };
            for (index, &row) in view.rows.iter().enumerate() {
                let margin = scale.map_or(f64::INFINITY, |scale| {
                    self.margins.entry * scale
                        + tuning::LOOK_AHEAD * (moved.r[row as usize].abs() + moved.fall_of_threshold(family).max(0.0))
                });
                let (room, pair) = (-view.residual(index), s.len() as u32);
                match old.next_if(|piece| piece.index as usize == index) {
                    Some(piece)
                        if room < tuning::LOOK_AHEAD * margin
                            || !may_drop_rows
                            || (has_kink(family.cost) && room < self.margins.kink * scale.unwrap_or(0.0)) =>
                    {
                        s.extend_from_slice(&point.s[piece.pair as usize..][..pairs]);
                        z.extend_from_slice(&point.z[piece.pair as usize..][..pairs]);
                    }
                    None if room < margin => view.push_central(index, mu, margin * tuning::ENTRY_SLACK, &mut s, &mut z),
                    _ => continue,
                }
                pieces.push(Piece { index: index as u32, row, pair });
            }
            families.push(pieces);
        }
        (point.s, point.z, point.pieces) = (s, z, families);
    }
}
