//! What the descent does about the limits that are still broken once the plan has its shape.

use crate::goals::{Demand, Demands};
use isodose_solver::Products;
use isodose_solver::descent::Lagrangian;

/// Each closing round makes a broken limit this much stiffer, and if it ranks first, this much dearer.
const STIFFENING: f64 = 1.4;
const MOST_STIFFENING: f64 = 1000.0;
/// A later goal gets dearer only while it is missed by under this share of the prescription, and only up to this factor.
const NEAR_MISS: f64 = 0.01;
const MOST_INSISTENCE: f64 = 10.0;

/// What a plan misses. Less is better.
#[derive(PartialEq, PartialOrd)]
pub struct Shortfall {
    /// By how much the model's constraints are missed in all, as shares of their sizes.
    of_constraints: f64,
    /// How many limits of each rank are broken, and by how much those of the first such rank are.
    counts: Vec<usize>,
    first_miss: f64,
    /// Whether any of them is a constraint, a safeguard, or a goal that ranks no later than coverage.
    pub is_essential: bool,
}

pub struct Closing<'a> {
    demands: &'a Demands,
    /// How much stiffer each penalty has been made.
    stiffened: Vec<f64>,
}

fn rank(demand: Option<&Demand>) -> usize {
    demand.map_or(0, |demand| demand.rank)
}

impl<'a> Closing<'a> {
    pub fn new(demands: &'a Demands) -> Self {
        Self { demands, stiffened: vec![1.0; demands.problem.constraints.len()] }
    }

    /// Judges the plan with these products and this beam-on time, and presses harder on what it breaks. Also says whether more steps
    /// may then mend any of that.
    pub fn press(&mut self, lagrangian: &mut Lagrangian, products: &Products, time: f64) -> (Shortfall, bool) {
        let (misses, is_over_time) = (self.demands.misses(products), time > self.demands.most_time);
        let mut counts = vec![0; 1 + misses.iter().map(|miss| rank(miss.0)).max().unwrap_or(0)];
        counts[0] += usize::from(is_over_time);
        misses.iter().filter(|miss| miss.1 > 0.0).for_each(|miss| counts[rank(miss.0)] += 1);
        let first = counts.iter().position(|&count| count > 0);
        let mut first_miss = (time / self.demands.most_time - 1.0).max(0.0);
        let (mut may_gain, mut any_is_essential) = (is_over_time, is_over_time);
        let penalties = lagrangian.penalties.iter_mut().zip(&mut self.stiffened);
        for ((penalty, stiffened), &(demand, miss)) in penalties.zip(&misses).filter(|each| each.1.1 > 0.0) {
            let (is_first, is_essential) =
                (Some(rank(demand)) == first, demand.is_none_or(|demand| demand.is_essential));
            first_miss += if is_first { miss / penalty.size } else { 0.0 };
            any_is_essential |= is_essential;
            let may_cost_more = match is_essential {
                true => *stiffened < MOST_STIFFENING,
                false => *stiffened < MOST_INSISTENCE && miss < NEAR_MISS * penalty.size,
            };
            let has_given_way =
                penalty.give > 0.0 && demand.is_some_and(|demand| penalty.is_settled(demand.limit.eased_by));
            if is_first && may_cost_more {
                penalty.demand.price *= STIFFENING;
            } else if has_given_way && !is_essential {
                continue;
            }
            let factor = STIFFENING.min(MOST_STIFFENING / *stiffened);
            penalty.stiffen(factor);
            (*stiffened, may_gain) = (*stiffened * factor, true);
        }
        let of_constraints = if first == Some(0) { first_miss } else { 0.0 };
        (Shortfall { of_constraints, counts, first_miss, is_essential: any_is_essential }, may_gain)
    }

    /// Takes each penalty back to at most `most` times its first stiffness, so that long steps are possible again.
    pub fn relax(&mut self, lagrangian: &mut Lagrangian, most: f64) {
        for (penalty, stiffened) in lagrangian.penalties.iter_mut().zip(&mut self.stiffened) {
            let kept = stiffened.min(most);
            penalty.stiffen(kept / std::mem::replace(stiffened, kept));
        }
    }
}
