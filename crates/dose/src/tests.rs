//! Shapes against their exact volumes, and rays against their exact lengths. The dose has its tests where the machines are.

use crate::*;
use fastrand::Rng;
use std::f64::consts::{PI, TAU};

fn slices(step: f64) -> Slices {
    Slices { z: Vec::from_iter((-40..=40).map(|slice| f64::from(slice) * step)), pixels: None }
}

fn polygon(radii: &[f64], [x, y, z]: Point) -> Contour {
    let corner = |(k, radius): (usize, &f64)| {
        let (sin, cos) = (TAU * k as f64 / radii.len() as f64).sin_cos();
        [x + radius * cos, y + radius * sin, z]
    };
    Contour { points: radii.iter().enumerate().map(corner).collect(), is_xor: false }
}

fn circle(radius: f64, centre: Point) -> Contour {
    polygon(&[radius; 200], centre)
}

fn shoelace(contour: &Contour) -> f64 {
    let next = contour.points.iter().cycle().skip(1);
    contour.points.iter().zip(next).map(|(a, b)| a[0] * b[1] - a[1] * b[0]).sum::<f64>().abs() / 2.0
}

fn volume(contours: &[Contour], step: f64) -> f64 {
    slices(step).read(contours).unwrap().shape.volume_cc()
}

#[track_caller]
fn assert_near(value: f64, wanted: f64, share: f64) {
    assert!((value / wanted - 1.0).abs() < share, "{value} is not {wanted}");
}

#[test]
fn random_polygons_with_holes_have_their_exact_volume_on_any_grid() {
    for seed in 0..200 {
        let mut random = Rng::with_seed(seed);
        let (size, step, mut contours, mut area) =
            (8.0 + 40.0 * random.f64(), 1.0 + 3.0 * random.f64(), Vec::new(), 0.0);
        let [x, y] = [(); 2].map(|()| 400.0 * random.f64() - 200.0);
        for slice in 0..random.i32(2..7) {
            // An outline, a hole in it, and an island in that.
            for (share, sign) in [(1.0, 1.0), (0.4, -1.0), (0.15, 1.0)].into_iter().take(random.usize(1..4)) {
                let radii = Vec::from_iter((0..random.usize(5..40)).map(|_| share * size * (0.6 + 0.4 * random.f64())));
                let mut contour = polygon(&radii, [x, y, f64::from(slice) * step]);
                contour.is_xor = seed % 3 == 0;
                if random.bool() {
                    contour.points.reverse();
                }
                area += sign * shoelace(&contour);
                contours.push(contour);
            }
        }
        random.shuffle(&mut contours);
        let shape = slices(step).read(&contours).unwrap().shape;
        let lattice = Lattice::covering(shape.bounds().unwrap(), [random.f64(); 3], 1.0 + 7.0 * random.f64());
        assert_near(lattice.volumes(&shape).iter().map(|voxel| voxel.1).sum(), area * step / 1000.0, 0.012);
    }
}

#[test]
fn holes_that_touch_keyholes_and_crossing_outlines() {
    let at = |radius, x| circle(radius, [x, 0.0, 0.0]);
    assert_near(volume(&[at(30.0, 0.0), at(20.0, 10.0)], 2.0), PI * 500.0 * 0.002, 0.005);
    let mut keyhole = at(30.0, 0.0);
    keyhole.points.push(keyhole.points[0]);
    keyhole.points.extend([[20.0, 0.0, 0.0]].into_iter().chain(at(20.0, 0.0).points.into_iter().rev()));
    assert_near(volume(&[keyhole], 2.0), PI * 500.0 * 0.002, 0.005);
    let (disc, lens) = (PI * 400.0, 800.0 * 0.25f64.acos() - 5.0 * 1500f64.sqrt());
    assert_near(volume(&[at(20.0, -5.0), at(20.0, 5.0)], 2.0), (2.0 * disc - lens) * 0.002, 0.005);
    let xor = [-5.0, 5.0].map(|x| Contour { is_xor: true, ..at(20.0, x) });
    assert_near(volume(&xor, 2.0), (2.0 * disc - 2.0 * lens) * 0.002, 0.005);
    assert_near(volume(&[at(20.0, 0.0), at(20.0, 0.0)], 2.0), disc * 0.002, 0.005);
}

#[test]
fn skipped_slices_are_filled_and_separate_lesions_are_not_joined() {
    let rod = |zs: &[f64]| volume(&Vec::from_iter(zs.iter().map(|&z| circle(10.0, [0.0, 0.0, z]))), 3.0) / (0.1 * PI);
    assert_near(rod(&[0.0, 6.0, 12.0, 18.0]), 24.0, 0.005);
    assert_near(rod(&[1.51, 4.49, 7.51]), 9.0, 0.01);
    assert_near(rod(&[0.0, 3.0, 9.0, 12.0]), 12.0, 0.005);
    assert_near(rod(&[0.0, 60.0]), 6.0, 0.005);
}

#[test]
fn oblique_planes_give_the_same_volume_and_crossing_ones_none() {
    let tilted = |x: f64, degrees: f64| {
        let (sin, cos) = degrees.to_radians().sin_cos();
        let turn = |[a, b, c]: Point| [cos * a + sin * c, b, cos * c - sin * a];
        Contour { points: circle(15.0, [0.0, 0.0, x]).points.into_iter().map(turn).collect(), is_xor: false }
    };
    for degrees in [10.0, 45.0, 90.0] {
        let rod = Vec::from_iter((0..13).map(|k| tilted(2.0 * f64::from(k), degrees)));
        assert_near(volume(&rod, 3.0), PI * 225.0 * 0.026, 0.01);
    }
    assert!(slices(3.0).read(&[tilted(0.0, 0.0), tilted(0.0, 90.0)]).is_none());
}

#[test]
fn outlines_through_the_centres_of_pixels_stand_for_those_pixels() {
    let square = |half: f64| Contour {
        points: [[-half, -half], [half, -half], [half, half], [-half, half]].map(|[x, y]| [x, y, 0.0]).into(),
        is_xor: false,
    };
    let on_pixels = Slices { pixels: Some([[-64.0; 2], [2.0; 2]]), ..slices(3.0) };
    let pixels = |contours: &[Contour]| on_pixels.read(contours).unwrap().shape.volume_cc() / 0.012;
    assert_near(pixels(&[square(4.0)]), 25.0, 1e-9);
    assert_near(pixels(&[square(16.0), square(14.0)]), 17.0 * 17.0 - 13.0 * 13.0, 1e-9);
    assert_near(pixels(&[square(5.0)]), 25.0, 1e-9);
}

#[test]
fn a_margin_is_as_wide_as_it_says() {
    let disc = |k: i32| circle((400.0 - (0.25 * f64::from(k)).powi(2)).sqrt(), [0.3, 0.6, 0.25 * f64::from(k)]);
    let ball = slices(0.25).read(&Vec::from_iter((-79..=79).map(disc))).unwrap().shape;
    for mm in [-10.0, -3.0, 0.5, 3.0, 7.5, 25.0] {
        let radius = (750.0 * ball.with_margin(mm).volume_cc() / PI).cbrt();
        assert!((radius - 20.0 - mm).abs() < 0.1 + 0.015 * mm.abs(), "{mm} mm gave {radius}");
    }
    assert!(ball.with_margin(-21.0).is_empty());
}

fn ct(hu: impl Fn(f64, f64) -> i16) -> Ct {
    let plane =
        Vec::from_iter((0..200 * 200).map(|pixel| hu(f64::from(pixel % 200) - 99.5, f64::from(pixel / 200) - 99.5)));
    Ct {
        origin: [-99.5; 2],
        spacing: [1.0; 2],
        counts: [200; 2],
        z: vec![-10.0, -4.0, 0.0, 2.0, 10.0],
        hu: vec![plane; 5],
    }
}

#[test]
fn the_body_has_both_legs_and_their_cavities_but_no_couch() {
    let legs = ct(|x, y| {
        let in_leg = (8.0..30.0).contains(&(x.abs() - 35.0).hypot(y));
        let in_couch = x.abs() < 90.0 && (30.0..70.0).contains(&y) && !(x.abs() < 87.0 && (33.0..67.0).contains(&y));
        if in_leg || in_couch || (x.abs() < 90.0 && (-80.0..-60.0).contains(&y)) { 0 } else { -1000 }
    });
    let body = legs.body();
    assert_near(body.volume_cc(), 2.0 * PI * 900.0 * 0.027, 0.03);
    assert!(body.contains([35.0, 0.0, 0.0]) && !body.contains([0.0, 50.0, 0.0]) && !body.contains([0.0, -70.0, 0.0]));
}

#[test]
fn a_depth_is_the_sum_of_density_times_length() {
    let (ct, mut random) = (ct(|x, _| if x < 0.0 { 0 } else { 3000 }), Rng::with_seed(1));
    let calibration = Table::new(&[0.0, 3000.0], &[1.0, 2.0]).unwrap();
    let (body, bolus) = (
        Shape::between([-60.0, -50.0, -13.0], [60.0, 50.0, 13.0]),
        Shape::between([-90.0, -60.0, -13.0], [90.0, -55.0, 13.0]),
    );
    let density = Density::new(&ct, &calibration, &body, &[(&bolus, 0.5)]);
    let points = Vec::from_iter((0..99).map(|_| [50.0, 45.0, 8.0].map(|reach| reach * (2.0 * random.f64() - 1.0))));
    for (point, depth) in points.iter().zip(density.depths([0.0, -1000.0, 0.0], &points)) {
        let straight = 2.5 + (point[1] + 50.0) * if point[0] < 0.0 { 1.0 } else { 2.0 };
        assert_near(
            depth.into(),
            straight * length(moved(*point, 1.0, [0.0, 1000.0, 0.0])) / (1000.0 + point[1]),
            1e-4,
        );
    }
}

#[test]
fn beams_come_from_where_the_standard_says() {
    let source = |angles, position| Beam::new(angles, position, [0.0; 3], 1.0).source().map(f64::round);
    // From above, and then from the right of someone who stands at the couch's foot.
    for (position, above, right) in
        [(Position::Hfs, -1.0, 1.0), (Position::Ffs, -1.0, -1.0), (Position::Hfp, 1.0, -1.0), (Position::Ffp, 1.0, 1.0)]
    {
        assert_eq!(
            [[0.0; 3], [90.0, 0.0, 0.0]].map(|angles| source(angles, position)),
            [[0.0, above, 0.0], [right, 0.0, 0.0]]
        );
    }
    // The couch turns anticlockwise as seen from above, which swings the feet toward a gantry at 90°.
    assert_eq!(source([90.0, 90.0, 0.0], Position::Hfs), [0.0, 0.0, -1.0]);
    // So does the collimator, whose X then points to the gantry.
    assert_eq!(
        Beam::new([0.0, 0.0, 90.0], Position::Hfs, [0.0; 3], 1.0).local([0.0, -1.0, 1.0]).map(f64::round),
        [1.0, 0.0, 0.0]
    );
}
