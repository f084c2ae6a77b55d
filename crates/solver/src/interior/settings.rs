//! What a caller may ask of the interior point method.

use super::tuning;

#[derive(Debug, Clone, Copy)]
pub struct InteriorSettings {
    /// The relative distance from the optimum to prove at every level.
    pub gap: f64,
    pub shortcuts: Shortcuts,
    pub thresholds: Thresholds,
    /// False for a step of a local search, whose bounds are never shown, and where only one over `support_over` is of use.
    pub needs_bound: bool,
    /// Solves with the same rows will follow, so what is prepared should serve any working set.
    pub is_one_of_many: bool,
    /// Once the limits are proven to clash, go on to a point that violates them least in all.
    pub needs_least_violation: bool,
    /// Stop after this many iterations from one start, with what is proven by then.
    pub most_iterations: u64,
    /// Also find the constraints that the bound rests on. A bound over this value stays over it.
    pub support_over: Option<f64>,
}

/// The numbers of variables at which the method changes. Lowering them takes a small problem along a large one's path.
#[derive(Debug, Clone, Copy)]
pub struct Thresholds {
    /// From here on a run starts on the variables that an earlier run shows to be open. An estimate pays from twice as many.
    pub fewest_for_working_set: usize,
    /// Up to here a step of a search factors every variable.
    pub most_for_cheap_factors: usize,
    /// Past this a run never factors every variable.
    pub most_without_working_set: usize,
}

impl Thresholds {
    pub const DEFAULT: Self = Self {
        fewest_for_working_set: tuning::FEWEST_FOR_WORKING_SET,
        most_for_cheap_factors: tuning::MOST_FOR_CHEAP_FACTORS,
        most_without_working_set: tuning::MOST_WITHOUT_WORKING_SET,
    };
}

/// The accelerations. None changes the optimum that is proven.
#[derive(Debug, Clone, Copy, Default)]
pub struct Shortcuts {
    /// Rows far from their threshold are left out of the Newton system.
    pub screening: Switch,
    /// The method starts from a first-order estimate.
    pub estimate: Switch,
    /// The variables that it leaves at their lower bound are left out of the Newton system.
    pub working_set: Switch,
    /// Without an estimate, the variables in the Newton system are found in rounds.
    pub column_generation: Switch,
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

/// Finds one of the switches.
type Field = fn(&mut Shortcuts) -> &mut Switch;

impl Shortcuts {
    /// For the tests and the benchmark that try them one by one.
    pub const EACH: [(&str, Field); 9] = [
        ("constant hessian", |all| &mut all.constant_hessian),
        ("sparsified preconditioner", |all| &mut all.sparsified_preconditioner),
        ("mixed precision", |all| &mut all.mixed_precision),
        ("variable reduction", |all| &mut all.variable_reduction),
        ("screening", |all| &mut all.screening),
        ("projected steps", |all| &mut all.projected_steps),
        ("estimate", |all| &mut all.estimate),
        ("working set", |all| &mut all.working_set),
        ("column generation", |all| &mut all.column_generation),
    ];

    pub fn all(switch: Switch) -> Self {
        let mut all = Self::default();
        Self::EACH.iter().for_each(|each| *each.1(&mut all) = switch);
        all
    }
}

impl InteriorSettings {
    pub fn with_gap(gap: f64) -> Self {
        Self {
            gap,
            shortcuts: Shortcuts::default(),
            thresholds: Thresholds::DEFAULT,
            needs_bound: true,
            is_one_of_many: false,
            needs_least_violation: true,
            most_iterations: u64::MAX,
            support_over: None,
        }
    }
}
