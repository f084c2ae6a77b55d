//! NumPy archives, and the sparse matrices that `scipy.sparse.save_npz` writes into them.

use super::npy::{self, Array};
use super::sparse::{self, Major, Repeats, Triplets};
use crate::InputError;
use crate::formats::io::numbers::Number;
use crate::formats::io::{BEST_RATIO, Limits, bad_file, read_failed};
use isodose_solver::linalg::{Csr, Matrix};
use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::path::Path;
use zip::ZipArchive;

pub type Archive = ZipArchive<BufReader<File>>;

/// Opens a zip file whose members' stated sizes are possible, and within the limit together.
pub fn open(path: &Path, limits: &Limits) -> Result<Archive, InputError> {
    let file = File::open(path).map_err(read_failed)?;
    let packed = file.metadata().map_err(read_failed)?.len();
    let damaged = |error| bad_file(format!("the zip archive is cut off or damaged: {error}"));
    let mut archive = ZipArchive::new(BufReader::with_capacity(1 << 16, file)).map_err(damaged)?;
    let mut total = 0u64;
    for index in 0..archive.len() {
        total = total.saturating_add(archive.by_index_raw(index).map_err(damaged)?.size());
    }
    if total > packed.saturating_mul(BEST_RATIO) {
        return Err(bad_file(format!("the archive claims to unpack to {total} bytes, which {packed} cannot hold")));
    }
    limits.check_unpacked(total)?;
    Ok(archive)
}

pub fn member_names(archive: &Archive) -> Vec<String> {
    archive.file_names().filter_map(Result::ok).map(String::from).collect()
}

/// The arrays' names, in the archive's order.
pub fn array_names(archive: &Archive) -> Vec<String> {
    member_names(archive).iter().filter_map(|name| name.strip_suffix(".npy")).map(String::from).collect()
}

pub fn with_array<T>(
    archive: &mut Archive,
    name: &str,
    read: impl FnOnce(Array<&mut dyn Read>) -> Result<T, InputError>,
) -> Result<T, InputError> {
    let mut member = archive
        .by_name(&format!("{name}.npy"))
        .map_err(|error| bad_file(format!("the array `{name}` cannot be opened: {error}")))?;
    let size = member.size();
    Array::open(&mut member as &mut dyn Read, size)
        .and_then(read)
        .map_err(|error| InputError { detail: format!("array `{name}`: {}", error.detail), ..error })
}

fn numbers<T: Number>(archive: &mut Archive, name: &str) -> Result<Vec<T>, InputError> {
    with_array(archive, name, |array| array.numbers())
}

pub fn read_matrix(path: &Path, limits: &Limits) -> Result<Matrix, InputError> {
    let mut archive = open(path, limits)?;
    let names = array_names(&archive);
    let has = |name: &str| names.iter().any(|known| known == name);
    if let [only] = names.as_slice() {
        return with_array(&mut archive, only, |array| array.matrix(limits));
    }
    if !has("format") || !has("shape") {
        return Err(bad_file(format!(
            "the archive holds the arrays {names:?}, not a sparse matrix; write it with scipy.sparse.save_npz"
        )));
    }
    // Before any is read, since a damaged file's arrays need not agree in length.
    let mut values_in_all = 0u64;
    for name in &names {
        values_in_all =
            values_in_all.saturating_add(with_array(&mut archive, name, |array| Ok(array.count())).unwrap_or(0));
    }
    limits.check_memory(values_in_all.saturating_mul(8), "this matrix")?;
    let format = with_array(&mut archive, "format", |array| array.word())?;
    let &[rows, columns] = numbers::<usize>(&mut archive, "shape")?.as_slice() else {
        return Err(bad_file("`shape` must hold two numbers"));
    };
    let nonzeros = with_array(&mut archive, "data", |array| Ok(array.count()))?;
    let shape = limits.check_matrix(rows as u64, columns as u64, nonzeros)?;
    let read_indices = |archive: &mut Archive| match format.as_str() {
        "csr" | "csc" => Ok((numbers::<usize>(archive, "indptr")?, numbers::<u32>(archive, "indices")?, Vec::new())),
        "coo" if has("coords") => numbers::<u32>(archive, "coords").map(|mut rows| {
            let columns = rows.split_off(rows.len() / 2);
            (Vec::new(), columns, rows)
        }),
        "coo" => Ok((Vec::new(), numbers::<u32>(archive, "col")?, numbers::<u32>(archive, "row")?)),
        other => Err(bad_file(format!("the sparse format `{other}` is not supported; convert it with .tocsr()"))),
    };
    // Unpacking takes most of the time, and the arrays unpack independently.
    let (indices, values) = rayon::join(
        || read_indices(&mut archive),
        || with_array(&mut open(path, limits)?, "data", |array| array.values()),
    );
    let ((starts, inner, rows), values) = (indices?, values?);
    match format.as_str() {
        "csr" => sparse::compressed(shape, Major::Rows, starts, inner, values),
        "csc" => sparse::compressed(shape, Major::Columns, starts, inner, values),
        _ => Triplets { rows, columns: inner, values }.into_matrix(shape, Repeats::Add),
    }
}

/// Writes what `scipy.sparse.load_npz` reads.
pub fn write_matrix(matrix: &Matrix) -> std::io::Result<Vec<u8>> {
    fn write<T: npyz::AutoSerialize + Copy>(csr: &Csr<T>) -> std::io::Result<Vec<u8>> {
        let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
        let options = zip::write::SimpleFileOptions::default()
            .compression_method(zip::CompressionMethod::Stored)
            .large_file(csr.nnz() >= 1 << 28);
        let mut member = |name: &str, write: &dyn Fn(&mut dyn Write) -> std::io::Result<()>| {
            zip.start_file(format!("{name}.npy"), options)?;
            let mut buffered = std::io::BufWriter::with_capacity(1 << 16, &mut zip);
            write(&mut buffered).and_then(|()| buffered.flush())
        };
        let starts: Vec<i64> = csr.proper_indptr().iter().map(|&start| start as i64).collect();
        member("indptr", &|out| npy::write_to(out, &starts, &[starts.len() as u64]))?;
        member("indices", &|out| npy::write_to(out, csr.indices(), &[csr.nnz() as u64]))?;
        member("data", &|out| npy::write_to(out, csr.data(), &[csr.nnz() as u64]))?;
        member("shape", &|out| npy::write_to(out, &[csr.rows() as i64, csr.cols() as i64], &[2]))?;
        let header = format!("{:<117}\n", "{'descr': '|S3', 'fortran_order': False, 'shape': (), }");
        member("format", &|out| out.write_all(&[npy::MAGIC, &[1, 0, 118, 0], header.as_bytes(), b"csr"].concat()))?;
        Ok(zip.finish()?.into_inner())
    }
    match matrix {
        Matrix::Single(csr) => write(csr),
        Matrix::Double(csr) => write(csr),
    }
}
