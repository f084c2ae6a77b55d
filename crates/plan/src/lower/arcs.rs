//! Lays each arc's control points over the case's beams. Every moment of an arc counts for the nearest beam.

use super::beams::{BeamSetup, is_same_point};
use crate::case::BeamMap;
use crate::error::{InputError, require};
use crate::model::{ArcSpec, Arcs, DeliverySpec, Direction, Machine};
use crate::warning::Warning;

const MOST_ARCS: usize = 10;
/// Between two control points: as a rule, and at the most where the machine has too few.
const STEP_DEGREES: f64 = 2.0;
const LONGEST_STEP_DEGREES: f64 = 10.0;
/// A full arc runs from 181° to 179°, and no arc comes nearer 180° than the second, where its direction is ambiguous.
const FULL_ARC_END: f64 = 179.0;
const LAST_DEGREES: f64 = 179.9;
/// Angles are stated to a thousandth of a degree, and those nearer than that are the same.
const STEPS_PER_DEGREE: f64 = 1e3;
/// Past this spacing, dose that was computed at the nearest beam failed measurements (Feygelman, 2010).
pub const FINE_DEGREES: f64 = 4.0;

/// The part of one interval between control points that counts for one beam.
pub struct Piece {
    pub interval: usize,
    pub beam: u32,
    /// Its start and end, as shares of the interval.
    pub span: [f64; 2],
}

pub struct GantryArc {
    /// At each control point, between −180° and 180°.
    pub degrees: Vec<f64>,
    /// In order.
    pub pieces: Vec<Piece>,
}

impl GantryArc {
    pub fn intervals(&self) -> usize {
        self.degrees.len() - 1
    }

    /// From 0° up to 360°.
    pub fn stated_degrees(&self, point: usize) -> f64 {
        shown(self.degrees[point])
    }

    pub fn degrees_of(&self, interval: usize) -> f64 {
        (self.degrees[interval + 1] - self.degrees[interval]).abs()
    }

    pub fn length_degrees(&self) -> f64 {
        (self.degrees[self.intervals()] - self.degrees[0]).abs()
    }
}

fn stated(degrees: f64) -> f64 {
    (STEPS_PER_DEGREE * degrees).round() / STEPS_PER_DEGREE
}

/// From −180° up to 180°.
fn signed(degrees: f64) -> f64 {
    (degrees + 180.0).rem_euclid(360.0) - 180.0
}

fn shown(degrees: f64) -> f64 {
    stated(degrees.rem_euclid(360.0))
}

/// Its first and last angle. Between them the gantry never passes 180°.
fn ends(&ArcSpec { from, to, direction }: &ArcSpec) -> Result<[f64; 2], InputError> {
    for (pointer, degrees) in [("/from", from), ("/to", to)] {
        require((-360.0..=360.0).contains(&degrees), pointer, degrees, "an angle from −360 to 360")?;
    }
    let [mut first, mut last] = [from, to].map(|degrees| signed(stated(degrees)));
    match direction {
        Some(Direction::Clockwise) if last == -180.0 => last = 180.0,
        Some(Direction::Counterclockwise) if first == -180.0 => first = 180.0,
        None if first == -180.0 || last == -180.0 => {
            return Err(InputError::missing("/direction", "an arc that starts or ends at 180° needs its `direction`"));
        }
        _ => {}
    }
    let [first, last] = [first, last].map(|degrees| stated(degrees.clamp(-LAST_DEGREES, LAST_DEGREES)));
    if (last - first).abs() < 1.0 {
        return Err(InputError::invalid("/to", "an arc must cover at least 1°; a full one runs from 181 to 179"));
    }
    if direction.is_some_and(|direction| direction != Direction::between(first, last)) {
        let detail = format!(
            "in that direction the gantry would pass 180° between {from}° and {to}°, which it cannot; make two arcs that meet there"
        );
        return Err(InputError::invalid("/direction", detail));
    }
    Ok([first, last])
}

/// Each arc's first and last angle, from −180° to 180°.
pub fn all_ends(arcs: &Arcs) -> Result<Vec<[f64; 2]>, InputError> {
    let count = match arcs {
        Arcs::Full(count) => *count,
        Arcs::Listed(list) => list.len(),
    };
    require((1..=MOST_ARCS).contains(&count), "/arcs", count, "from 1 to 10 arcs")?;
    match arcs {
        Arcs::Full(_) => Ok([1.0, -1.0]
            .into_iter()
            .cycle()
            .take(count)
            .map(|sense| [-sense * FULL_ARC_END, sense * FULL_ARC_END])
            .collect()),
        Arcs::Listed(list) => list
            .iter()
            .enumerate()
            .map(|(index, arc)| ends(arc).map_err(|error| error.under_item("arcs", index)))
            .collect(),
    }
}

/// The case's gantry angles.
struct Ring {
    /// Rising, from one before −180° to one past 180°. Of beams with one angle, the first stands for all.
    beams: Vec<(f64, u32)>,
    /// The median step between them.
    spacing: f64,
}

impl Ring {
    fn new(setups: &[BeamSetup], own: &[usize]) -> Result<Self, InputError> {
        let mut beams = Vec::from_iter(own.iter().map(|&beam| (signed(setups[beam].gantry_degrees), beam as u32)));
        beams.sort_by(|a, b| signed(stated(a.0)).total_cmp(&signed(stated(b.0))));
        beams.dedup_by_key(|beam| signed(stated(beam.0)));
        // An angle that rounds up to 180° has been sorted as −180°.
        beams.iter_mut().filter(|beam| stated(beam.0) == 180.0).for_each(|beam| beam.0 -= 360.0);
        let &[first, .., last] = &beams[..] else {
            return Err(InputError::invalid("", "an arc needs beams at several gantry angles, but the case has one"));
        };
        beams.push((first.0 + 360.0, first.1));
        let mut steps: Vec<f64> = beams.windows(2).map(|pair| pair[1].0 - pair[0].0).collect();
        steps.sort_by(f64::total_cmp);
        beams.insert(0, (last.0 - 360.0, last.1));
        Ok(Self { beams, spacing: steps[(steps.len() - 1) / 2] })
    }

    /// Also returns how far the arc strays from the nearest beam.
    fn lay(&self, [first, last]: [f64; 2], machine: &Machine) -> Result<(GantryArc, f64), InputError> {
        let length = (last - first).abs();
        let intervals = ((length / STEP_DEGREES).ceil() as usize).min(machine.max_control_points - 1);
        let points = machine.max_control_points;
        require(
            length / intervals as f64 <= LONGEST_STEP_DEGREES,
            "/machine/max_control_points",
            points,
            "enough for one in every 10° of an arc",
        )?;
        let degrees: Vec<f64> =
            (0..=intervals).map(|point| stated(first + (last - first) * point as f64 / intervals as f64)).collect();
        let borders: Vec<f64> = self.beams.windows(2).map(|pair| (pair[0].0 + pair[1].0) / 2.0).collect();
        let (mut pieces, mut farthest) = (Vec::new(), 0.0f64);
        for (interval, &[from, to]) in degrees.array_windows().enumerate() {
            let inside = &borders
                [borders.partition_point(|&at| at <= from.min(to))..borders.partition_point(|&at| at < from.max(to))];
            let mut cuts: Vec<f64> = inside.iter().map(|at| (at - from) / (to - from)).chain([0.0, 1.0]).collect();
            cuts.sort_by(f64::total_cmp);
            for &span in cuts.array_windows::<2>().filter(|span| span[1] > span[0]) {
                let angles = span.map(|share| from + share * (to - from));
                let nearest = borders.partition_point(|&at| at < (angles[0] + angles[1]) / 2.0);
                let (at, beam) = self.beams[nearest];
                if let Some(angle) =
                    angles.into_iter().find(|angle| (angle - at).abs() > self.spacing + 1.0 / STEPS_PER_DEGREE)
                {
                    let before = if angle < at { nearest.saturating_sub(1) } else { nearest.min(self.beams.len() - 2) };
                    let [before, after] = [before, before + 1].map(|place| shown(self.beams[place].0));
                    let detail = format!(
                        "the case's beams cannot carry the arc: they are {}° apart, but have a hole between {before}° and {after}°. Add beams, or list `arcs` that avoid it",
                        stated(self.spacing)
                    );
                    return Err(InputError::invalid("/arcs", detail));
                }
                farthest = angles.into_iter().map(|angle| (angle - at).abs()).fold(farthest, f64::max);
                pieces.push(Piece { interval, beam, span });
            }
        }
        Ok((GantryArc { degrees, pieces }, farthest))
    }
}

/// An arc has one of each, so all its beams must agree. Those that share an angle with one of them count too.
fn check_setups(arc: &GantryArc, setups: &[BeamSetup], beams: &[usize]) -> Result<(), InputError> {
    let angle = |beam: usize| signed(stated(setups[beam].gantry_degrees));
    let mut passed: Vec<f64> = arc.pieces.iter().map(|piece| angle(piece.beam as usize)).collect();
    passed.dedup();
    let (first, own) = (arc.pieces[0].beam, &setups[arc.pieces[0].beam as usize]);
    for (beam, other) in
        beams.iter().map(|&beam| (beam, &setups[beam])).filter(|(beam, _)| passed.contains(&angle(*beam)))
    {
        let turned = |a: f64, b: f64| signed(stated(a - b)) != 0.0;
        let differences = [
            ("couch angles", turned(own.couch_degrees, other.couch_degrees)),
            ("collimator angles", turned(own.collimator_degrees, other.collimator_degrees)),
            ("isocentres", !is_same_point(&own.isocenter_mm, &other.isocenter_mm)),
            ("energies", own.energy_mv != other.energy_mv),
            ("source distances", own.source_axis_distance_mm != other.source_axis_distance_mm),
        ];
        if let Some((what, _)) = differences.into_iter().find(|difference| difference.1) {
            let detail =
                format!("the case's beams cannot carry the arc: beams {first} and {beam} have different {what}");
            return Err(InputError::invalid("/arcs", detail));
        }
    }
    Ok(())
}

/// Where the case lists its beams one collimator angle after another, the arcs take those sets in turn.
fn sets_of_beams(setups: &[BeamSetup], arcs: usize) -> Vec<Vec<usize>> {
    let all = Vec::from_iter(0..setups.len());
    let sets = all.chunk_by(|&a, &b| setups[a].collimator_degrees == setups[b].collimator_degrees);
    let sets = Vec::from_iter(sets.map(<[usize]>::to_vec));
    if (1..=arcs).contains(&sets.len()) && sets.iter().all(|set| set.len() > 1) { sets } else { vec![all] }
}

/// The arcs. Of `maps` it keeps those that they pass, and gives them the same rows and the same reach.
pub fn lay_arcs(
    spec: &DeliverySpec,
    machine: &Machine,
    setups: &[BeamSetup],
    maps: &mut Vec<BeamMap>,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<GantryArc>, InputError> {
    let ends = all_ends(&spec.arcs())?;
    let lay = |(ends, beams): ([f64; 2], &Vec<usize>)| {
        let laid = Ring::new(setups, beams)?.lay(ends, machine)?;
        check_setups(&laid.0, setups, beams).map(|()| laid)
    };
    let sets = sets_of_beams(setups, ends.len());
    let laid = ends.into_iter().zip(sets.iter().cycle()).map(lay).collect::<Result<Vec<_>, _>>()?;
    let (arcs, farthest): (Vec<GantryArc>, Vec<f64>) = laid.into_iter().unzip();
    let mut passed: Vec<u32> = arcs.iter().flat_map(|arc| &arc.pieces).map(|piece| piece.beam).collect();
    passed.sort_unstable();
    passed.dedup();
    maps.retain(|map| passed.binary_search(&map.beam).is_ok());
    if let Some(beam) = passed.iter().find(|&&beam| maps.binary_search_by_key(&beam, |map| map.beam).is_err()) {
        let detail = format!("the case's beams cannot carry the arc: beam {beam} has no beamlet, which leaves a hole");
        return Err(InputError::invalid("/arcs", detail));
    }
    BeamMap::align(maps)
        .map_err(|fault| InputError::invalid("/arcs", format!("the case's beams cannot carry the arc: {fault}")))?;
    let widest = stated(2.0 * farthest.into_iter().fold(0.0, f64::max));
    warnings
        .extend((widest > FINE_DEGREES).then_some(Warning::CoarseArc { degrees: widest, fine_degrees: FINE_DEGREES }));
    if let Some(seconds) = spec.max_seconds {
        let least = arcs.iter().map(GantryArc::length_degrees).sum::<f64>() * machine.least_seconds_per_degree();
        require(
            (least..1e9).contains(&seconds),
            "/max_seconds",
            seconds,
            &format!("at least the {:.1} s that the machine needs for these arcs", (10.0 * least).ceil() / 10.0),
        )?;
    }
    Ok(arcs)
}
