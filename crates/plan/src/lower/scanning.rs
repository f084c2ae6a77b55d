//! Checks a `delivery` by spot scanning against the case.

use super::beams::{BeamSetup, source_distances};
use super::dicom_values::TextType;
use crate::case::{Case, is_angle, is_magnitude, is_position};
use crate::error::{InputError, require};
use crate::model::{DeliverySpec, Machine, Model, Scanner};
use crate::warning::Warning;

/// Each kind of ion, with its mass number and its atomic number.
pub const IONS: [(&str, u32, u32); 4] = [("protons", 1, 1), ("helium", 4, 2), ("carbon", 12, 6), ("oxygen", 16, 8)];

pub struct Scanning {
    pub scanner: Scanner,
    pub radiation: String,
    /// For each spot, one fraction's MU for one unit of the course's fluence.
    pub mu_per_unit: Vec<f64>,
    pub is_calibrated: bool,
    /// For each spot. `None` if neither the model nor the case says.
    pub least_mu: Option<Vec<f64>>,
    /// By the beam's number.
    pub setups: Vec<BeamSetup>,
}

fn check_scanner(case: &Case, scanner: &Scanner) -> Result<(), InputError> {
    for (pointer, value) in [("/layer_seconds", scanner.layer_seconds), ("/spot_seconds", scanner.spot_seconds)] {
        require((0.0..=1e5).contains(&value), pointer, value, "from 0 to 100,000")?;
    }
    for mm in scanner.source_axis_distances_mm.into_iter().flatten() {
        require(is_magnitude(&mm), "/source_axis_distances_mm", mm, "from 0.01 to 100,000")?;
        let is_of_case = source_distances(case).iter().all(|&known| known == mm);
        require(is_of_case, "/source_axis_distances_mm", mm, "left out, since the case's beams have another")?;
    }
    let rate = scanner.mu_per_second.unwrap_or(1.0);
    require((1e-30..1e30).contains(&rate), "/mu_per_second", rate, "positive")?;
    require(
        scanner.name.iter().all(|name| TextType::ShortString.accepts(name)),
        "/name",
        "not valid in DICOM",
        TextType::ShortString.rule(),
    )
}

impl Scanning {
    pub fn new(
        case: Option<&Case>,
        model: &Model,
        spec: &DeliverySpec,
        warnings: &mut Vec<Warning>,
    ) -> Result<Self, InputError> {
        let found = case.and_then(|case| {
            Some((case, case.geometry.beamlets.as_ref().filter(|spots| !spots.energy_mev.is_empty())?))
        });
        let missing = "`spot_scanning` needs each spot's energy, which the case lacks; upload it again with `beamlets.energy_mev` in the geometry, or with matRad's `stf`";
        let (case, spots) = found.ok_or_else(|| InputError::missing("", missing))?;
        let missing =
            "`spot_scanning` needs to know what the spots are; upload the case again with `radiation` in the geometry";
        let radiation = case.geometry.radiation.clone().ok_or_else(|| InputError::missing("", missing))?;
        let refusal = match () {
            () if IONS.iter().all(|ion| ion.0 != radiation) => {
                Some(format!("`spot_scanning` needs protons, helium, carbon or oxygen, but the case has {radiation}"))
            }
            () if !spots.x_mm.iter().zip(&spots.y_mm).all(|(&x, &y)| is_position(&[x, y, 0.0])) => {
                Some("a spot lies over 1e6 mm from the axis".into())
            }
            () => case
                .stated
                .setup
                .obstacle
                .as_ref()
                .map(|obstacle| format!("`delivery` is not possible for this case: {obstacle}")),
        };
        refusal.map_or(Ok(()), |detail| Err(InputError::invalid("", detail)))?;
        if let Some(beam) =
            spots.beam.iter().find(|&&beam| !spots.gantry_degrees.get(beam as usize).is_some_and(is_angle))
        {
            return Err(InputError::missing(
                "",
                format!(
                    "`delivery` needs the gantry angle of beam {beam}: send `beamlets.gantry_degrees` in the geometry"
                ),
            ));
        }
        let scanner = spec.scanner.clone().unwrap_or_default();
        check_scanner(case, &scanner).map_err(|error| error.under("scanner"))?;
        let (least, factor) = (spec.min_spot_mu.unwrap_or(0.0), spec.mu_per_fluence.unwrap_or(1.0));
        require((0.0..1e30).contains(&least), "/min_spot_mu", least, "zero or more, and under 1e30")?;
        require((1e-30..1e30).contains(&factor), "/mu_per_fluence", factor, "positive")?;

        let (stated, fractions) = (case.stated.spot_mu.as_deref(), f64::from(model.fractions.unwrap_or(1)));
        let of_files = |spot: usize| stated.map_or((1.0, 0.0), |stated| stated[spot]);
        let each = 0..spots.beam.len();
        let is_calibrated = spec.mu_per_fluence.is_some() || each.clone().any(|spot| of_files(spot).0 != 1.0);
        warnings.extend((!is_calibrated).then_some(Warning::MuNotCalibrated { estimate: None }));
        let has_least = spec.min_spot_mu.is_some() || each.clone().any(|spot| of_files(spot).1 > 0.0);
        Ok(Self {
            scanner,
            radiation,
            mu_per_unit: each.clone().map(|spot| spec.mu_per_fluence.unwrap_or(of_files(spot).0) / fractions).collect(),
            is_calibrated,
            least_mu: has_least.then(|| each.map(|spot| spec.min_spot_mu.unwrap_or(of_files(spot).1)).collect()),
            setups: BeamSetup::all(case, model, &Machine::default()),
        })
    }
}
