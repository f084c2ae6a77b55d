//! Where the voxels and beamlets are.

use super::one_or_many::one_or_many;
use super::setup::{is_angle, is_magnitude, is_position, is_radiosensitivity, is_rbe};
use crate::error::{Code, InputError, require};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};
use utoipa::ToSchema;

/// Each structure's distinct matrix rows, 0-based, in the user's order.
pub type Structures = IndexMap<String, Vec<u32>>;

/// Margins and dose volumes hold a whole grid in memory.
const MOST_GRID_VOXELS: u64 = 1 << 28;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Geometry {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grid: Option<Grid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub beamlets: Option<Beamlets>,
    /// Each row's volume, or one value for all. Without it, the grid's spacing gives the volume.
    #[serde(default, deserialize_with = "one_or_many", skip_serializing_if = "Option::is_none")]
    pub voxel_volumes_cc: Option<Vec<f64>>,
    /// For a structure that fills its rows only in part: its volume in each, in the order of its rows.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub structure_volumes_cc: BTreeMap<String, Vec<f64>>,
    /// For a structure that reaches past the rows: its volume there, which counts as having no dose.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub outside_volumes_cc: BTreeMap<String, f64>,
    /// What the beams' angles were computed for: `HFS`, the default, `FFS`, `HFP` or `FFP`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub patient_position: Option<String>,
    /// `photons`, `protons`, `helium`, `carbon` or `oxygen`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub radiation: Option<String>,
    /// The RBE of a model that names none, such as 1.1. The matrix is still the physical dose.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub constant_rbe: Option<f64>,
    /// Each row's α for photons in 1/Gy, or one value for all, which a variable RBE needs.
    #[serde(default, deserialize_with = "one_or_many", skip_serializing_if = "Option::is_none")]
    pub alpha_x: Option<Vec<f64>>,
    /// The same for β, in 1/Gy². It may be zero only in rows that no beamlet reaches, or that are in no structure.
    #[serde(default, deserialize_with = "one_or_many", skip_serializing_if = "Option::is_none")]
    pub beta_x: Option<Vec<f64>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Grid {
    pub shape_zyx: [u32; 3],
    /// Along z, y and x.
    pub spacing_mm: [f64; 3],
    /// The centre of the first voxel, along z, y and x.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin_mm: Option<[f64; 3]>,
    /// Each row's index in the C-order grid.
    pub voxel_of_row: Vec<u32>,
}

/// The lists from `gantry_degrees` on have an entry for each beam, or are left out.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Beamlets {
    /// Each column's 0-based beam.
    pub beam: Vec<u32>,
    pub x_mm: Vec<f64>,
    pub y_mm: Vec<f64>,
    pub width_mm: f64,
    /// For spots: each column's energy, in MeV for each nucleon.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub energy_mev: Vec<f64>,
    #[serde(default)]
    pub gantry_degrees: Vec<f64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub couch_degrees: Vec<f64>,
    /// `x_mm` and `y_mm` turn with the collimator, so that the leaves move along x.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub collimator_degrees: Vec<f64>,
    /// Along the patient's x, y and z.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub isocenters_mm: Vec<[f64; 3]>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub energies_mv: Vec<f64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub source_axis_distances_mm: Vec<f64>,
    /// In place of `width_mm`, where the beams' beamlets differ in width.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub widths_mm: Vec<f64>,
    /// For spots: how thick a range shifter is, in mm of water. Zero for none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub range_shifters_mm: Vec<f64>,
}

impl Geometry {
    pub fn check(&self, voxels: usize, beamlets: usize, structures: &Structures) -> Result<(), InputError> {
        let has_length = |pointer: &str, length: usize, wanted: usize, unit: &str| {
            let hint = if voxels != beamlets && length == voxels + beamlets - wanted {
                "; the matrix may be transposed"
            } else {
                ""
            };
            let detail = format!(
                "`{}` has {length} entries, but the matrix has {wanted} {unit}{hint}",
                pointer[1..].replace('/', ".")
            );
            if length == wanted { Ok(()) } else { Err(InputError::new(Code::ShapeMismatch, pointer, detail)) }
        };
        let is_size = |value: &f64| (1e-9..1e9).contains(value);
        if let Some(grid) = &self.grid {
            has_length("/grid/voxel_of_row", grid.voxel_of_row.len(), voxels, "rows")?;
            let size = grid.shape_zyx.iter().fold(1u64, |size, &length| size.saturating_mul(length.into()));
            require(
                (1..=MOST_GRID_VOXELS).contains(&size),
                "/grid/shape_zyx",
                format!("{:?}", grid.shape_zyx),
                "between 1 and 2^28 voxels in all",
            )?;
            require(
                grid.spacing_mm.iter().all(is_size),
                "/grid/spacing_mm",
                format!("{:?}", grid.spacing_mm),
                "positive",
            )?;
            if let Some(row) = grid.voxel_of_row.iter().position(|&voxel| u64::from(voxel) >= size) {
                let detail = format!("row {row} is at voxel {}, but the grid has {size}", grid.voxel_of_row[row]);
                return Err(InputError::new(Code::IndexOutOfRange, format!("/grid/voxel_of_row/{row}"), detail));
            }
        }
        if let Some(layout) = &self.beamlets {
            for (pointer, length) in [
                ("/beamlets/beam", layout.beam.len()),
                ("/beamlets/x_mm", layout.x_mm.len()),
                ("/beamlets/y_mm", layout.y_mm.len()),
            ] {
                has_length(pointer, length, beamlets, "columns")?;
            }
            if !layout.energy_mev.is_empty() {
                has_length("/beamlets/energy_mev", layout.energy_mev.len(), beamlets, "columns")?;
                require(
                    layout.energy_mev.iter().all(is_magnitude),
                    "/beamlets/energy_mev",
                    "out of range",
                    "from 0.01 to 100,000",
                )?;
            }
            require(is_size(&layout.width_mm), "/beamlets/width_mm", layout.width_mm, "positive")?;
            layout.check_beams(is_size).map_err(|error| error.under("beamlets"))?;
        }
        if let Some(volumes) = &self.voxel_volumes_cc {
            has_length("/voxel_volumes_cc", if volumes.len() == 1 { voxels } else { volumes.len() }, voxels, "rows")?;
            if let Some(row) = volumes.iter().position(|volume| !is_size(volume)) {
                return Err(InputError::invalid(
                    format!("/voxel_volumes_cc/{row}"),
                    format!("the volume {} is not positive", volumes[row]),
                ));
            }
        }
        let rbe = self.constant_rbe.unwrap_or(1.0);
        require(is_rbe(rbe), "/constant_rbe", rbe, "from 0.001 to 1,000")?;
        for (pointer, values) in [("/alpha_x", &self.alpha_x), ("/beta_x", &self.beta_x)] {
            let Some(values) = values else { continue };
            has_length(pointer, if values.len() == 1 { voxels } else { values.len() }, voxels, "rows")?;
            require(values.iter().all(is_radiosensitivity), pointer, "out of range", "zero, or from 1e-9 to 1,000")?;
        }
        require(
            self.alpha_x.is_some() == self.beta_x.is_some(),
            "/beta_x",
            "not paired",
            "given together with `alpha_x`",
        )?;
        for (name, volumes) in &self.structure_volumes_cc {
            if structures.get(name).is_none_or(|rows| rows.len() != volumes.len()) || !volumes.iter().all(is_size) {
                let detail = format!("`{name}` must be a structure, with one positive volume for each of its rows");
                return Err(InputError::new(Code::ShapeMismatch, "", detail).under(name).under("structure_volumes_cc"));
            }
        }
        let has_volumes = self.voxel_volumes_cc.is_some() || self.grid.is_some();
        if let Some((name, _)) = self
            .outside_volumes_cc
            .iter()
            .find(|(name, cc)| !structures.contains_key(*name) || !is_size(cc) || !has_volumes)
        {
            let detail =
                format!("`{name}` must be a structure with a positive volume outside, and the rows need volumes too");
            return Err(InputError::invalid("", detail).under(name).under("outside_volumes_cc"));
        }
        Ok(())
    }

    /// Each row's volume in cc, or one value for all rows.
    pub fn volumes(&self) -> Option<Vec<f64>> {
        self.voxel_volumes_cc
            .clone()
            .or_else(|| Some(vec![self.grid.as_ref()?.spacing_mm.iter().product::<f64>() / 1000.0]))
    }
}

impl Grid {
    /// The place of a row's voxel, along z, y and x.
    pub fn steps(&self, row: usize) -> [u32; 3] {
        let (voxel, [_, ny, nx]) = (self.voxel_of_row[row], self.shape_zyx);
        [voxel / nx / ny, voxel / nx % ny, voxel % nx]
    }

    /// Its centre.
    pub fn position_mm(&self, row: usize) -> [f64; 3] {
        let steps = self.steps(row);
        std::array::from_fn(|axis| {
            self.origin_mm.unwrap_or_default()[axis] + f64::from(steps[axis]) * self.spacing_mm[axis]
        })
    }

    pub fn voxels(&self) -> usize {
        self.shape_zyx.iter().map(|&length| length as usize).product()
    }
}

impl Beamlets {
    /// With no beamlet yet, for beams whose beamlets are this wide. `None` for no beam.
    pub fn of_widths(widths_mm: Vec<f64>) -> Option<Self> {
        let width_mm = *widths_mm.first()?;
        let differ = widths_mm.iter().any(|&other| other != width_mm);
        Some(Self { width_mm, widths_mm: if differ { widths_mm } else { Vec::new() }, ..Self::default() })
    }

    pub fn width_of(&self, beam: u32) -> f64 {
        self.widths_mm.get(beam as usize).copied().unwrap_or(self.width_mm)
    }

    fn check_beams(&self, is_size: impl Fn(&f64) -> bool) -> Result<(), InputError> {
        let beams = self.beam.iter().max().map_or(0, |&last| last as usize + 1).max(self.gantry_degrees.len());
        let of = |values: &[f64], is_valid: &dyn Fn(&f64) -> bool| (values.len(), values.iter().all(is_valid));
        let (near, sized) = ("under 1e6 in size", "from 0.01 to 100,000");
        for (pointer, (length, is_valid), rule) in [
            ("/couch_degrees", of(&self.couch_degrees, &is_angle), near),
            ("/collimator_degrees", of(&self.collimator_degrees, &is_angle), near),
            ("/isocenters_mm", (self.isocenters_mm.len(), self.isocenters_mm.iter().all(is_position)), near),
            ("/energies_mv", of(&self.energies_mv, &is_magnitude), sized),
            ("/source_axis_distances_mm", of(&self.source_axis_distances_mm, &is_magnitude), sized),
            ("/range_shifters_mm", of(&self.range_shifters_mm, &|mm| (0.0..=1000.0).contains(mm)), "from 0 to 1,000"),
            ("/widths_mm", of(&self.widths_mm, &is_size), "positive"),
        ] {
            if length != 0 && length != beams {
                let detail = format!("`beamlets.{}` has {length} entries, but there are {beams} beams", &pointer[1..]);
                return Err(InputError::new(Code::ShapeMismatch, pointer, detail));
            }
            require(is_valid, pointer, "out of range", rule)?;
        }
        Ok(())
    }

    /// Each column's beam, and its place on that beam's grid.
    pub fn cells(&self) -> Vec<(u32, i64, i64)> {
        let mut corners: HashMap<u32, (f64, f64)> = HashMap::new();
        let cell = |((&beam, &x), &y)| {
            let steps = |distance: f64| i64::from((distance / self.width_of(beam)).round() as i32);
            let corner = *corners.entry(beam).or_insert((x, y));
            (beam, steps(x - corner.0), steps(y - corner.1))
        };
        self.beam.iter().zip(&self.x_mm).zip(&self.y_mm).map(cell).collect()
    }

    /// The pairs of columns that lie side by side in a beam, or `None` if two share a place, as the
    /// energy layers of a proton beam do.
    pub fn neighbours(&self) -> Option<Vec<(u32, u32)>> {
        let cells = self.cells();
        let columns: HashMap<_, u32> = cells.iter().copied().zip(0..).collect();
        let pairs = (0..).zip(&cells).flat_map(|(column, &(beam, x, y))| {
            [(beam, x + 1, y), (beam, x, y + 1)]
                .map(|cell| columns.get(&cell).map(|&other| (other.min(column), other.max(column))))
        });
        (columns.len() == cells.len()).then(|| pairs.flatten().collect())
    }
}
