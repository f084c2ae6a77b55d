//! Why a delivered plan misses a limit that the ideal fluence keeps.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = DeliveryCause)]
pub enum Cause {
    Leak,
    Gap,
    LeastMu,
    Segments,
    LeafWidth,
    ControlPoints,
    BeamOnTime,
    Arcs,
    Time,
    /// The run was stopped.
    Stopped,
}

impl Cause {
    pub fn sentence(self) -> String {
        format!("The most likely cause is {}", self.in_words())
    }

    fn in_words(self) -> &'static str {
        match self {
            Self::Leak => "the leak through the leaves",
            Self::Gap => "the least gap between opposed leaves",
            Self::LeastMu => "the least MU that the machine can give",
            Self::Segments => "too few segments",
            Self::LeafWidth => "that the leaves do not match the rows of beamlets",
            Self::ControlPoints => "too few control points",
            Self::BeamOnTime => "the limit on `beam_on_time`, since the leaves need more MU than the fluence alone",
            Self::Arcs => "too few arcs",
            Self::Time => "too little time in `max_seconds`, or too few arcs",
            Self::Stopped => "that the run was stopped before the delivery was optimised",
        }
    }
}
