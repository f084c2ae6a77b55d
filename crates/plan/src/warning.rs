//! One table of warnings. A warning only informs: where a plan or a file may be wrong, the request is refused instead.

use crate::cause::Cause;
use serde::{Deserialize, Serialize};
use std::fmt::Display;
use utoipa::ToSchema;

/// Doses are in Gy, and indices count from 0. Stored models hold some of these, so a code and its fields never change.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[serde(tag = "code", rename_all = "snake_case")]
pub enum Warning {
    // How the files were read.
    #[error(
        "`{file}` was not used: a case's files are named dose, structures, geometry, scenario, alpha_dose, sqrt_beta_dose or let_dose, and a model is a part of its own"
    )]
    FileNotUsed { file: String },
    #[error("the file's `{matrix}` was not used, since the added scenarios have none")]
    MatrixNotUsed { matrix: String },
    #[error("line {line} of the {part}, `{text}`, was taken for a title")]
    TitlePassedOver { part: String, line: usize, text: String },
    #[error("{count} more lines of the {part} were taken for titles")]
    MoreTitlesPassedOver { part: String, count: usize },
    #[error("column {column} of the {part} was not used; in line {line} it has `{text}`")]
    ColumnPassedOver { part: String, column: usize, line: usize, text: String },
    #[error("structure `{structure}` repeats {count} of its indices; each counts once")]
    RepeatedIndices { structure: String, count: usize },
    #[error(
        "the matrix has {count} negative entries, down to {lowest} at row {row}, column {column}. Where a dose is negative, `eud_power` takes its size and `geud` takes zero"
    )]
    NegativeEntries { count: usize, lowest: f64, row: usize, column: usize },
    #[error("this stored case would be refused today: {detail}")]
    AcceptedByEarlierRelease { detail: String },

    // What matRad's, pyRadPlan's, CORT's and PortPy's files say.
    #[error(
        "the file has {phases} CT phases, and as in matRad only those of `pln.propOpt.scen4D` are planned on: {}",
        listed(planned, "")
    )]
    CtPhases { phases: usize, planned: Vec<usize> },
    #[error("the {scenarios} scenarios are given equal weights, since the file has no `pln.multScen.scenProb`")]
    EqualScenarioWeights { scenarios: usize },
    #[error(
        "`dij.doseGrid.dimensions` is in the order [nx ny nz], so the rows were read as pyRadPlan 0.5 writes them for such a grid"
    )]
    PyradplanRowOrder,
    #[error("the MU bounds `dij.minMU` and `dij.maxMU` limit each beamlet, since `pln.propOpt.boundMU` is set")]
    MuBoundsApplied,
    #[error("{cc:.3} cc of `{structure}` ({percent:.1} %) lies outside the dose grid, and counts as having no dose")]
    OutsideDoseGrid { structure: String, cc: f64, percent: f64 },
    #[error("as in matRad, the terms of `{structure}` were not applied, since its type is {kind}")]
    TermsOfIgnoredStructure { structure: String, kind: String },
    #[error("the terms of `{structure}` were not applied, since it has no voxel of its own on the dose grid")]
    TermsWithoutVoxels { structure: String },
    #[error("the {class} constraint on `{structure}` is held in every scenario, and not only on average")]
    ConstraintInEveryScenario { class: String, structure: String },
    #[error("the parameter `{parameter}` of {metric} of `{structure}` was not used")]
    CriterionParameterNotUsed { parameter: String, metric: String, structure: String },
    #[error("as in PortPy, `{key}` of {metric} of `{structure}` was left out: it is {value}")]
    CriterionSwitchedOff { key: String, metric: String, structure: String, value: String },
    #[error("the criteria ask no dose of `{structure}`, so the goal {goal} was added at priority {priority}")]
    CoverageGoalAdded { structure: String, goal: String, priority: i64 },
    #[error("CORT's files give no unit for their beamlets, which are {width_mm} apart; that was read as mm")]
    BeamletsReadInMm { width_mm: f64 },
    #[error(
        "the file does not show its version of matRad, so `stf.isoCenter` was read {}, which puts it nearer the dose",
        if *is_from_corner { "from the CT's corner, as before 3.1" } else { "in the patient's coordinates, as from 3.1 on" }
    )]
    IsocenterInferred { is_from_corner: bool },

    // Planning from DICOM.
    #[error("the dose is not clinical: it comes from a pencil beam that is not commissioned for any machine")]
    GenericBeamModel,
    #[error("carbon's RBE was computed for the beam data's first tissue in every voxel")]
    GenericTissue,
    #[error("no contour outlines the body, so `{structure}` was made from the CT's voxels over {hu} HU")]
    BodyMadeFromCt { structure: String, hu: f64 },
    #[error("`{structure}` reaches past the CT's slices, and that part of it is left out")]
    ContourPastCt { structure: String },
    #[error("`{structure}` falls between the dose grid's points, and is judged on the nearest ones")]
    StructureBetweenVoxels { structure: String },
    #[error(
        "the CT's slices are {least_mm:.2} to {most_mm:.2} mm apart. Each reaches halfway to the next; check that no file is missing"
    )]
    UnevenSlices { least_mm: f64, most_mm: f64 },
    #[error("`{structure}` is not drawn on every slice, so each of its contours reaches halfway to the next")]
    SlicesSkipped { structure: String },
    #[error(
        "the contours of `{structure}` run through the centres of the CT's pixels, and were taken to include those pixels"
    )]
    ContoursOnPixelCentres { structure: String },
    #[error("`{structure}` was given a density of {density} times water's, as the structure set says")]
    DensityStated { structure: String, density: f64 },
    #[error(
        "{count} of the beams enter where the patient reaches past the side of the CT's picture, and what lies beyond counts as air"
    )]
    BeamsThroughCutSide { count: usize },
    #[error("the beam at {gantry_degrees}° was left out, since no energy of the machine stops in the target")]
    BeamOutOfRange { gantry_degrees: f64 },
    #[error("the front's figures are on the matrix, and were not checked on a dose computed again")]
    NotRecalculated,

    // The RBE.
    #[error("the file's constant RBE of {rbe} was applied: every dose is in Gy(RBE)")]
    FileRbeApplied { rbe: f64 },
    #[error("the file's RBE of {rbe} was not applied, since `pln` asks for physical dose")]
    FileRbeNotApplied { rbe: f64 },
    #[error(
        "no variable RBE was applied, as was asked: every dose here is physical, and the dose in Gy(RBE) may be several times as high"
    )]
    PhysicalDose,
    #[error("the RBE is that of {fractions} fractions, where pyRadPlan 0.5 would take the whole course as one")]
    RbeOfFractions { fractions: u32 },
    #[error(
        "goals are in Gy(RBE), and the case does not say what its radiation is; no RBE was applied, as for photons"
    )]
    GyRbeReadAsGy,
    #[error("where neither the case nor the model gives a tissue, α is taken as {alpha_x}/Gy and β as {beta_x}/Gy²")]
    DefaultTissue { alpha_x: f64, beta_x: f64 },

    // The model on this patient.
    #[error("{text}")]
    Note { text: String },
    #[error("`{}` and `{}` both fall on the contour `{structure}`, so all that is asked of either is asked of it", names[0], names[1])]
    SharedContour { names: [String; 2], structure: String },
    #[error("the optional goal `{goal}` was passed over: `{structure}` is missing or empty")]
    GoalWithoutStructure { goal: String, structure: String },
    #[error("the optional goal `{goal}` was passed over: `{structure}` is only {cc:.3} cc")]
    GoalLargerThanStructure { goal: String, structure: String, cc: f64 },
    #[error("the prescription of `{structure}` was passed over: it is missing or empty")]
    PrescriptionWithoutStructure { structure: String },
    #[error("`{structure}` is asked for much less than the prescription of {dose} Gy, and so is not given it")]
    PrescriptionNotGiven { structure: String, dose: f64 },
    #[error("the derived structure `{structure}` has no voxels")]
    EmptyDerivedStructure { structure: String },
    #[error("the {mm} mm in `{structure}` is less than the grid's {step_mm} mm, and was rounded up to one voxel there")]
    MarginRoundedUp { structure: String, mm: f64, step_mm: f64 },
    #[error("`{function}` covers only the part of `{structure}` that lies on the dose grid")]
    TermOnDoseGridOnly { function: String, structure: String },
    #[error("no beamlet reaches {count} of the voxels of `{structure}` (the first is row {first_row})")]
    UnreachedVoxels { structure: String, count: usize, first_row: u32 },
    #[error("the job that `start_from` names is gone, so this one started cold")]
    StartIsGone,

    // The machine, and DICOM files.
    #[error("the MU are not calibrated: {}", match estimate {
        Some(factor) => format!("`delivery.mu_per_fluence` is estimated as {factor:.4}, so that an even fluence gives the target 1 Gy in 100 MU"),
        None => "without `delivery.mu_per_fluence`, one MU is one unit of fluence".into(),
    })]
    MuNotCalibrated { estimate: Option<f64> },
    #[error("beam {beam} reaches past the leaves, which end at y = ±{y_mm} mm; the jaws block the rest")]
    BeamPastLeaves { beam: u32, y_mm: f64 },
    #[error(
        "the arc's dose is computed at beams up to {degrees}° apart. Past {fine_degrees}° it can be wrong by several % of the peak, most of all far from the axis, so recalculate it"
    )]
    CoarseArc { degrees: f64, fine_degrees: f64 },
    #[error("the RT Plan has the machine's name cut to `{name}`, since DICOM allows one line of 16 characters")]
    MachineNameCut { name: String },
    #[error("the DICOM files leave out the case's `{field}`, which is not valid: {detail}")]
    PatientDetailLeftOut { field: String, detail: String },
    #[error("no {file} can be saved without {}", listed(fields, "`"))]
    DicomNeedsFields { file: String, fields: Vec<String> },
    #[error("the DICOM files have placeholders for {}", listed(fields, "`"))]
    DicomPlaceholders { fields: Vec<String> },
    #[error(
        "the DICOM files have a made-up {}, so a viewer will not link them to the patient's own",
        listed(fields, "`")
    )]
    DicomNotLinked { fields: Vec<String> },

    // The finished plan.
    #[error("the plan is unfinished: the run was stopped while it worked on {working_on}")]
    Unfinished { working_on: String },
    #[error(
        "hot spot: {dose:.1} Gy in {} (row {row}{}{}) is {:.1} Gy over `hot_spot`, whose {percent} % allows {limit:.1} Gy there. Voxels over it: {voxels}",
        structure.as_ref().map_or("no structure".into(), |name| format!("`{name}`")),
        position_mm.map(|[x, y, z]| format!(", at x {x:.1}, y {y:.1}, z {z:.1} mm")).unwrap_or_default(),
        scenario.map(|number| format!(", scenario {number}")).unwrap_or_default(),
        dose - limit
    )]
    HotSpot {
        dose: f64,
        limit: f64,
        percent: f64,
        voxels: usize,
        structure: Option<String>,
        row: usize,
        /// Along x, y and z.
        position_mm: Option<[f64; 3]>,
        scenario: Option<usize>,
    },
    #[error(
        "cold spot: {percent:.2} % of `{structure}` is under the {limit:.1} Gy of `cold_spot`, down to {dose:.1} Gy{}",
        reason.as_ref().map(|reason| format!(". {reason}")).unwrap_or_default()
    )]
    ColdSpot { structure: String, dose: f64, limit: f64, percent: f64, reason: Option<String> },
    #[error("the goal `{goal}` on `{structure}` was met until {step} broke it")]
    GoalBroken { goal: String, structure: String, step: String },
    #[error("the bound on {goal} is withdrawn, since the plan beats it; please report this fault")]
    BoundWithdrawn { goal: String },
    #[error("the plan was not normalised: its {metric} in `{structure}` is zero")]
    NotNormalized { metric: String, structure: String },
    #[error("`normalize` took the fluence past its bounds")]
    NormalizedPastBounds,
    #[error("the front has {plans} of the {wanted} plans asked for")]
    FrontIncomplete { plans: usize, wanted: usize },
    #[error("the constraints in `conflict` clash, but the run ended before it showed that each of them is needed")]
    ConflictNotReduced,
    #[error("no beams were chosen, since the constraints clash even with all of them")]
    NoBeamsChosen,
    #[error(
        "{}. Other beams might, and a higher `beam_selection.count` makes that likelier",
        if *is_proven { "it is proven that the chosen beams cannot keep the constraints" } else { "no plan with the chosen beams was found that keeps the constraints" }
    )]
    BeamsMissConstraints { is_proven: bool },
    #[error("there is no `delivery`, since the constraints clash")]
    NoDelivery,
    /// It has no `cause` if the ideal fluence misses the constraint too.
    #[error(
        "the {by} miss constraint {constraint}, `{function}`{}, by {violation:.3}. {}",
        structure.as_ref().map(|name| format!(" of `{name}`")).unwrap_or_default(),
        cause.map_or("The ideal fluence misses it too".into(), Cause::sentence)
    )]
    DeliveryMissesConstraint {
        by: String,
        constraint: usize,
        function: String,
        structure: Option<String>,
        violation: f64,
        cause: Option<Cause>,
    },
    #[error("the {by} do not keep {safeguard}. {}", cause.sentence())]
    DeliveryMissesSafeguard { by: String, safeguard: String, cause: Cause },
    #[error("delivery took the fluence past its bounds. {}", cause.sentence())]
    DeliveryPastBounds { cause: Cause },
    #[error(
        "the leaves give up to {mu:.1} MU a fraction where the case has no beamlet, {open_mu:.1} of them between open leaves. That dose is outside the matrix, so no figure counts it"
    )]
    DoseOutsideMatrix { mu: f64, open_mu: f64 },
}

fn listed(items: &[impl Display], quote: &str) -> String {
    Vec::from_iter(items.iter().map(|item| format!("{quote}{item}{quote}"))).join(", ")
}

/// Each warning as a sentence, and as data.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Warnings {
    pub warnings: Vec<String>,
    /// For each of `warnings`, in order: a stable `code`, and its figures and names. What formats 2 and 3 stored has none.
    #[serde(default)]
    #[schema(value_type = Vec<Warning>, required = false)]
    pub warning_details: Vec<serde_json::Value>,
}

impl Extend<Warning> for Warnings {
    fn extend<I: IntoIterator<Item = Warning>>(&mut self, warnings: I) {
        for warning in warnings {
            self.warnings.push(warning.to_string());
            self.warning_details.push(serde_json::json!(warning));
        }
    }
}

impl FromIterator<Warning> for Warnings {
    fn from_iter<I: IntoIterator<Item = Warning>>(warnings: I) -> Self {
        let mut all = Self::default();
        all.extend(warnings);
        all
    }
}

/// One of a model's `notes`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(untagged, expecting = "a text, or a warning with its `code` as `warning_details` has it")]
pub enum Note {
    Text(String),
    /// From reading the files that the model was made from.
    Coded(Warning),
}

impl From<Note> for Warning {
    fn from(note: Note) -> Self {
        match note {
            Note::Text(text) => Self::Note { text },
            Note::Coded(warning) => warning,
        }
    }
}
