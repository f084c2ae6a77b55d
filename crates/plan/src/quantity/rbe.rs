//! The linear-quadratic model. In one fraction, a voxel's effect is E = A·w + (B·w)², and its RBE-weighted dose is the
//! photon dose d with the same effect: α_x·d + β_x·d² = E.
//!
//! Over n equal fractions, with x = n·w, the course has the effect A·x + (B·x)²/n and the dose D = n·d, for which
//! α_x·D + (β_x/n)·D² is that effect.

use crate::model::{RbeModel, Tissue};
use isodose_solver::Response;
use std::collections::HashMap;
use std::sync::Arc;

/// RBE_max = `intercept` + `slope` · LET / (α/β), and RBE_min = `least` − `fall` · LET · √(α/β).
struct Fit {
    intercept: f64,
    slope: f64,
    least: f64,
    fall: f64,
}

const MCNAMARA: Fit = Fit { intercept: 0.999064, slope: 0.35605, least: 1.1012, fall: 0.0038703 };
const WEDENBERG: Fit = Fit { intercept: 1.0, slope: 0.434, least: 1.0, fall: 0.0 };

/// Each row's response to two products: those of A and B, or for a fit to protons those of dose and LET × dose.
#[derive(Clone)]
pub struct VariableRbe {
    /// Never `Constant`.
    pub model: RbeModel,
    pub responses: Arc<[Response]>,
    pub response_of_row: Arc<[u32]>,
}

fn response(model: RbeModel, Tissue { alpha_x, beta_x }: Tissue, fractions: f64) -> Response {
    let of_fit = |fit: Fit| {
        ([fit.intercept * alpha_x, fit.slope * beta_x], [fit.least * beta_x.sqrt(), -fit.fall * alpha_x.sqrt()])
    };
    let (linear, root) = match model {
        _ if beta_x == 0.0 => return Response::ZERO,
        RbeModel::LinearQuadratic | RbeModel::Constant => ([1.0, 0.0], [0.0, 1.0]),
        RbeModel::Mcnamara => of_fit(MCNAMARA),
        RbeModel::Wedenberg => of_fit(WEDENBERG),
    };
    Response { linear, root: root.map(|factor| factor / fractions.sqrt()), alpha: alpha_x, beta: beta_x / fractions }
}

impl VariableRbe {
    /// `tissues` has each row's.
    pub fn new(model: RbeModel, tissues: &[Tissue], fractions: u32) -> Self {
        let (mut places, mut responses) = (HashMap::new(), Vec::new());
        let place = |&tissue: &Tissue| {
            *places.entry([tissue.alpha_x, tissue.beta_x].map(f64::to_bits)).or_insert_with(|| {
                responses.push(response(model, tissue, fractions.into()));
                responses.len() as u32 - 1
            })
        };
        let response_of_row = tissues.iter().map(place).collect();
        Self { model, response_of_row, responses: responses.into() }
    }

    pub fn response(&self, row: usize) -> &Response {
        &self.responses[self.response_of_row[row] as usize]
    }
}
