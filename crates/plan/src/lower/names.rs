//! Matches the names in a model to the patient's contours.

use super::budget::Budget;
use crate::case::Structures;
use crate::error::InputError;
use crate::model::{Derived, FunctionName, Model, Prescription, TermSpec};
use crate::warning::Warning;
use indexmap::{IndexMap, IndexSet};
use std::collections::{HashMap, HashSet};
use unicode_normalization::UnicodeNormalization;

/// A name stands in the model, its report, its stored JSON and the copies that a search makes.
const COPIES_OF_A_NAME: u64 = 16;

/// Spaces around a name do not count, and two systems may encode its accents differently.
fn letters(name: &str) -> String {
    name.trim().nfc().collect()
}

/// For each name that the model uses, the patient's contour: the name's own, or that of one of its aliases.
fn contours<'a>(
    used: IndexSet<String>,
    model: &Model,
    known: &'a Structures,
) -> Result<IndexMap<String, &'a String>, InputError> {
    let mut by_letters: HashMap<String, Vec<&String>> = HashMap::new();
    known.keys().for_each(|name| by_letters.entry(letters(name)).or_default().push(name));
    let spelt = |name: &String| match known.get_key_value(name) {
        Some((exact, _)) => vec![exact],
        None => by_letters.get(&letters(name)).cloned().unwrap_or_default(),
    };
    let mut contours = IndexMap::new();
    for name in used.into_iter().filter(|name| !model.structures.contains_key(name)) {
        let names = std::iter::once(&name).chain(model.aliases.get(&name).into_iter().flatten());
        let mut filled = names.flat_map(spelt).filter(|found| !known[*found].is_empty());
        let first = filled.next();
        if let Some((first, second)) = first.zip(filled.find(|&other| Some(other) != first)) {
            let detail =
                format!("`{name}` could be `{first}` or `{second}`, and the case has both; name the one that is meant");
            return Err(InputError::invalid("", detail).under(&name).under("aliases"));
        }
        if let Some(found) = first.or(spelt(&name).first().copied()) {
            contours.insert(name, found);
        }
    }
    Ok(contours)
}

/// A result's model names the contour that an alias found, and that counts as a use too.
fn require_used_aliases(model: &Model, used: &IndexSet<String>) -> Result<(), InputError> {
    let used: HashSet<String> =
        used.iter().filter(|name| !model.structures.contains_key(*name)).map(|name| letters(name)).collect();
    let is_used = |name: &String| used.contains(&letters(name));
    match model.aliases.iter().find(|(name, others)| !is_used(name) && !others.iter().any(is_used)) {
        Some((name, _)) => {
            let detail = format!("the aliases of `{name}` would have no effect, since the model names no such contour");
            Err(InputError::invalid("", detail).under(name).under("aliases"))
        }
        None => Ok(()),
    }
}

fn warn_of_shared_contours(contours: &IndexMap<String, &String>, warnings: &mut Vec<Warning>) {
    let mut first_names = HashMap::new();
    for (name, contour) in contours {
        let first = *first_names.entry(contour).or_insert(name);
        if letters(first) != letters(name) {
            warnings
                .push(Warning::SharedContour { names: [first.clone(), name.clone()], structure: (*contour).clone() });
        }
    }
}

/// Rewrites each name in the model as that of the patient's contour.
pub fn match_to_case(
    model: &mut Model,
    known: &Structures,
    budget: Budget,
    warnings: &mut Vec<Warning>,
) -> Result<(), InputError> {
    let mut used: IndexSet<String> = model.structure_names().map(|name| name.clone()).collect();
    used.extend(model.rbe.iter().flat_map(|spec| spec.tissues.keys().cloned()));
    if let Some(Prescription::ByStructure(doses)) = &model.prescription {
        used.extend(doses.keys().cloned());
    }
    require_used_aliases(model, &used)?;
    let contours = contours(used, model, known)?;
    warn_of_shared_contours(&contours, warnings);
    let written: u64 = model.structure_names().filter_map(|name| Some(contours.get(name)?.len() as u64)).sum();
    budget.admit(COPIES_OF_A_NAME * written, COPIES_OF_A_NAME * written)?;

    let contour = |name: &String| contours.get(name).copied().unwrap_or(name).clone();
    model.structure_names().for_each(|name| *name = contour(name));
    if let Some(spec) = &mut model.rbe {
        for (name, tissue) in std::mem::take(&mut spec.tissues) {
            spec.tissues.entry(contour(&name)).or_insert(tissue);
        }
    }
    if let Some(Prescription::ByStructure(doses)) = &mut model.prescription {
        for (name, dose) in std::mem::take(doses) {
            if let Some(other) = doses.insert(contour(&name), dose).filter(|&other| other != dose) {
                let detail = format!("`{}` is prescribed both {other} and {dose} Gy, under two names", contour(&name));
                return Err(InputError::invalid("", detail).under(&name).under("prescription"));
            }
        }
    }
    Ok(())
}

/// Adds a derived structure under the wanted name or, if that is taken, a longer one. Returns the name.
pub fn define(model: &mut Model, of_case: &Structures, wanted: &str, derived: Derived) -> String {
    let mut name = wanted.to_owned();
    while of_case.contains_key(&name) || model.structures.get(&name).is_some_and(|other| *other != derived) {
        name.push('_');
    }
    model.structures.insert(name.clone(), derived);
    name
}

/// Adds the union of all the case's structures, and returns its name.
pub fn define_the_body(model: &mut Model, of_case: &Structures) -> String {
    define(model, of_case, "AllStructures", Derived::Union(of_case.keys().cloned().collect()))
}

/// A `fall_off` that names no structure applies to all of them together.
pub fn give_fall_off_the_body(model: &mut Model, of_case: &Structures) {
    let lacks_one = |spec: &TermSpec| spec.function == FunctionName::FallOff && spec.structure.is_none();
    if model.objectives.iter().chain(&model.constraints).any(lacks_one) {
        let name = define_the_body(model, of_case);
        let specs = model.objectives.iter_mut().chain(&mut model.constraints).filter(|spec| lacks_one(spec));
        specs.for_each(|spec| spec.structure = Some(name.clone()));
    }
}
