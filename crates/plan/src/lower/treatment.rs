//! Checks a `delivery` by leaves against the case.

use super::anatomy::{Anatomy, asks_for_dose};
use super::arcs::{GantryArc, lay_arcs};
use super::beams::{BeamSetup, check_source};
use super::dicom_values::{LONGEST_SHORT_STRING, TextType};
use crate::case::{BeamMap, Case, is_angle};
use crate::error::{Code, InputError, require};
use crate::model::{DeliverySpec, Machine, Model, Technique};
use crate::warning::Warning;

const MOST_SEGMENTS: usize = 1000;
const MOST_LEAVES: usize = 400;
/// DICOM has no way to write a collimator with one pair of leaves.
pub const FEWEST_LEAVES: usize = 2;
/// With these, cutting the corners of the leaves' paths errs by about 0.1 % of the peak.
pub const SWEEP_CONTROL_POINTS: usize = 201;
/// In all fields. Sixty wide beams on a machine with 80 pairs have under half as many.
const MOST_LEAF_POSITIONS: usize = 10_000_000;
/// A linac is calibrated to give about 1 Gy with this many MU.
const MU_PER_GY: f64 = 100.0;
/// Positions with no unit that are closer than this are in cm, or only count the beamlets.
const LEAST_BEAMLET_MM: f64 = 2.0;

pub struct Treatment {
    /// Never `SpotScanning`.
    pub technique: Technique,
    pub max_segments: usize,
    pub machine: Machine,
    pub unconfirmed: Vec<&'static str>,
    pub mu_per_fluence: f64,
    pub is_calibrated: bool,
    pub fractions: u32,
    /// How many of the case's beams have beamlets.
    pub beams: usize,
    /// Of those that the technique may use, by rising number.
    pub maps: Vec<BeamMap>,
    pub arcs: Vec<GantryArc>,
    pub max_seconds: Option<f64>,
    /// By the beam's number.
    pub setups: Vec<BeamSetup>,
}

impl Treatment {
    pub fn new(
        case: Option<&Case>,
        model: &Model,
        anatomy: &Anatomy,
        spec: &DeliverySpec,
        warnings: &mut Vec<Warning>,
    ) -> Result<Self, InputError> {
        case.map_or(Ok(()), check_photons)?;
        let mut maps = BeamMap::all(case.and_then(|case| case.geometry.beamlets.as_ref()), "`delivery`")?;
        let case = case.ok_or_else(|| InputError::missing("", "`delivery` needs a case"))?;
        let described = spec.described_machine();
        let mut machine = described.machine();
        check_machine(&machine).and(check_source(case, &machine)).map_err(|error| error.under("machine"))?;
        check_beams(case, &maps, &machine, warnings)?;
        let max_segments = spec.max_segments();
        require((1..=MOST_SEGMENTS).contains(&max_segments), "/max_segments", max_segments, "from 1 to 1,000")?;
        let mu_per_fluence = spec
            .mu_per_fluence
            .unwrap_or_else(|| MU_PER_GY * dose_per_fluence(case, model, anatomy) / maps.len() as f64);
        require((1e-30..1e30).contains(&mu_per_fluence), "/mu_per_fluence", mu_per_fluence, "positive")?;
        if spec.mu_per_fluence.is_none() {
            warnings.push(Warning::MuNotCalibrated { estimate: Some(mu_per_fluence) });
        }
        let setups = BeamSetup::all(case, model, &machine);
        if let Some(first) = setups.first() {
            (machine.energy_mv, machine.source_axis_distance_mm) = (first.energy_mv, first.source_axis_distance_mm);
        }
        machine_name(case, &machine, warnings);
        let (beams, has_arcs) = (maps.len(), spec.technique == Technique::Vmat);
        let arcs = if has_arcs { lay_arcs(spec, &machine, &setups, &mut maps, warnings)? } else { Vec::new() };
        let (is_calibrated, fractions) = (spec.mu_per_fluence.is_some(), model.fractions.unwrap_or(1));
        let treatment = Self {
            technique: spec.technique,
            max_segments,
            unconfirmed: described.unconfirmed(has_arcs),
            machine,
            mu_per_fluence,
            is_calibrated,
            fractions,
            beams,
            maps,
            arcs,
            max_seconds: spec.max_seconds,
            setups,
        };
        match treatment.leaf_positions() {
            count if count > MOST_LEAF_POSITIONS => {
                let detail = format!(
                    "the fields could need {count} leaf positions, over the limit of {MOST_LEAF_POSITIONS}; that takes fewer beams, segments or leaves, or a wider `span_mm`"
                );
                Err(InputError::new(Code::TooLarge, "", detail))
            }
            _ => Ok(treatment),
        }
    }

    /// The most that the plan can have. A field with more columns than positions counts those, since each is a variable.
    pub fn leaf_positions(&self) -> usize {
        let rows =
            self.maps.iter().map(|map| (map.y_mm(map.rows()).abs().max(map.y_mm(0).abs()) / map.width_mm) as usize);
        let leaves = match self.machine.leaf_widths_mm.len() {
            0 => rows.fold(1, usize::max).saturating_mul(2).min(2 * MOST_LEAVES),
            leaves => leaves,
        };
        let of_one_leaf = match self.technique {
            Technique::SlidingWindow => {
                let fields = |map: &BeamMap| map.columns.div_ceil((self.machine.span_mm / map.width_mm) as usize);
                let points = SWEEP_CONTROL_POINTS.min(self.machine.max_control_points);
                self.maps.iter().map(|map| fields(map) * map.columns.max(2 * points)).sum()
            }
            Technique::Vmat => {
                self.arcs.iter().map(|arc| 2 * arc.degrees.len() + self.maps.len() * self.maps[0].columns).sum()
            }
            Technique::StepAndShoot | Technique::SpotScanning => {
                self.maps.iter().map(|map| map.columns).sum::<usize>() + 4 * self.max_segments
            }
        };
        leaves.saturating_mul(of_one_leaf)
    }

    /// One fraction's MU for one unit of the course's fluence.
    pub fn mu_per_unit(&self) -> f64 {
        self.mu_per_fluence / f64::from(self.fractions)
    }
}

/// The mean dose that a fluence of one gives the target: of the structures that should get dose, the one that gets most.
fn dose_per_fluence(case: &Case, model: &Model, anatomy: &Anatomy) -> f64 {
    let dose = case.matrix().product(&vec![1.0; case.matrix().columns()]);
    let terms = || model.objectives.iter().chain(&model.constraints).filter(|spec| asks_for_dose(spec));
    let is_target =
        |name: &String| anatomy.is_target(name) || terms().any(|spec| spec.structure.as_ref() == Some(name));
    let filled = anatomy.structures.iter().filter(|(_, rows)| !rows.is_empty());
    let means = filled.map(|(name, rows)| {
        let mean = rows.iter().map(|&row| dose[row as usize]).sum::<f64>() / rows.len() as f64;
        (is_target(name), anatomy.prescriptions.get(name).copied().unwrap_or(0.0), mean)
    });
    means.max_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)).then(a.2.total_cmp(&b.2))).map_or(0.0, |best| best.2)
}

fn check_machine(machine: &Machine) -> Result<(), InputError> {
    let sizes = [
        ("/leaf_speed_mm_per_s", machine.leaf_speed_mm_per_s),
        ("/span_mm", machine.span_mm),
        ("/overtravel_mm", machine.overtravel_mm),
        ("/mu_per_minute", machine.mu_per_minute),
        ("/gantry_degrees_per_s", machine.gantry_degrees_per_s),
        ("/max_mu_per_degree", machine.max_mu_per_degree),
        ("/energy_mv", machine.energy_mv),
        ("/source_axis_distance_mm", machine.source_axis_distance_mm),
    ];
    for (pointer, value) in sizes.into_iter().chain(machine.leaf_widths_mm.iter().map(|&mm| ("/leaf_widths_mm", mm))) {
        require((0.01..=1e5).contains(&value), pointer, value, "from 0.01 to 100,000")?;
    }
    for (pointer, value) in [("/min_gap_mm", machine.min_gap_mm), ("/min_segment_mu", machine.min_segment_mu)] {
        require((0.0..=1e3).contains(&value), pointer, value, "from 0 to 1,000")?;
    }
    require(
        (0.0..=0.2).contains(&machine.transmission),
        "/transmission",
        machine.transmission,
        "a share from 0 to 0.2, and not in %",
    )?;
    let least = machine.min_mu_per_degree;
    require(
        (0.0..machine.max_mu_per_degree).contains(&least),
        "/min_mu_per_degree",
        least,
        "from 0 to under `max_mu_per_degree`",
    )?;
    require(machine.leaf_widths_mm.len() <= MOST_LEAVES, "/leaf_widths_mm", "too long", "a list of at most 400 pairs")?;
    require(machine.max_control_points >= 2, "/max_control_points", machine.max_control_points, "at least 2")?;
    require(TextType::LongString.accepts(&machine.name), "/name", "not valid in DICOM", TextType::LongString.rule())
}

/// As the RT Plan has it. A generic machine takes the name in the case's files.
pub fn machine_name(case: &Case, machine: &Machine, warnings: &mut Vec<Warning>) -> String {
    let stated = case.stated.setup.machine_name.as_ref().filter(|_| machine.name == Machine::default().name);
    let name = stated.unwrap_or(&machine.name);
    let short: String = name.chars().filter(|&c| !c.is_control() && c != '\\').take(LONGEST_SHORT_STRING).collect();
    if short != *name {
        warnings.push(Warning::MachineNameCut { name: short.clone() });
    }
    short
}

fn check_photons(case: &Case) -> Result<(), InputError> {
    let has_energies = case.geometry.beamlets.as_ref().is_some_and(|spots| !spots.energy_mev.is_empty());
    match case.geometry.radiation.as_deref().or(has_energies.then_some("particles")) {
        None | Some("photons") => Ok(()),
        Some(radiation) => Err(InputError::invalid(
            "",
            format!(
                "this `delivery` needs photon beamlets for leaves to shape, but the case has spots of {radiation}; use the technique `spot_scanning`"
            ),
        )),
    }
}

fn check_beams(
    case: &Case,
    maps: &[BeamMap],
    machine: &Machine,
    warnings: &mut Vec<Warning>,
) -> Result<(), InputError> {
    if let Some(obstacle) = &case.stated.setup.obstacle {
        return Err(InputError::invalid("", format!("`delivery` is not possible for this case: {obstacle}")));
    }
    if let Some(width) = maps.first().map(|map| map.width_mm).filter(|_| case.stated.setup.lacks_beamlet_unit) {
        if width < LEAST_BEAMLET_MM {
            return Err(InputError::missing(
                "",
                format!(
                    "CORT's files give no unit for their beamlets, which are {width} apart; send their positions in mm as `beamlets` in a geometry"
                ),
            ));
        }
        warnings.push(Warning::BeamletsReadInMm { width_mm: width });
    }
    let angles = case.geometry.beamlets.as_ref().map_or(&[][..], |beamlets| &beamlets.gantry_degrees);
    let half_height = machine.leaf_widths_mm.iter().sum::<f64>() / 2.0;
    for map in maps {
        let beam = map.beam;
        if !angles.get(beam as usize).is_some_and(is_angle) {
            return Err(InputError::missing(
                "",
                format!(
                    "`delivery` needs the gantry angle of beam {beam}: send `beamlets.gantry_degrees` in the geometry"
                ),
            ));
        }
        let (reach, gap) = (map.x_mm(0).abs().max(map.x_mm(map.columns).abs()), machine.min_gap_mm);
        if map.x_mm(0).max(-map.x_mm(map.columns)) >= machine.overtravel_mm
            || reach > 1e5
            || map.width_mm > machine.span_mm
            || map.width_mm < 0.1
            || map.rows() > MOST_LEAVES
            || gap >= map.width_mm * map.columns as f64 / 2.0
        {
            let detail = format!(
                "beam {beam} does not fit the machine: it has {} × {} beamlets of {} mm, out to {reach} mm along x, for leaves that travel {} mm past the axis with a gap of {gap} mm",
                map.columns,
                map.rows(),
                map.width_mm,
                machine.overtravel_mm
            );
            return Err(InputError::invalid("/machine", detail));
        }
        if half_height > 0.0 && map.y_mm(0).abs().max(map.y_mm(map.rows()).abs()) > half_height {
            warnings.push(Warning::BeamPastLeaves { beam, y_mm: half_height });
        }
    }
    Ok(())
}
