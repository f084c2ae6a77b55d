//! The structures and goals of one plan. A Pareto front stores this, so its fields only ever grow.

use super::budget::Budget;
use super::derived::{self, Builder, Operand, Outside};
use super::goal::{ReadGoal, unreadable};
use super::prescription::{Coverage, PercentBases, targets_of_one_number};
use crate::case::{Case, Structures, Volume};
use crate::error::{Code, InputError, nearest};
use crate::model::{FunctionName, Goal, Model, Prescription, QuantityName, TermSpec};
use crate::warning::Warning;
use indexmap::IndexMap;
use isodose_dose::Shape;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use unicode_normalization::UnicodeNormalization;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Anatomy {
    /// The case's, then the derived ones.
    pub structures: Structures,
    /// In cc: one for each row, or one for all.
    volumes: Option<Vec<f64>>,
    /// Whether those are right only in proportion to each other.
    #[serde(default)]
    lacks_voxel_size: bool,
    /// In cc, for structures that fill their rows only in part.
    own_volumes: BTreeMap<String, Vec<f64>>,
    /// In cc, for structures that reach past the rows.
    #[serde(default)]
    outside_volumes: BTreeMap<String, f64>,
    /// The derived structures whose volume past the rows may be more than that.
    #[serde(skip)]
    unknown_outside: HashSet<String>,
    /// Of the derived structures, where the case has contours.
    #[serde(skip)]
    pub(crate) shapes: HashMap<String, Arc<Shape>>,
    /// The targets that have a prescription.
    pub prescriptions: BTreeMap<String, f64>,
    /// Those that were not passed over.
    pub goals: Vec<ReadGoal>,
}

impl Anatomy {
    /// Takes from the model's prescription each target that only optional goals name and the patient lacks.
    pub fn new(
        case: Option<&Case>,
        model: &mut Model,
        budget: Budget,
        warnings: &mut Vec<Warning>,
    ) -> Result<Self, InputError> {
        let mut anatomy = case.map_or_else(Self::default, |case| Self {
            structures: case.structures.clone(),
            volumes: case.geometry.volumes(),
            lacks_voxel_size: case.stated.lacks_voxel_size,
            own_volumes: case.geometry.structure_volumes_cc.clone(),
            outside_volumes: case.geometry.outside_volumes_cc.clone(),
            ..Self::default()
        });
        anatomy.add_derived(case, model, budget, warnings)?;
        if let Some(Prescription::ByStructure(doses)) = &mut model.prescription {
            doses.retain(|name, _| {
                let mut goals = model.goals.iter().filter(|goal| goal.structure == *name).peekable();
                let is_absent = !anatomy.has_voxels(name)
                    && goals.peek().is_some()
                    && goals.all(|goal| goal.optional == Some(true));
                warnings.extend(is_absent.then(|| Warning::PrescriptionWithoutStructure { structure: name.clone() }));
                !is_absent
            });
        }
        let is_coverage = |goal: &&Goal| ReadGoal::statement(goal).is_ok_and(|statement| statement.asks_for_dose());
        let covered: HashSet<&String> = model.goals.iter().filter(is_coverage).map(|goal| &goal.structure).collect();
        let (bases, mut goals) = (PercentBases::new(model, &anatomy.structures), Vec::new());
        for (index, goal) in model.goals.iter().enumerate() {
            budget.go_on()?;
            let prescription = |is_coverage| bases.of(&goal.structure, covered.contains(&goal.structure), is_coverage);
            let read = anatomy.read_goal(goal, prescription, warnings);
            goals.extend(read.map_err(|error| error.under_item("goals", index))?);
        }
        anatomy.goals = goals;
        anatomy.add_prescriptions(model, warnings)?;
        Ok(anatomy)
    }

    fn add_derived(
        &mut self,
        case: Option<&Case>,
        model: &Model,
        budget: Budget,
        warnings: &mut Vec<Warning>,
    ) -> Result<(), InputError> {
        let (mut builder, mut rows_in_all) = (Builder::default(), self.rows_in_all());
        let working_bytes = case.map(|case| derived::working_bytes(case, model)).transpose()?.unwrap_or(0);
        for (name, derived) in &model.structures {
            let place = |error: InputError| error.under(name).under("structures");
            if self.structures.contains_key(name) {
                return Err(place(InputError::invalid("", format!("the case already has a structure named `{name}`"))));
            }
            let case = case.ok_or_else(|| place(InputError::missing("", "a derived structure needs a case")))?;
            // A row is kept with its volume, here and in the copy that a job holds for its front.
            let bytes = working_bytes + 24 * rows_in_all;
            budget.admit(case.bytes_of_matrices() + bytes, bytes)?;
            let made = builder.make(name, derived, case, &|name| self.operand(name), warnings).map_err(place)?;
            rows_in_all += made.rows.len() as u64;
            self.own_volumes.extend(made.sizes.map(|sizes| (name.clone(), sizes)));
            let Outside { least_cc, is_exact } = made.outside;
            self.outside_volumes.extend((least_cc > 0.0).then(|| (name.clone(), least_cc)));
            self.unknown_outside.extend((!is_exact).then(|| name.clone()));
            self.structures.insert(name.clone(), made.rows);
        }
        self.shapes = builder.shapes;
        Ok(())
    }

    fn operand(&self, name: &str) -> Result<Operand<'_>, InputError> {
        let least_cc = self.outside_volumes.get(name).copied().unwrap_or(0.0);
        Ok(Operand {
            rows: self.find(name)?,
            sizes: self.own_volumes.get(name).map(Vec::as_slice),
            outside: Outside { least_cc, is_exact: !self.unknown_outside.contains(name) },
        })
    }

    /// For a limit on a mean or on a share of the structure.
    pub fn require_whole_volume(&self, name: &str) -> Result<(), InputError> {
        let detail = format!(
            "`{name}` reaches past the dose grid by a volume that cannot be derived, so its mean and its shares are not known; add it to the case as a structure of its own"
        );
        if self.unknown_outside.contains(name) { Err(InputError::invalid("/structure", detail)) } else { Ok(()) }
    }

    /// `prescription` is told whether the goal is a % of coverage, for which it may not guess.
    fn read_goal(
        &self,
        goal: &Goal,
        prescription: impl Fn(bool) -> Result<Option<f64>, InputError>,
        warnings: &mut Vec<Warning>,
    ) -> Result<Option<ReadGoal>, InputError> {
        if goal.optional == Some(true) && !self.has_voxels(&goal.structure) {
            ReadGoal::statement(goal)?;
            warnings.push(Warning::GoalWithoutStructure { goal: goal.goal.clone(), structure: goal.structure.clone() });
            return Ok(None);
        }
        let volume = self.volume(&goal.structure).map_err(|error| error.under("structure"))?;
        let statement = ReadGoal::statement(goal)?;
        if statement.needs_whole_volume() {
            self.require_whole_volume(&goal.structure)?;
        }
        let prescription = prescription(statement.is_relative() && statement.asks_for_dose())
            .map_err(|error| unreadable(goal, error))?;
        ReadGoal::new(goal, statement, &volume, prescription, warnings)
    }

    /// Each structure that is asked a dose, with what its goals ask or, if it has none, its terms.
    fn coverage<'a>(&'a self, model: &'a Model) -> IndexMap<&'a String, Vec<Coverage>> {
        let mut of_goals: IndexMap<&String, Vec<Coverage>> = IndexMap::new();
        for goal in self.dose_goals().filter(|goal| goal.is_at_least) {
            of_goals.entry(&goal.goal.structure).or_default().push(goal.dvh_point());
        }
        let mut of_terms: IndexMap<&String, Vec<Coverage>> = IndexMap::new();
        for spec in model.objectives.iter().chain(&model.constraints).filter(|spec| asks_for_dose(spec)) {
            if let Some(name) = spec.structure.as_ref().filter(|name| self.structures.contains_key(*name)) {
                of_terms.entry(name).or_default().extend(asked_dose(spec).map(|dose| (dose, None)));
            }
        }
        of_terms.extend(of_goals);
        of_terms
    }

    fn add_prescriptions(&mut self, model: &Model, warnings: &mut Vec<Warning>) -> Result<(), InputError> {
        self.prescriptions = match &model.prescription {
            None => BTreeMap::new(),
            Some(Prescription::ByStructure(doses)) => doses.clone(),
            &Some(Prescription::One(dose)) => {
                let coverage = self.coverage(model);
                let targets = targets_of_one_number(dose, &coverage);
                for name in coverage.keys().filter(|name| !targets.contains(name)) {
                    warnings.push(Warning::PrescriptionNotGiven { structure: (*name).clone(), dose });
                }
                targets.into_iter().map(|name| (name.clone(), dose)).collect()
            }
        };
        let check = |name: &String| self.find(name).map(drop).map_err(|error| error.under(name).under("prescription"));
        self.prescriptions.keys().try_for_each(check)
    }

    /// Every structure that is prescribed a dose, or that a goal or a term asks one for.
    pub fn target_names(&self, model: &Model) -> Vec<String> {
        let of_terms = model.objectives.iter().chain(&model.constraints).filter(|spec| rewards_dose(spec));
        let of_goals = self.goals.iter().filter(|goal| goal.is_at_least).map(|goal| &goal.goal.structure);
        let asked: HashSet<&String> =
            self.prescriptions.keys().chain(of_goals).chain(of_terms.flat_map(|spec| &spec.structure)).collect();
        self.structures.keys().filter(|name| asked.contains(name) && self.has_voxels(name)).cloned().collect()
    }

    /// Only these say what dose a structure should get.
    pub fn dose_goals(&self) -> impl Iterator<Item = &ReadGoal> + Clone {
        self.goals.iter().filter(|goal| goal.is_of_dose())
    }

    pub fn rows_in_all(&self) -> u64 {
        self.structures.values().map(|rows| rows.len() as u64).sum()
    }

    fn has_voxels(&self, name: &str) -> bool {
        self.structures.get(name).is_some_and(|rows| !rows.is_empty())
    }

    /// A structure's rows, which may be none.
    pub fn find(&self, name: &str) -> Result<&[u32], InputError> {
        self.structures.get(name).map(Vec::as_slice).ok_or_else(|| {
            let hint = match self.structures.keys().find(|other| other.nfc().eq(name.nfc())) {
                Some(twin) => format!("`{twin}` looks the same, but its accents are encoded another way"),
                None => nearest(name, self.structures.keys().map(String::as_str))
                    .map_or("there are none".into(), |known| format!("did you mean `{known}`?")),
            };
            InputError::new(Code::UnknownStructure, "", format!("there is no structure `{name}`; {hint}"))
        })
    }

    /// A structure's rows, at least one.
    pub fn rows(&self, name: &str) -> Result<&[u32], InputError> {
        match self.find(name)? {
            [] => Err(InputError::new(
                Code::EmptyStructure,
                "",
                format!("structure `{name}` is empty: it has no voxels on the dose grid, or lost them all to overlap"),
            )),
            rows => Ok(rows),
        }
    }

    pub fn row_volume(&self, row: u32) -> f64 {
        self.volumes.as_ref().map_or(1.0, |volumes| *volumes.get(row as usize).unwrap_or(&volumes[0]))
    }

    pub fn volume<'a>(&'a self, name: &'a str) -> Result<Volume<'a>, InputError> {
        let (rows, own) = (self.rows(name)?, self.own_volumes.get(name));
        Ok(Volume {
            name,
            rows,
            sizes: own.cloned().unwrap_or_else(|| rows.iter().map(|&row| self.row_volume(row)).collect()),
            is_in_cc: (self.volumes.is_some() && !self.lacks_voxel_size) || own.is_some(),
            outside: self.outside_volumes.get(name).copied().unwrap_or(0.0),
        })
    }

    /// The places among a structure's rows of those that it fills at least half as well as any. The dose of the others
    /// is mostly that of what lies around it.
    pub fn well_filled(&self, volume: &Volume) -> Vec<usize> {
        let share = |place: usize| volume.sizes[place] / self.row_volume(volume.rows[place]);
        let fullest = (0..volume.rows.len()).map(share).fold(0.0, f64::max);
        (0..volume.rows.len()).filter(|&place| 2.0 * share(place) >= fullest).collect()
    }

    /// Each target that has voxels, with its prescription or else its highest coverage goal.
    pub fn prescribed_or_covered(&self) -> IndexMap<&String, f64> {
        let mut targets: IndexMap<&String, f64> = IndexMap::new();
        // A goal on a small part, such as D5% or a mean, says nothing of what all of the target should get.
        let covering = self.dose_goals().filter(|goal| goal.is_at_least && goal.dvh_point().1 > Some(0.5));
        for goal in covering.filter(|goal| goal.dvh_point().0 > 0.0) {
            let dose = targets.entry(&goal.goal.structure).or_insert(0.0);
            *dose = dose.max(goal.dvh_point().0);
        }
        targets.extend(
            self.prescriptions.iter().filter(|target| self.has_voxels(target.0)).map(|(name, &dose)| (name, dose)),
        );
        targets
    }

    /// The same, or if there are none, the structures that the model's terms ask a dose for.
    pub fn targets<'a>(&'a self, model: &'a Model) -> IndexMap<&'a String, f64> {
        let mut targets = self.prescribed_or_covered();
        let has_none = targets.is_empty();
        for spec in model.objectives.iter().chain(&model.constraints).filter(|_| has_none) {
            if let Some((name, dose)) =
                spec.structure.as_ref().filter(|name| self.has_voxels(name)).zip(asked_dose(spec))
            {
                let highest = targets.entry(name).or_insert(dose);
                *highest = highest.max(dose);
            }
        }
        targets
    }

    pub fn is_target(&self, name: &str) -> bool {
        self.prescriptions.contains_key(name)
            || self.dose_goals().any(|goal| goal.is_at_least && goal.goal.structure == name)
    }
}

/// The dose that a term wants its structure to reach, if it names one.
pub fn asked_dose(spec: &TermSpec) -> Option<f64> {
    if spec.function.definition().is_in_gy() { spec.at_least } else { spec.dose }.filter(|_| asks_for_dose(spec))
}

pub fn asks_for_dose(spec: &TermSpec) -> bool {
    spec.quantity() == QuantityName::Dose
        && (spec.at_least.is_some() || spec.maximize == Some(true) || spec.function.definition().asks_for_dose)
}

/// Whether a plan with no dose would be the worse for this term, in any quantity.
pub fn rewards_dose(spec: &TermSpec) -> bool {
    let is_raised = spec.maximize == Some(true) || spec.at_least > Some(0.0);
    let has_dose = spec.dose.iter().chain(spec.doses.iter().flatten()).any(|&dose| dose > 0.0);
    is_raised
        || match spec.function {
            FunctionName::Linear => spec.coefficients.iter().flatten().any(|&coefficient| coefficient < 0.0),
            FunctionName::EudPower => spec.power.is_some_and(|power| power < 0.0),
            FunctionName::Ltcp => true,
            function => has_dose && (function == FunctionName::MeanConformity || function.definition().asks_for_dose),
        }
}
