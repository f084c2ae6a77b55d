//! Treatment machines, as data. Lengths are in mm at the isocentre. docs/delivery.md gives each figure's source.

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
#[serde(untagged)]
pub enum MachineSpec {
    Named(MachineName),
    Described(Machine),
}

/// Unlike a derived one, it says which field of a described machine is at fault.
impl<'de> Deserialize<'de> for MachineSpec {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct NameOrFields;
        impl<'de> Visitor<'de> for NameOrFields {
            type Value = MachineSpec;

            fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.write_str(
                    r#""generic", "millennium_120", "hd120", "agility", or an object with the fields of a machine"#,
                )
            }

            fn visit_str<E: de::Error>(self, name: &str) -> Result<MachineSpec, E> {
                let named = MachineName::deserialize(StrDeserializer::<E>::new(name));
                named.map(MachineSpec::Named).map_err(|_| E::invalid_value(de::Unexpected::Str(name), &self))
            }

            fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<MachineSpec, A::Error> {
                Machine::deserialize(MapAccessDeserializer::new(fields)).map(MachineSpec::Described)
            }
        }
        deserializer.deserialize_any(NameOrFields)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum MachineName {
    Generic,
    #[serde(rename = "millennium_120", alias = "millennium120", alias = "millennium", alias = "Millennium 120")]
    Millennium120,
    #[serde(alias = "HD120")]
    Hd120,
    #[serde(alias = "Agility")]
    Agility,
}

/// What is left out is as in the generic machine.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Machine {
    pub name: String,
    /// Of each leaf pair by rising y, centred on the axis. With none, the leaves are the rows of beamlets.
    pub leaf_widths_mm: Vec<f64>,
    pub leaf_speed_mm_per_s: f64,
    /// How far apart two leaves of one bank can be.
    pub span_mm: f64,
    /// How far a leaf can travel past the axis.
    pub overtravel_mm: f64,
    /// The least gap of a moving pair.
    pub min_gap_mm: f64,
    /// The share of the beam that passes a leaf.
    pub transmission: f64,
    pub mu_per_minute: f64,
    pub min_segment_mu: f64,
    /// For one field.
    pub max_control_points: usize,
    pub has_x_jaws: bool,
    pub gantry_degrees_per_s: f64,
    /// In an arc.
    pub min_mu_per_degree: f64,
    pub max_mu_per_degree: f64,
    pub energy_mv: f64,
    pub source_axis_distance_mm: f64,
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            name: "generic".into(),
            leaf_widths_mm: Vec::new(),
            leaf_speed_mm_per_s: 25.0,
            span_mm: 145.0,
            overtravel_mm: 200.0,
            min_gap_mm: 0.5,
            transmission: 0.015,
            mu_per_minute: 600.0,
            min_segment_mu: 2.0,
            max_control_points: 500,
            has_x_jaws: true,
            gantry_degrees_per_s: 6.0,
            min_mu_per_degree: 0.1,
            max_mu_per_degree: 60.0,
            energy_mv: 6.0,
            source_axis_distance_mm: 1000.0,
        }
    }
}

impl MachineSpec {
    pub fn machine(&self) -> Machine {
        let leaves = |groups: &[(usize, f64)]| groups.iter().flat_map(|&(count, mm)| vec![mm; count]).collect();
        let generic = Machine::default();
        match self {
            Self::Described(machine) => machine.clone(),
            Self::Named(MachineName::Generic) => generic,
            Self::Named(MachineName::Millennium120) => Machine {
                name: "Millennium 120".into(),
                leaf_widths_mm: leaves(&[(10, 10.0), (40, 5.0), (10, 10.0)]),
                ..generic
            },
            Self::Named(MachineName::Hd120) => Machine {
                name: "HD120".into(),
                leaf_widths_mm: leaves(&[(14, 5.0), (32, 2.5), (14, 5.0)]),
                span_mm: 150.0,
                transmission: 0.0117,
                ..generic
            },
            Self::Named(MachineName::Agility) => Machine {
                name: "Agility".into(),
                leaf_widths_mm: leaves(&[(80, 5.0)]),
                leaf_speed_mm_per_s: 35.0,
                span_mm: 200.0,
                overtravel_mm: 150.0,
                min_gap_mm: 3.5,
                transmission: 0.004,
                min_segment_mu: 1.0,
                max_control_points: 1000,
                has_x_jaws: false,
                ..generic
            },
        }
    }

    /// The figures that no source confirms, among those that a plan with or without arcs depends on.
    pub fn unconfirmed(&self, has_arcs: bool) -> Vec<&'static str> {
        let of_arcs: &[&str] = match self {
            Self::Named(MachineName::Agility) if has_arcs => {
                &["gantry_degrees_per_s", "min_mu_per_degree", "max_mu_per_degree"]
            }
            Self::Named(_) if has_arcs => &["min_mu_per_degree", "max_mu_per_degree"],
            _ => &[],
        };
        let of_leaves: &[&str] = match self {
            Self::Described(_) => &[],
            Self::Named(MachineName::Generic | MachineName::Millennium120) => {
                &["overtravel_mm", "transmission", "min_segment_mu", "max_control_points"]
            }
            Self::Named(MachineName::Hd120) => {
                &["span_mm", "overtravel_mm", "min_gap_mm", "min_segment_mu", "max_control_points"]
            }
            Self::Named(MachineName::Agility) => {
                &["span_mm", "overtravel_mm", "min_gap_mm", "mu_per_minute", "min_segment_mu", "max_control_points"]
            }
        };
        [of_leaves, of_arcs].concat()
    }
}

impl Machine {
    /// In an arc, by the gantry's speed and by the time that the least MU take.
    pub fn least_seconds_per_degree(&self) -> f64 {
        self.gantry_degrees_per_s.recip().max(60.0 * self.min_mu_per_degree / self.mu_per_minute)
    }

    /// Varian's machines, which are known by their leaves, give a field so many MU only as a stereotactic one.
    pub fn needs_high_dose_technique(&self, mu: f64) -> bool {
        const MOST_ORDINARY_MU: f64 = 1999.0;
        let has_leaves_of = |name| MachineSpec::Named(name).machine().leaf_widths_mm == self.leaf_widths_mm;
        mu > MOST_ORDINARY_MU && [MachineName::Millennium120, MachineName::Hd120].into_iter().any(has_leaves_of)
    }

    /// The MU that pass while a leaf moves 1 mm at full speed.
    pub fn mu_per_mm(&self) -> f64 {
        self.mu_per_minute / 60.0 / self.leaf_speed_mm_per_s
    }
}
