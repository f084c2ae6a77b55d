//! A vector as a MATLAB version 5 file.

use crate::Map;
use isodose_solver::linalg::vector::scaled;

/// An element as it is written: type, length, data, and padding to eight bytes.
fn element(kind: u32, data: &[u8]) -> Vec<u8> {
    [
        &kind.to_le_bytes(),
        &(data.len() as u32).to_le_bytes(),
        data,
        &[0; 8][..data.len().next_multiple_of(8) - data.len()],
    ]
    .concat()
}

/// A version 5 file with each vector for one fraction as a column, and `numOfFractions`.
pub fn write_per_fraction(vectors: &[(&str, &[f64])], fractions: Option<u32>) -> Vec<u8> {
    let fractions = f64::from(fractions.unwrap_or(1));
    let mut file = format!("{:<116}", "MATLAB 5.0 MAT-file, written by isodose").into_bytes();
    file.extend([0, 0, 0, 0, 0, 0, 0, 0, 0, 1, b'I', b'M']);
    let per_fraction =
        vectors.iter().map(|&(name, values)| (name, values.iter().map(|value| value / fractions).collect()));
    for (name, values) in per_fraction.chain([("numOfFractions", vec![fractions])]) {
        let words = |words: [u32; 2]| words.map(u32::to_le_bytes).concat();
        let data: Vec<u8> = values.iter().flat_map(|value| value.to_le_bytes()).collect();
        let parts = [
            element(6, &words([6, 0])),
            element(5, &words([values.len() as u32, 1])),
            element(1, name.as_bytes()),
            element(9, &data),
        ];
        file.extend(element(14, &parts.concat()));
    }
    file
}

/// Under matRad's names. `physical` is there if `dose` has an RBE.
pub fn write_dose(dose: &[f64], physical: Option<&[f64]>, fractions: Option<u32>) -> Vec<u8> {
    match physical {
        Some(physical) => write_per_fraction(&[("physicalDose", physical), ("RBExDose", dose)], fractions),
        None => write_per_fraction(&[("physicalDose", dose)], fractions),
    }
}

/// LET is the same in one fraction as in all.
pub fn write_map(map: Map, values: &[f64], fractions: Option<u32>) -> Vec<u8> {
    let (name, factor) = match map {
        Map::PhysicalDose => ("physicalDose".into(), 1),
        Map::Let => ("LET".into(), fractions.unwrap_or(1)),
        other => (other.to_string(), 1),
    };
    write_per_fraction(&[(&name, &scaled(factor.into(), values))], fractions)
}
