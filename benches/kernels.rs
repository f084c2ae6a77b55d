//! Dose plus gradient on one case against SciPy's two products, and against the memory's bandwidth.
//!
//! `cargo bench --features internals --bench kernels -- CASE_DIR`; `PYTHON` names a Python with SciPy.

mod timing;

use isodose::internals::{Isa, Limits, Stack, Tiles, Upload};
use rayon::prelude::*;
use std::error::Error;
use std::hint::black_box;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use timing::median_seconds;

const REPEATS: usize = 41;

/// Of summing 512 MiB on all cores, in bytes a second.
fn bandwidth() -> f64 {
    let words = vec![1u64; 1 << 26];
    size_of_val(words.as_slice()) as f64
        / median_seconds(REPEATS, || {
            _ = black_box(black_box(&words).par_chunks(1 << 16).map(|chunk| chunk.iter().sum::<u64>()).sum::<u64>())
        })
}

fn main() -> Result<(), Box<dyn Error>> {
    let folder = PathBuf::from(
        std::env::args().skip(1).find(|argument| !argument.starts_with('-')).ok_or("name a case folder")?,
    );
    let mut python = Command::new(std::env::var("PYTHON").unwrap_or_else(|_| "python3".into()));
    let output = python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/benches/checker.py")).arg(&folder).output()?;
    let scipy: f64 = String::from_utf8(output.stdout)?
        .trim()
        .parse()
        .map_err(|_| String::from_utf8_lossy(&output.stderr).into_owned())?;
    let (case, bandwidth) = (Upload::from_path(&folder)?.read(&Limits::DEFAULT)?, bandwidth());
    println!("SciPy's pair: {:.1} ms; memory: {:.1} GB/s", 1e3 * scipy, bandwidth / 1e9);

    let (rows, columns) = (case.matrix().rows(), case.matrix().columns());
    let tiles = Arc::new(
        Tiles::new(case.matrix(), &(0..rows as u32).collect::<Vec<_>>(), &|| false).map_err(|_| "interrupted")?,
    );
    let (x, ones, mut dose, mut gradient) = (vec![1.0; columns], vec![1.0; rows], vec![0.0; rows], vec![0.0; columns]);
    for isa in Isa::available() {
        let stack = Stack::new(vec![tiles.clone()], columns, isa);
        let seconds =
            median_seconds(REPEATS, || stack.product_and_gradient(&x, &ones, &ones, &mut dose, &mut gradient));
        println!(
            "{:>8}: {:5.1} ms, {:4.1}× SciPy, {:3.0} % of the bandwidth",
            isa.name(),
            1e3 * seconds,
            scipy / seconds,
            100.0 * tiles.bytes() as f64 / seconds / bandwidth
        );
    }
    Ok(())
}
