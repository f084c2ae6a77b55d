//! Checks a model's `beam_selection` against the case.

use crate::case::Case;
use crate::error::{InputError, require};
use crate::model::{BeamSelection, Model, Technique};
use std::collections::BTreeMap;

pub struct Candidate {
    pub beam: u32,
    /// Rising.
    pub columns: Vec<u32>,
    pub is_required: bool,
    /// From the isocentre toward the source, if the case has the angles.
    pub direction: Option<[f64; 3]>,
}

pub struct BeamChoice {
    pub count: usize,
    /// The beams that are not forbidden, by rising number.
    pub candidates: Vec<Candidate>,
}

fn direction(case: &Case, beam: u32) -> Option<[f64; 3]> {
    let beamlets = case.geometry.beamlets.as_ref()?;
    let couch = [&beamlets.couch_degrees, &case.stated.setup.couch_degrees]
        .into_iter()
        .find_map(|list| list.get(beam as usize));
    let [gantry, couch] =
        [*beamlets.gantry_degrees.get(beam as usize)?, couch.copied().unwrap_or(0.0)].map(f64::to_radians);
    Some([gantry.sin() * couch.cos(), gantry.sin() * couch.sin(), gantry.cos()])
}

impl BeamChoice {
    /// `lower` holds the least fluence of each beamlet.
    pub fn new(case: Option<&Case>, model: &Model, spec: &BeamSelection, lower: &[f64]) -> Result<Self, InputError> {
        let missing =
            || InputError::missing("", "`beam_selection` needs each beamlet's beam: send `geometry` with `beamlets`");
        let (case, beamlets) =
            case.and_then(|case| Some((case, case.geometry.beamlets.as_ref()?))).ok_or_else(missing)?;
        let clash = match () {
            () if model.pareto.is_some() => Some("`pareto`, since each plan of a front would want other beams"),
            () if model.delivery().is_some_and(|spec| spec.technique == Technique::Vmat) => {
                Some("`vmat`, whose `arcs` choose the beams")
            }
            () if lower.iter().any(|&least| least > 0.0) => {
                Some("a least fluence over zero, which keeps every beam on")
            }
            () => None,
        };
        clash.map_or(Ok(()), |other| {
            Err(InputError::invalid("", format!("`beam_selection` cannot be combined with {other}")))
        })?;
        let mut columns: BTreeMap<u32, Vec<u32>> = BTreeMap::new();
        (0..).zip(&beamlets.beam).for_each(|(column, &beam)| columns.entry(beam).or_default().push(column));
        for (name, list) in [("required", &spec.required), ("forbidden", &spec.forbidden)] {
            if let Some(index) = list.iter().position(|beam| !columns.contains_key(beam)) {
                let detail = format!("the case has no beamlet in beam {}; beams count from 0", list[index]);
                return Err(InputError::invalid("", detail).under_item(name, index));
            }
        }
        spec.forbidden.iter().for_each(|beam| drop(columns.remove(beam)));
        if let Some(index) = spec.required.iter().position(|beam| !columns.contains_key(beam)) {
            let detail = format!("beam {} is both required and forbidden", spec.required[index]);
            return Err(InputError::invalid("", detail).under_item("required", index));
        }
        let candidate = |(beam, columns)| Candidate {
            beam,
            columns,
            is_required: spec.required.contains(&beam),
            direction: direction(case, beam),
        };
        let candidates: Vec<Candidate> = columns.into_iter().map(candidate).collect();
        let (least, most) = (candidates.iter().filter(|each| each.is_required).count().max(1), candidates.len());
        let rule =
            format!("at least 1 and the number of required beams, and at most the {most} beams that are not forbidden");
        require((least..=most).contains(&spec.count), "/count", spec.count, &rule)?;
        Ok(Self { count: spec.count, candidates })
    }

    /// Those of some candidates, rising.
    pub fn columns_of(&self, set: &[usize]) -> Vec<u32> {
        let mut columns: Vec<u32> = set.iter().flat_map(|&each| &self.candidates[each].columns).copied().collect();
        columns.sort_unstable();
        columns
    }
}
