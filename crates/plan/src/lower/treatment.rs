//! Checks a model's `delivery` and `patient` against the case.

use super::anatomy::{Anatomy, asks_for_dose};
use crate::case::{BeamMap, Case};
use crate::error::{InputError, require};
use crate::model::{DeliverySpec, Machine, Model, Patient, Technique};
use isodose_solver::Products;

/// Each segment is a dense column of dose.
pub const MOST_SEGMENTS: usize = 1000;
const MOST_LEAVES: usize = 400;
/// A linac is calibrated to give about 1 Gy with this many MU.
const MU_PER_GY: f64 = 100.0;
/// DICOM's limit for a name, an ID or a UID.
const LONGEST_TEXT: usize = 64;

pub struct Treatment {
    pub technique: Technique,
    pub max_segments: usize,
    pub machine: Machine,
    pub unconfirmed: &'static [&'static str],
    pub mu_per_fluence: f64,
    pub is_calibrated: bool,
    pub fractions: u32,
    pub maps: Vec<BeamMap>,
}

/// What the search for a deliverable plan takes over from the ideal fluence.
pub struct IdealPlan {
    /// They choose the voxels that are exempt from each limit.
    pub products: Products,
    /// The goals that even it missed.
    pub given_up: Vec<usize>,
}

impl Treatment {
    pub fn new(
        case: Option<&Case>,
        model: &Model,
        anatomy: &Anatomy,
        spec: &DeliverySpec,
        warnings: &mut Vec<String>,
    ) -> Result<Self, InputError> {
        let maps = BeamMap::all(case.and_then(|case| case.geometry.beamlets.as_ref()), "`delivery`")?;
        let case = case.ok_or_else(|| InputError::missing("", "`delivery` needs a case"))?;
        let described = spec.described_machine();
        let machine = described.machine();
        check_machine(&machine).map_err(|error| error.under("machine"))?;
        check_beams(case, &maps, &machine, warnings)?;
        if let Some(other) =
            [model.normalize.as_ref().map(|_| "normalize"), model.pareto.map(|_| "pareto")].into_iter().flatten().next()
        {
            return Err(InputError::invalid(
                "",
                format!("`delivery` cannot be combined with `{other}`, whose plans the leaves would not deliver"),
            ));
        }
        let max_segments = spec.max_segments();
        require((1..=MOST_SEGMENTS).contains(&max_segments), "/max_segments", max_segments, "from 1 to 1,000")?;
        let mu_per_fluence = spec
            .mu_per_fluence
            .unwrap_or_else(|| MU_PER_GY * dose_per_fluence(case, model, anatomy) / maps.len() as f64);
        require((1e-30..1e30).contains(&mu_per_fluence), "/mu_per_fluence", mu_per_fluence, "positive")?;
        if spec.mu_per_fluence.is_none() {
            warnings.push(format!("the MU are not calibrated: `delivery.mu_per_fluence` is estimated as {mu_per_fluence:.4}, so that an even fluence gives the target 1 Gy in {MU_PER_GY} MU"));
        }
        warnings.extend(
            model
                .fractions
                .is_none()
                .then(|| "the model has no `fractions`, so the MU are for the whole course in one".into()),
        );
        warnings.extend(placeholders(&patient(case, model), case));
        let (is_calibrated, fractions) = (spec.mu_per_fluence.is_some(), model.fractions.unwrap_or(1));
        Ok(Self {
            technique: spec.technique,
            max_segments,
            unconfirmed: described.unconfirmed(),
            machine,
            mu_per_fluence,
            is_calibrated,
            fractions,
            maps,
        })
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
    require(machine.leaf_widths_mm.len() <= MOST_LEAVES, "/leaf_widths_mm", "too long", "a list of at most 400 pairs")?;
    require(machine.max_control_points >= 2, "/max_control_points", machine.max_control_points, "at least 2")?;
    check_text("/name", Some(&machine.name))
}

fn check_beams(case: &Case, maps: &[BeamMap], machine: &Machine, warnings: &mut Vec<String>) -> Result<(), InputError> {
    if let Some(radiation) = case.stated.radiation.as_ref().filter(|radiation| *radiation != "photons") {
        return Err(InputError::invalid(
            "",
            format!("`delivery` needs photon beamlets for leaves to shape, but the case has spots of {radiation}"),
        ));
    }
    let angles = case.geometry.beamlets.as_ref().map_or(0, |beamlets| beamlets.gantry_degrees.len());
    let half_height = machine.leaf_widths_mm.iter().sum::<f64>() / 2.0;
    for map in maps {
        let beam = map.beam;
        if beam as usize >= angles {
            return Err(InputError::missing(
                "",
                format!(
                    "`delivery` needs the gantry angle of beam {beam}: send `beamlets.gantry_degrees` in the geometry"
                ),
            ));
        }
        let (reach, gap) = (map.x_mm(0).abs().max(map.x_mm(map.columns).abs()), machine.min_gap_mm);
        if reach > machine.overtravel_mm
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
            warnings.push(format!(
                "beam {beam} reaches past the leaves, which end at y = ±{half_height} mm; the jaws block the rest"
            ));
        }
    }
    Ok(())
}

fn check_text(pointer: &str, text: Option<&String>) -> Result<(), InputError> {
    let fits =
        text.is_none_or(|text| text.len() <= LONGEST_TEXT && !text.contains(|c: char| c.is_control() || c == '\\'));
    require(fits, pointer, "not valid in DICOM", "one line of at most 64 bytes, without a backslash")
}

/// The model's, and else the case's.
pub fn patient(case: &Case, model: &Model) -> Patient {
    model.patient.clone().unwrap_or_default().or(case.stated.patient.clone())
}

pub fn check_patient(patient: &Patient) -> Result<(), InputError> {
    check_text("/name", patient.name.as_ref()).and(check_text("/id", patient.id.as_ref()))?;
    for (pointer, uid) in
        [("/study_uid", &patient.study_uid), ("/frame_of_reference_uid", &patient.frame_of_reference_uid)]
    {
        let is_number = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
        let is_uid = uid.as_ref().is_none_or(|uid| uid.len() <= LONGEST_TEXT && uid.split('.').all(is_number));
        require(is_uid, pointer, "no UID", "numbers between points, in at most 64 characters")?;
    }
    require(
        patient.isocenter_mm.into_iter().flatten().all(|mm| mm.abs() < 1e6),
        "/isocenter_mm",
        "too far out",
        "within 1e6 mm",
    )?;
    let position = patient.position.as_deref().unwrap_or("HFS");
    require(position == "HFS", "/position", position, "HFS, the only position whose beam coordinates isodose knows")
}

fn placeholders(patient: &Patient, case: &Case) -> Option<String> {
    let missing = [
        ("`patient.name`", patient.name.is_none()),
        ("`patient.id`", patient.id.is_none()),
        ("`patient.frame_of_reference_uid`", patient.frame_of_reference_uid.is_none()),
        ("`patient.isocenter_mm`", patient.isocenter_mm.is_none() && case.stated.isocenters_mm.is_empty()),
        ("the grid's `origin_mm`", case.geometry.grid.as_ref().is_some_and(|grid| grid.origin_mm.is_none())),
    ];
    let names: Vec<&str> = missing.into_iter().filter(|entry| entry.1).map(|entry| entry.0).collect();
    (!names.is_empty()).then(|| format!("the DICOM files have placeholders for {}", names.join(", ")))
}
