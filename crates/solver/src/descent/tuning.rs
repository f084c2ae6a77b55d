//! The numbers that steer the descent. None can make a claim false, since it makes none.

/// The penalty parameters, in objectives for each squared size of a constraint.
pub struct Parameters {
    /// Of a limit on rows, shared among them, or among this many if it has more.
    pub of_rows: f64,
    pub most_rows_sharing: usize,
    pub of_one_row: f64,
    /// Of a limit on any other function, which acts on all its rows at once.
    pub of_a_sum: f64,
}

/// High enough for a plan that no later solve makes exact.
pub const PENALTY: Parameters =
    Parameters { of_rows: 30_000.0, most_rows_sharing: 2000, of_one_row: 1000.0, of_a_sum: 100.0 };

/// The factor on them for a rough plan, which then converges sooner.
pub const SOFT: f64 = 0.012;

/// The factor by which a broken constraint's is raised after a round, and the most that those come to.
pub const PENALTY_GROWTH: f64 = 1.5;
pub const MOST_PENALTY_GROWTH: f64 = 1000.0;

/// Share of a block's bytes that its averaged form may keep and still be worth its errors.
pub const MOST_AVERAGED_SHARE: f64 = 0.6;

/// Bytes under which a block costs too little to be worth averaging.
pub const FEWEST_AVERAGED_BYTES: usize = 200_000;

/// Bytes that one step of each spare round may read, in all.
pub const SPARE_BYTES: usize = 20_000_000;

/// Bytes of the matrix that take as long to read as a step's work on one variable.
pub const BYTES_PER_VARIABLE: usize = 1000;

/// Steps between updates of the multipliers. Fewer leave the quasi-Newton model no time to form.
pub const STEPS_IN_A_ROUND: usize = 10;

/// Rounds between corrections by the exact matrix, where nothing calls for more of those.
pub const ROUNDS_IN_A_CYCLE: usize = 4;

/// Share of a term's size over which a linear penalty's kink is rounded.
pub const KINK_WIDTH: f64 = 0.03;

/// Share of the one-sided rows that the diagonal scaling takes to be active.
pub const ACTIVE_SHARE: f64 = 0.2;

/// Share of the mean that is added to that diagonal, so that a faint variable takes no huge step.
pub const LEAST_DIAGONAL: f64 = 0.01;

/// Share of the diagonal Newton step that is tried first. Columns overlap, so the whole step is far too long.
pub const FIRST_STEP: f64 = 0.01;

/// Share of the mean size that a variable at zero counts as, where steps are in proportion to size.
pub const LEAST_MOBILITY: f64 = 0.2;

/// Variables at zero that join a cycle beyond those that would help, as a share of the open ones.
pub const SPARE_SHARE: f64 = 0.1;

/// Steps that the quasi-Newton model remembers. More cost time and gain nothing.
pub const REMEMBERED_STEPS: usize = 20;

/// Share of the first downward slope that may point upward at the end of a step.
pub const MOST_OVERSHOOT: f64 = 0.5;

/// Share of its length that a shortened step keeps at least.
pub const LEAST_SHORTENING: f64 = 0.1;

/// Lengths that one step tries. A later one would be lost in the rounding of f32.
pub const MOST_LINE_SEARCHES: usize = 6;

/// How much of the mean gradient, and of its mean square, each step of Adam keeps.
pub const MOMENTUM: [f64; 2] = [0.9, 0.98];

/// Share of a constraint's size within which a row is near binding: 1 Gy of 70, which the averaged matrix seldom errs by.
pub const NEAR_SHARE: f64 = 0.015;
