//! The dose functions: which fields each takes, and the convex shape that it is.

use super::error::require;
use super::model::TermSpec;
use super::{Code, InputError};
use crate::solver::Shape;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Beyond this a power overflows f64 at ordinary doses.
const LARGEST_POWER: f64 = 100.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum FunctionName {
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
}

/// What a function's residuals are made from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Voxels,
    MeanDose,
    Coefficients,
    Neighbours,
}

/// A function's value is shape(sign·input − offset) if it is convex, and minus that if it is concave.
#[derive(Debug, Clone, Copy)]
pub(super) struct Form {
    pub source: Source,
    pub sign: f64,
    pub offset: f64,
    pub shape: Shape,
    pub is_concave: bool,
}

impl std::fmt::Display for FunctionName {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.serialize(out)
    }
}

impl FunctionName {
    /// The fields that it takes, beside those of every objective or every constraint.
    pub(super) fn fields(self) -> &'static [&'static str] {
        use FunctionName::*;
        match self {
            LowerTail | UpperTail | MeanUpperTail | MeanLowerTail | MeanConformity => {
                &["structure", "nominal", "dose", "power"]
            }
            EudPower | Geud | GeudSquared => &["structure", "nominal", "power"],
            Conformity => &["structure", "nominal", "dose", "doses", "power"],
            Linear => &["coefficients", "offset"],
            MeanDose | MaxDose | MinDose => &["structure", "nominal"],
            HotTailMean | ColdTailMean | DoseAtVolume => &["structure", "nominal", "volume", "volume_cc"],
            Ltcp => &["structure", "nominal", "dose", "alpha"],
            Smoothness | TotalVariation => &[],
            VolumeAtDose => &["structure", "nominal", "dose"],
            MaxDvh | MinDvh => &["structure", "nominal", "dose", "volume", "volume_cc", "power"],
        }
    }

    pub(super) fn is_in_gy(self) -> bool {
        use FunctionName::*;
        matches!(self, MeanDose | MaxDose | MinDose | Geud | HotTailMean | ColdTailMean | DoseAtVolume)
    }

    /// Whether "at most 0" means a limit on every voxel, or on the mean.
    pub(super) fn is_tail(self) -> bool {
        use FunctionName::*;
        matches!(self, LowerTail | UpperTail | MeanUpperTail | MeanLowerTail)
    }

    pub(super) fn is_dose_volume(self) -> bool {
        use FunctionName::*;
        matches!(self, DoseAtVolume | VolumeAtDose | MaxDvh | MinDvh)
    }
}

impl TermSpec {
    pub(super) fn required<T: Copy>(&self, field: &str, value: Option<T>) -> Result<T, InputError> {
        value.ok_or_else(|| {
            InputError::missing("", format!("`{}` needs `{field}`, and it must not be null", self.function))
                .under(field)
        })
    }

    fn convex_power(&self) -> Result<f64, InputError> {
        let power = self.power.unwrap_or(2.0);
        if power < 1.0 {
            let detail = format!("`power` is {power}, where `{}` is not convex; it must be at least 1", self.function);
            return Err(InputError::new(Code::NotConvex, "/power", detail));
        }
        Ok(power)
    }

    /// `share` is the term's volume as a share of its structure, and `may_be_negative` says whether a dose can be.
    /// A dose-volume function gets the form that it has when no voxel is let off.
    pub(super) fn form(&self, share: Option<f64>, may_be_negative: bool) -> Result<Form, InputError> {
        use FunctionName::*;
        use Source::{Coefficients, Neighbours, Voxels};
        let power = self.power.unwrap_or(2.0);
        require(power.abs() <= LARGEST_POWER, "/power", power, "between -100 and 100")?;
        let dose = || self.required("dose", self.dose);
        let convex = |source, sign: f64, level: f64, shape| Form {
            source,
            sign,
            offset: sign * level,
            shape,
            is_concave: false,
        };
        let concave = |source, shape| Form { source, sign: -1.0, offset: 0.0, shape, is_concave: true };
        let hinge = || self.convex_power().map(Shape::Hinge);
        let two_sided =
            || self.convex_power().map(|power| if power == 2.0 { Shape::Square } else { Shape::Absolute(power) });
        let tail = || {
            self.required("volume", share).map(|share| if share < 1.0 { Shape::TailMean(share) } else { Shape::Mean })
        };
        Ok(match self.function {
            LowerTail | MinDvh => convex(Voxels, -1.0, dose()?, hinge()?),
            UpperTail | MaxDvh => convex(Voxels, 1.0, dose()?, hinge()?),
            MeanUpperTail => convex(Source::MeanDose, 1.0, dose()?, hinge()?),
            MeanLowerTail => convex(Source::MeanDose, -1.0, dose()?, hinge()?),
            MeanConformity => convex(Source::MeanDose, 1.0, dose()?, two_sided()?),
            Conformity => convex(Voxels, 1.0, if self.doses.is_some() { 0.0 } else { dose()? }, two_sided()?),
            EudPower if power < 0.0 => convex(Voxels, -1.0, 0.0, Shape::Inverse(power)),
            EudPower | Geud if power == 1.0 => convex(Source::MeanDose, 1.0, 0.0, Shape::Mean),
            EudPower if power == 2.0 || may_be_negative => convex(Voxels, 1.0, 0.0, two_sided()?),
            EudPower => convex(Voxels, 1.0, 0.0, hinge()?),
            Linear => convex(Coefficients, 1.0, -self.offset.unwrap_or(0.0), Shape::Mean),
            MeanDose => convex(Source::MeanDose, 1.0, 0.0, Shape::Mean),
            MaxDose | DoseAtVolume | VolumeAtDose => convex(Voxels, 1.0, 0.0, Shape::Max),
            MinDose => concave(Voxels, Shape::Max),
            Geud => match self.required("power", self.power)? {
                0.0 => return Err(InputError::invalid("/power", "`power` must not be 0")),
                1.0.. => convex(Voxels, 1.0, 0.0, Shape::Norm(power)),
                _ => concave(Voxels, Shape::SoftMin(power)),
            },
            GeudSquared => match self.required("power", self.power).and_then(|_| self.convex_power())? {
                1.0 => convex(Source::MeanDose, 1.0, 0.0, Shape::Square),
                _ => convex(Voxels, 1.0, 0.0, Shape::SquaredNorm(power)),
            },
            HotTailMean => convex(Voxels, 1.0, 0.0, tail()?),
            ColdTailMean => concave(Voxels, tail()?),
            Ltcp => {
                let alpha = self.required("alpha", self.alpha)?;
                require(alpha > 0.0, "/alpha", alpha, "positive")?;
                convex(Voxels, -1.0, dose()?, Shape::Exponential(alpha))
            }
            Smoothness => convex(Neighbours, 1.0, 0.0, Shape::Square),
            TotalVariation => convex(Neighbours, 1.0, 0.0, Shape::Absolute(1.0)),
        })
    }
}

impl Form {
    /// The convex form of the value, or of minus the value. `field` is what asked for it.
    pub fn oriented(self, spec: &TermSpec, negated: bool, field: &str) -> Result<Self, InputError> {
        if negated == self.is_concave {
            return Ok(self);
        }
        if self.shape == Shape::Mean || matches!(spec.function, FunctionName::DoseAtVolume | FunctionName::VolumeAtDose)
        {
            return Ok(Self { sign: -self.sign, offset: -self.offset, is_concave: negated, ..self });
        }
        let (curve, allowed) = if self.is_concave {
            ("concave", "`maximize` or `at_least`")
        } else {
            ("convex", "minimising or `at_most`")
        };
        let detail =
            format!("this `{}` is {curve}, so the problem would not be convex; it allows {allowed}", spec.function);
        Err(InputError::new(Code::NotConvex, "", detail).under(field))
    }
}
