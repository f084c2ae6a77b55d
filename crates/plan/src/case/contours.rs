//! Structures as shapes, which are finer than the rows and depend on no grid.

use super::geometry::{Geometry, Grid, Structures};
use crate::error::InputError;
use crate::model::Derived;
use indexmap::IndexMap;
use isodose_dose::{Keep, Lattice, Shape};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

/// The share of a structure that may lie in no row without counting as outside, as the voxels that it only touches do.
const UNNOTICED: f64 = 0.003;
/// Derived shapes that are remembered. A job makes each of its own several times.
const MOST_REMEMBERED: usize = 48;
/// A row of a structure, with its volume.
const BYTES_PER_ROW: u64 = 28;

type Remembered = (String, Vec<Arc<Shape>>, Arc<Shape>);

pub struct Contours {
    pub shapes: IndexMap<String, Arc<Shape>>,
    /// Each with what was done, and to which shapes. The latest comes first.
    derived: Mutex<VecDeque<Remembered>>,
}

/// A shape on a grid's rows, in cc.
pub struct OnRows {
    pub rows: Vec<u32>,
    pub sizes: Vec<f64>,
    pub outside: f64,
}

impl Grid {
    pub fn lattice(&self) -> Lattice {
        let ([z, y, x], [dz, dy, dx]) = (self.origin_mm.unwrap_or_default(), self.spacing_mm);
        let [nz, ny, nx] = self.shape_zyx.map(|count| count as usize);
        Lattice { origin: [x, y, z], spacing: [dx, dy, dz], counts: [nx, ny, nz] }
    }

    pub fn of_lattice(
        Lattice { origin: [x, y, z], spacing: [dx, dy, dz], counts }: Lattice,
        voxel_of_row: Vec<u32>,
    ) -> Self {
        let [nx, ny, nz] = counts.map(|count| count as u32);
        Self { shape_zyx: [nz, ny, nx], spacing_mm: [dz, dy, dx], origin_mm: Some([z, y, x]), voxel_of_row }
    }

    pub fn on_rows(&self, shape: &Shape) -> OnRows {
        let volumes = self.lattice().volumes(shape);
        let (first, last) = (volumes.first().map_or(1, |own| own.0), volumes.last().map_or(0, |own| own.0));
        let near = self.voxel_of_row.iter().zip(0..).filter(|(voxel, _)| (first..=last).contains(voxel));
        let mut next = 0;
        // Rows mostly rise with their voxels.
        let size = |(&voxel, row): (&u32, u32)| {
            let is_next =
                volumes.get(next).is_some_and(|own| own.0 >= voxel) && (next == 0 || volumes[next - 1].0 < voxel);
            next = if is_next { next } else { volumes.partition_point(|own| own.0 < voxel) };
            let own = volumes.get(next).filter(|own| own.0 == voxel)?;
            next += 1;
            Some((row, own.1.max(1e-9)))
        };
        let (rows, sizes): (Vec<u32>, Vec<f64>) = near.filter_map(size).unzip();
        let whole = shape.volume_cc();
        let outside = Some(whole - sizes.iter().sum::<f64>()).filter(|&cc| cc > (UNNOTICED * whole).max(1e-9));
        OnRows { rows, sizes, outside: outside.unwrap_or(0.0) }
    }
}

impl Contours {
    pub fn new(shapes: impl Iterator<Item = (String, Shape)>) -> Self {
        Self { shapes: shapes.map(|(name, shape)| (name, Arc::new(shape))).collect(), derived: Mutex::default() }
    }

    pub fn bytes(&self) -> usize {
        let derived = self.derived.lock().unwrap_or_else(PoisonError::into_inner);
        self.shapes.values().chain(derived.iter().map(|own| &own.2)).map(|shape| shape.bytes()).sum()
    }

    /// Their rows on the geometry's grid, to which it adds their volumes. `hold` is told what each takes, in bytes.
    pub fn lay_on(
        &self,
        geometry: &mut Geometry,
        hold: impl Fn(u64) -> Result<(), InputError>,
    ) -> Result<Structures, InputError> {
        let (mut structures, Some(grid)) = (Structures::new(), &geometry.grid) else { return Ok(Structures::new()) };
        for (name, shape) in &self.shapes {
            let OnRows { rows, sizes, outside } = grid.on_rows(shape);
            hold(BYTES_PER_ROW * rows.len() as u64)?;
            geometry.structure_volumes_cc.insert(name.clone(), sizes);
            geometry.outside_volumes_cc.extend((outside > 0.0).then(|| (name.clone(), outside)));
            structures.insert(name.clone(), rows);
        }
        Ok(structures)
    }

    /// `operands` are those of `derived`, of which there is at least one.
    pub fn derive(&self, derived: &Derived, operands: Vec<Arc<Shape>>) -> Arc<Shape> {
        let (recipe, remembered) =
            (format!("{derived:?}"), || self.derived.lock().unwrap_or_else(PoisonError::into_inner));
        let is_same =
            |own: &&Remembered| own.0 == recipe && own.1.iter().zip(&operands).all(|(a, b)| Arc::ptr_eq(a, b));
        if let Some(own) = remembered().iter().find(is_same) {
            return own.2.clone();
        }
        let first = &*operands[0];
        let combined = |keep| operands[1..].iter().fold(first.clone(), |all, other| all.combined(other, keep));
        let shape = Arc::new(match *derived {
            Derived::Union(_) => Shape::union(operands.iter().map(|shape| &**shape)),
            Derived::Intersection(_) => combined(Keep::Both),
            Derived::Difference(_) => combined(Keep::OnlyFirst),
            Derived::Margin { mm, .. } => first.with_margin(mm),
            Derived::Ring { inner_mm, outer_mm, .. } => {
                first.with_margin(outer_mm).combined(&first.with_margin(inner_mm), Keep::OnlyFirst)
            }
        });
        let mut remembered = remembered();
        remembered.truncate(MOST_REMEMBERED - 1);
        remembered.push_front((recipe, operands, shape.clone()));
        shape
    }
}
