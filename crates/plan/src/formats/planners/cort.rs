//! The CORT data set's layout (Craft et al., 2014): a `.mat` for each beam and each structure.
//! Angles and structures' names are in the files' names only.

use super::Contents;
use crate::formats::io::File;
use crate::formats::io::{Limits, bad_file};
use crate::formats::matlab::{self, field};
use crate::formats::matrix::sparse;
use crate::{Beamlets, Code, InputError, Structures};
use rayon::prelude::*;

/// The gantry and couch angles in `Gantry{g}_Couch{c}_{suffix}.mat`.
fn angles(name: &str, suffix: &str) -> Option<(f64, f64)> {
    let name = name.to_lowercase();
    let (gantry, couch) = name.strip_prefix("gantry")?.strip_suffix(&format!("_{suffix}.mat"))?.split_once("_couch")?;
    Some((gantry.parse().ok()?, couch.parse().ok()?))
        .filter(|(gantry, couch): &(f64, f64)| (gantry + couch).is_finite())
}

fn structure_name(name: &str) -> Option<&str> {
    let at = name.len().checked_sub("_voilist.mat".len())?;
    name.get(at..)?.eq_ignore_ascii_case("_voilist.mat").then(|| &name[..at])
}

pub fn claims(name: &str) -> bool {
    angles(name, "d").or(angles(name, "beaminfo")).is_some() || structure_name(name).is_some()
}

pub fn read(files: &[File], limits: &Limits) -> Result<Contents, InputError> {
    let mut beams: Vec<((f64, f64), &File)> =
        files.iter().filter_map(|file| Some((angles(&file.name, "d")?, file))).collect();
    beams.sort_by(|a, b| a.0.0.total_cmp(&b.0.0).then(a.0.1.total_cmp(&b.0.1)));
    if let Some(pair) = beams.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        return Err(pair[1].1.blame(bad_file("this beam is given twice; send one patient at a time")));
    }
    let read_beam = |&(_, file): &(_, &File)| file.with(|| matlab::only_matrix(matlab::read(file, limits)?, limits));
    // Collected in two steps, so that the error is the first beam's whatever the threads do.
    let matrices: Vec<_> = beams.par_iter().map(read_beam).collect();
    let matrices: Vec<_> = matrices.into_iter().collect::<Result<_, _>>()?;
    let (mut contents, mut layout) = (Contents::default(), Beamlets::default());
    for (index, &(angle, _)) in (0..).zip(&beams) {
        layout.gantry_degrees.push(angle.0);
        contents.stated.setup.couch_degrees.push(angle.1);
        if let Some(info) = files.iter().find(|file| angles(&file.name, "beaminfo") == Some(angle)) {
            let variables = info.with(|| matlab::read(info, limits))?;
            for (&x, &y) in field(&variables, "x").numbers().iter().zip(field(&variables, "y").numbers()) {
                layout.beam.push(index);
                layout.x_mm.push(x);
                layout.y_mm.push(y);
            }
        }
    }
    if !matrices.is_empty() {
        let joined = sparse::side_by_side(matrices, 0, limits).map_err(|error| error.under("dose"))?;
        // The files give no unit, so the width is the finest step between positions.
        let steps = layout.x_mm.windows(2).chain(layout.y_mm.windows(2)).map(|pair| (pair[1] - pair[0]).abs());
        layout.width_mm = steps.filter(|step| (1e-6..1e6).contains(step)).reduce(f64::min).unwrap_or(1.0);
        contents.stated.setup.lacks_beamlet_unit = true;
        contents.geometry.beamlets = (layout.beam.len() == joined.columns()).then_some(layout);
        contents.matrices.push(joined);
    }
    for (file, name) in files.iter().filter_map(|file| Some((file, structure_name(&file.name)?))) {
        let voxels = contents.matrices.first().map_or(f64::from(u32::MAX), |matrix| matrix.rows() as f64);
        let rows = file.with(|| {
            let variables = matlab::read(file, limits)?;
            let indices = variables.get("v").ok_or_else(|| bad_file("the file has no variable `v`"))?.numbers();
            match indices.iter().find(|index| index.fract() != 0.0 || !(1.0..=voxels).contains(*index)) {
                Some(index) => Err(InputError::new(
                    Code::IndexOutOfRange,
                    "",
                    format!("structure `{name}` has index {index}, but CORT's are 1-based and run to {voxels}"),
                )),
                None => Ok(indices.iter().map(|&index| index as u32 - 1).collect()),
            }
        })?;
        if contents.structures.get_or_insert_with(Structures::new).insert(name.to_owned(), rows).is_some() {
            return Err(file.blame(bad_file(format!("structure `{name}` is given twice"))));
        }
    }
    contents.structures.iter_mut().for_each(Structures::sort_keys);
    Ok(contents)
}
