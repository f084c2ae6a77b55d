//! What each beam's metadata says of its angles, isocentre and energy.

use super::list;
use crate::case::{Setup, is_angle, is_magnitude, is_position};
use serde_json::Value;

const AXIAL: [f64; 9] = [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0];
/// A direction cosine may differ from the axial one by this much.
const ROUNDING: f64 = 1e-4;

/// Also from a text such as `6X` or `15 MV`. An unflattened beam, as in `6FFF`, gives none.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.trim_end_matches(['X', 'x', 'M', 'V', ' ']).trim().parse().ok())
}

/// Also returns the gantry angles.
pub fn read(beams: &[Value], ct: &Value) -> (Setup, Vec<f64>) {
    let mut setup = Setup::default();
    let stated =
        |key: &'static str| beams.iter().map(move |beam| list(&beam[key]).first().filter(|value| !value.is_null()));
    let mut numbers = |key: &'static str, is_valid: fn(&f64) -> bool| {
        setup.of_each_beam(key, stated(key).map(|value| value.map(|value| number(value).filter(is_valid))))
    };
    let [gantry, couch_degrees, collimator_degrees] =
        ["gantry_angle", "couch_angle", "collimator_angle"].map(|key| numbers(key, is_angle));
    let [energies_mv, source_axis_distances_mm] = ["energy_MV", "SAD_mm"].map(|key| numbers(key, is_magnitude));
    let point =
        |at: &Value| Some([number(&at["x_mm"])?, number(&at["y_mm"])?, number(&at["z_mm"])?]).filter(is_position);
    setup.isocenters_mm = setup.of_each_beam("iso_center", stated("iso_center").map(|at| at.map(point)));
    setup.machine_name = stated("machine_name").flatten().find_map(|name| Some(name.as_str()?.to_owned()));
    let cosines = list(&ct["direction"]).iter().filter_map(Value::as_f64);
    if cosines.zip(AXIAL).any(|(cosine, axial)| (cosine - axial).abs() > ROUNDING) {
        setup.patient.position = Some("turned, by the `direction` in CT_MetaData.json".into());
    }
    (Setup { couch_degrees, collimator_degrees, energies_mv, source_axis_distances_mm, ..setup }, gantry)
}
