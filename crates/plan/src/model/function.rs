//! The dose functions. A new one over an existing `Shape` is a name and a definition here, and nothing
//! else: the checks, the JSON Schema and the web page all read this table.

use super::form::Source::{self, Voxels};
use super::form::{Arguments, Form};
use crate::error::{InputError, require};
use isodose_solver::Shape;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

macro_rules! function_names {
    ($($name:ident),* $(,)?) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
        #[serde(rename_all = "snake_case")]
        pub enum FunctionName { $($name),* }

        impl FunctionName {
            pub const ALL: &[Self] = &[$(Self::$name),*];
        }
    };
}

function_names![
    LowerTail,
    UpperTail,
    MeanUpperTail,
    MeanLowerTail,
    EudPower,
    Conformity,
    Linear,
    MeanDose,
    MaxDose,
    MinDose,
    Geud,
    HotTailMean,
    ColdTailMean,
    Ltcp,
    MeanConformity,
    Smoothness,
    TotalVariation,
    DoseAtVolume,
    VolumeAtDose,
    MaxDvh,
    MinDvh,
    GeudSquared,
    BeamOnTime,
    FallOff,
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// An objective or a constraint.
    Convex,
    DoseVolumeLimit,
    DoseVolumePenalty,
}

#[derive(Serialize)]
pub struct Definition {
    /// Its name for people.
    pub label: &'static str,
    /// What it takes beside `structure`, `nominal`, and the fields of every objective or every constraint.
    pub fields: &'static [&'static str],
    pub takes_structure: bool,
    /// Where its value has a unit that planners know.
    pub unit: Option<&'static str>,
    /// What "at most 0" means, where that is a limit in Gy.
    pub hard_limit: Option<&'static str>,
    /// Whether some arguments allow `maximize` and `at_least`.
    pub may_be_concave: bool,
    /// Whether as an objective it needs `maximize`.
    pub is_always_concave: bool,
    /// Whether it makes its structure a target.
    pub asks_for_dose: bool,
    pub role: Role,
    /// For a dose-volume function, the form that it has when no voxel is exempt.
    #[serde(skip)]
    pub form: fn(&Arguments) -> Result<Form, InputError>,
}

impl Definition {
    const PLAIN: Self = Self {
        label: "",
        fields: &[],
        takes_structure: true,
        unit: None,
        hard_limit: None,
        may_be_concave: false,
        is_always_concave: false,
        asks_for_dose: false,
        role: Role::Convex,
        form: |_| Ok(Form::above(Voxels, 0.0, Shape::Mean)),
    };

    pub fn is_in_gy(&self) -> bool {
        self.unit == Some("Gy")
    }
}

impl std::fmt::Display for FunctionName {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(out)
    }
}

impl FunctionName {
    /// It does not depend on the arguments, so any valid ones will show it.
    pub fn source(self) -> Source {
        let (dose, alpha, share) = (Some(1.0), Some(1.0), Some(0.5));
        let arguments = Arguments {
            name: String::new(),
            dose,
            power: Some(2.0),
            alpha,
            offset: 0.0,
            share,
            may_be_negative: false,
        };
        (self.definition().form)(&arguments).map_or(Voxels, |form| form.source)
    }

    pub fn definition(self) -> Definition {
        use FunctionName::*;
        match self {
            LowerTail => Definition {
                label: "Underdose",
                fields: &["dose", "power"],
                form: |a| Ok(Form::below(Voxels, a.dose()?, a.one_sided()?)),
                hard_limit: Some("every voxel ≥"),
                asks_for_dose: true,
                ..Definition::PLAIN
            },
            UpperTail => Definition {
                label: "Overdose",
                fields: &["dose", "power"],
                form: |a| Ok(Form::above(Voxels, a.dose()?, a.one_sided()?)),
                hard_limit: Some("every voxel ≤"),
                ..Definition::PLAIN
            },
            MeanUpperTail => Definition {
                label: "Mean overdose",
                fields: &["dose", "power"],
                form: |a| Ok(Form::above(Source::MeanDose, a.dose()?, a.one_sided()?)),
                hard_limit: Some("mean ≤"),
                ..Definition::PLAIN
            },
            MeanLowerTail => Definition {
                label: "Mean underdose",
                fields: &["dose", "power"],
                form: |a| Ok(Form::below(Source::MeanDose, a.dose()?, a.one_sided()?)),
                hard_limit: Some("mean ≥"),
                asks_for_dose: true,
                ..Definition::PLAIN
            },
            EudPower => Definition {
                label: "Mean of dose to a power",
                fields: &["power"],
                form: |a| {
                    Ok(match a.power.unwrap_or(2.0) {
                        power @ ..0.0 => Form::below(Voxels, 0.0, Shape::Inverse(power)),
                        1.0 => Form::above(Source::MeanDose, 0.0, Shape::Mean),
                        power if power == 2.0 || a.may_be_negative => Form::above(Voxels, 0.0, a.two_sided()?),
                        _ => Form::above(Voxels, 0.0, a.one_sided()?),
                    })
                },
                ..Definition::PLAIN
            },
            Conformity => Definition {
                label: "Deviation from a dose",
                fields: &["dose", "doses", "power"],
                form: |a| Ok(Form::above(Voxels, a.dose()?, a.two_sided()?)),
                asks_for_dose: true,
                ..Definition::PLAIN
            },
            Linear => Definition {
                label: "Linear in the fluence",
                fields: &["coefficients", "offset"],
                form: |a| Ok(Form::above(Source::Coefficients, -a.offset, Shape::Mean)),
                takes_structure: false,
                may_be_concave: true,
                ..Definition::PLAIN
            },
            MeanDose => Definition {
                label: "Mean dose",
                fields: &[],
                form: |_| Ok(Form::above(Source::MeanDose, 0.0, Shape::Mean)),
                unit: Some("Gy"),
                may_be_concave: true,
                ..Definition::PLAIN
            },
            MaxDose => Definition {
                label: "Maximum dose",
                fields: &[],
                form: |_| Ok(Form::above(Voxels, 0.0, Shape::Max)),
                unit: Some("Gy"),
                ..Definition::PLAIN
            },
            MinDose => Definition {
                label: "Minimum dose",
                is_always_concave: true,
                fields: &[],
                form: |_| Ok(Form::concave(Shape::Max)),
                unit: Some("Gy"),
                may_be_concave: true,
                ..Definition::PLAIN
            },
            Geud => Definition {
                label: "gEUD",
                fields: &["power"],
                form: |a| match a.required("power", a.power)? {
                    0.0 => Err(InputError::invalid("/power", "`power` must not be 0")),
                    1.0 => Ok(Form::above(Source::MeanDose, 0.0, Shape::Mean)),
                    power @ 1.0.. => Ok(Form::above(Voxels, 0.0, Shape::Norm(power))),
                    power => Ok(Form::concave(Shape::SoftMin(power))),
                },
                unit: Some("Gy"),
                may_be_concave: true,
                ..Definition::PLAIN
            },
            HotTailMean => Definition {
                label: "Mean of the hottest part",
                fields: &["volume", "volume_cc"],
                form: |a| Ok(Form::above(Voxels, 0.0, a.tail_mean()?)),
                unit: Some("Gy"),
                ..Definition::PLAIN
            },
            ColdTailMean => Definition {
                label: "Mean of the coldest part",
                is_always_concave: true,
                fields: &["volume", "volume_cc"],
                form: |a| Ok(Form::concave(a.tail_mean()?)),
                unit: Some("Gy"),
                may_be_concave: true,
                ..Definition::PLAIN
            },
            Ltcp => Definition {
                label: "LTCP",
                fields: &["dose", "alpha"],
                form: |a| {
                    let alpha = a.required("alpha", a.alpha)?;
                    require(alpha > 0.0, "/alpha", alpha, "positive")?;
                    Ok(Form::below(Voxels, a.dose()?, Shape::Exponential(alpha)))
                },
                asks_for_dose: true,
                ..Definition::PLAIN
            },
            MeanConformity => Definition {
                label: "Deviation of the mean",
                fields: &["dose", "power"],
                form: |a| Ok(Form::above(Source::MeanDose, a.dose()?, a.two_sided()?)),
                ..Definition::PLAIN
            },
            Smoothness => Definition {
                label: "Fluence roughness",
                fields: &[],
                form: |_| Ok(Form::above(Source::Neighbours, 0.0, Shape::Square)),
                takes_structure: false,
                ..Definition::PLAIN
            },
            TotalVariation => Definition {
                label: "Fluence variation",
                fields: &[],
                form: |_| Ok(Form::above(Source::Neighbours, 0.0, Shape::Absolute(1.0))),
                takes_structure: false,
                ..Definition::PLAIN
            },
            DoseAtVolume => Definition {
                label: "Dose at a volume",
                fields: &["volume", "volume_cc"],
                form: |_| Ok(Form::above(Voxels, 0.0, Shape::Max)),
                unit: Some("Gy"),
                may_be_concave: true,
                role: Role::DoseVolumeLimit,
                ..Definition::PLAIN
            },
            VolumeAtDose => Definition {
                label: "Volume at a dose",
                fields: &["dose"],
                form: |_| Ok(Form::above(Voxels, 0.0, Shape::Max)),
                unit: Some("%"),
                may_be_concave: true,
                role: Role::DoseVolumeLimit,
                ..Definition::PLAIN
            },
            MaxDvh => Definition {
                label: "Maximum DVH",
                fields: &["dose", "volume", "volume_cc", "power"],
                form: |a| Ok(Form::above(Voxels, a.dose()?, a.one_sided()?)),
                role: Role::DoseVolumePenalty,
                ..Definition::PLAIN
            },
            MinDvh => Definition {
                label: "Minimum DVH",
                fields: &["dose", "volume", "volume_cc", "power"],
                form: |a| Ok(Form::below(Voxels, a.dose()?, a.one_sided()?)),
                role: Role::DoseVolumePenalty,
                asks_for_dose: true,
                ..Definition::PLAIN
            },
            BeamOnTime => Definition {
                label: "Beam-on time",
                form: |_| Ok(Form::above(Source::LeafRows, 0.0, Shape::Hinge(1.0))),
                takes_structure: false,
                ..Definition::PLAIN
            },
            FallOff => Definition {
                label: "Dose over a ceiling that falls away from the targets",
                fields: &["power", "distance_mm", "start_percent", "end_percent"],
                form: |a| Ok(Form::above(Voxels, 0.0, a.one_sided()?)),
                hard_limit: Some("every voxel under the falling ceiling"),
                ..Definition::PLAIN
            },
            GeudSquared => Definition {
                label: "gEUD squared",
                fields: &["power"],
                form: |a| {
                    Ok(match a.required("power", a.power).and_then(|_| a.convex_power())? {
                        1.0 => Form::above(Source::MeanDose, 0.0, Shape::Square),
                        power => Form::above(Voxels, 0.0, Shape::SquaredNorm(power)),
                    })
                },
                ..Definition::PLAIN
            },
        }
    }
}
