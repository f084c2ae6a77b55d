//! The numbers that choose which variables a run works on.

// Working sets

/// Variables up to which a cold solve factors them all faster than it could find the open ones.
pub const MOST_WITHOUT_WORKING_SET: usize = 6000;

/// Variables whose dense factor takes 1.6 GB in f64.
pub const LARGEST_WORKING_SET: usize = 20_000;

/// Variables up to which a factor of them all is so cheap that a search may ask for many.
pub const MOST_FOR_CHEAP_FACTORS: usize = 4000;

/// Variables under which a working set saves less than it takes to find one.
pub const FEWEST_FOR_WORKING_SET: usize = 500;

/// Further variables in a first set, as a share of the open ones, up to this many. Bringing them in later forms
/// the Hessian again.
pub const SPARE_SHARE: f64 = 0.3;
pub const MOST_SPARE: f64 = 450.0;

/// Share of the variables that may be open in an estimate. Past it, a set would hold nearly all.
pub const MOST_OPEN_SHARE: f64 = 0.7;

/// Further variables in any set, so that a small one has room too.
pub const SPARE_VARIABLES: usize = 50;

/// Variables that enter for each one that would help, since others will soon follow it.
pub const ADDED_FOR_EACH: usize = 4;

/// Share of a set that enters beside them, which saves a later round of pricing.
pub const ADDED_SHARE: f64 = 0.08;

/// Share of the first residuals under which reduced costs can be trusted. Variables that enter bring half of it back.
pub const PRICING_RESIDUALS: f64 = 0.2;

/// Share of the gap that may be left when variables next enter. Each time costs about one iteration.
pub const PRICING_FALL: f64 = 0.3;

/// Share of the columns under which a copy of the matrix with only those pays for itself.
pub const MOST_SHARE_TO_RESTRICT: f64 = 0.6;

/// Relative change past which the earlier multipliers are no guide.
pub const LARGEST_CHANGE: f64 = 9.0;

// Column generation

/// Variables in the first set. It is only there to give prices, so it may be smaller than a plan needs.
pub const FIRST_WORKING_SET: usize = 1000;

/// Share of the variables that it holds at most.
pub const MOST_FIRST_SHARE: f64 = 0.6;

/// Relative gap at which the first set is priced.
pub const FIRST_SET_GAP: f64 = 0.1;

/// Share of the last round's gain at which the next is priced. As much of the dose may be dropped.
pub const NEXT_SET_GAP: f64 = 0.2;

/// Share of the wanted gap to which a set is solved at the tightest.
pub const LAST_SET_GAP: f64 = 0.5;

/// Multiple of the wanted gap under which no variable or row is dropped, so that the end game is stable.
pub const END_GAME_GAPS: f64 = 5.0;

/// Choices of a set in one run. Real cases take up to about fifteen.
pub const MOST_SET_ROUNDS: i32 = 60;

/// A round adds at most the larger of this many and this share of the open variables, and no more than are open or than
/// that share of the rows. A set that is too large stays so.
pub const ROUND_GROWTH: (usize, f64) = (600, 0.3);

/// Factor by which the variables that may be kept for each row grow in each round, so that rounds cannot cycle.
pub const ROOM_GROWTH: f64 = 1.1;

/// Multiple of a round's gap that the errors of its dual equations may be worth when it is priced.
pub const ROUND_DUAL_GAPS: f64 = 5.0;

/// Factor by which a set grows when a run on it fails.
pub const SET_GROWTH: usize = 3;

/// Share of an earlier plan's dose, or a guess's, that the open variables give.
pub const WARM_SET_COVER: f64 = 0.997;

// The first-order estimate

/// Share of the tiles' bytes that the averaged matrix may keep. Past it, a hundred steps cost more than they save.
pub const MOST_AVERAGED_SHARE: f64 = 0.25;

/// Relative change of the objective from which an estimate is a better start than the earlier solution.
pub const CHANGE_FOR_AN_ESTIMATE: f64 = 0.5;

/// The relative change that a run from an estimate allows for.
pub const CHANGE_AFTER_AN_ESTIMATE: f64 = 0.2;

/// Share of its size by which an elastic limit is taken to be missed, to give the objective a size.
pub const ELASTIC_MISS: f64 = 0.1;

/// Cycles after which a cold estimate shows most of the open variables. One that goes on from an earlier plan takes half.
pub const FEWEST_CYCLES: usize = 4;

/// Cycles after which a first-order method gains too little to go on.
pub const MOST_CYCLES: usize = 10;

/// The cube of the open variables that takes as long to factor as a cycle takes for one byte of the averaged matrix,
/// over the share of that work which a further cycle saves.
pub const FACTOR_WORK_PER_BYTE: f64 = 80.0;

/// Share of a limit's size by which an estimate may break it and still be a start. Where the limits can be met it
/// ends under a fifth of this, and where they clash far over it.
pub const PLAUSIBLE_VIOLATION: f64 = 0.005;

/// Share of a term's scale that its residuals are taken to be at least, so that a term at zero still has a size.
pub const ESTIMATE_RESIDUAL: f64 = 0.05;
