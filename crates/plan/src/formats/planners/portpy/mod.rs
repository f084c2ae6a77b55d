//! A PortPy patient: JSON metadata whose keys that end in `_File` name datasets in HDF5 files.

mod arithmetic;
mod criteria;
mod setup;

pub use criteria::{Criteria, is_criteria};

use crate::formats::io::File;
use crate::formats::io::hdf5::{Reader, damaged};
use crate::formats::io::{Limits, bad_file, decode, numbers, read_small_file};
use crate::formats::matrix::sparse::{self, Repeats, Triplets};
use crate::formats::planners::Contents;
use crate::{Beamlets, Code, CtMasks, InputError, Mask, Structures};
use hdf5_reader::Dataset;
use isodose_solver::linalg::Matrix;
use serde_json::Value;
use std::collections::BTreeMap;

const STRUCTURES: &str = "StructureSet_MetaData.json";
const VOXELS: &str = "OptimizationVoxels_MetaData.json";
const PLANNER_BEAMS: &str = "PlannerBeams.json";

pub fn is_patient(files: &[File]) -> bool {
    files.iter().any(|file| file.name == STRUCTURES || file.name == VOXELS)
}

pub fn claims(name: &str) -> bool {
    name.ends_with("_MetaData.json") || name == PLANNER_BEAMS || name.ends_with(".h5")
}

type Runs = Vec<(usize, Option<u32>)>;

struct Patient<'a> {
    files: &'a [File],
    limits: &'a Limits,
}

/// PortPy writes a list of one as the bare item.
fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

impl Patient<'_> {
    /// Only ever among the uploaded files, whatever path the metadata gives.
    fn file(&self, name: &str) -> Result<&File, InputError> {
        let name = name.rsplit(['/', '\\']).next().unwrap_or_default();
        match self.files.iter().filter(|file| file.name == name).collect::<Vec<_>>()[..] {
            [file] => Ok(file),
            [] => Err(InputError::missing("/case", format!("the PortPy patient lacks the file {name}"))),
            _ => Err(InputError::invalid(
                "/case",
                format!("there are several files named {name}; send one patient at a time"),
            )),
        }
    }

    fn json(&self, name: &str) -> Result<Value, InputError> {
        let file = self.file(name)?;
        file.with(|| crate::parse_json_value(&decode(&read_small_file(&file.path, self.limits)?)?))
    }

    /// Opens the dataset that one of `keys`, with `_File`, names in `entry`.
    fn with_dataset<T>(
        &self,
        entry: &Value,
        keys: &[&str],
        read: impl FnOnce(&mut Reader, &Dataset) -> Result<T, InputError>,
    ) -> Result<T, InputError> {
        let link = keys.iter().find_map(|key| list(&entry[format!("{key}_File")]).first()?.as_str()?.split_once(".h5"));
        let (stem, dataset) = link.ok_or_else(|| {
            InputError::missing(
                "/case",
                format!("the PortPy metadata has no `{}_File` of the form file.h5/dataset", keys[0]),
            )
        })?;
        let file = self.file(&format!("{stem}.h5"))?;
        file.with(|| {
            let mut reader = Reader::open(&file.path, self.limits)?;
            let dataset = reader.file.dataset(dataset).map_err(damaged)?;
            read(&mut reader, &dataset)
        })
    }

    /// The planner's beams if there is such a list, or else all, by number.
    fn beams(&self) -> Result<Vec<Value>, InputError> {
        let mut beams = Vec::new();
        for file in
            self.files.iter().filter(|file| file.name.starts_with("Beam_") && file.name.ends_with("_MetaData.json"))
        {
            let (beam, number) =
                (self.json(&file.name)?, file.name.split('_').nth(1).and_then(|number| number.parse::<f64>().ok()));
            beams.push((beam["ID"].as_f64().or(number).unwrap_or(f64::INFINITY), beam));
        }
        beams.sort_by(|a, b| a.0.total_cmp(&b.0));
        if self.file(PLANNER_BEAMS).is_err() {
            return Ok(beams.into_iter().map(|beam| beam.1).collect());
        }
        let planner = self.json(PLANNER_BEAMS)?;
        let chosen = |id: &Value| {
            let beam = beams.iter().find(|beam| Some(beam.0) == id.as_f64() || (id.is_string() && beam.1["ID"] == *id));
            beam.map(|beam| beam.1.clone()).ok_or_else(|| {
                InputError::missing("/case", format!("{PLANNER_BEAMS} names beam {id}, whose metadata is missing"))
            })
        };
        list(&list(&planner).first().unwrap_or(&Value::Null)["IDs"]).iter().map(chosen).collect()
    }

    fn beam_matrix(&self, beam: &Value, beamlets: usize) -> Result<Matrix, InputError> {
        self.with_dataset(beam, &["influenceMatrixSparse", "inf_matrix_sparse"], |reader, dataset| {
            let &[count, 3] = dataset.shape() else {
                return Err(bad_file(format!("the sparse matrix has the shape {:?}, not N × 3", dataset.shape())));
            };
            self.limits.check_matrix(0, 0, count)?;
            let mut entries = Triplets::default();
            reader.slabs(dataset, |slab| {
                let column = |first: usize| slab.iter().copied().skip(first).step_by(3);
                entries.values.extend(&column(2).collect::<Vec<_>>());
                numbers::extend(&mut entries.rows, column(0)).and(numbers::extend(&mut entries.columns, column(1)))
            })?;
            let shape = entries.shape((0, beamlets), self.limits)?;
            let matrix = entries.into_matrix(shape, Repeats::Add)?;
            self.limits.hold(matrix.bytes() as u64).map(|()| matrix)
        })
    }

    /// The CT's shape, and the runs of its voxels that share a row.
    fn runs(&self, voxels: &Value) -> Result<([usize; 3], Runs), InputError> {
        self.with_dataset(voxels, &["ct_to_dose_voxel_map"], |reader, dataset| {
            let count = reader.count(dataset)?;
            reader.spend(4 * count as u64)?;
            let (mut runs, mut voxel) = (Runs::new(), 0);
            reader.slabs(dataset, |slab| {
                for row in slab.iter().map(|&row| (row >= 0.0).then_some(row as u32)) {
                    runs.extend(runs.last().is_none_or(|last| last.1 != row).then_some((voxel, row)));
                    voxel += 1;
                }
                Ok(())
            })?;
            let shape = <[u64; 3]>::try_from(dataset.shape())
                .map_or([1, 1, count], |shape| shape.map(|length| length as usize));
            Ok((shape, runs))
        })
    }

    fn mask(&self, structure: &Value, voxels: usize) -> Result<Mask, InputError> {
        self.with_dataset(structure, &["structure_mask_3d"], |reader, dataset| {
            if reader.count(dataset)? != voxels {
                return Err(InputError::new(
                    Code::ShapeMismatch,
                    "",
                    format!("the mask `{}` and `ct_to_dose_voxel_map` differ in size", dataset.name()),
                ));
            }
            let (mut mask, mut first) = (Mask::empty(voxels), 0);
            reader.slabs(dataset, |slab| {
                (first..).zip(slab).filter(|(_, inside)| **inside != 0.0).for_each(|(voxel, _)| mask.set(voxel, true));
                first += slab.len();
                Ok(())
            })?;
            Ok(mask)
        })
    }
}

pub fn read(files: &[File], limits: &Limits) -> Result<Contents, InputError> {
    let (patient, mut contents) = (Patient { files, limits }, Contents::default());
    let voxels = list(&patient.json(VOXELS)?).first().cloned().unwrap_or_default();
    let (shape_zyx, runs) = patient.runs(&voxels)?;
    let (mapped_rows, _) =
        limits.check_matrix(runs.iter().filter_map(|run| run.1).max().map_or(0, |row| u64::from(row) + 1), 0, 0)?;

    let (beams, mut matrices, mut layout) = (patient.beams()?, Vec::new(), Beamlets::default());
    let ct = patient.json("CT_MetaData.json").unwrap_or_default();
    (contents.stated.setup, layout.gantry_degrees) = setup::read(&beams, &ct);
    let mut beam_widths = Vec::new();
    for (index, beam) in (0..).zip(&beams) {
        let beamlets = list(&beam["beamlets"]).first().cloned().unwrap_or_default();
        let [x, y, widths, heights] = ["position_x_mm", "position_y_mm", "width_mm", "height_mm"].map(|key| {
            patient
                .with_dataset(&beamlets, &[key], |reader, dataset| reader.numbers::<f64>(dataset))
                .unwrap_or_default()
        });
        matrices.push(patient.beam_matrix(beam, x.len())?);
        let width = widths.first().or(beam_widths.last()).copied().unwrap_or(0.0);
        if let Some(other) = widths.iter().chain(&heights).find(|&&other| other != width) {
            contents.stated.setup.obstacle = Some(format!(
                "the beamlets of beam {index} are not squares of one width: they have sides of {width} and {other} mm"
            ));
        }
        beam_widths.push(width);
        layout.beam.extend(x.iter().map(|_| index));
        layout.x_mm.extend(x);
        layout.y_mm.extend(y);
    }
    if matrices.is_empty() {
        return Err(InputError::missing("/case", "the PortPy patient has no Beams/Beam_*_MetaData.json"));
    }
    let rows = matrices.iter().map(Matrix::rows).fold(mapped_rows, usize::max);
    let matrix = sparse::side_by_side(matrices, rows, limits).map_err(|error| error.under("case"))?;
    let has_layout = [layout.x_mm.len(), layout.y_mm.len()] == [matrix.columns(); 2]
        && beam_widths.iter().all(|width| (1e-9..1e9).contains(width));
    contents.geometry.beamlets = Beamlets::of_widths(beam_widths)
        .filter(|_| has_layout)
        .map(|Beamlets { width_mm, widths_mm, .. }| Beamlets { width_mm, widths_mm, ..layout });
    contents.matrices.push(matrix);

    let resolution: Option<Vec<f64>> = list(&voxels["ct_voxel_resolution_xyz_mm"]).iter().map(Value::as_f64).collect();
    let resolution = resolution
        .or_else(|| list(&ct["resolution_xyz_mm"]).iter().map(Value::as_f64).collect())
        .and_then(|sizes: Vec<f64>| <[f64; 3]>::try_from(sizes).ok())
        .filter(|sizes| sizes.iter().all(|mm| (1e-3..1e3).contains(mm)));
    let missing = || InputError::missing("/case", format!("{VOXELS} has no `ct_voxel_resolution_xyz_mm`"));
    let mut ct = CtMasks { shape_zyx, spacing_xyz_mm: resolution.ok_or_else(missing)?, runs, masks: BTreeMap::new() };
    let (mut structures, ct_voxels) = (Structures::new(), shape_zyx.iter().product());
    for structure in list(&patient.json(STRUCTURES)?) {
        let name = structure["name"]
            .as_str()
            .ok_or_else(|| InputError::missing("/case", format!("a structure in {STRUCTURES} has no `name`")))?;
        let mask = patient.mask(structure, ct_voxels)?;
        let (inside, sizes, outside) = ct.on_rows(&mask, rows);
        limits.hold((ct_voxels / 8 + 12 * inside.len()) as u64)?;
        if structures.insert(name.to_owned(), inside).is_some() {
            return Err(InputError::invalid("/case", format!("{STRUCTURES} has two structures named `{name}`")));
        }
        contents.geometry.structure_volumes_cc.insert(name.to_owned(), sizes);
        contents.geometry.outside_volumes_cc.extend((outside > 0.0).then(|| (name.to_owned(), outside)));
        ct.masks.insert(name.to_owned(), mask);
    }
    let mut whole = vec![0; rows];
    let ends = ct.runs.iter().skip(1).map(|run| run.0).chain([ct_voxels]);
    ct.runs
        .iter()
        .zip(ends)
        .for_each(|(&(start, row), end)| row.into_iter().for_each(|row| whole[row as usize] += end - start));
    contents.geometry.voxel_volumes_cc =
        Some(whole.into_iter().map(|count| count.max(1) as f64 * ct.voxel_cc()).collect());
    (contents.structures, contents.stated.ct_masks) = (Some(structures), Some(ct));
    Ok(contents)
}
