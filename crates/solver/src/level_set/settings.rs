//! The choices that the thesis leaves to the user. They are read straight from a model's `solver`.

use crate::Function;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone)]
pub struct Settings {
    pub projection: Projection,
    /// λ, in (0, 2).
    pub relaxation: f64,
    /// For each feasibility problem.
    pub max_iterations: u64,
    pub reduction: Reduction,
    pub weights: Weights,
    /// The cyclic control sequence, 0-based; empty for all sets in turn.
    pub order: Vec<usize>,
    /// Iteration k aims margin / k inside each violated set.
    pub margin: f64,
    pub nonnegativity: Nonnegativity,
    pub perturbation: Option<Perturbation>,
    pub superiorization: Option<Superiorization>,
    pub trace: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Projection {
    #[default]
    Simultaneous,
    Cyclic,
    Dudek,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Weights {
    #[default]
    Violation,
    Equal,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Nonnegativity {
    /// Move x back inside its bounds after every step.
    #[default]
    Clip,
    /// Treat the bounds as one more set, as the thesis's g₄ does.
    Penalty,
}

/// How far under Φ the next level lies: (2.10) or (2.11).
#[derive(Debug, Clone, Copy)]
pub struct Reduction {
    pub is_relative: bool,
    pub size: f64,
    /// After a problem fails, ε shrinks tenfold as long as it stays at least this.
    pub smallest: f64,
}

#[derive(Debug, Clone, Copy)]
pub struct Perturbation {
    pub kind: PerturbationKind,
    /// `None` is the heavy ball's optimal step.
    pub step: Option<f64>,
    /// In degrees.
    pub min_angle: f64,
    pub scheme: Scheme,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum PerturbationKind {
    SurrogateConstraint,
    HeavyBall,
    Nesterov,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scheme {
    /// The perturbation takes the place of a projection (2.26).
    #[default]
    Outer,
    /// The perturbation comes before a projection, in the same iteration (2.28).
    Inner,
}

#[derive(Debug, Clone)]
pub struct Superiorization {
    /// K
    pub every: u64,
    /// Λ
    pub steps: u64,
    /// Steps are `scale` · ‖x‖ · baseᵉ long, for e = 1, 2, … while baseᵉ is at least `min_step`.
    pub scale: f64,
    pub base: f64,
    pub min_step: f64,
    /// ψ for each level, where it has one.
    pub toward: Vec<Option<Function>>,
}
