//! Matches the names in a model to the patient's contours.

use crate::case::Structures;
use crate::model::{Model, Prescription};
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
    if let Some(Prescription::ByStructure(doses)) = &mut model.prescription {
        let mut entries: Vec<(String, f64)> = std::mem::take(doses).into_iter().collect();
        entries.iter_mut().for_each(|entry| rewrite(&mut entry.0));
        doses.extend(entries);
    }
}
