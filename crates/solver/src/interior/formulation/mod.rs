//! The problem as the Newton step needs it. A `stage` says what one run asks, `program` lowers that to
//! simple pieces, `point` is an iterate over those, and `screening` chooses the pieces that take part.

mod point;
mod program;
mod screening;
mod stage;

pub use point::{Piece, Point};
pub use program::{Family, Program, Threshold};
pub use screening::{Move, Screening};
pub use stage::{Candidate, Limit, Stage, Task};
