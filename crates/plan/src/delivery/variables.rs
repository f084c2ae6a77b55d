//! What the descent needs of a technique. Exposures are each beamlet's MU in one fraction.

use super::motion::Motion;
use crate::cause::Cause;

/// A variable within this factor of its least value is held there by the machine.
pub const AT_ITS_LEAST: f64 = 1.05;

/// The gradient of what is minimised.
pub struct Gradient {
    /// By each beamlet's exposure.
    pub of_beamlets: Vec<f64>,
    /// By the plan's MU, apart from the exposure that they cause.
    pub of_mu: f64,
}

/// A technique's variables. They always keep the machine's limits, or `motions` makes them do so.
pub trait Variables<'a> {
    /// Adds the exposure, and returns the MU. It need only change as that of `motions` does, since the descent starts
    /// from theirs every few steps.
    fn expose(&self, exposure: &mut [f64]) -> f64;

    /// One step of Adam, and the projection on the machine's limits. `pace` falls from one to nearly zero.
    fn step(&mut self, gradient: &Gradient, pace: f64);

    /// Takes the choices that no small step can: it drops what is not used, and closes the jaws on the rest.
    fn prune(&mut self);

    /// Undoes the pruning, but for the fields and segments that are gone.
    fn release(&mut self);

    fn motions(&self) -> Vec<Motion<'a>>;

    /// Adds the part of the exposure that this limit of the machine forces.
    fn expose_forced(&self, cause: Cause, exposure: &mut [f64]);

    /// What else keeps it from giving every fluence, if anything does.
    fn other_cause(&self) -> Option<Cause>;
}
