//! What a caller may ask of the interior point method.

#[derive(Debug, Clone, Copy)]
pub struct InteriorSettings {
    /// The relative distance from the optimum to prove at every level.
    pub gap: f64,
    pub shortcuts: Shortcuts,
    /// False for a step of a local search, whose bounds are never shown.
    pub needs_bound: bool,
    /// Where the limits clash, stop at the proof, and do not look for the least violating plan.
    pub stops_at_conflict: bool,
    /// Also find the constraints that the bound rests on. A bound over this value stays over it.
    pub support_over: Option<f64>,
}

/// The accelerations. None changes the optimum that is proven.
#[derive(Debug, Clone, Copy, Default)]
pub struct Shortcuts {
    /// Rows far from their threshold are left out of the Newton system.
    pub screening: Switch,
    /// So are variables that a first-order estimate leaves at their lower bound.
    pub estimate: Switch,
    /// Without that, the variables in it are found in rounds.
    pub column_generation: Switch,
    /// Where no bound is needed, most variables stay at a first-order estimate.
    pub subspace: Switch,
    /// The squared terms' Hessian is formed once.
    pub constant_hessian: Switch,
    /// The preconditioner is factored in f32.
    pub mixed_precision: Switch,
    /// Its faint entries are averaged over neighbouring rows.
    pub sparsified_preconditioner: Switch,
    /// Variables that their bounds hold stiffly are left out of it.
    pub variable_reduction: Switch,
    /// A few pairs that block a step are projected back inside their bounds.
    pub projected_steps: Switch,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Switch {
    /// On where the problem is large enough to gain.
    #[default]
    Auto,
    #[cfg_attr(not(test), allow(dead_code, reason = "tests force each shortcut on"))]
    On,
    Off,
}

impl Switch {
    pub fn or_if(self, is_worth_it: bool) -> bool {
        match self {
            Self::Auto => is_worth_it,
            Self::On => true,
            Self::Off => false,
        }
    }
}

impl Shortcuts {
    pub fn all(switch: Switch) -> Self {
        Self {
            screening: switch,
            estimate: switch,
            column_generation: switch,
            subspace: switch,
            constant_hessian: switch,
            mixed_precision: switch,
            sparsified_preconditioner: switch,
            variable_reduction: switch,
            projected_steps: switch,
        }
    }
}

impl InteriorSettings {
    pub fn with_gap(gap: f64) -> Self {
        Self { gap, shortcuts: Shortcuts::default(), needs_bound: true, stops_at_conflict: false, support_over: None }
    }
}
