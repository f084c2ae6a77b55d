//! Turns each objective and constraint of a model into the solver's terms.

use super::dose_volume::{Allowance, LetOff};
use super::error::require;
use super::function::{Form, FunctionName, Source};
use super::model::TermSpec;
use super::{Anatomy, Case, Code, InputError, Model};
use crate::solver::{Constraint, Function, Shape, Sum, Term};

/// Squares of larger numbers, summed, could overflow.
pub(super) const LARGEST_NUMBER: f64 = 1e50;

pub(super) struct TermBuilder<'a> {
    pub case: Option<&'a Case>,
    pub model: &'a Model,
    pub anatomy: &'a Anatomy,
    pub variables: usize,
    pub terms: Vec<Term>,
    /// The rows of one more operand, after the scenarios: means, coefficients and differences.
    pub extra_rows: Vec<Vec<(u32, f64)>>,
    pub let_offs: Vec<LetOff>,
    pub warnings: Vec<String>,
}

impl TermBuilder<'_> {
    fn scenarios(&self) -> usize {
        self.case.map_or(0, |case| case.scenarios.len())
    }

    fn scenarios_of(&self, spec: &TermSpec) -> std::ops::Range<usize> {
        0..if spec.structure.is_none() || spec.nominal == Some(true) { 1 } else { self.scenarios() }
    }

    /// The term to minimise in each scenario, or one for all.
    pub fn objective(&mut self, spec: &TermSpec) -> Result<Vec<usize>, InputError> {
        let (form, share) = self.check(spec, &["weight", "priority", "maximize"], "an objective")?;
        if matches!(spec.function, FunctionName::DoseAtVolume | FunctionName::VolumeAtDose) {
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
        let form = form.oriented(spec, spec.maximize == Some(true), "maximize")?;
        let mut terms = Vec::new();
        for scenario in self.scenarios_of(spec) {
            terms.push(self.add(spec, form, scenario)?);
            if spec.function.is_dose_volume() {
                let allowance = Allowance::Percentile(spec.required("volume", share)?);
                self.let_offs.push(LetOff { terms: vec![self.terms.len() - 1], constraint: None, allowance });
            }
        }
        Ok(terms)
    }

    pub fn constraint(&mut self, spec: &TermSpec, index: usize) -> Result<Constraint, InputError> {
        let (form, share) = self.check(spec, &["at_most", "at_least"], "a constraint")?;
        let name = spec.function;
        if matches!(name, FunctionName::MaxDvh | FunctionName::MinDvh) {
            return Err(InputError::invalid(
                "/function",
                format!("`{name}` is an objective; as a constraint use `dose_at_volume` or `volume_at_dose`"),
            ));
        }
        if spec.at_most.is_none() && spec.at_least.is_none() && (name.is_in_gy() || name.is_dose_volume()) {
            return Err(InputError::missing(
                if form.is_concave { "/at_least" } else { "/at_most" },
                format!("a `{name}` constraint needs `at_most` or `at_least`"),
            ));
        }
        let at_most = spec.at_most.or(spec.at_least.is_none().then_some(0.0));
        let is_hard_tail = name.is_tail() && at_most == Some(0.0);
        let tolerance = if is_hard_tail || name.is_in_gy() || name.is_dose_volume() {
            self.model.dose_tolerance()
        } else {
            self.model.tolerance()
        };
        let (mut branches, mut penalties) = (Vec::new(), Vec::new());
        for (bound, negated, field) in [(at_most, false, "at_most"), (spec.at_least, true, "at_least")] {
            let Some(bound) = bound else { continue };
            let mut form = form.oriented(spec, negated, field)?;
            let mut bound = if negated { -bound } else { bound };
            let allowance = match name {
                FunctionName::DoseAtVolume => Some(Allowance::Percentile(spec.required("volume", share)?)),
                FunctionName::VolumeAtDose => {
                    let percent = bound * form.sign;
                    require(
                        (0.0..=100.0).contains(&percent),
                        &format!("/{field}"),
                        percent,
                        "a volume from 0 to 100 %",
                    )?;
                    // V jumps at the dose, so the tolerance must lie on the safe side of it.
                    bound = form.sign * spec.required("dose", spec.dose)? - 1.01 * tolerance;
                    Some(Allowance::Volume(percent / 100.0))
                }
                _ => None,
            };
            let by_row = is_hard_tail || form.shape == Shape::Max;
            let penalty = if is_hard_tail { form.shape } else { Shape::Hinge(2.0) };
            if by_row {
                form = Form { shape: Shape::Max, offset: form.offset + std::mem::take(&mut bound), ..form };
            }
            for scenario in self.scenarios_of(spec) {
                let term = self.add(spec, form, scenario)?;
                branches.push(Sum { parts: vec![(1.0, term)], constant: -bound });
                if by_row {
                    self.terms.push(Term { shape: penalty, ..self.terms[term].clone() });
                    penalties.push(Sum { parts: vec![(1.0, term + 1)], constant: 0.0 });
                }
                self.let_offs.extend(allowance.map(|allowance| LetOff {
                    terms: vec![term, term + 1],
                    constraint: Some(index),
                    allowance,
                }));
            }
        }
        Ok(Constraint {
            function: Function { branches },
            tolerance,
            penalty: (!penalties.is_empty()).then_some(Function { branches: penalties }),
        })
    }

    /// The function's form, and its volume as a share of the structure.
    fn check(&self, spec: &TermSpec, role_fields: &[&str], role: &str) -> Result<(Form, Option<f64>), InputError> {
        let fields = spec.function.fields();
        if let Some(field) = spec.given().find(|field| !fields.contains(field) && !role_fields.contains(field)) {
            let detail = format!(
                "`{}` as {role} does not use `{field}`; it takes: {}",
                spec.function,
                [fields, role_fields].concat().join(", ")
            );
            return Err(InputError::new(Code::UnknownField, "", detail).under(field));
        }
        let scalars = [
            ("dose", spec.dose),
            ("alpha", spec.alpha),
            ("offset", spec.offset),
            ("weight", spec.weight),
            ("at_most", spec.at_most),
            ("at_least", spec.at_least),
        ];
        let lists = [("doses", &spec.doses), ("coefficients", &spec.coefficients)]
            .map(|(field, list)| (field, list.as_deref().map(crate::linalg::vector::max_abs)));
        for (field, value) in scalars.into_iter().chain(lists) {
            require(
                value.is_none_or(|value| value.abs() <= LARGEST_NUMBER),
                &format!("/{field}"),
                format!("{:e}", value.unwrap_or(0.0)),
                "at most 1e50 in size",
            )?;
        }
        require(spec.dose.is_none_or(|dose| dose >= 0.0), "/dose", spec.dose.unwrap_or(0.0), "zero or more")?;
        for (field, both_given) in [
            ("doses", spec.dose.is_some() && spec.doses.is_some()),
            ("volume_cc", spec.volume.is_some() && spec.volume_cc.is_some()),
        ] {
            require(!both_given, &format!("/{field}"), "given", "left out when its alternative is given")?;
        }
        let mut share = None;
        if fields.contains(&"structure") {
            let name = spec.required("structure", spec.structure.as_deref())?;
            if self.case.is_none() {
                return Err(InputError::missing(
                    "/structure",
                    format!("`{}` needs a case: send `dose` and `structures`, or a `case_id`", spec.function),
                ));
            }
            self.anatomy.rows(name).map_err(|error| error.under("structure"))?;
            share = match (spec.volume, spec.volume_cc) {
                (_, Some(cc)) => Some(self.anatomy.share_of_cc(name, cc).map_err(|error| error.under("volume_cc"))?),
                (percent, None) => percent.map(|percent| percent / 100.0),
            };
        }
        let least = if spec.function.is_dose_volume() { 0.0 } else { 1e-12 };
        let field = if spec.volume_cc.is_some() { "/volume_cc" } else { "/volume" };
        require(
            share.is_none_or(|share| (least..=1.0).contains(&share)),
            field,
            spec.volume.or(spec.volume_cc).unwrap_or(0.0),
            "above 0 and at most 100 %",
        )?;
        let may_be_negative = self.model.variables.is_some_and(|variables| variables.min.is_none_or(|min| min < 0.0));
        Ok((spec.form(share, may_be_negative)?, share))
    }

    fn add(&mut self, spec: &TermSpec, form: Form, scenario: usize) -> Result<usize, InputError> {
        let (extra, first_extra) = (self.scenarios(), self.extra_rows.len() as u32);
        let sparse = |values: &[f64]| (0..).zip(values.iter().copied()).filter(|entry| entry.1 != 0.0).collect();
        let term = |operand, rows: Vec<u32>, shares| Term {
            operand,
            offsets: vec![form.offset; rows.len()],
            rows,
            sign: form.sign,
            shares,
            shape: form.shape,
        };
        let term = match (form.source, self.case, &spec.structure) {
            (Source::Voxels | Source::MeanDose, Some(case), Some(name)) => {
                let (rows, matrix) = (self.anatomy.rows(name)?, &case.scenarios[scenario].matrix);
                let shares = self.anatomy.shares(name);
                if form.source == Source::MeanDose {
                    self.extra_rows.push(sparse(&matrix.combine_rows(rows, |k| shares[k])));
                    term(extra, vec![first_extra], vec![1.0])
                } else {
                    let unreached: Vec<u32> =
                        rows.iter().copied().filter(|&row| matrix.row_is_zero(row as usize)).collect();
                    self.note_unreached(spec, form, name, &unreached)?;
                    let term = term(scenario, rows.to_vec(), shares);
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
                let coefficients = spec.required("coefficients", spec.coefficients.as_deref())?;
                if coefficients.len() != self.variables {
                    let detail =
                        format!("there are {} coefficients for {} variables", coefficients.len(), self.variables);
                    return Err(InputError::new(Code::ShapeMismatch, "/coefficients", detail));
                }
                self.extra_rows.push(sparse(coefficients));
                term(extra, vec![first_extra], vec![1.0])
            }
        };
        self.terms.push(term);
        Ok(self.terms.len() - 1)
    }

    fn note_unreached(&mut self, spec: &TermSpec, form: Form, name: &str, rows: &[u32]) -> Result<(), InputError> {
        let wants_dose = form.sign < 0.0 || (spec.function == FunctionName::Conformity && form.offset > 0.0);
        let Some(first) = rows.first().filter(|_| wants_dose) else { return Ok(()) };
        let fact = format!("no beamlet reaches {} of the voxels of `{name}` (the first is row {first})", rows.len());
        if matches!(form.shape, Shape::Inverse(_) | Shape::SoftMin(..0.0)) {
            return Err(InputError::invalid(
                "/power",
                format!("{fact}, and a negative power is infinite at zero dose"),
            ));
        }
        if !self.warnings.contains(&fact) {
            self.warnings.push(fact);
        }
        Ok(())
    }

    fn reference_doses(&self, spec: &TermSpec, rows: &[u32]) -> Result<Option<Vec<f64>>, InputError> {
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
