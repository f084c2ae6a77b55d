//! Matches the names in a model to the patient's contours.

use crate::case::Structures;
use crate::model::{Derived, FunctionName, Model, Prescription, TermSpec};
use std::collections::{HashMap, HashSet};
use unicode_normalization::UnicodeNormalization;

/// Rewrites each name that the patient lacks as its first alias that the patient has. A name typed on one system
/// may also encode its accents otherwise than the case's file does.
pub fn match_to_case(model: &mut Model, known: &Structures, warnings: &mut Vec<String>) {
    let by_letters: HashMap<String, &String> = known.keys().rev().map(|name| (name.nfc().collect(), name)).collect();
    let spelt = |name: &String| {
        known
            .get_key_value(name)
            .map(|entry| entry.0)
            .or_else(|| by_letters.get(&name.nfc().collect::<String>()).copied())
    };
    let mut chosen = HashMap::new();
    for (name, aliases) in &model.aliases {
        let mut found: Vec<&String> =
            std::iter::once(name).chain(aliases).filter_map(spelt).filter(|found| !known[*found].is_empty()).collect();
        found.dedup();
        if let [first, second, ..] = found[..] {
            warnings.push(format!("`{name}` could be `{first}` or `{second}`; `{first}` was used"));
        }
        chosen.extend(found.first().map(|&first| (name.clone(), first)));
    }
    let derived: HashSet<String> = model.structures.keys().cloned().collect();
    let rewrite = |name: &mut String| {
        if let Some(found) = chosen.get(name).copied().or_else(|| spelt(name)).filter(|_| !derived.contains(name)) {
            name.clone_from(found);
        }
    };
    model.structure_names().for_each(rewrite);
    for spec in model.rbe.iter_mut() {
        let mut entries: Vec<_> = std::mem::take(&mut spec.tissues).into_iter().collect();
        entries.iter_mut().for_each(|entry| rewrite(&mut entry.0));
        for (name, tissue) in entries {
            spec.tissues.entry(name).or_insert(tissue);
        }
    }
    if let Some(Prescription::ByStructure(doses)) = &mut model.prescription {
        let mut entries: Vec<(String, f64)> = std::mem::take(doses).into_iter().collect();
        entries.iter_mut().for_each(|entry| rewrite(&mut entry.0));
        doses.extend(entries);
    }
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
