//! Which dose each target is prescribed, and which dose a goal's % is of.

use crate::case::Structures;
use crate::error::InputError;
use crate::model::{Derived, Model, Prescription};
use indexmap::IndexMap;
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// Protocols ask at least these shares of a target's prescription: for 99 % of it or more, and for any other part.
/// The next level down is commonly at 90 %.
const LEAST_NEAR_MINIMUM: f64 = 0.9 - 1e-9;
const LEAST_COVERAGE: f64 = 0.93 - 1e-9;
const NEAR_MINIMUM_SHARE: f64 = 0.99 - 1e-9;
/// The target that is asked the most may be asked as little as this, as where it lies against an organ.
const LEAST_OF_HIGHEST_TARGET: f64 = 0.8;

/// A least dose in Gy, and the share of the structure that it is for. A mean or a term has no share.
pub type Coverage = (f64, Option<f64>);

/// The targets that one number is meant for. A target with no coverage in Gy, such as one that is maximised, is among them.
pub fn targets_of_one_number<'a>(dose: f64, asked: &IndexMap<&'a String, Vec<Coverage>>) -> Vec<&'a String> {
    let highest = asked.values().flatten().map(|coverage| coverage.0).fold(0.0, f64::max);
    let fits = |&(asked, share): &Coverage| {
        let least = if share >= Some(NEAR_MINIMUM_SHARE) { LEAST_NEAR_MINIMUM } else { LEAST_COVERAGE };
        asked >= dose * if asked == highest { LEAST_OF_HIGHEST_TARGET } else { least }
    };
    asked.iter().filter(|(_, own)| own.is_empty() || own.iter().any(fits)).map(|target| *target.0).collect()
}

/// Finds the prescription that a % on each structure is of.
pub struct PercentBases<'a> {
    model: &'a Model,
    structures: &'a Structures,
    /// For each derived structure with no prescription of its own, the structures that its voxels come from.
    sources: HashMap<&'a String, BTreeSet<&'a String>>,
}

impl<'a> PercentBases<'a> {
    pub fn new(model: &'a Model, structures: &'a Structures) -> Self {
        let mut bases = Self { model, structures, sources: HashMap::new() };
        let Some(Prescription::ByStructure(doses)) = &model.prescription else { return bases };
        for (name, derived) in model.structures.iter().filter(|each| !doses.contains_key(each.0)) {
            let of = |names: &'a [String]| names.iter().flat_map(|name| bases.sources_of(name));
            let sources = match derived {
                Derived::Union(_) | Derived::Margin { .. } => of(derived.operands()).collect(),
                Derived::Intersection(names) => of(names).filter(|source| doses.contains_key(*source)).collect(),
                Derived::Difference(names) => of(&names[..1]).filter(|source| !names[1..].contains(source)).collect(),
                Derived::Ring { .. } => BTreeSet::new(),
            };
            bases.sources.insert(name, sources);
        }
        bases
    }

    fn sources_of(&self, name: &'a String) -> BTreeSet<&'a String> {
        self.sources.get(name).cloned().unwrap_or_else(|| [name].into())
    }

    /// In Gy. `is_covered` is whether any goal asks a least dose of the structure, and `is_coverage` whether this one does.
    pub fn of(&self, name: &'a String, is_covered: bool, is_coverage: bool) -> Result<Option<f64>, InputError> {
        let Some(Prescription::ByStructure(doses)) = &self.model.prescription else {
            return Ok(self.model.highest_prescription());
        };
        let of_sources: Vec<Option<f64>> =
            self.sources_of(name).iter().map(|&source| doses.get(source).copied()).collect();
        let own = match of_sources.iter().any(Option::is_some) {
            true => the_same(of_sources),
            false => is_covered.then(|| self.of_enclosing_targets(name, doses)).flatten(),
        };
        match own.or(the_same(doses.values().copied().map(Some))) {
            None if is_coverage && !doses.is_empty() => Err(InputError::invalid(
                "",
                format!(
                    "its % could be of more than one prescription, since `{name}` is not part of one target alone; give `{name}` a prescription of its own, or write the dose in Gy"
                ),
            )),
            own => Ok(own.or(self.model.highest_prescription())),
        }
    }

    /// The dose that every voxel of the structure is prescribed, if they agree.
    fn of_enclosing_targets(&self, name: &str, doses: &BTreeMap<String, f64>) -> Option<f64> {
        let mut prescribed: HashMap<u32, Option<f64>> =
            self.structures.get(name)?.iter().map(|&row| (row, None)).collect();
        for (target, &dose) in doses {
            for row in self.structures.get(target).into_iter().flatten() {
                prescribed
                    .entry(*row)
                    .and_modify(|highest| *highest = Some(highest.map_or(dose, |other| dose.max(other))));
            }
        }
        the_same(prescribed.into_values())
    }
}

fn the_same(doses: impl IntoIterator<Item = Option<f64>>) -> Option<f64> {
    doses.into_iter().reduce(|first, other| first.filter(|_| first == other)).flatten()
}
