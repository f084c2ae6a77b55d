//! The numbers that steer the interior point method, each with its unit and its reason. The descent and the kernels
//! have their own. None can make a claim false: the certificate depends on none of them.

mod sets;

pub use sets::*;

/// How far from the boundary a start is put, as a share of each quantity's scale.
pub struct Depth {
    /// The share of the objective's magnitude that the first duality gap is.
    pub gap: f64,
    pub variables: f64,
    pub rows: f64,
}

// Termination

/// Iterations in one run. A solvable problem needs 10 to 60.
pub const MOST_ITERATIONS: u64 = 200;

/// Iterations in which the gap or the residuals must halve.
pub const PATIENCE: u64 = 20;

/// Share of the first residuals under which halving them again is no progress.
pub const RESIDUALS_GONE: f64 = 1e-12;

/// Share of the first gap under which f64 has nothing left to give.
pub const GAP_EXHAUSTED: f64 = 1e-30;

/// Multiple of a variable's typical size at which it counts as running away.
pub const DIVERGED: f64 = 1e12;

/// Share of the gap kept back for rounding between the tiled products and the report's plain ones.
pub const GAP_MARGIN: f64 = 1e-3;

/// Share of a tolerance kept back for the same reason.
pub const TOLERANCE_MARGIN: f64 = 1e-6;

/// Share of a limit's bound kept back for the same reason.
pub const BOUND_MARGIN: f64 = 1e-12;

/// Length under which a step is short. Limits that clash make steps short, and so does a poor start.
pub const SHORT_STEP: f64 = 0.1;

/// Short steps in a row that end a run which still has residuals. Twice as many end one that has not met its limits.
pub const SHORT_STEPS_TO_GIVE_UP: u32 = 2;

/// Share of the first residuals above which short steps count against a run.
pub const RESIDUALS_LEFT: f64 = 0.01;

/// Relative distance from the least total violation to prove. A planner reads two digits of it.
pub const GIVE_WAY_GAP: f64 = 0.01;

// Limits

/// Share of a limit's size that the iteration aims inside it where its tolerance is smaller than that.
pub const LIMIT_INSET: f64 = 1e-9;

/// The same for an earlier level's ceiling, as a share of the gap times the level's slack.
pub const CEILING_INSET: f64 = 0.01;

/// Share of each tolerance that is free when the total violation is minimised.
pub const ELASTIC_WIDENING: f64 = 0.99;

/// Share of a limit's size within which it may count as binding.
pub const BINDING_SLACK: f64 = 0.01;

/// Share of a bound that may be given up in order to state it with fewer constraints.
pub const SUPPORT_LOSS: f64 = 0.0005;

/// Share of its largest coefficient by which a limit may rise along a ray: rounding's level.
pub const RAY_FLAT: f64 = 1e-10;

/// Share of its largest coefficient by which the objective must fall along a ray.
pub const RAY_FALLING: f64 = 1e-6;

/// Relative gap of the search for a ray, which only needs the sign of the slope.
pub const RAY_GAP: f64 = 0.1;

// Formulation

/// Rows for each variable of a factor up to which a limit's squares become pieces. Past it their constant Hessian saves more.
pub const SPLIT_SQUARES_ROWS: usize = 3;

/// The barrier's weight on all the quadratic inequalities together, as a share of that on the other pairs. With the weight
/// of one pair each, the path runs so near their curved boundaries that steps cross them.
pub const QUADRATIC_BARRIER_SHARE: f64 = 0.3;

/// Share of a piece's slack under which cancellation would leave its level at zero.
pub const LEAST_SLACK_RATIO: f64 = 1e-14;

// Constraint screening. Margins are shares of the size of a family's residuals.

#[derive(Clone, Copy)]
pub struct Margins {
    /// Rows under which a family costs too little to be worth the risk of a shortened step.
    pub fewest_rows: usize,
    /// The same, in rows for each variable.
    pub rows_per_variable: usize,
    /// How near its threshold a row must be to be in the first Newton system.
    pub first: f64,
    /// How near it a row that is not moving enters later.
    pub entry: f64,
    /// How near it a row stays in if its cost has a kink.
    pub kink: f64,
}

/// From a cold start the rows move far, so only a family that outweighs the factorisation is screened.
pub const COLD_MARGINS: Margins =
    Margins { fewest_rows: 1000, rows_per_variable: 3, first: 0.3, entry: 0.02, kink: 0.3 };

/// From a good point for another objective they move less.
pub const NEAR_MARGINS: Margins = Margins { fewest_rows: 100, rows_per_variable: 0, kink: 0.1, ..COLD_MARGINS };

/// From the end of a similar run they hardly move.
pub const RESUME_MARGINS: Margins = Margins { first: 0.015, entry: 0.005, kink: 0.02, ..NEAR_MARGINS };

/// How far past its threshold one step may take a row that is left out.
pub const OVERSHOOT: f64 = 0.1;

/// Steps like the last one within which a row counts as near. It leaves at as many times that distance.
pub const LOOK_AHEAD: f64 = 2.0;

/// Share of the margin that an entering row's slack is at least, so that its multiplier starts small.
pub const ENTRY_SLACK: f64 = 0.25;

// The Newton system

/// Multiplications in one factorisation under which approximations save nothing that matters.
pub const SMALL_WORK: f64 = 2e7;

/// Relative gap under which f32 is of no use even as a preconditioner.
pub const TIGHT_GAP: f64 = 1e-6;

/// The diagonal of the scaled matrix, which keeps its small entries far above subnormal numbers.
pub const SCALED_DIAGONAL: f64 = 1e12;

/// Multiple of the precision added to that diagonal, since rounding can make a singular matrix indefinite.
pub const REGULARISATION: f64 = 2.0;

/// Factor by which that grows each time the factorisation fails.
pub const REGULARISATION_GROWTH: f64 = 10.0;

/// The growth that a factor in f64 starts with while the matrix is sparsified, and so is no more exact than f32.
pub const SPARSIFIED_REGULARISATION: f64 = 1e8;

/// Total growth at which the matrix no longer says anything.
pub const MOST_REGULARISATION: f64 = 1e12;

/// Conjugate gradient iterations in one solve. A factor in f64 costs about as many.
pub const MOST_CG_ITERATIONS: u32 = 20;

/// Extra iterations that cost as much as a less sparsified preconditioner.
pub const CG_ITERATIONS_TO_REFINE: u32 = 4;

/// Share of a variable's sure curvature that a group of rows may first leave out of the preconditioner.
pub const FIRST_NEGLIGIBLE: f64 = 1e-2;

/// Factor by which that falls at each refinement, and for a run that starts near its end.
pub const NEGLIGIBLE_SHRINK: f64 = 10.0;

/// Share under which the error of f32 is the larger.
pub const LEAST_NEGLIGIBLE: f64 = 3e-5;

/// Share of the squared terms' diagonal that counts as curvature in every direction.
pub const HESSIAN_FLOOR: f64 = 0.01;

/// Entries of a dense Hessian that cost as much in a product as one entry of the squares' rows.
pub const HESSIAN_BREAK_EVEN: f64 = 4.0;

/// Share of the largest multiplier under which a branch of a worst case is left out of their common Hessian.
pub const LEAST_BRANCH_SHARE: f64 = 0.1;

/// Multiple of the iteration's gap by which the certificate trails only if the products are inexact.
pub const TRAILING_GAPS: f64 = 10.0;

/// Share of the first residuals under which they cannot explain that.
pub const TRAILING_RESIDUALS: f64 = 1e-3;

// Variable reduction

/// Multiple of its rows' stiffness that a bound's must reach for its variable to be left out. About half do.
pub const LEAST_DOMINANCE: f64 = 2.0;

/// Left-out variables that push on the same rows together, each of which would undo the whole error.
pub const JACOBI_NEIGHBOURS: f64 = 3.0;

/// Share of the variables under which leaving them out saves less than their extra products cost.
pub const LEAST_REDUCED_SHARE: f64 = 0.15;

// The step

/// Share of the way to the boundary that a step goes.
pub const STEP_FRACTION: f64 = 0.98;

/// Length past which it is of no interest how much further a step could go.
pub const LONGEST_STEP: f64 = 2.0;

/// Share of μ that a step aims at, at the least. Less would lose the central path.
pub const LEAST_CENTRING: f64 = 0.01;

/// Share of the wanted gap that a step aims at, at the least. The certificate lives on that margin.
pub const LEAST_GAP: f64 = 0.2;

/// Share of μ to which that may raise the aim, so that the run still advances.
pub const MOST_AIM_FOR_LEAST_GAP: f64 = 0.5;

/// Gondzio's centrality correctors for one factorisation. A third rarely pays for its solve.
pub const CORRECTORS: usize = 2;

/// Length that needs no corrector.
pub const LONG_ENOUGH: f64 = 0.9;

/// A corrector tries for this multiple of the length, plus this much (Gondzio's values).
pub const TRIAL_LENGTH: (f64, f64) = (1.5, 0.1);

/// Multiples of the aim between which a product s·z is left alone (Gondzio's values).
pub const CENTRAL_BAND: (f64, f64) = (0.1, 10.0);

/// The predictor's linear error, in multiples of what a bound's multiplier can absorb. It only sets the aim.
pub const PREDICTOR_ACCURACY: f64 = 20.0;

/// The same for a step far from the end.
pub const EARLY_ACCURACY: f64 = 3.0;

/// The same for a step whose multipliers the certificate may need.
pub const FINAL_ACCURACY: f64 = 0.5;

/// Multiple of the least gap above which a step is far from the end.
pub const EARLY_GAPS: f64 = 100.0;

/// Extra accuracy for a variable with no bound, whose equation the certificate needs to rounding.
pub const FREE_VARIABLE_ACCURACY: f64 = 1e9;

/// Share of a function's multiplier that one step may take, since its pieces' levels vary as z/λ.
pub const MOST_MULTIPLIER_FALL: f64 = 0.8;

// Projected steps

/// Pairs under which a few of them are no negligible share.
pub const FEWEST_PAIRS_TO_PROJECT: usize = 500;

/// Length under which a step is lengthened and projected.
pub const PROJECT_UNDER: f64 = 0.8;

/// Share of the pairs that may be projected, so that they do not shorten the step for all.
pub const PROJECTED_SHARE: f64 = 0.03;

/// Length that such a step keeps under, since it leaves residuals.
pub const LONGEST_PROJECTED_STEP: f64 = 0.95;

/// Factor by which a slack or multiplier may fall before it is projected.
pub const PROJECTED_FALL: f64 = 20.0;

/// Share of the next μ at which a projected pair is put.
pub const PROJECTED_PRODUCT: f64 = 0.3;

// The first iterate

/// Factor from the median past which a column's scale is compensated after a stall.
pub const SAFEGUARDED_COLUMN_SPREAD: f64 = 2.0;

/// Share of what one typical variable gives a term, which its size is at least.
pub const LEAST_TERM_SIZE: f64 = 1e-3;

/// With nothing known, start far inside.
pub const COLD_DEPTH: Depth = Depth { gap: 3.0, variables: 1.0, rows: 0.1 };

/// From a good point, on a new working set whose variables need room. The gap is for a point that had another objective.
pub const NEAR_DEPTH: Depth = Depth { gap: 1.0, variables: 0.1, rows: 0.03 };

/// The first gap from a point that was found for the same limits, by another method or on another working set.
pub const GAP_FROM_A_ROUGH_POINT: f64 = 0.3;

/// From the end of a similar run. The gap is a least value.
pub const RESUME_DEPTH: Depth = Depth { gap: 0.02, variables: 0.0, rows: 0.002 };

/// Share of the objective's relative change that the first gap of a resumed run is.
pub const RESUME_GAP_PER_CHANGE: f64 = 0.25;

/// Share of a row's size within which its earlier multiplier is believed.
pub const RESUME_ROW_REACH: f64 = 0.02;

/// Share of a variable's size by which recentring moves it at a relative gap of one.
pub const RESUME_VARIABLE_REACH: f64 = 0.1;

/// Share of a variable's range by which recentring moves it at most.
pub const RESUME_RANGE_REACH: f64 = 0.125;

/// Share of a function's size that its first slack is at least.
pub const LEAST_FIRST_ROOM: f64 = 0.1;

/// Share of that slack that each of its pieces takes on the central path.
pub const ROOM_PER_PIECE: f64 = 0.1;

/// Multiple of the rows' depth by which a limit first gives way beyond its violation.
pub const FIRST_GIVE_WAY: f64 = 5.0;
