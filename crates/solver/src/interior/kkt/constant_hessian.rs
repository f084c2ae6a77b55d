//! A function's squared terms have a constant Hessian. Where their rows outnumber its entries, it is
//! formed once. It only steers the steps: values and gradients always come from the rows.

use crate::interior::formulation::Program;
use crate::interior::settings::Switch;
use crate::interior::tuning;
use crate::linalg::{Interrupt, Interrupted, Isa};
use crate::operand::Gram;

pub struct ConstantHessian {
    /// The functions that it stands for. It is their weighted mean, and counts with the sum of their multipliers.
    pub functions: Vec<usize>,
    /// Over `columns`, the variables that are not fixed.
    pub gram: Gram,
    columns: Vec<u32>,
}

impl ConstantHessian {
    /// Given the multipliers that are `expected`, the branches of a worst case share one, which is far cheaper.
    pub fn all(
        program: &Program,
        switch: Switch,
        expected: Option<&[f64]>,
        interrupt: Interrupt,
    ) -> Result<Vec<Self>, Interrupted> {
        let with_squares = (0..program.functions.len()).filter(|&k| !program.functions[k].squares.is_empty());
        let (branches, others): (Vec<usize>, Vec<usize>) =
            with_squares.partition(|&k| expected.is_some() && program.is_branch(k));
        let mut groups: Vec<Vec<(usize, f64)>> = others.into_iter().map(|k| vec![(k, 1.0)]).collect();
        if let (Some(expected), false) = (expected, branches.is_empty()) {
            let least = tuning::LEAST_BRANCH_SHARE * branches.iter().map(|&k| expected[k - 1]).fold(0.0, f64::max);
            let kept = |k: usize| if expected[k - 1] >= least { expected[k - 1] } else { 0.0 };
            let total: f64 = branches.iter().map(|&k| kept(k)).sum();
            groups.push(branches.iter().map(|&k| (k, kept(k) / total)).collect());
        }
        let mut hessians = Vec::new();
        for group in groups {
            hessians.extend(Self::if_cheaper(program, &group, switch, interrupt)?);
        }
        Ok(hessians)
    }

    fn if_cheaper(
        program: &Program,
        group: &[(usize, f64)],
        switch: Switch,
        interrupt: Interrupt,
    ) -> Result<Option<Self>, Interrupted> {
        let (layout, n) = (program.layout, program.layout.stack.columns());
        let columns: Vec<u32> = (0..n as u32).filter(|&j| !program.fixed[j as usize]).collect();
        let (mut weights, mut unused) = (layout.zeros(), layout.zeros());
        for &(k, share) in group {
            for &(weight, term) in &program.functions[k].squares {
                layout.add_square(share * weight, term, &mut weights, &mut unused);
            }
        }
        if !switch.or_if(
            tuning::HESSIAN_BREAK_EVEN * program.moving().weighted_size(&weights).0 >= columns.len().pow(2) as f64,
        ) {
            return Ok(None);
        }
        let is_working_set = program.is_restricted() || program.excluded.contains(&true);
        // A large block with one weight keeps its own Gram matrix, for the next solve to use again.
        let is_over_all = !is_working_set || program.is_one_of_many;
        let all: Vec<u32> = (0..n as u32).collect();
        let (stack, over) = if is_over_all { (&layout.stack, &all) } else { (program.moving(), &columns) };
        let mut kept = Vec::new();
        for (index, (block, tiles)) in layout.blocks.iter().zip(stack.blocks()).enumerate() {
            let weights = &mut weights[layout.stack.rows_of(index)];
            let is_large = tuning::HESSIAN_BREAK_EVEN / 2.0 * tiles.stored() as f64 > over.len().pow(2) as f64;
            if group.len() == 1 && is_large && weights[0] > 0.0 && weights.iter().all(|&weight| weight == weights[0]) {
                kept.push((weights[0], block.gram(tiles, over, layout.isa, interrupt)?));
                weights.fill(0.0);
            }
        }
        let gram = Gram::new(program.moving(), &weights, &kept, &columns, false, interrupt)?;
        Ok(Some(Self { functions: group.iter().map(|member| member.0).collect(), gram, columns }))
    }

    /// Where in `gram` these of its variables are.
    pub fn places_of(&self, variables: &[u32]) -> Vec<u32> {
        variables.iter().map(|variable| self.columns.partition_point(|other| other < variable) as u32).collect()
    }

    pub fn add_diagonal(&self, weight: f64, diagonal: &mut [f64]) {
        self.columns
            .iter()
            .enumerate()
            .for_each(|(k, &j)| diagonal[j as usize] += weight * self.gram.unit * self.gram.matrix.get(k, k));
    }

    pub fn add_product(&self, isa: Isa, weight: f64, w: &[f64], sum: &mut [f64]) {
        let part: Vec<f64> = self.columns.iter().map(|&j| w[j as usize]).collect();
        let mut product = vec![0.0; part.len()];
        self.gram.matrix.add_product(isa, weight * self.gram.unit, &part, &mut product);
        self.columns.iter().zip(product).for_each(|(&j, value)| sum[j as usize] += value);
    }
}
