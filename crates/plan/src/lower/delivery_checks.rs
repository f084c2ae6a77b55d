//! What holds for `delivery` whatever its technique.

use crate::error::{InputError, require};
use crate::model::{DeliverySpec, Model, Technique};

pub fn check(model: &Model, spec: &DeliverySpec) -> Result<(), InputError> {
    if let Some(other) = model.normalize.as_ref().map(|_| "normalize").or(model.pareto.map(|_| "pareto")) {
        return Err(InputError::invalid(
            "",
            format!("`delivery` cannot be combined with `{other}`, whose plans the machine would not deliver"),
        ));
    }
    let (has_arcs, has_spots) = (spec.technique == Technique::Vmat, spec.technique == Technique::SpotScanning);
    let (for_arcs, for_spots) =
        ("left out unless the technique is `vmat`", "left out unless the technique is `spot_scanning`");
    for (pointer, is_misplaced, rule) in [
        ("/arcs", spec.arcs.is_some() && !has_arcs, for_arcs),
        ("/max_seconds", spec.max_seconds.is_some() && !has_arcs, for_arcs),
        ("/min_spot_mu", spec.min_spot_mu.is_some() && !has_spots, for_spots),
        ("/scanner", spec.scanner.is_some() && !has_spots, for_spots),
        ("/machine", spec.machine.is_some() && has_spots, "left out for `spot_scanning`, which takes a `scanner`"),
        ("/max_segments", spec.max_segments.is_some() && has_spots, "left out for `spot_scanning`"),
    ] {
        require(!is_misplaced, pointer, "given", rule)?;
    }
    Ok(())
}
