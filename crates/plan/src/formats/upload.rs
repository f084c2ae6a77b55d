//! A set of files becomes a case. The same reader serves HTTP uploads and the command line.

use super::io::blocks::Blocks;
use super::io::{File, Kind, Limits, Part, bad_file, decode, read_failed, read_small_file};
use super::matlab::{self, Fields};
use super::matrix::{market, npy, npz, triplets};
use super::pairing::{self, Named};
use super::planners::{Contents, cort, matrad, portpy};
use super::structures::{self, Listings};
use super::unpack::{OTHER_PARTS, Unpacker, base_name, role_by_name, role_of};
use super::{beam_data, dicom};
use crate::case::Study;
use crate::json::is_meant_as_json;
use crate::lengths::check_texts;
use crate::warning::Warning;
use crate::{Budget, Patient, pencil};
use crate::{Case, Code, Companion, Geometry, InputError, nearest, parse_json};
use isodose_solver::linalg::Matrix;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The parts whose role is their name.
const ROLES: [&str; 10] = [
    "dicom",
    "beam_data",
    "dose",
    "structures",
    "geometry",
    "scenario",
    "index_base",
    "alpha_dose",
    "sqrt_beta_dose",
    "let_dose",
];

pub struct Upload {
    pub parts: Vec<Part>,
    /// Where archives are unpacked.
    pub scratch: PathBuf,
}

/// For each part, given by its field and its file's name, all that decides the case beside its bytes. That includes
/// which scenario a matrix is for, and does not otherwise depend on the parts' order.
pub fn identities(parts: &[(&str, &str)]) -> Vec<String> {
    let named: Vec<Named> = parts.iter().map(|&(field, name)| named(field, base_name(name))).collect();
    let ranks = pairing::ranks(&named).0;
    let has_scenarios = ranks.iter().any(|&rank| rank > 0);
    let identity = |((&(field, name), file), rank): ((&(&str, &str), &Named), usize)| {
        let own = file.name.trim_end_matches(".gz");
        let matters = !ROLES.contains(&field) || cort::claims(own) || portpy::claims(own);
        format!("{field:?} {rank} {:?}", Some(name).filter(|_| matters || (has_scenarios && is_by_scenario(field))))
    };
    parts.iter().zip(&named).zip(ranks).map(identity).collect()
}

fn named<'a>(field: &'a str, name: &'a str) -> Named<'a> {
    let role = role_of(field, name);
    Named { role, name, is_unordered: role != field }
}

/// Whether such a part may be repeated, once for each scenario.
fn is_by_scenario(role: &str) -> bool {
    role == "scenario" || Companion::named(role).is_some()
}

/// With each role's files in the order of their scenarios.
fn paired(files: Vec<File>, limits: &Limits, warnings: &mut Vec<Warning>) -> Result<Vec<File>, InputError> {
    let named =
        files.iter().map(|file| Named { role: &file.role, name: &file.name, is_unordered: file.role != file.field });
    let (ranks, refusal) = pairing::ranks(&Vec::from_iter(named));
    refusal.map_or(Ok(()), |error| limits.refuse(error, warnings))?;
    let mut ranked: Vec<(usize, File)> = ranks.into_iter().zip(files).collect();
    ranked.sort_by_key(|file| file.0);
    Ok(ranked.into_iter().map(|file| file.1).collect())
}

impl Upload {
    /// A file, or a folder with its files and those of a `Beams` folder in it.
    pub fn from_path(path: &Path) -> Result<Self, InputError> {
        let mut upload = Self { parts: Vec::new(), scratch: std::env::temp_dir() };
        let failed = |error| bad_file(format!("cannot read {}: {error}", path.display()));
        if !std::fs::metadata(path).map_err(failed)?.is_dir() {
            upload.replace("dose", path);
            return Ok(upload);
        }
        for folder in [path.to_owned(), path.join("Beams")].into_iter().filter(|folder| folder.is_dir()) {
            for entry in std::fs::read_dir(folder).map_err(failed)? {
                let (path, name) = entry
                    .map(|entry| (entry.path(), entry.file_name().to_string_lossy().into_owned()))
                    .map_err(failed)?;
                let role = role_by_name(&name);
                let is_of_a_case = role != "case"
                    || cort::claims(&name)
                    || portpy::claims(&name)
                    || name.ends_with(".mat")
                    || name.ends_with(".mat.gz");
                upload.parts.extend((is_of_a_case && path.is_file() && !name.starts_with('.')).then(|| Part {
                    field: role.into(),
                    name,
                    path,
                }));
            }
        }
        upload.parts.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));
        Ok(upload)
    }

    /// A patient's DICOM files: an archive, or a folder with all that is in it.
    pub fn of_dicom(path: &Path) -> Result<Self, InputError> {
        let (mut parts, is_seen) = (Vec::new(), |entry: &walkdir::DirEntry| {
            entry.depth() == 0 || !entry.file_name().to_string_lossy().starts_with('.')
        });
        for entry in
            walkdir::WalkDir::new(path).follow_links(true).sort_by_file_name().into_iter().filter_entry(is_seen)
        {
            let entry = entry.map_err(|error| bad_file(format!("cannot read the DICOM files: {error}")))?;
            let mut head = Vec::new();
            if entry.file_type().is_file() {
                std::fs::File::open(entry.path())
                    .and_then(|file| file.take(256).read_to_end(&mut head))
                    .map_err(read_failed)?;
            }
            if !head.is_empty() && (entry.depth() == 0 || dicom::is_dicom(&head)) {
                parts.push(Part {
                    field: "dicom".into(),
                    name: entry.file_name().to_string_lossy().into_owned(),
                    path: entry.into_path(),
                });
            }
        }
        parts
            .first()
            .ok_or_else(|| bad_file(format!("there is no CT, and no other DICOM file, in {}", path.display())))?;
        Ok(Self { parts, scratch: std::env::temp_dir() })
    }

    pub fn replace(&mut self, field: &str, path: &Path) {
        self.parts.retain(|part| part.field != field);
        self.parts.push(Part {
            field: field.into(),
            name: path.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            path: path.into(),
        });
    }

    pub fn read(&self, limits: &Limits) -> Result<Case, InputError> {
        let metered = || limits.metered(limits.memory_mb, Default::default());
        let limits = &if limits.meter.is_some() { limits.clone() } else { metered() };
        let mut unpacker = Unpacker::new(&self.scratch, limits);
        for part in &self.parts {
            let is_named = cort::claims(&part.name) || portpy::claims(&part.name);
            if !ROLES.iter().chain(&OTHER_PARTS).any(|field| *field == part.field) && !is_named {
                let known =
                    nearest(&part.field, ROLES.into_iter().chain(OTHER_PARTS).chain(["model", "goals", "case_id"]))
                        .unwrap_or_default();
                return Err(InputError::new(
                    Code::UnknownField,
                    "",
                    format!("unknown part `{}`; did you mean `{known}`?", part.field),
                )
                .under(&part.field));
            }
            unpacker.add(part)?;
        }
        // An archive of a patient's DICOM needs no label.
        if unpacker.files.iter().any(|file| file.role == "case" && file.kind == Kind::Dicom) {
            unpacker.files.iter_mut().filter(|file| file.role == "case").for_each(|file| file.role = "dicom".into());
        }
        if unpacker.files.iter().any(|file| ["dicom", "beam_data"].contains(&file.role.as_str())) {
            return read_patient(&unpacker.files, limits);
        }
        let (mut contents, files) = read_tool_files(std::mem::take(&mut unpacker.files), limits)?;
        let files = paired(files, limits, &mut contents.warnings)?;
        let geometry: Option<Geometry> =
            only(&files, "geometry")?.map(|file| with_text(file, limits, parse_json)).transpose()?;
        let structures = only(&files, "structures")?;
        let listings =
            structures.filter(|file| file.kind != Kind::Dicom).map(|file| read_structures(file, limits)).transpose()?;
        let stated_base = index_base(only(&files, "index_base")?, listings.as_ref(), limits)?;
        let base = stated_base.unwrap_or(0);
        if let Some(Geometry {
            grid,
            beamlets,
            voxel_volumes_cc,
            structure_volumes_cc,
            outside_volumes_cc,
            patient_position,
            radiation,
            constant_rbe,
            alpha_x,
            beta_x,
        }) = geometry
        {
            if grid.is_some() && contents.geometry.grid.is_some() {
                (contents.stated.setup.uneven_axes_mm, contents.geometry.voxel_volumes_cc) = Default::default();
            }
            contents.stated.lacks_voxel_size &= grid.is_none() && voxel_volumes_cc.is_none();
            if beamlets.is_some() {
                contents.stated.setup.lacks_beamlet_unit = false;
            }
            let own = &mut contents.geometry;
            (own.grid, own.beamlets, own.voxel_volumes_cc) = (
                grid.or(own.grid.take()),
                beamlets.or(own.beamlets.take()),
                voxel_volumes_cc.or(own.voxel_volumes_cc.take()),
            );
            (own.patient_position, own.radiation) = (patient_position, radiation.or(own.radiation.take()));
            own.constant_rbe = constant_rbe;
            (own.alpha_x, own.beta_x) = (alpha_x.or(own.alpha_x.take()), beta_x.or(own.beta_x.take()));
            own.structure_volumes_cc.extend(structure_volumes_cc.into_iter().map(with_trimmed_name));
            own.outside_volumes_cc.extend(outside_volumes_cc.into_iter().map(with_trimmed_name));
        }

        let listed_rows = listings.as_ref().map_or(0, |listings| listings.least_rows(base));
        let geometry = &contents.geometry;
        let mut least = (
            geometry.grid.as_ref().map_or(listed_rows, |grid| grid.voxel_of_row.len()),
            geometry.beamlets.as_ref().map_or(0, |beamlets| beamlets.beam.len()),
        );
        let nominal = only(&files, "dose")?;
        match (nominal, contents.matrices.is_empty()) {
            (None, true) => {
                return Err(InputError::missing(
                    "/dose",
                    "the dose matrix is missing: send it as `dose`, or a matRad, CORT or PortPy patient",
                ));
            }
            (Some(file), false) => {
                return Err(file.blame(InputError::invalid("", "the other files already hold a dose matrix")));
            }
            _ => {}
        }
        for file in nominal.into_iter().chain(files.iter().filter(|file| file.role == "scenario")) {
            least = contents.matrices.first().map_or(least, |first| (first.rows(), first.columns()));
            let matrix = file.with(|| read_matrix(file, stated_base, least, limits, &mut contents.warnings))?;
            let is_held = matches!(file.kind, Kind::Mat5 | Kind::Hdf5);
            file.with(|| limits.hold(if is_held { 0 } else { matrix.bytes() as u64 }))?;
            contents.matrices.push(matrix.scaled(contents.stated.rbe.unwrap_or(1.0)));
        }
        let shape = (contents.matrices[0].rows(), contents.matrices[0].columns());
        for (file, kind) in files.iter().filter_map(|file| Some((file, Companion::named(&file.role)?))) {
            let matrix = file.with(|| read_matrix(file, stated_base, shape, limits, &mut contents.warnings))?;
            file.with(|| {
                limits.hold(if matches!(file.kind, Kind::Mat5 | Kind::Hdf5) { 0 } else { matrix.bytes() as u64 })
            })?;
            contents.companions.entry(kind).or_default().push(matrix);
        }
        // A file's own matrices may not cover scenarios that were added to it, and the case is of use without them.
        contents.companions.retain(|kind, own| {
            let is_kept = own.len() == contents.matrices.len() || files.iter().any(|file| file.role == kind.name());
            contents.warnings.extend((!is_kept).then(|| Warning::MatrixNotUsed { matrix: kind.name().into() }));
            is_kept
        });
        if let Some(mut listings) = listings {
            contents.warnings.append(&mut listings.warnings);
            let first = &contents.matrices[0];
            let listed = listings
                .resolve(base, first.rows(), first.columns(), limits)
                .map_err(|error| error.under("structures"))?;
            contents
                .geometry
                .structure_volumes_cc
                .retain(|name, _| !listed.contains_key(name) || contents.structures.is_none());
            let is_kept = |name: &String| !listed.contains_key(name) || contents.structures.is_none();
            contents.geometry.outside_volumes_cc.retain(|name, _| is_kept(name));
            contents.stated.ct_masks.iter_mut().for_each(|ct| ct.masks.retain(|name, _| is_kept(name)));
            contents.structures.get_or_insert_default().extend(listed);
        }
        if let Some(file) = structures.filter(|file| file.kind == Kind::Dicom) {
            let Contents { geometry, stated, warnings, structures, .. } = &mut contents;
            geometry
                .check(shape.0, shape.1, &structures.clone().unwrap_or_default())
                .map_err(|error| error.under("geometry"))?;
            let (laid, contours, patient) = file.with(|| {
                if stated.setup.uneven_axes_mm.iter().any(|axis| !axis.is_empty()) {
                    return Err(bad_file("contours need an evenly spaced dose grid"));
                }
                dicom::read_on_grid(file, geometry, limits, warnings)
            })?;
            structures.get_or_insert_default().extend(laid);
            stated.setup.patient = Patient { position: stated.setup.patient.position.take(), ..patient };
            (stated.contours, stated.ct_masks) = (Some(contours.into()), None);
        }
        let has_more_scenarios =
            contents.stated.scenario_weights.take_if(|weights| weights.len() != contents.matrices.len());
        contents.stated.lacks_scenario_weights |= has_more_scenarios.is_some();
        let Contents { matrices, companions, structures, geometry, stated, mut warnings } = contents;
        let missing = || {
            InputError::missing(
                "/structures",
                "the structures are missing: send them as `structures`, or as matRad's `cst`",
            )
        };
        let structures = structures.filter(|structures| !structures.is_empty()).ok_or_else(missing)?;
        structures.keys().try_for_each(|name| limits.check_name(name)).map_err(|error| error.under("structures"))?;
        if !limits.is_stored() {
            check_texts(&geometry).map_err(|error| error.under("geometry"))?;
            check_texts(&stated.setup).map_err(|error| error.under("case"))?;
        }
        let mut case = Case::new(matrices, structures, geometry)?;
        companions.into_iter().try_for_each(|(kind, matrices)| case.add_companion(kind, matrices))?;
        for (kind, matrices) in &case.companions {
            if matrices.iter().any(|matrix| matrix.has_negative) {
                let detail = format!("`{}` has negative entries, which no beam gives", kind.name());
                limits.refuse(InputError::invalid("", detail).under(kind.name()), &mut warnings)?;
            }
        }
        Ok(Case { stated, warnings: [warnings, case.warnings.clone()].concat(), ..case })
    }
}

/// A CT with its contours, and any beam data.
fn read_patient(files: &[File], limits: &Limits) -> Result<Case, InputError> {
    if let Some(other) = files.iter().find(|file| !["dicom", "beam_data"].contains(&file.role.as_str())) {
        return Err(other.blame(InputError::invalid(
            "",
            "a case is either `dicom`, with any `beam_data`, or a matrix with its structures",
        )));
    }
    let beam_data = only(files, "beam_data")?.map(|file| beam_data::read(file, limits)).transpose()?.map(Arc::new);
    let files = Vec::from_iter(files.iter().filter(|file| file.role == "dicom").cloned());
    let placed = |error: InputError| if error.pointer.is_empty() { error.under("dicom") } else { error };
    let study = Study { beam_data, ..dicom::read_study(&files, limits).map_err(placed)? };
    check_texts(&study.patient).map_err(placed)?;
    pencil::placeholder(Arc::new(study), Budget::of(limits.memory_mb)).map_err(placed)
}

/// As the names of the structures themselves are.
fn with_trimmed_name<T>((name, value): (String, T)) -> (String, T) {
    (name.trim().to_owned(), value)
}

fn only<'a>(files: &'a [File], role: &str) -> Result<Option<&'a File>, InputError> {
    let mut found = files.iter().filter(|file| file.role == role);
    match (found.next(), found.next()) {
        (_, Some(second)) => Err(second.blame(InputError::invalid("", format!("`{role}` is given twice")))),
        (first, None) => Ok(first),
    }
}

/// Reads what belongs to a PortPy, CORT or matRad patient, and returns the other files.
fn read_tool_files(files: Vec<File>, limits: &Limits) -> Result<(Contents, Vec<File>), InputError> {
    let is_portpy = portpy::is_patient(&files);
    let (claimed, mut rest): (Vec<File>, Vec<File>) = files
        .into_iter()
        .partition(|file| if is_portpy { portpy::claims(&file.name) } else { cort::claims(&file.name) });
    if !claimed.is_empty() {
        return Ok((if is_portpy { portpy::read(&claimed, limits) } else { cort::read(&claimed, limits) }?, rest));
    }
    let is_matlab = |file: &mut File| matches!(file.kind, Kind::Mat5 | Kind::Hdf5) && !is_by_scenario(&file.role);
    let mut matlab: Vec<File> = rest.extract_if(.., is_matlab).collect();
    matlab.sort_by_key(|file| file.role != "dose");
    let mut variables = Fields::new();
    for file in &matlab {
        for (name, value) in file.with(|| matlab::read(file, limits))? {
            if variables.insert(name.clone(), value).is_some() && ["dij", "cst"].contains(&name.as_str()) {
                return Err(file.blame(bad_file(format!("`{name}` is given twice; send one patient at a time"))));
            }
        }
    }
    let Some(first) = matlab.first() else {
        // A lone file of no stated role can only be the matrix.
        if let [file] =
            &mut rest.iter_mut().filter(|file| ["case", "dose"].contains(&file.role.as_str())).collect::<Vec<_>>()[..]
        {
            file.role = "dose".into();
        }
        return Ok((Contents { warnings: unused(&rest), ..Contents::default() }, rest));
    };
    let is_matrad = variables.contains_key("dij") || variables.contains_key("cst");
    let mut contents = first.with(|| {
        if is_matrad {
            matrad::read(variables, limits)
        } else {
            Ok(Contents { matrices: vec![matlab::only_matrix(variables, limits)?], ..Contents::default() })
        }
    })?;
    contents.warnings.extend(unused(&rest));
    Ok((contents, rest))
}

/// Not for CORT and PortPy, whose folders hold much that planning does not need.
fn unused(files: &[File]) -> Vec<Warning> {
    files
        .iter()
        .filter(|file| file.role == "case")
        .map(|file| Warning::FileNotUsed { file: file.name.clone() })
        .collect()
}

fn with_text<T>(
    file: &File,
    limits: &Limits,
    read: impl FnOnce(&str) -> Result<T, InputError>,
) -> Result<T, InputError> {
    file.with(|| read(&decode(&read_small_file(&file.path, limits)?)?))
}

fn index_base(part: Option<&File>, listings: Option<&Listings>, limits: &Limits) -> Result<Option<u32>, InputError> {
    let in_structures = listings.and_then(|listings| listings.base);
    let Some(file) = part else { return Ok(in_structures) };
    with_text(file, limits, |text| match text.trim().parse() {
        Ok(base @ (0 | 1)) if in_structures.is_none_or(|other| other == base) => Ok(Some(base)),
        _ => Err(InputError::invalid("", "`index_base` must be 0 or 1, and agree with any in the structures' file")),
    })
}

fn read_structures(file: &File, limits: &Limits) -> Result<Listings, InputError> {
    match file.kind {
        Kind::Npz => file.with(|| structures::read_npz(&file.path, limits)),
        _ => with_text(file, limits, |text| {
            if is_meant_as_json(text) { structures::read_json(text) } else { structures::read_csv(text, limits) }
        }),
    }
}

fn read_matrix(
    file: &File,
    base: Option<u32>,
    least: triplets::LeastShape,
    limits: &Limits,
    warnings: &mut Vec<Warning>,
) -> Result<Matrix, InputError> {
    let size = std::fs::metadata(&file.path).map_err(read_failed)?.len();
    limits.check_unpacked(size)?;
    match file.kind {
        Kind::Npz => npz::read_matrix(&file.path, limits),
        Kind::Npy => npy::Array::open(
            std::io::BufReader::with_capacity(1 << 16, std::fs::File::open(&file.path).map_err(read_failed)?),
            size,
        )?
        .matrix(limits),
        Kind::Mat5 | Kind::Hdf5 => matlab::only_matrix(matlab::read(file, limits)?, limits),
        Kind::Dicom => Err(bad_file("this is a DICOM file, and no matrix; send a CT and its contours as `dicom`")),
        Kind::Text | Kind::Gzip | Kind::Zip => {
            let mut blocks = Blocks::open(&file.path)?;
            if blocks.starts_as_json() {
                return triplets::read_json(&decode(&read_small_file(&file.path, limits)?)?, base.unwrap_or(0), limits);
            }
            match blocks.next()?.unwrap_or_default() {
                first if market::has_banner(&first.text) => market::read(&first, blocks, size, limits),
                first => triplets::read_csv(&first, blocks, base, least, limits, warnings),
            }
        }
    }
}
