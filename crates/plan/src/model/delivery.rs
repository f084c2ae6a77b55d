//! How a plan is to be delivered, and to whom.

use super::machine::{MachineName, MachineSpec};
use serde::de::value::SeqAccessDeserializer;
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DeliverySpec {
    pub technique: Technique,
    /// For step and shoot, over all beams. Default 100.
    pub max_segments: Option<usize>,
    /// For `vmat`. Default 2.
    pub arcs: Option<Arcs>,
    /// For `vmat`: the most time that all arcs of one fraction may take.
    pub max_seconds: Option<f64>,
    /// For `spot_scanning`: the least MU of a spot in one fraction. Default: the case's, or 0.1 % of the largest spot.
    pub min_spot_mu: Option<f64>,
    /// For `spot_scanning`, in place of `machine`.
    pub scanner: Option<Scanner>,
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
    Vmat,
    SpotScanning,
}

/// A machine that scans spots. Its times only serve to estimate that of a fraction.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Scanner {
    /// For the RT Ion Plan. Default: the case's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// For the RT Ion Plan: how far the virtual source is from the isocentre, for the spots' x and for their y.
    /// Default: the case's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_axis_distances_mm: Option<[f64; 2]>,
    /// To change the energy. Default 0.8.
    pub layer_seconds: f64,
    /// To move to a spot. Default 0.002.
    pub spot_seconds: f64,
    /// While the beam is on. Without it, that time is left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mu_per_second: Option<f64>,
}

impl Default for Scanner {
    fn default() -> Self {
        Self {
            name: None,
            source_axis_distances_mm: None,
            layer_seconds: 0.8,
            spot_seconds: 0.002,
            mu_per_second: None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
#[serde(untagged)]
pub enum Arcs {
    /// So many full arcs, to and fro.
    Full(usize),
    Listed(Vec<ArcSpec>),
}

/// Between two gantry angles, in degrees.
#[serde_with::skip_serializing_none]
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ArcSpec {
    pub from: f64,
    pub to: f64,
    /// Default: the one that does not pass 180°.
    pub direction: Option<Direction>,
}

/// The angles rise clockwise.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub enum Direction {
    #[serde(rename = "CW", alias = "cw", alias = "clockwise")]
    Clockwise,
    #[serde(rename = "CC", alias = "cc", alias = "CCW", alias = "ccw", alias = "counterclockwise")]
    #[serde(alias = "counter_clockwise", alias = "anticlockwise")]
    Counterclockwise,
}

impl Direction {
    /// For angles from −180° to 180°.
    pub fn between(from: f64, to: f64) -> Self {
        if to > from { Self::Clockwise } else { Self::Counterclockwise }
    }
}

/// Unlike a derived one, it says which field of a listed arc is at fault.
impl<'de> Deserialize<'de> for Arcs {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct CountOrList;
        impl<'de> Visitor<'de> for CountOrList {
            type Value = Arcs;

            fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.write_str("a number of full arcs, or a list of arcs with `from`, `to` and `direction`")
            }

            fn visit_u64<E: de::Error>(self, count: u64) -> Result<Arcs, E> {
                Ok(Arcs::Full(count.try_into().unwrap_or(usize::MAX)))
            }

            fn visit_seq<A: SeqAccess<'de>>(self, arcs: A) -> Result<Arcs, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(arcs)).map(Arcs::Listed)
            }
        }
        deserializer.deserialize_any(CountOrList)
    }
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
    /// `HFS`, `FFS`, `HFP` or `FFP`. Default: the case's, or `HFS`.
    pub position: Option<String>,
}

impl DeliverySpec {
    pub fn max_segments(&self) -> usize {
        self.max_segments.unwrap_or(100)
    }

    pub fn arcs(&self) -> Arcs {
        self.arcs.clone().unwrap_or(Arcs::Full(2))
    }

    pub fn described_machine(&self) -> MachineSpec {
        self.machine.clone().unwrap_or(MachineSpec::Named(MachineName::Generic))
    }
}
