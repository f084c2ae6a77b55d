//! Progress bars and tables for people.

use super::Error;
use crate::jobs::ProgressEvent;
use indicatif::{ProgressBar, ProgressStyle};
use isodose_plan::{ConstraintReport, DeliveryReport, GoalResult, Outcome, Report, Verdict};
use std::io::Write;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};

/// A longer cell is cut short, so that one name cannot widen every row.
const WIDEST_CELL: usize = 120;

fn steers(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Users' text must not steer the terminal, nor turn the figures beside it around.
pub fn printable(text: &str) -> String {
    text.replace(steers, "\u{fffd}")
}

fn shortened(text: &str) -> String {
    text.char_indices().nth(WIDEST_CELL).map_or_else(|| printable(text), |(end, _)| printable(&text[..end]) + "…")
}

/// Unlike `println!`, does not panic when the reader has gone.
pub fn print(text: &str) -> Result<(), Error> {
    writeln!(std::io::stdout().lock(), "{text}").map_err(Error::while_trying("write to standard output"))
}

/// JSON may hold direction characters and the later control characters as they are. Escaped, they mean the same.
pub fn print_json(json: &str) -> Result<(), Error> {
    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        if c > '~' && steers(c) { escaped += &format!("\\u{:04x}", u32::from(c)) } else { escaped.push(c) }
    }
    print(&escaped)
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| eprintln!("warning: {}", printable(warning)));
}

pub fn exit_code(outcome: Outcome) -> ExitCode {
    ExitCode::from(if outcome.meets_constraints() { 0 } else { 3 })
}

/// Shows only on a terminal.
pub fn upload_bar(bytes: u64) -> ProgressBar {
    let bar = ProgressBar::new(bytes).with_finish(indicatif::ProgressFinish::AndClear);
    bar.with_style(style("uploading [{bar:24}] {bytes} of {total_bytes}"))
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ")
}

/// A bar on a terminal, and a line a second elsewhere.
pub struct Bar {
    bar: ProgressBar,
    next_line_at: AtomicU64,
}

impl Bar {
    pub fn new() -> Self {
        let bar = ProgressBar::new(1000).with_style(style("{elapsed:>3} [{bar:24}] {wide_msg}"));
        Self { bar, next_line_at: AtomicU64::new(0) }
    }

    pub fn say(&self, message: &str) {
        if self.bar.is_hidden() { eprintln!("{message}") } else { self.bar.set_message(message.to_owned()) }
    }

    pub fn show(&self, progress: &ProgressEvent) {
        let second = progress.seconds as u64;
        if self.bar.is_hidden() && self.next_line_at.fetch_max(second + 1, Ordering::Relaxed) > second {
            return;
        }
        let levels = progress.levels.max(1);
        let figure =
            |name: &str, value: Option<f64>| value.map(|value| format!(", {name} {value:.4}")).unwrap_or_default();
        let figures = [
            figure("objective", progress.objective),
            figure("bound", progress.lower_bound),
            figure("violation", Some(progress.violation)),
        ];
        let message = match &progress.working_on {
            Some(activity) => format!("iteration {}: working on {}", progress.iteration, shortened(activity)),
            None => {
                format!("level {}/{levels}, iteration {}{}", progress.level + 1, progress.iteration, figures.concat())
            }
        };
        let message = if progress.infeasible { format!("the limits are proven to clash; {message}") } else { message };
        if self.bar.is_hidden() {
            return eprintln!("{message}");
        }
        // Within a level, each of three digits of the gap is a third of the way.
        let gap =
            progress.objective.zip(progress.lower_bound).map_or(1.0, |(value, bound)| ((value - bound) / value).abs());
        let done = (progress.level as f64 + (-gap.log10() / 3.0).clamp(0.0, 1.0)) / levels as f64;
        self.bar.set_position(self.bar.position().max((1000.0 * done) as u64));
        self.bar.set_message(message);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

fn in_words(name: impl serde::Serialize) -> String {
    serde_json::to_value(name).unwrap_or_default().as_str().unwrap_or_default().replace('_', " ")
}

/// A paragraph for each goal that is missed for a known reason.
pub fn missed_goals(report: &Report) -> String {
    let paragraph = |goal: &GoalResult| {
        let (heading, reason) =
            (printable(&format!("{} {}", goal.structure, goal.goal)), printable(goal.reason.as_ref()?));
        Some(format!("missed: {heading}, at {:.2} {}\n  {reason}\n", goal.worst.unwrap_or(goal.value), goal.unit))
    };
    report.goals.iter().filter_map(paragraph).collect()
}

fn delivery(delivery: &DeliveryReport) -> String {
    let DeliveryReport { mu, seconds, segments, beams, arcs, ideal, .. } = delivery;
    let technique = in_words(delivery.technique);
    let fields = match arcs.len() {
        _ if let Some(plan) = &delivery.spot_plan => format!("{} spots in {} layers", plan.spots, plan.layers),
        0 => format!("{} fields of {segments} segments", beams.len()),
        1 => "1 arc".into(),
        count => format!("{count} arcs"),
    };
    let met = ideal.goals.iter().filter(|goal| goal.pass).count();
    let goals = if ideal.goals.is_empty() { String::new() } else { format!("; the ideal fluence meets {met} goals") };
    format!("\n  {technique}: {mu:.0} MU and {seconds:.0} s a fraction, in {fields}{goals}")
}

fn chosen_beams(report: &Report) -> Option<String> {
    let selection = report.beam_selection.as_ref()?;
    let angles = selection.gantry_degrees.as_ref().map(|degrees| format!(", at gantry angles {degrees:?}"));
    let own = in_words(selection.outcome_with_these_beams);
    Some(format!(
        "\n  beams {:?}{}; with these beams, the fluence is {own}",
        selection.beams,
        angles.unwrap_or_default()
    ))
}

fn quality(report: &Report) -> Option<String> {
    let (quality, unit) = (report.quality.as_ref()?, report.dose_unit());
    let figures = [
        Some(format!("conformity {:.2}", quality.conformity)),
        quality.hottest_outside_targets.map(|dose| format!("hottest dose outside the targets {dose:.1} {unit}")),
        quality.gradient_index.map(|index| format!("gradient index {index:.1}")),
    ];
    Some(format!("\n  {}", figures.into_iter().flatten().collect::<Vec<_>>().join(", ")))
}

/// What delivery and a choice of beams can have cost, against the bound and rounded up.
fn cost_of_restriction(report: &Report) -> Option<String> {
    let level = report.levels.first().filter(|_| report.delivery.is_some() || report.beam_selection.is_some())?;
    let (objective, bound) = level.objective.zip(level.lower_bound)?;
    let ratio = level.over_bound(objective);
    // Without the sign of a bound that is zero but for rounding.
    let bound = if bound.abs() < 5e-4 { 0.0 } else { bound };
    let share = match ratio {
        Some(ratio) if ratio < 2.0 => format!("{:.1} % over", (1e3 * (ratio - 1.0)).ceil() / 10.0),
        Some(ratio) if ratio < 1e3 => format!("{:.1} times", (10.0 * ratio).ceil() / 10.0),
        _ => "against".into(),
    };
    Some(format!("the first level is {objective:.3}, {share} the bound of {bound:.3} that no fluence can beat"))
}

pub fn verdict(report: &Report) -> String {
    let gap = report.levels.iter().filter_map(|level| level.gap).fold(0.0, f64::max);
    let reason = in_words(report.stop_reason);
    let leans = report.levels.iter().any(|level| level.leans_on_tolerance);
    let rival = if leans {
        "the best plan that uses the limits' tolerance no more than this one"
    } else {
        "the best possible plan"
    };
    let order = if report.levels.len() > 1 { ", at each priority in turn" } else { "" };
    let reason = report.stall_cause.map_or(reason.clone(), |cause| format!("{reason}: {}", in_words(cause)));
    let met = report.goals.iter().filter(|goal| goal.pass).count();
    let claim = match report.outcome {
        // Rounded up, so that the figure is proven too.
        Outcome::Optimal if gap < 0.5 => {
            format!("optimal: proven within {:.3} % of {rival}{order}", (1e5 * gap).ceil().max(1.0) / 1e3)
        }
        Outcome::Optimal => "optimal: proven within the absolute slack of the best possible plan".into(),
        Outcome::Feasible if report.model.goals_first == Some(true) => {
            format!("feasible: {met} of {} goals are met ({reason})", report.goals.len())
        }
        Outcome::Feasible if let Some(cost) = cost_of_restriction(report) => format!("feasible: {cost}"),
        Outcome::Feasible => format!("feasible, with no proof of how near the best it is ({reason})"),
        Outcome::Infeasible => {
            let total = report.give_way.as_ref().map_or(0.0, |give_way| give_way.total);
            format!(
                "infeasible: constraints {:?} clash; this plan misses the limits by {total:.3} in all",
                report.conflict.as_deref().unwrap_or_default()
            )
        }
        Outcome::Unresolved => format!(
            "unresolved: no plan that meets the constraints was found, and no proof that there is none ({reason})"
        ),
    };
    let trade_offs: String = report.trade_offs.iter().map(|sentence| format!("\n  {}", printable(sentence))).collect();
    let quality = quality(report).unwrap_or_default();
    let delivery = report.delivery.as_ref().map(delivery).unwrap_or_default();
    let beams = chosen_beams(report).unwrap_or_default();
    format!("{claim}, in {:.2} s{trade_offs}{quality}{beams}{delivery}", report.work.seconds)
}

/// The first `text_columns` are set left, and the others right.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>, text_columns: usize) -> String {
    let header = std::iter::once(header.iter().map(|cell| shortened(cell)).collect());
    let rows: Vec<Vec<String>> =
        header.chain(rows.into_iter().map(|row| row.iter().map(|cell| shortened(cell)).collect())).collect();
    let widest = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows[0].len()).map(widest).collect();
    let cell = |(column, text): (usize, &String)| {
        let width = widths[column];
        if column < text_columns { format!("{text:<width$}") } else { format!("{text:>width$}") }
    };
    rows.iter()
        .map(|row| row.iter().enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n")
        .collect()
}

pub fn dose_tables(report: &Report) -> String {
    let structures = report.structures.iter().map(|(name, dose)| {
        std::iter::once(name.clone())
            .chain([dose.min, dose.d95, dose.mean, dose.d2, dose.max].map(|gy| format!("{gy:.1}")))
            .collect()
    });
    let goals = report.goals.iter().map(|goal| {
        vec![
            goal.structure.clone(),
            goal.quantity.map_or(goal.goal.clone(), |quantity| format!("{} ({quantity})", goal.goal)),
            format!("{:.1} {}", goal.value, goal.unit),
            if goal.pass {
                "pass"
            } else if goal.verdict == Some(Verdict::Acceptable) {
                "acceptable"
            } else {
                "FAIL"
            }
            .into(),
        ]
    });
    let limit = |(index, limit): (usize, &ConstraintReport)| {
        let verdict = match (limit.met, report.conflict.iter().flatten().any(|&clashing| clashing == index)) {
            (true, false) => "met",
            (true, true) => "met, but clashes",
            (false, false) => "MISSED",
            (false, true) => "MISSED, clashes",
        };
        let structure = limit.structure.clone().unwrap_or_default();
        vec![
            index.to_string(),
            structure,
            limit.function.to_string(),
            verdict.into(),
            format!("{:.3}", limit.violation),
        ]
    };
    let with_let = report
        .structures
        .iter()
        .filter_map(|(name, each)| Some(vec![name.clone(), format!("{:.2}", each.dose_averaged_let?)]));
    let voxelwise = report.goals.iter().filter_map(|goal| {
        let (worst, verdict) = goal.voxelwise.map(|worst| (worst.value, if worst.pass { "pass" } else { "FAIL" }))?;
        Some(vec![goal.structure.clone(), goal.goal.clone(), format!("{worst:.1} {}", goal.unit), verdict.into()])
    });
    let tables = [
        missed_goals(report),
        table(&[&format!("dose in {}", report.dose_unit()), "min", "D95", "mean", "D2", "max"], structures, 1),
        table(
            &["constraint", "structure", "function", "", "missed by"],
            report.constraints.iter().enumerate().map(limit),
            4,
        ),
        table(&["dose-averaged LET", "keV/µm"], with_let, 1),
        table(&["structure", "goal", "reached", ""], goals, 2),
        table(&["structure", "goal", "voxelwise worst", ""], voxelwise, 2),
    ];
    tables.into_iter().filter(|table| table.lines().count() > 1).collect::<Vec<_>>().join("\n")
}
