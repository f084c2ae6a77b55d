//! Doses on the axis in water, as a separate program in NumPy computes them from the unreduced generic machines.

use crate::case::BeamData;
use crate::formats::generic_beam_data;
use crate::model::Radiation;
use isodose_dose::{Beam, Columns, Ct, Density, Position, Rows, Shape, Table, particles, photons};
use itertools::iproduct;

/// Its surface is at y = 0.
fn water() -> Density {
    let ct = Ct {
        origin: [-195.0, 5.0],
        spacing: [10.0; 2],
        counts: [40; 2],
        z: vec![-100.0, 100.0],
        hu: vec![vec![0; 1600]; 2],
    };
    let body = Shape::between([-200.0, 0.0, -200.0], [200.0, 400.0, 200.0]);
    Density::new(&ct, &Table::new(&[0.0, 1.0], &[1.0, 1.0]).unwrap(), &body, &[])
}

/// With all weights 1: from the matrix, and with nothing cut off.
fn doses(field: &dyn Columns, beam: Beam, depths: [f64; 4]) -> [Vec<f32>; 2] {
    let points = depths.map(|depth| [0.0, depth, 0.0]);
    let depths = water().depths(beam.source(), &points);
    let beams = [(field, &depths[..])];
    let starts = Rows::starts(&points, &beams);
    let mut rows = Rows { columns: vec![0; starts[4]], values: vec![vec![0.0; starts[4]]], starts };
    assert!(rows.fill(&points, &beams, &|_| true));
    let sums = rows.starts.array_windows().map(|&[from, to]| rows.values[0][from..to].iter().sum()).collect();
    [sums, field.dose(&points, &depths, &vec![1.0; field.count()], 1).remove(0)]
}

#[track_caller]
fn assert_near(doses: &[f32], wanted: [f32; 4]) {
    assert!(doses.iter().zip(wanted).all(|(dose, wanted)| (dose / wanted - 1.0).abs() < 0.005), "{doses:?}");
}

#[test]
fn photons() {
    let data = generic_beam_data(Radiation::Photons).unwrap();
    let BeamData::Photons(machine) = &*data else { panic!() };
    let of = |cells: &[[i32; 2]], aside| {
        let beam = Beam::new([0.0; 3], Position::Hfs, [aside, 100.0, aside], 1000.0);
        doses(&photons::Field::new(machine, beam, 5.0, cells, &water()), beam, [15.0, 50.0, 100.0, 200.0])
    };
    assert_near(&of(&[[0, 0]], 0.0)[0], [0.5598, 0.4355, 0.3055, 0.1556]);
    let [matrix, whole] = of(&Vec::from_iter(iproduct!(-10..10, -10..10).map(|(y, x)| [x, y])), 2.5);
    assert_near(&matrix, [1.2957, 1.0824, 0.8210, 0.4664]);
    assert_near(&whole, [1.3045, 1.0940, 0.8338, 0.4776]);
}

#[test]
fn protons() {
    let data = generic_beam_data(Radiation::Protons).unwrap();
    let BeamData::Particles { machine, .. } = &*data else { panic!() };
    let energy = machine.energies.iter().position(|energy| (energy.mev - 162.93).abs() < 0.01).unwrap();
    let beam = Beam::new([0.0; 3], Position::Hfs, [0.0; 3], machine.distance);
    let field = particles::Field::new(machine, beam, 5.0, &[([0, 0], energy)], 0.0, &water());
    assert_near(&doses(&field, beam, [15.0, 50.0, 100.0, 179.0])[0], [0.6476e-3, 0.6717e-3, 0.6887e-3, 1.4740e-3]);
}
