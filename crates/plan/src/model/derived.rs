//! Structures that a model makes from others.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Derived {
    Union(Vec<String>),
    Intersection(Vec<String>),
    /// The first less all the others.
    Difference(Vec<String>),
    /// Grown by `mm`, or shrunk if that is negative, and by at least one voxel along every axis. Distances run between
    /// voxel centres.
    Margin {
        structure: String,
        mm: f64,
    },
    /// Further than `inner_mm` from the structure, and within `outer_mm`.
    Ring {
        structure: String,
        inner_mm: f64,
        outer_mm: f64,
    },
}

impl Derived {
    pub fn operands(&self) -> &[String] {
        match self {
            Self::Union(names) | Self::Intersection(names) | Self::Difference(names) => names,
            Self::Margin { structure, .. } | Self::Ring { structure, .. } => std::slice::from_ref(structure),
        }
    }

    pub fn operands_mut(&mut self) -> &mut [String] {
        match self {
            Self::Union(names) | Self::Intersection(names) | Self::Difference(names) => names,
            Self::Margin { structure, .. } | Self::Ring { structure, .. } => std::slice::from_mut(structure),
        }
    }
}
