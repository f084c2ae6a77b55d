//! A dose on its grid as NRRD, which 3D Slicer and ITK open.

use crate::Grid;
use std::io::{self, Write};

/// Voxels that the matrix has no row for are zero.
pub fn write(grid: &Grid, dose: &[f64]) -> io::Result<Vec<u8>> {
    let ([nz, ny, nx], [dz, dy, dx], [z, y, x]) = (grid.shape_zyx, grid.spacing_mm, grid.origin_mm.unwrap_or_default());
    let header = [
        "NRRD0004",
        "# Dose in Gy over the whole course",
        "type: float",
        "dimension: 3",
        "space: left-posterior-superior",
        &format!("sizes: {nx} {ny} {nz}"),
        &format!("space directions: ({dx},0,0) (0,{dy},0) (0,0,{dz})"),
        "kinds: domain domain domain",
        "endian: little",
        "encoding: gzip",
        &format!("space origin: ({x},{y},{z})"),
        "\n",
    ];
    let mut voxels = vec![[0; 4]; grid.voxels()];
    grid.voxel_of_row.iter().zip(dose).for_each(|(&voxel, &dose)| voxels[voxel as usize] = (dose as f32).to_le_bytes());
    let mut file = flate2::write::GzEncoder::new(header.join("\n").into_bytes(), flate2::Compression::fast());
    file.write_all(voxels.as_flattened())?;
    file.finish()
}
