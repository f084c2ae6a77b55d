//! What each matrix of a problem gives, by name. Nothing else knows the order in which they are stored.

use crate::case::{Case, PerScenario, Scenario};
use isodose_solver::linalg::Matrix;
use isodose_solver::{Operand, OperandId, Operands, PerOperand, Products};
use std::sync::Arc;

/// What the product of a matrix with the fluence is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Quantity {
    /// Each voxel's dose.
    Dose(Scenario),
    /// The rows that a model adds: mean doses, linear functions, and differences between beamlets.
    ModelRows,
}

/// The quantity of each of a plan's operands.
#[derive(Clone)]
pub struct Quantities(PerOperand<Quantity>);

impl Quantities {
    pub fn of(case: Option<&Case>) -> Self {
        let doses = case.into_iter().flat_map(|case| case.dose.scenarios()).map(Quantity::Dose);
        Self(doses.chain([Quantity::ModelRows]).collect())
    }

    /// # Panics
    /// If the plan has no such quantity.
    pub fn operand(&self, quantity: Quantity) -> OperandId {
        self.0.ids().find(|&id| self.0[id] == quantity).expect("lowering names only the quantities of its case")
    }

    /// The operand that tells how large a fluence is: the nominal dose, if there is a case.
    pub fn main_operand(&self) -> OperandId {
        let nominal = self.0.ids().find(|&id| self.0[id] == Quantity::Dose(Scenario::NOMINAL));
        nominal.unwrap_or_else(|| self.operand(Quantity::ModelRows))
    }

    pub fn is_dose(&self, operand: OperandId) -> bool {
        matches!(self.0[operand], Quantity::Dose(_))
    }

    pub fn operands(&self, case: Option<&Case>, model_rows: Matrix) -> Operands {
        let model_rows = Arc::new(Operand::new(model_rows));
        self.0.map(|quantity| match (quantity, case) {
            (Quantity::Dose(scenario), Some(case)) => case.dose[*scenario].clone(),
            (Quantity::Dose(_), None) | (Quantity::ModelRows, _) => model_rows.clone(),
        })
    }

    /// Each voxel's dose in each scenario. There are none without a case.
    pub fn doses<'a>(&self, products: &'a Products) -> PerScenario<&'a [f64]> {
        let count = self.0.ids().filter(|&id| self.is_dose(id)).count();
        Scenario::first(count).map(|scenario| &products[self.operand(Quantity::Dose(scenario))][..]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doses_are_found_by_name_in_any_order_and_among_other_matrices() {
        let [nominal, shifted] = [0, 1].map(|index| Quantity::Dose(Scenario::first(2).nth(index).unwrap()));
        let quantities = Quantities([Quantity::ModelRows, shifted, nominal].into_iter().collect());
        let products: Products = [vec![7.0], vec![61.0], vec![60.0], vec![9.0]].into_iter().collect();
        let doses = quantities.doses(&products);
        assert_eq!(doses.iter().collect::<Vec<_>>(), [&[60.0], &[61.0]]);
        assert_eq!(products[quantities.main_operand()], doses[Scenario::NOMINAL]);
    }
}
