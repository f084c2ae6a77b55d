//! How a plan is to be delivered, and to whom.

use super::machine::{MachineName, MachineSpec};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DeliverySpec {
    pub technique: Technique,
    /// For step and shoot, over all beams. Default 100.
    pub max_segments: Option<usize>,
    /// MU for one unit of fluence. Without it the MU are an estimate.
    pub mu_per_fluence: Option<f64>,
    /// Default `generic`.
    pub machine: Option<MachineSpec>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Technique {
    SlidingWindow,
    StepAndShoot,
}

/// What DICOM files say of the patient.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Patient {
    /// As DICOM writes it: `Family^Given`.
    pub name: Option<String>,
    pub id: Option<String>,
    /// As YYYYMMDD.
    pub birth_date: Option<String>,
    /// `M`, `F` or `O`.
    pub sex: Option<String>,
    pub study_uid: Option<String>,
    /// As YYYYMMDD.
    pub study_date: Option<String>,
    /// As HHMMSS.
    pub study_time: Option<String>,
    pub study_id: Option<String>,
    pub study_description: Option<String>,
    pub accession_number: Option<String>,
    pub referring_physician: Option<String>,
    pub frame_of_reference_uid: Option<String>,
    /// The SOP Instance UID of the RT Structure Set that the plan refers to.
    pub structure_set_uid: Option<String>,
    /// Along the patient's x, y and z.
    pub isocenter_mm: Option<[f64; 3]>,
    /// Only `HFS`, head first supine.
    pub position: Option<String>,
}

impl DeliverySpec {
    pub fn max_segments(&self) -> usize {
        self.max_segments.unwrap_or(100)
    }

    pub fn described_machine(&self) -> MachineSpec {
        self.machine.clone().unwrap_or(MachineSpec::Named(MachineName::Generic))
    }
}
