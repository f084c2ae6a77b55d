//! Which scenario each matrix file is for. A browser or a folder lists files in any order, so their names decide.

use crate::{Companion, InputError};

/// What a file's name may start with before the part that names its scenario. A longer word comes before its start.
const ROLE_WORDS: [&str; 9] =
    ["scenario", "scen", "alpha_dose", "sqrt_beta_dose", "let_dose", "alpha", "sqrt_beta", "let", "dose"];
const NOMINAL_LABELS: [&str; 3] = ["", "0", "nominal"];

pub struct Named<'a> {
    pub role: &'a str,
    pub name: &'a str,
    /// Whether the role was read from the name, so that nobody chose the file's place in the upload.
    pub is_unordered: bool,
}

struct Labelled<'a> {
    /// In the upload.
    place: usize,
    file: &'a Named<'a>,
    /// `2` for `let_dose-02.npz`, and `x+3` for `scenario_x+3.npz`.
    label: String,
}

impl<'a> Labelled<'a> {
    fn new(place: usize, file: &'a Named) -> Self {
        let name = file.name.trim_end_matches(".gz").to_lowercase();
        let mut rest = name.rsplit_once('.').map_or(&name[..], |parts| parts.0);
        while let Some(after) = ROLE_WORDS.iter().find_map(|word| rest.strip_prefix(word)) {
            rest = after.strip_prefix(['-', '_', ' ', '.']).unwrap_or(after);
        }
        let is_number = rest.bytes().all(|byte| byte.is_ascii_digit());
        let number = rest.parse::<u32>().ok().filter(|_| is_number);
        Self { place, file, label: number.map_or(rest.into(), |number| number.to_string()) }
    }

    fn number(&self) -> Option<u32> {
        self.label.parse().ok().filter(|_| !self.label.starts_with('+'))
    }

    fn is_nominal(&self) -> bool {
        NOMINAL_LABELS.contains(&self.label.as_str())
    }
}

/// By their numbers if all have one, and else as they were sent.
fn in_order<'a>(files: &'a [Named], role: &str) -> Vec<Labelled<'a>> {
    let own = files.iter().enumerate().filter(|(_, file)| file.role == role);
    let mut own: Vec<Labelled> = own.map(|(place, file)| Labelled::new(place, file)).collect();
    if own.iter().all(|each| each.number().is_some() || each.is_nominal()) {
        own.sort_by_key(Labelled::number);
    } else if own.iter().all(|each| each.file.is_unordered) {
        own.sort_by_key(|each| (each.file.name.len(), each.file.name));
    }
    own
}

/// The places of the nominal matrix, if it is among them, and then of the one that bears each scenario's label.
fn by_label(scenarios: &[Labelled], matrices: &[Labelled]) -> Option<Vec<usize>> {
    let mut rest: Vec<&Labelled> = matrices.iter().collect();
    let mut paired = Vec::new();
    for scenario in scenarios {
        let same: Vec<_> = rest.extract_if(.., |matrix| matrix.label == scenario.label).collect();
        paired.push(same.first().filter(|only| same.len() == 1 && !only.label.is_empty())?.place);
    }
    let is_nominal = rest.len() > 1 || rest.iter().all(|left| left.is_nominal() || left.number().is_none());
    is_nominal.then(|| rest.iter().map(|left| left.place).chain(paired).collect())
}

/// Whether both are counted from the same number, although only the matrices start with the nominal one.
fn is_counted_alike(scenarios: &[Labelled], matrices: &[Labelled]) -> bool {
    let runs_from = |files: &[Labelled], first: u32| {
        files.iter().zip(u64::from(first)..).all(|(file, number)| file.number().map(u64::from) == Some(number))
    };
    match (scenarios, matrices) {
        ([_], [first, second]) => first.is_nominal() && second.number() > first.number(),
        ([first, ..], _) => {
            first.number().is_some_and(|first| runs_from(scenarios, first) && runs_from(matrices, first))
        }
        ([], _) => true,
    }
}

/// Each file's rank among those of its role, and a refusal if names that were meant to pair the files do not. Names
/// that say nothing leave them in the order in which they were sent.
pub fn ranks(files: &[Named]) -> (Vec<usize>, Option<InputError>) {
    let (mut ranks, mut refusal, scenarios) = (vec![0; files.len()], None, in_order(files, "scenario"));
    scenarios.iter().enumerate().for_each(|(rank, scenario)| ranks[scenario.place] = rank);
    for role in Companion::ALL.map(Companion::name) {
        let matrices = in_order(files, role);
        let places = by_label(&scenarios, &matrices).unwrap_or_else(|| {
            let all = || scenarios.iter().chain(&matrices).map(|each| each.file);
            let is_named = |file: &Named| {
                file.name.to_lowercase().starts_with(file.role) && all().filter(|other| other.name == file.name).count() == 1
            };
            if matrices.len() > scenarios.len() && all().all(is_named) && !is_counted_alike(&scenarios, &matrices) {
                let detail = format!(
                    "the files' names do not say which `{role}` is for which scenario; end each as its scenario does, as in scenario-1 and {role}-1, and name the nominal one {role}-0"
                );
                refusal.get_or_insert(InputError::invalid("", detail).under(role));
            }
            matrices.iter().map(|matrix| matrix.place).collect()
        });
        places.into_iter().enumerate().for_each(|(rank, place)| ranks[place] = rank);
    }
    (ranks, refusal)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The names in the order of their ranks, scenarios first, or `None` if they are refused.
    fn paired(scenarios: &[&'static str], matrices: &[&'static str], is_unordered: bool) -> Option<Vec<&'static str>> {
        let named =
            |role, names: &[&'static str]| Vec::from_iter(names.iter().map(|&name| Named { role, name, is_unordered }));
        let files: Vec<Named> = named("scenario", scenarios).into_iter().chain(named("let_dose", matrices)).collect();
        let (ranks, refusal) = ranks(&files);
        let mut order: Vec<usize> = (0..files.len()).collect();
        order.sort_by_key(|&place| (files[place].role != "scenario", ranks[place]));
        refusal.is_none().then(|| order.into_iter().map(|place| files[place].name).collect())
    }

    #[test]
    fn names_pair_the_files_in_any_order() {
        let random = &mut fastrand::Rng::with_seed(2);
        let layouts: [(&[&str], &[&str]); 7] = [
            (
                &["scenario-1.npz", "scenario-2.npz", "scenario-10.npz"],
                &["let_dose-0.npz", "let_dose-1.npz", "let_dose-2.npz", "let_dose-10.npz"],
            ),
            (&["scenario_01.npz", "Scenario_02.npz.gz"], &["let_dose.npz", "let_dose1.npz", "let_dose_scenario_2.npz"]),
            (&["scenario-0.np", "scenario-1.np"], &["let_dose-0.np", "let_dose-1.np", "let_dose-2.np"]),
            (&["scenario-0.np", "scenario-1.np"], &["let_dose.np", "let_dose-0.np", "let_dose-1.np"]),
            (&["scenario_+3.mat", "scenario_-3.mat"], &["let_dose_nominal.mat", "let_dose_+3.mat", "let_dose_-3.mat"]),
            (&["scenario-up.npz", "scenario-down.npz"], &["let_dose-base.npz", "let_dose-up.npz", "let_dose-down.npz"]),
            (&["scenario.npz"], &["let_dose-0.npz", "let_dose-1.npz"]),
        ];
        for (scenarios, matrices) in layouts.into_iter().cycle().take(70) {
            let [mut sent, mut of_matrices] = [scenarios.to_vec(), matrices.to_vec()];
            [&mut sent, &mut of_matrices].into_iter().for_each(|names| random.shuffle(names));
            assert_eq!(
                paired(&sent, &of_matrices, true),
                Some([scenarios, matrices].concat()),
                "{sent:?} {of_matrices:?}"
            );
        }
    }

    #[test]
    fn names_that_say_nothing_keep_their_order_and_names_that_disagree_are_refused() {
        for (scenarios, matrices) in [(["b.npz", "a.npz"], ["z.npz", "y.npz", "x.npz"]), (["", ""], ["", "", ""])] {
            assert_eq!(paired(&scenarios, &matrices, false), Some([&scenarios[..], &matrices].concat()));
        }
        let by_words = paired(&["down.npz", "up.npz"], &["let_up.npz", "let.npz", "let_down.npz"], false);
        assert_eq!(by_words.unwrap(), ["down.npz", "up.npz", "let.npz", "let_down.npz", "let_up.npz"]);
        let numbered = ["let_dose-0.npz", "let_dose-1.npz", "let_dose-2.npz"];
        assert_eq!(paired(&["scenario-1.npz", "scenario-3.npz"], &numbered, false), None);
        assert_eq!(paired(&["scenario-up.npz", "scenario-down.npz"], &numbered, true), None);
    }
}
