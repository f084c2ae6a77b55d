//! A convex problem whose objective is nowhere above a curved problem's, and whose constraints hold wherever that one's
//! do. Its bounds and conflicts are therefore true of the curved problem.
//!
//! Write a row's effect as E = l + s² = αd + βd², with l and s linear in x ≥ 0. If ρ is the largest ratio of an entry of
//! s to the same entry of l, then |s| ≤ ρl. That gives rows that are affine in x:
//!
//! - *Over d.* d is at most the g(l) with αg + βg² = l + ρ²l². If ρα ≤ √β, g is concave and lies under each of its
//!   tangents. Otherwise it lies under ρl/√β.
//! - *Under d.* d ≥ κs with κ = min(1/√β, 1/ρα), since ακs + βκ²s² ≤ l + s².
//! - *Under E.* s² ≥ 2ts − t² for any t. This is far tighter than κs, and serves what is convex in E: a limit on d,
//!   and (d − U)₊ to a power of 2 or more, which lies above its tangents in E.

use super::tangent::Affine;
use crate::curve::dot;
use crate::linalg::Matrix;
use crate::{Constraint, Curve, Curves, Function, Kind, Problem, Products, Response, Shape, Sum, Term};

/// From a row's response, its ρ and its (l, s) at a point: the factors of l and s, and a constant.
type Form = fn(&Response, f64, [f64; 2]) -> Option<([f64; 2], f64)>;

/// Relative allowance for rounding in ρ.
const ROUNDING: f64 = 1e-9;
/// A penalty's tangents are taken at these multiples of a row's excess at the point at hand.
const TANGENT_EXCESSES: [f64; 4] = [0.25, 0.5, 1.0, 3.0];
/// That excess counts as at least this share of the row's dose or threshold.
const LEAST_EXCESS: f64 = 0.01;

struct Relaxer<'a> {
    original: &'a Problem,
    curves: &'a Curves,
    near: &'a Products,
    over: Affine,
    under: Affine,
    under_effect: Affine,
    relaxed: Problem,
}

/// ρ. It is infinite if x or an entry of l may be negative.
fn largest_ratio(problem: &Problem, curve: &Curve, row: usize) -> f64 {
    let (response, mut largest) = (curve.response(row), 0.0f64);
    Matrix::for_each_pair_in_row(curve.inputs.map(|input| &problem.operands[input].matrix), row, |column, entries| {
        let (linear, root) = (dot(response.linear, entries), dot(response.root, entries).abs());
        // `max` passes over the NaN of 0/0.
        largest = largest.max(if linear < 0.0 || problem.lower[column as usize] < 0.0 {
            f64::INFINITY
        } else {
            root / linear.abs()
        });
    });
    largest * (1.0 + ROUNDING)
}

/// `None` where there is no such row.
fn over(response: &Response, ratio: f64, inputs: [f64; 2]) -> Option<([f64; 2], f64)> {
    let (l, root_beta) = (dot(response.linear, inputs).max(0.0), response.beta.sqrt());
    let (slope, constant) = if ratio * response.alpha <= root_beta {
        let g = Response { linear: [1.0, 0.0], root: [ratio, 0.0], ..*response };
        let value = g.value([l, 0.0]);
        let slope = g.slopes([l, 0.0], value)[0];
        (slope, value - slope * l)
    } else {
        (ratio / root_beta, 0.0)
    };
    slope.is_finite().then(|| (response.linear.map(|factor| slope * factor), constant))
}

fn under_effect(response: &Response, inputs: [f64; 2]) -> ([f64; 2], f64) {
    let t = dot(response.root, inputs);
    ([0, 1].map(|k| response.linear[k] + 2.0 * t * response.root[k]), -t * t)
}

fn under(response: &Response, ratio: f64, inputs: [f64; 2]) -> Option<([f64; 2], f64)> {
    if response.beta == 0.0 {
        let (factors, constant) = under_effect(response, inputs);
        return Some((factors.map(|factor| factor / response.alpha), constant / response.alpha));
    }
    let kappa = response.beta.sqrt().max(ratio * response.alpha).recip();
    ratio.is_finite().then(|| (response.root.map(|factor| kappa * factor), 0.0))
}

/// It is tightest near the point with the products `near`. Its constraints keep their places. It has no level if one
/// would have no bottom.
pub fn relaxation(problem: &Problem, near: &Products) -> Problem {
    let mut relaxed = Problem { curves: None, ..problem.clone() };
    let Some(curves) = problem.curves.as_deref() else { return relaxed };
    let mut affine = |form: Form| {
        let of_row = |curve: &Curve, row: usize| {
            form(curve.response(row), largest_ratio(problem, curve, row), curve.inputs_at(near, row))
                .unwrap_or(([0.0; 2], f64::NAN))
        };
        Affine::new(problem, curves, true, of_row, &mut relaxed)
    };
    let (over, under) = (affine(over), affine(under));
    let under_effect = affine(|response, ratio, inputs| ratio.is_finite().then(|| under_effect(response, inputs)));
    let mut relaxer = Relaxer { original: problem, curves, near, over, under, under_effect, relaxed };
    let levels: Option<Vec<Function>> = problem.levels.iter().map(|level| relaxer.function(level)).collect();
    let constraints = problem.constraints.iter().map(|constraint| relaxer.constraint(constraint)).collect();
    Problem { levels: levels.unwrap_or_default(), constraints, ..relaxer.relaxed }.without_unused_terms()
}

impl Relaxer<'_> {
    fn add(&mut self, weight: f64, term: Term, sum: &mut Sum) {
        sum.parts.push((weight, self.relaxed.terms.len()));
        self.relaxed.terms.push(term);
    }

    /// The curve of a term that rises with each of its rows, from thresholds that are not negative.
    fn rising_curve(&self, term: &Term) -> Option<&Curve> {
        let rises = term.sign > 0.0 && term.offsets.iter().all(|&offset| offset >= 0.0);
        self.curves.each.iter().find(|curve| rises && curve.output == term.operand)
    }

    fn constraint(&mut self, constraint: &Constraint) -> Constraint {
        let branch = |sum: &Sum| self.limit_on_effect(sum, constraint.tolerance).or_else(|| self.sum(sum));
        let mut branches: Vec<Sum> = constraint.function.branches.iter().filter_map(branch).collect();
        branches.extend(branches.is_empty().then(|| Sum { constant: -1.0, ..Sum::default() }));
        Constraint { function: Function { branches }, penalty: None, ..*constraint }
    }

    /// d ≤ U in each row, as E ≤ αU + βU². The tolerance goes into U.
    fn limit_on_effect(&mut self, sum: &Sum, tolerance: f64) -> Option<Sum> {
        let term = &self.original.terms[self.original.row_limit(sum).filter(|_| sum.constant <= 0.0)?];
        let curve = self.rising_curve(term)?;
        let effect =
            |(&row, offset): (&u32, &f64)| curve.response(row as usize).effect_of(offset - sum.constant + tolerance);
        let offsets = term.rows.iter().zip(&term.offsets).map(effect).collect();
        let (term, mut sum) = (self.under_effect.term(&Term { offsets, ..term.clone() })?, Sum::default());
        self.add(1.0, term, &mut sum);
        Some(sum)
    }

    /// `None` if nothing is known to lie under it.
    fn function(&mut self, function: &Function) -> Option<Function> {
        let branches: Vec<Sum> = function.branches.iter().filter_map(|sum| self.sum(sum)).collect();
        (!branches.is_empty()).then_some(Function { branches })
    }

    fn sum(&mut self, sum: &Sum) -> Option<Sum> {
        let maxima = sum.maxima.iter().map(|(weight, function)| Some((*weight, self.function(function)?)));
        let mut relaxed = Sum { parts: Vec::new(), constant: sum.constant, maxima: maxima.collect::<Option<_>>()? };
        for &(weight, index) in &sum.parts {
            let term = &self.original.terms[index];
            let power = match term.shape {
                _ if !self.curves.is_output(term.operand) => {
                    relaxed.parts.push((weight, index));
                    continue;
                }
                Shape::Square => 2.0,
                Shape::Absolute(power) => power,
                _ => {
                    self.add_one_sided(weight, term, &mut relaxed)?;
                    continue;
                }
            };
            for flip in [1.0, -1.0] {
                let offsets = term.offsets.iter().map(|offset| flip * offset).collect();
                let half = Term { sign: flip * term.sign, offsets, shape: Shape::Hinge(power), ..term.clone() };
                self.add_one_sided(weight, &half, &mut relaxed)?;
            }
        }
        Some(relaxed)
    }

    /// For a shape that rises with its residuals.
    fn add_one_sided(&mut self, weight: f64, term: &Term, sum: &mut Sum) -> Option<()> {
        let straight = || Some(vec![(1.0, if term.sign > 0.0 { &self.under } else { &self.over }.term(term)?)]);
        match self.tangents_in_effect(term).or_else(straight) {
            Some(pieces) => pieces.into_iter().for_each(|(own, piece)| self.add(weight * own, piece, sum)),
            None => {
                sum.constant += weight * Some(term.shape.floor(f64::NEG_INFINITY)).filter(|floor| floor.is_finite())?
            }
        }
        Some(())
    }

    /// The largest of zero and a few tangents of each row's penalty, as a sum of weighted hinges at their crossings.
    fn tangents_in_effect(&self, term: &Term) -> Option<Vec<(f64, Term)>> {
        let (Shape::Hinge(power @ 2.0..), Some(curve)) = (term.shape, self.rising_curve(term)) else { return None };
        // Each row's last line, as its slope and its value at E = 0.
        let mut lines = vec![(0.0, 0.0); term.rows.len()];
        let piece = |multiple: f64| {
            let mut piece = Term { shape: Shape::Hinge(1.0), ..term.clone() };
            for (place, line) in lines.iter_mut().enumerate() {
                let (row, threshold) = (term.rows[place] as usize, term.offsets[place]);
                let (response, dose) = (curve.response(row), self.near[term.operand][row]);
                let excess = multiple * (dose - threshold).max(LEAST_EXCESS * dose.max(threshold)).max(term.resolution);
                let slope = power * excess.powf(power - 1.0) / response.steepness(threshold + excess);
                let before = std::mem::replace(
                    line,
                    (slope, excess.powf(power) - slope * response.effect_of(threshold + excess)),
                );
                piece.offsets[place] = (before.1 - line.1) / (slope - before.0);
                piece.shares[place] *= slope - before.0;
            }
            let weight: f64 = piece.shares.iter().sum();
            piece.shares.iter_mut().for_each(|share| *share /= weight);
            let is_sound = piece.shares.iter().all(|&share| share > 0.0 && share.is_normal());
            Some((weight, self.under_effect.term(&piece).filter(|_| is_sound)?))
        };
        TANGENT_EXCESSES.into_iter().map(piece).collect()
    }
}
