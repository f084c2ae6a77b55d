//! Where a beam comes from, by IEC 61217.

use crate::density::Density;
use crate::{Point, dot, moved};

/// How the patient lies on the couch: head or feet first, supine or prone.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Position {
    #[default]
    Hfs,
    Ffs,
    Hfp,
    Ffp,
}

impl Position {
    pub const ALL: [Self; 4] = [Self::Hfs, Self::Ffs, Self::Hfp, Self::Ffp];

    /// As DICOM writes it.
    pub fn name(self) -> &'static str {
        ["HFS", "FFS", "HFP", "FFP"][self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|position| position.name() == name)
    }

    /// The factors on the axes of a patient who lies head first and supine. Feet first is half a turn about the
    /// vertical, y, and prone is half a turn about the long axis, z.
    pub fn signs(self) -> Point {
        [[1.0, 1.0, 1.0], [-1.0, 1.0, -1.0], [-1.0, -1.0, 1.0], [1.0, -1.0, -1.0]][self as usize]
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Beam {
    pub isocentre: Point,
    /// From the source to the isocentre.
    pub distance: f64,
    /// The collimator's X, the beam's direction, and the collimator's Y.
    axes: [Point; 3],
}

/// A right-handed turn about one axis.
fn turned(mut point: Point, axis: usize, degrees: f64) -> Point {
    let ((sin, cos), first, second) = (degrees.to_radians().sin_cos(), (axis + 1) % 3, (axis + 2) % 3);
    (point[first], point[second]) =
        (cos * point[first] - sin * point[second], sin * point[first] + cos * point[second]);
    point
}

impl Beam {
    pub fn new([gantry, couch, collimator]: [f64; 3], position: Position, isocentre: Point, distance: f64) -> Self {
        let axis = |own: usize| {
            let at_rest = std::array::from_fn(|axis| f64::from(axis == own));
            let axis = turned(turned(turned(at_rest, 1, -collimator), 2, gantry), 1, couch);
            std::array::from_fn(|part| position.signs()[part] * axis[part])
        };
        Self { isocentre, distance, axes: [0, 1, 2].map(axis) }
    }

    /// With its isocentre so far off.
    pub fn shifted(self, by: Point) -> Self {
        Self { isocentre: moved(self.isocentre, 1.0, by), ..self }
    }

    pub fn source(&self) -> Point {
        moved(self.isocentre, -self.distance, self.axes[1])
    }

    /// From the source, along the beam's axes.
    pub(crate) fn local(&self, point: Point) -> Point {
        let from_source = moved(point, -1.0, self.source());
        self.axes.map(|axis| dot(axis, from_source))
    }

    /// Where the ray through a `local` point meets the plane of the isocentre.
    pub(crate) fn projected(&self, [x, along, y]: Point) -> [f64; 2] {
        [x, y].map(|across| across * self.distance / along)
    }

    /// For the rays through these places in that plane. One that misses the patient has the others' median.
    pub(crate) fn skin_distances(&self, density: &Density, places: impl Iterator<Item = [f64; 2]>) -> Vec<f64> {
        let beyond = |[x, y]: [f64; 2]| {
            let in_plane = moved(moved(self.isocentre, x, self.axes[0]), y, self.axes[2]);
            moved(in_plane, 1.0, moved(in_plane, -1.0, self.source()))
        };
        let distances = density.skin_distances(self.source(), &Vec::from_iter(places.map(beyond)));
        let mut known = Vec::from_iter(distances.iter().flatten().copied());
        known.sort_by(f64::total_cmp);
        let median = known.get(known.len() / 2).copied().unwrap_or(self.distance);
        distances.into_iter().map(|distance| distance.unwrap_or(median)).collect()
    }
}
