//! A stage's augmented Lagrangian, as a function of the stacked rows' products r.

use crate::interior::context::Context;
use crate::interior::formulation::{Family, Program, Stage, Task};
use crate::interior::start::{fingerprint, magnitude};
use crate::interior::tuning;
use crate::terms::{Cost, Kind, Lowering};
use crate::warm_start::Restart;
use crate::{Function, Sum};

/// One family of one-sided rows. Each pushes back with min(most, (multiplier + stiffness · residual)₊).
struct Rows<'a> {
    family: &'a Family,
    /// The size of a residual.
    size: f64,
    /// Whether the force is itself the slope of a squared penalty, so that the multipliers stay zero.
    is_square: bool,
    rows: Vec<Row>,
}

struct Row {
    row: u32,
    offset: f64,
    stiffness: f64,
    most: f64,
    multiplier: f64,
}

/// A limit on a whole sum.
struct Ceiling<'a> {
    /// Its place among the program's functions.
    function: usize,
    sum: &'a Sum,
    bound: f64,
    size: f64,
    stiffness: f64,
    multiplier: f64,
}

pub struct Lagrangian<'a> {
    program: &'a Program<'a>,
    task: Task<'a>,
    /// The part of the objective that is neither in the program's squares nor in `families`.
    rest: Option<Function>,
    families: Vec<Rows<'a>>,
    ceilings: Vec<Ceiling<'a>>,
}

impl Row {
    fn residual(&self, direction: f64, r: &[f64]) -> f64 {
        direction * r[self.row as usize] - self.offset
    }

    fn force(&self, direction: f64, r: &[f64]) -> f64 {
        (self.multiplier + self.stiffness * self.residual(direction, r)).max(0.0).min(self.most)
    }
}

impl Ceiling<'_> {
    fn excess(&self, program: &Program, r: &[f64]) -> f64 {
        self.sum.value(|term| program.layout.term_value(term, r)) - self.bound
    }

    fn force(&self, program: &Program, r: &[f64]) -> f64 {
        (self.multiplier + self.stiffness * self.excess(program, r)).max(0.0)
    }
}

fn is_by_row(cost: Cost) -> bool {
    cost == Cost::plain_power(1.0) || cost == Cost::plain_power(2.0)
}

impl<'a> Lagrangian<'a> {
    /// Sizes are taken at `r`, and first multipliers from `earlier`.
    pub fn new(
        context: Context,
        stage: &Stage<'a>,
        program: &'a Program,
        r: &[f64],
        earlier: Option<&Restart>,
    ) -> Self {
        let size_of = |sum: &Sum| magnitude(context, sum, r, tuning::ESTIMATE_RESIDUAL);
        let (scale, rest) = match stage.task {
            Task::Minimise(objective) => {
                (objective.branches.iter().map(size_of).fold(0.0, f64::max), Some(rest_of(program, objective)))
            }
            Task::Feasibility | Task::Elastic => (1.0, None),
        };
        let rows = |family: &'a Family| {
            let (term, size) = (&program.layout.problem.terms[family.term], context.term_size(family.term, r));
            let known =
                earlier.filter(|_| family.limit.is_some()).and_then(|earlier| earlier.multipliers(program, family));
            let is_square = family.cost == Cost::plain_power(2.0);
            let row = |(index, &row): (usize, &u32)| {
                let price = family.weight * term.shares[index];
                let (stiffness, most) = match () {
                    () if family.limit.is_some() => {
                        (tuning::ROW_STIFFNESS * scale * term.shares[index] / (size * size), f64::INFINITY)
                    }
                    () if is_square => (2.0 * price, f64::INFINITY),
                    () => (price / (tuning::KINK_WIDTH * size), price),
                };
                let multiplier = known.as_ref().map_or(0.0, |known| known[index]);
                Row { row, offset: family.flip * term.offsets[index] - family.shift, stiffness, most, multiplier }
            };
            Rows {
                family,
                size,
                is_square,
                rows: program.layout.positions[family.term].iter().enumerate().map(row).collect(),
            }
        };
        let is_taken = |family: &&Family| {
            family.limit.is_some()
                || (family.owner == 0 && family.level.is_none() && family.stretch.is_none() && is_by_row(family.cost))
        };
        let known = earlier.filter(|earlier| earlier.functions.len() + 1 == program.functions.len());
        let ceiling = |function: usize| {
            let (limit, sum) = (&stage.limits[program.functions[function].limit?], program.functions[function].source?);
            let size = size_of(sum).max((limit.bound - sum.constant).abs());
            let multiplier = known.map_or(0.0, |known| known.functions[function - 1]);
            let stiffness = tuning::CEILING_STIFFNESS * scale / (size * size);
            Some(Ceiling { function, sum, bound: limit.bound + limit.widening, size, stiffness, multiplier })
        };
        let families = program.families.iter().filter(is_taken).map(rows).collect();
        Self {
            program,
            task: stage.task,
            rest,
            families,
            ceilings: (1..program.functions.len()).filter_map(ceiling).collect(),
        }
    }

    /// The gradient with respect to r.
    pub fn slopes(&self, r: &[f64]) -> Vec<f64> {
        let (program, layout) = (self.program, self.program.layout);
        let mut y: Vec<f64> =
            r.iter().zip(&program.slope).zip(&program.shift).map(|((r, slope), shift)| slope * r + shift).collect();
        for Rows { family, rows, .. } in &self.families {
            let direction = program.direction(family);
            rows.iter().for_each(|row| y[row.row as usize] += direction * row.force(direction, r));
        }
        match &self.rest {
            Some(Function { branches }) if branches.len() == 1 => layout.add_slopes(&branches[0], r, &mut y),
            Some(worst) => layout.add_slopes(worst.largest(|term| layout.term_value(term, r)).0, r, &mut y),
            None => {}
        }
        self.ceilings
            .iter()
            .for_each(|ceiling| layout.add_slopes(&ceiling.sum.scaled(ceiling.force(program, r)), r, &mut y));
        y
    }

    /// Each row's second derivative, with the one-sided rows counted in part.
    pub fn curvatures(&self) -> Vec<f64> {
        let mut curvatures = self.program.slope.clone();
        for row in self.families.iter().flat_map(|family| &family.rows) {
            curvatures[row.row as usize] += tuning::ACTIVE_SHARE * row.stiffness;
        }
        curvatures
    }

    pub fn update_multipliers(&mut self, r: &[f64]) {
        for Rows { family, rows, .. } in self.families.iter_mut().filter(|family| !family.is_square) {
            let direction = self.program.direction(family);
            rows.iter_mut().for_each(|row| row.multiplier = row.force(direction, r));
        }
        self.ceilings.iter_mut().for_each(|ceiling| ceiling.multiplier = ceiling.force(self.program, r));
    }

    pub fn objective(&self, r: &[f64]) -> f64 {
        if let Task::Minimise(objective) = self.task { self.program.layout.value(objective, r) } else { 0.0 }
    }

    /// The largest violation of a limit, as a share of its size. For a limit on rows, it is their root mean square.
    pub fn violation(&self, r: &[f64]) -> f64 {
        let of_rows = |Rows { family, size, rows, .. }: &Rows| {
            let squares = rows.iter().map(|row| row.residual(self.program.direction(family), r).max(0.0).powi(2));
            (squares.sum::<f64>() / rows.len() as f64).sqrt() / size
        };
        let of_ceilings = self.ceilings.iter().map(|ceiling| ceiling.excess(self.program, r) / ceiling.size);
        self.limits_on_rows().map(of_rows).chain(of_ceilings).fold(0.0, f64::max)
    }

    fn limits_on_rows(&self) -> impl Iterator<Item = &Rows<'a>> {
        self.families.iter().filter(|rows| rows.family.limit.is_some())
    }

    pub fn restart(&self, x: Vec<f64>, r: &[f64], reduced_costs: Vec<f64>) -> Restart {
        let mut functions = vec![0.0; self.program.functions.len() - 1];
        self.ceilings.iter().for_each(|ceiling| functions[ceiling.function - 1] = ceiling.multiplier);
        let multipliers = |Rows { family, rows, .. }: &Rows| {
            let binding = (0..).zip(rows).filter(|row| row.1.multiplier > 0.0);
            (fingerprint(self.program, family), binding.map(|(index, row)| (index, row.multiplier)).collect())
        };
        Restart {
            x,
            reduced_costs,
            objective: self.objective(r),
            functions,
            rows: self.limits_on_rows().map(multipliers).collect(),
        }
    }
}

fn rest_of(program: &Program, objective: &Function) -> Function {
    let [sum] = &objective.branches[..] else { return objective.clone() };
    let is_left = |part: &&(f64, usize)| match program.layout.problem.terms[part.1].shape.lowering() {
        Lowering::Quadratic => false,
        Lowering::OneSided(cost) | Lowering::TwoSided(cost) => !is_by_row(cost),
        Lowering::Linear | Lowering::AboveLevel { .. } | Lowering::PowerMean(_) | Lowering::SquaredPowerMean(_) => true,
    };
    Function { branches: vec![Sum { parts: sum.parts.iter().filter(is_left).copied().collect(), ..sum.clone() }] }
}
