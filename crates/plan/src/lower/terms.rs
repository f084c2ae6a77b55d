//! Turns each objective and constraint of a model into the solver's terms.

use super::anatomy::Anatomy;
use super::budget::Budget;
use super::fall_off::{self, DoseLevel};
use super::limit::{DoseLimit, DvhPenalty, LimitTerms, Origin, USABLE_MARGIN};
use super::term_checks::{self, oriented};
use crate::case::{BeamMap, Case, Scenario};
use crate::error::{Code, InputError, require};
use crate::model::{Form, FunctionName, Model, Role, Source, TermSpec, required};
use crate::quantity::{Quantities, Quantity};
use crate::warning::Warning;
use isodose_solver::linalg::vector::max_abs;
use isodose_solver::{Constraint, Function, Kind, Mean, Shape, Sum, Term, scaled_tolerance};

/// A change of dose that matters to no plan, in Gy, whatever tolerance the model gives its limits.
const DOSE_RESOLUTION: f64 = 0.01;

pub struct TermBuilder<'a> {
    pub case: Option<&'a Case>,
    pub model: &'a Model,
    pub anatomy: &'a Anatomy,
    pub quantities: &'a Quantities,
    pub variables: usize,
    pub budget: Budget<'a>,
    pub terms: Vec<Term>,
    /// Those of `Quantity::ModelRows`.
    pub extra_rows: Vec<Vec<(u32, f64)>>,
    /// Those of `Quantity::CurveMeans`.
    pub curve_means: Vec<Mean>,
    pub limits: Vec<DoseLimit>,
    pub penalties: Vec<DvhPenalty>,
    pub warnings: Vec<Warning>,
    /// Made for the first `fall_off`.
    pub dose_levels: Vec<DoseLevel>,
}

impl TermBuilder<'_> {
    /// Those in which the term has a value of its own.
    pub fn scenarios_of(&self, spec: &TermSpec) -> impl Iterator<Item = Scenario> + use<> {
        let varies = spec.structure.is_some() && spec.nominal != Some(true);
        Scenario::first(self.case.filter(|_| varies).map_or(1, |case| case.dose.count()))
    }

    /// The value to minimise in each scenario, or one for all.
    pub fn objective(&mut self, spec: &TermSpec) -> Result<Vec<Sum>, InputError> {
        let (form, share) = term_checks::check(
            self.case,
            self.model,
            self.anatomy,
            spec,
            &["weight", "priority", "maximize"],
            "an objective",
        )?;
        if spec.function.definition().role == Role::DoseVolumeLimit {
            return Err(InputError::invalid(
                "/function",
                format!("`{}` is a constraint; as an objective use `max_dvh` or `min_dvh`", spec.function),
            ));
        }
        let weight = spec.weight.unwrap_or(1.0);
        if weight < 0.0 {
            return Err(InputError::new(
                Code::NotConvex,
                "/weight",
                format!("`weight` is {weight}, but must not be negative; to raise a value use `maximize`"),
            ));
        }
        let form = oriented(form, spec, spec.maximize == Some(true), "maximize")?;
        let mut terms = Vec::new();
        for scenario in self.scenarios_of(spec) {
            terms.push(self.add(spec, form, scenario)?);
            if spec.function.definition().role == Role::DoseVolumePenalty {
                let share = (required(spec.function, "volume", share)? * (1.0 + self.outside(spec))).min(1.0);
                self.penalties
                    .push(DvhPenalty { term: self.terms.len() - 1, share: share_that_may_miss(share, form.sign) });
            }
        }
        Ok(terms)
    }

    pub fn constraint(&mut self, spec: &TermSpec, index: usize) -> Result<Constraint, InputError> {
        let (form, share) =
            term_checks::check(self.case, self.model, self.anatomy, spec, &["at_most", "at_least"], "a constraint")?;
        let (name, definition) = (spec.function, spec.function.definition());
        if definition.role == Role::DoseVolumePenalty {
            return Err(InputError::invalid(
                "/function",
                format!("`{name}` is an objective; as a constraint use `dose_at_volume` or `volume_at_dose`"),
            ));
        }
        let is_of_whole =
            form.source == Source::MeanDose || (definition.role != Role::Convex && spec.volume_cc.is_none());
        spec.structure.iter().filter(|_| is_of_whole).try_for_each(|name| self.anatomy.require_whole_volume(name))?;
        if spec.at_most.is_none() && spec.at_least.is_none() && definition.unit.is_some() {
            return Err(InputError::missing(
                if form.is_concave { "/at_least" } else { "/at_most" },
                format!("a `{name}` constraint needs `at_most` or `at_least`"),
            ));
        }
        let (at_most, is_hard_tail, is_in_gy) = (spec.upper_limit(), spec.is_hard_tail(), spec.is_limit_in_gy());
        let mut tolerance = if is_in_gy { self.model.dose_tolerance() } else { self.model.tolerance() };
        let (mut branches, mut penalties) = (Vec::new(), Vec::new());
        for (bound, negated, field) in [(at_most, false, "at_most"), (spec.at_least, true, "at_least")] {
            let Some(bound) = bound else { continue };
            let mut form = oriented(form, spec, negated, field)?;
            let mut bound = if negated { -bound } else { bound };
            let share = match name {
                FunctionName::DoseAtVolume => Some(required(name, "volume", share)?),
                FunctionName::VolumeAtDose => {
                    let percent = bound * form.sign;
                    require(
                        (0.0..=100.0).contains(&percent),
                        &format!("/{field}"),
                        percent,
                        "a volume from 0 to 100 %",
                    )?;
                    // V jumps at the dose, so the tolerance must lie on the safe side of it.
                    bound = form.sign * required(name, "dose", spec.dose)? - tolerance / USABLE_MARGIN;
                    Some(percent / 100.0)
                }
                _ => None,
            };
            let by_row = is_hard_tail || form.shape == Shape::Max;
            let penalty = if is_hard_tail { form.shape } else { Shape::Hinge(2.0) };
            if by_row {
                form = Form { shape: Shape::Max, offset: form.offset + std::mem::take(&mut bound), ..form };
            }
            let mut terms = Vec::new();
            for scenario in self.scenarios_of(spec) {
                let sum = self.add(spec, form, scenario)?;
                let term = self.terms.len() - 1;
                terms.push(LimitTerms { maximum: term, penalty: self.terms.len() });
                branches.push(Sum { constant: -bound, ..sum });
                if by_row {
                    self.terms.push(Term { shape: penalty, ..self.terms[term].clone() });
                    penalties.push(Sum { parts: vec![(1.0, term + 1)], constant: 0.0, maxima: Vec::new() });
                }
            }
            if !is_in_gy {
                tolerance = tolerance.min(self.own_tolerance(spec, terms[0].maximum, bound));
            }
            if let Some(share) = share {
                self.limits.push(DoseLimit {
                    share: share_that_may_miss(share, form.sign),
                    is_interpolated: name == FunctionName::DoseAtVolume,
                    is_in_volume: name == FunctionName::VolumeAtDose,
                    outside: self.outside(spec),
                    ..DoseLimit::new(Origin::Constraint(index), terms, tolerance)
                });
            }
        }
        let penalty = (!penalties.is_empty()).then_some(Function { branches: penalties });
        Ok(Constraint { penalty, ..Constraint::new(Function { branches }, tolerance) })
    }

    /// The tolerance of a limit that is not in Gy. It shrinks with the limit, so a function's scale cannot hide a miss.
    fn own_tolerance(&self, spec: &TermSpec, term: usize, bound: f64) -> f64 {
        let (term, tolerance) = (&self.terms[term], self.model.tolerance());
        match &spec.coefficients {
            Some(coefficients) => {
                scaled_tolerance(tolerance, max_abs(coefficients).max((bound + term.offsets[0]).abs()))
            }
            None if bound == 0.0 => tolerance.min(term.shape.size_at(term.resolution)),
            None => scaled_tolerance(tolerance, bound.abs()),
        }
    }

    /// The volume of the term's structure outside the rows, over its volume in them.
    fn outside(&self, spec: &TermSpec) -> f64 {
        let volume = spec.structure.as_ref().and_then(|name| self.anatomy.volume(name).ok());
        volume.map_or(0.0, |volume| volume.outside_ratio())
    }

    /// A change of fluence that matters to no plan.
    fn fluence_resolution(&self) -> f64 {
        let peak = self.case.map(|case| max_abs(&case.dose[Scenario::NOMINAL].column_peaks));
        DOSE_RESOLUTION / peak.filter(|peak| peak.is_normal()).unwrap_or(1.0)
    }

    fn add(&mut self, spec: &TermSpec, form: Form, scenario: Scenario) -> Result<Sum, InputError> {
        if form.source == Source::LeafRows {
            return self.add_beam_on_time(spec, form);
        }
        let term = self.term(spec, form, scenario)?;
        self.terms.push(term);
        Ok(Sum { parts: vec![(1.0, self.terms.len() - 1)], ..Sum::default() })
    }

    /// The sum over the beams of the largest sum of rises along a row, which is 0 outside its beamlets.
    fn add_beam_on_time(&mut self, spec: &TermSpec, form: Form) -> Result<Sum, InputError> {
        self.budget.go_on()?;
        let mut sum = Sum::default();
        for map in
            BeamMap::all(self.case.and_then(|case| case.geometry.beamlets.as_ref()), &format!("`{}`", spec.function))
                .map_err(|error| error.under("function"))?
        {
            let mut branches = Vec::new();
            for row in map.cells.chunks(map.columns).filter(|row| row.iter().any(Option::is_some)) {
                let first = self.extra_rows.len() as u32;
                for (before, column) in
                    std::iter::once(&None).chain(row).zip(row).filter(|pair| pair.0.is_some() || pair.1.is_some())
                {
                    let mut entries: Vec<(u32, f64)> = [(before, -1.0), (column, 1.0)]
                        .into_iter()
                        .filter_map(|(column, sign)| Some(((*column)?, sign)))
                        .collect();
                    entries.sort_by_key(|entry| entry.0);
                    self.extra_rows.push(entries);
                }
                let rows: Vec<u32> = (first..self.extra_rows.len() as u32).collect();
                let (count, resolution) = (rows.len(), self.fluence_resolution());
                let (offsets, shares) = (vec![0.0; count], vec![(count as f64).recip(); count]);
                self.terms.push(Term {
                    operand: self.quantities.operand(Quantity::ModelRows),
                    rows,
                    sign: 1.0,
                    offsets,
                    shares,
                    shape: form.shape,
                    resolution,
                });
                branches.push(Sum { parts: vec![(count as f64, self.terms.len() - 1)], ..Sum::default() });
            }
            sum.maxima.push((1.0, Function { branches }));
        }
        Ok(sum)
    }

    pub fn term(&mut self, spec: &TermSpec, form: Form, scenario: Scenario) -> Result<Term, InputError> {
        self.budget.go_on()?;
        let (extra, first_extra) = (self.quantities.operand(Quantity::ModelRows), self.extra_rows.len() as u32);
        let sparse = |values: &[f64]| (0..).zip(values.iter().copied()).filter(|entry| entry.1 != 0.0).collect();
        let resolution = match form.source {
            Source::Voxels | Source::MeanDose => DOSE_RESOLUTION,
            Source::Neighbours | Source::LeafRows => self.fluence_resolution(),
            Source::Coefficients => self.fluence_resolution() * spec.coefficients.as_deref().map_or(1.0, max_abs),
        };
        let term = |operand, rows: Vec<u32>, shares| Term {
            resolution,
            operand,
            offsets: vec![form.offset; rows.len()],
            rows,
            sign: form.sign,
            shares,
            shape: form.shape,
        };
        Ok(match (form.source, self.case, &spec.structure) {
            (Source::Voxels | Source::MeanDose, Some(case), Some(name)) => {
                let (volume, matrix) = (self.anatomy.volume(name)?, &case.dose[scenario].matrix);
                let (rows, shares, whole) = (volume.rows, volume.shares(), 1.0 + volume.outside_ratio());
                let operand = self.quantities.operand(Quantity::Voxels(spec.quantity(), scenario));
                if let (Source::MeanDose, Some(matrix)) = (form.source, self.quantities.matrix(operand)) {
                    self.extra_rows.push(sparse(&matrix.combine_rows(rows, |k| shares[k] / whole)));
                    term(extra, vec![first_extra], vec![1.0])
                } else if form.source == Source::MeanDose {
                    self.curve_means.push(Mean {
                        of: operand,
                        rows: rows.to_vec(),
                        weights: shares.iter().map(|share| share / whole).collect(),
                    });
                    term(
                        self.quantities.operand(Quantity::CurveMeans),
                        vec![self.curve_means.len() as u32 - 1],
                        vec![1.0],
                    )
                } else {
                    let unreached: Vec<u32> =
                        rows.iter().copied().filter(|&row| matrix.row_is_zero(row as usize)).collect();
                    self.note_unreached(spec, form, name, &unreached)?;
                    if volume.outside > 0.0 && form.shape != Shape::Max {
                        self.warn(Warning::TermOnDoseGridOnly {
                            function: spec.function.to_string(),
                            structure: name.clone(),
                        });
                    }
                    let term = term(operand, rows.to_vec(), shares);
                    Term { offsets: self.reference_doses(spec, rows)?.unwrap_or(term.offsets), ..term }
                }
            }
            (Source::Neighbours, ..) => {
                let pairs = self.neighbours(spec)?;
                self.extra_rows.extend(pairs.iter().map(|&(a, b)| vec![(a, 1.0), (b, -1.0)]));
                term(
                    extra,
                    (first_extra..self.extra_rows.len() as u32).collect(),
                    vec![(pairs.len() as f64).recip(); pairs.len()],
                )
            }
            _ => {
                let coefficients = required(spec.function, "coefficients", spec.coefficients.as_deref())?;
                if coefficients.len() != self.variables {
                    let detail =
                        format!("there are {} coefficients for {} variables", coefficients.len(), self.variables);
                    return Err(InputError::new(Code::ShapeMismatch, "/coefficients", detail));
                }
                self.extra_rows.push(sparse(coefficients));
                term(extra, vec![first_extra], vec![1.0])
            }
        })
    }

    fn note_unreached(&mut self, spec: &TermSpec, form: Form, name: &str, rows: &[u32]) -> Result<(), InputError> {
        let wants_dose = form.sign < 0.0 || (spec.function == FunctionName::Conformity && form.offset > 0.0);
        let Some(first) = rows.first().filter(|_| wants_dose) else { return Ok(()) };
        let fact = Warning::UnreachedVoxels { structure: name.into(), count: rows.len(), first_row: *first };
        if matches!(form.shape, Shape::Inverse(_) | Shape::SoftMin(..0.0)) {
            return Err(InputError::invalid(
                "/power",
                format!("{fact}, and a negative power is infinite at zero dose"),
            ));
        }
        self.warn(fact);
        Ok(())
    }

    fn warn(&mut self, fact: Warning) {
        if !self.warnings.contains(&fact) {
            self.warnings.push(fact);
        }
    }

    /// Where each voxel has its own.
    fn reference_doses(&mut self, spec: &TermSpec, rows: &[u32]) -> Result<Option<Vec<f64>>, InputError> {
        if let (FunctionName::FallOff, Some(case)) = (spec.function, self.case) {
            if self.dose_levels.is_empty() {
                self.dose_levels = fall_off::dose_levels(case, self.model, self.anatomy)?;
            }
            return fall_off::ceilings(&self.dose_levels, spec, rows).map(Some);
        }
        let (Some(doses), Some(case)) = (&spec.doses, self.case) else { return Ok(None) };
        let voxels = case.matrix().rows();
        if doses.len() == voxels {
            Ok(Some(rows.iter().map(|&row| doses[row as usize]).collect()))
        } else if doses.len() == rows.len() {
            Ok(Some(doses.clone()))
        } else {
            let detail = format!(
                "there are {} doses, but the structure has {} voxels and the matrix {voxels} rows",
                doses.len(),
                rows.len()
            );
            Err(InputError::new(Code::ShapeMismatch, "/doses", detail))
        }
    }

    fn neighbours(&self, spec: &TermSpec) -> Result<Vec<(u32, u32)>, InputError> {
        let name = spec.function;
        let Some(beamlets) = self.case.and_then(|case| case.geometry.beamlets.as_ref()) else {
            return Err(InputError::missing(
                "/function",
                format!("`{name}` needs the beamlets' positions: send `geometry` with `beamlets`"),
            ));
        };
        let detail = || {
            format!(
                "`{name}` needs beamlets that lie side by side on a grid of `width_mm`, one to a place; the geometry's do not"
            )
        };
        beamlets
            .neighbours()
            .filter(|pairs| !pairs.is_empty())
            .ok_or_else(|| InputError::invalid("/function", detail()))
    }
}

/// Of a limit at this share of a DVH. The hottest voxels may miss an upper limit, and the coldest a lower one.
pub fn share_that_may_miss(share: f64, sign: f64) -> f64 {
    if sign > 0.0 { share } else { 1.0 - share }
}
