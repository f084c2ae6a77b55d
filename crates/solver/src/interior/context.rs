//! What every run on one problem shares, and the natural size of its variables and terms.

use super::settings::{InteriorSettings, Shortcuts, Switch};
use super::tuning;
use crate::Monitor;
use crate::layout::Layout;

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub layout: &'a Layout<'a>,
    pub monitor: &'a Monitor<'a>,
    pub settings: &'a InteriorSettings,
    /// Column equilibration: how much of each variable gives about what one of a typical variable does.
    pub units: &'a [f64],
    /// The size of a typical variable.
    pub scale: f64,
}

impl<'a> Context<'a> {
    pub fn new(layout: &'a Layout, monitor: &'a Monitor, settings: &'a InteriorSettings, units: &'a [f64]) -> Self {
        Self { layout, monitor, settings, units, scale: layout.uniform_level(units).unwrap_or(1.0) }
    }

    pub fn size_of(&self, variable: usize) -> f64 {
        self.scale * self.units[variable]
    }

    /// The size of a term's products and offsets.
    pub fn term_size(&self, index: usize, r: &[f64]) -> f64 {
        let (layout, term) = (self.layout, &self.layout.problem.terms[index]);
        let sizes = layout.positions[index]
            .iter()
            .zip(&term.offsets)
            .map(|(&row, offset)| offset.abs().max(r[row as usize].abs()));
        let size: f64 = sizes.zip(&term.shares).map(|(size, share)| size * share).sum();
        let peaks = layout.term_blocks[index]
            .iter()
            .flat_map(|&block| layout.blocks[block].tiles.column_peaks.iter().zip(self.units));
        let peak = peaks.fold(0.0, |largest: f64, (peak, unit)| largest.max(peak * unit));
        Some(size.max(tuning::LEAST_TERM_SIZE * self.scale * peak)).filter(|size| size.is_normal()).unwrap_or(1.0)
    }

    /// A safeguarded run keeps only the working set, without which a large problem would not fit in memory.
    pub fn shortcuts(&self, is_safeguarded: bool) -> Shortcuts {
        let asked = self.settings.shortcuts;
        if is_safeguarded {
            Shortcuts { column_generation: asked.column_generation, ..Shortcuts::all(Switch::Off) }
        } else {
            asked
        }
    }
}
