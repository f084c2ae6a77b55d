//! What each matrix of a problem gives, by name. Nothing else knows the order in which they are stored.

mod rbe;

pub use rbe::VariableRbe;

use crate::case::{Case, Companion, PerScenario, Scenario};
use crate::model::{Model, QuantityName, RbeModel};
use isodose_solver::linalg::Matrix;
use isodose_solver::{Curve, Curves, Mean, Operand, OperandId, Operands, PerOperand, Products};
use std::sync::Arc;

/// What an operand's product with the fluence is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Quantity {
    /// One value for each voxel.
    Voxels(QuantityName, Scenario),
    /// What the linear-quadratic model makes a dose from.
    Input(Companion, Scenario),
    /// The rows that a model adds: mean doses, linear functions, and differences between beamlets.
    ModelRows,
    /// The means of quantities that are not linear in the fluence.
    CurveMeans,
}

/// The quantity of each of a plan's operands.
#[derive(Clone)]
pub struct Quantities {
    each: PerOperand<Quantity>,
    pub rbe: Option<VariableRbe>,
    /// Those that are linear, and come from the case.
    matrices: PerOperand<Option<Arc<Operand>>>,
}

/// `None` for a quantity that is no product with a matrix of the case.
fn matrix_of(case: &Case, quantity: Quantity, model: &Model) -> Option<Arc<Operand>> {
    let companion = |kind, scenario| case.companions.get(&kind).map(|each| each[scenario].clone());
    let with_rbe = |rbe: f64, scenario: Scenario| match rbe / case.stated.rbe.unwrap_or(1.0) {
        1.0 => case.dose[scenario].clone(),
        factor => Arc::new(Operand::new(case.dose[scenario].matrix.clone().scaled(factor))),
    };
    match quantity {
        Quantity::Voxels(QuantityName::Dose, scenario) if model.variable_rbe().is_none() => {
            Some(with_rbe(case.constant_rbe(model).unwrap_or(1.0), scenario))
        }
        Quantity::Voxels(QuantityName::PhysicalDose, scenario) => Some(with_rbe(1.0, scenario)),
        Quantity::Voxels(QuantityName::LetDose, scenario) => companion(Companion::LetDose, scenario),
        Quantity::Input(kind, scenario) => companion(kind, scenario),
        Quantity::Voxels(..) | Quantity::ModelRows | Quantity::CurveMeans => None,
    }
}

fn inputs(model: RbeModel, scenario: Scenario) -> [Quantity; 2] {
    match model == RbeModel::LinearQuadratic {
        true => [Companion::AlphaDose, Companion::SqrtBetaDose].map(|kind| Quantity::Input(kind, scenario)),
        false => [QuantityName::PhysicalDose, QuantityName::LetDose].map(|name| Quantity::Voxels(name, scenario)),
    }
}

impl Quantities {
    /// The dose, and whatever else the model names. The case must have the matrices for that.
    pub fn of(case: Option<&Case>, model: &Model, rbe: Option<VariableRbe>) -> Self {
        let scenarios = || Scenario::first(case.map_or(0, |case| case.dose.count()));
        let in_each = |name| scenarios().map(move |scenario| Quantity::Voxels(name, scenario));
        // Stored warm starts know the first of these by their places.
        let mut each: Vec<Quantity> = in_each(QuantityName::Dose).chain([Quantity::ModelRows]).collect();
        let named = QuantityName::ALL
            .into_iter()
            .filter(|&name| model.quantities().any(|other| other == name))
            .flat_map(in_each);
        let of_rbe = rbe
            .iter()
            .flat_map(|rbe| scenarios().flat_map(|scenario| inputs(rbe.model, scenario)).chain([Quantity::CurveMeans]));
        for quantity in named.chain(of_rbe) {
            if !each.contains(&quantity) {
                each.push(quantity);
            }
        }
        let each: PerOperand<Quantity> = each.into_iter().collect();
        Self { matrices: each.map(|&quantity| matrix_of(case?, quantity, model)), each, rbe }
    }

    fn find(&self, quantity: Quantity) -> Option<OperandId> {
        self.each.ids().find(|&id| self.each[id] == quantity)
    }

    /// # Panics
    /// If the plan has no such quantity.
    pub fn operand(&self, quantity: Quantity) -> OperandId {
        self.find(quantity).expect("lowering names only the quantities of its case")
    }

    /// `None` unless the operand's products are those of a matrix of the case.
    pub fn matrix(&self, operand: OperandId) -> Option<&Matrix> {
        self.matrices[operand].as_ref().map(|operand| &operand.matrix)
    }

    /// The operand that tells how much each beamlet does: the nominal dose, or the first thing that it is made from.
    pub fn main_operand(&self) -> OperandId {
        let dose = Quantity::Voxels(QuantityName::Dose, Scenario::NOMINAL);
        let nominal = self.find(self.rbe.as_ref().map_or(dose, |rbe| inputs(rbe.model, Scenario::NOMINAL)[0]));
        nominal.unwrap_or_else(|| self.operand(Quantity::ModelRows))
    }

    /// Whether the operand has a row for each voxel.
    pub fn is_by_voxel(&self, operand: OperandId) -> bool {
        matches!(self.each[operand], Quantity::Voxels(..))
    }

    /// `means` are the rows of `Quantity::CurveMeans`.
    pub fn operands(
        &self,
        case: Option<&Case>,
        model_rows: Matrix,
        means: Vec<Mean>,
    ) -> (Operands, Option<Arc<Curves>>) {
        let (columns, model_rows) = (model_rows.columns(), Arc::new(Operand::new(model_rows)));
        let empty = |rows| Arc::new(Operand::new(Matrix::empty(rows, columns)));
        let operand = |id| match (&self.matrices[id], self.each[id]) {
            (Some(operand), _) => operand.clone(),
            (None, Quantity::ModelRows) => model_rows.clone(),
            (None, Quantity::CurveMeans) => empty(means.len()),
            (None, _) => empty(case.map_or(0, |case| case.matrix().rows())),
        };
        let operands = self.each.ids().map(operand).collect();
        let curves = self.rbe.as_ref().map(|rbe| {
            let each = self.each.ids().filter_map(|output| self.curve(rbe, output)).collect();
            Arc::new(Curves { each, means, of_means: self.operand(Quantity::CurveMeans) })
        });
        (operands, curves)
    }

    fn curve(&self, rbe: &VariableRbe, output: OperandId) -> Option<Curve> {
        let (responses, scenario) = match self.each[output] {
            Quantity::Voxels(QuantityName::Dose, scenario) => (rbe.responses.clone(), scenario),
            Quantity::Voxels(QuantityName::Effect, scenario) => {
                (rbe.responses.iter().map(|each| each.of_effect()).collect(), scenario)
            }
            _ => return None,
        };
        let inputs = inputs(rbe.model, scenario).map(|input| self.operand(input));
        Some(Curve { output, inputs, responses, response_of_row: rbe.response_of_row.clone() })
    }

    /// Each voxel's value in each scenario. There are none unless the plan has that quantity.
    pub fn values<'a>(&self, name: QuantityName, products: &'a Products) -> PerScenario<&'a [f64]> {
        let operands = Scenario::first(usize::MAX).map_while(|scenario| self.find(Quantity::Voxels(name, scenario)));
        operands.map(|operand| &products[operand][..]).collect()
    }

    pub fn doses<'a>(&self, products: &'a Products) -> PerScenario<&'a [f64]> {
        self.values(QuantityName::Dose, products)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn doses_are_found_by_name_in_any_order_and_among_other_matrices() {
        let [nominal, shifted] =
            [0, 1].map(|index| Quantity::Voxels(QuantityName::Dose, Scenario::first(2).nth(index).unwrap()));
        let each: PerOperand<_> = [Quantity::ModelRows, shifted, nominal].into_iter().collect();
        let quantities = Quantities { matrices: each.map(|_| None), each, rbe: None };
        let products: Products = [vec![7.0], vec![61.0], vec![60.0], vec![9.0]].into_iter().collect();
        let doses = quantities.doses(&products);
        assert_eq!(doses.iter().collect::<Vec<_>>(), [&[60.0], &[61.0]]);
        assert_eq!(products[quantities.main_operand()], doses[Scenario::NOMINAL]);
    }
}
