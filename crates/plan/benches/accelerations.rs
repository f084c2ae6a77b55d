//! What each acceleration of the interior point method gains: the time without it, over the time with all of them.
//!
//! `cargo bench --bench accelerations -- CASE_DIR MODEL.json [REPEATS]`

use isodose_plan::formats::{Limits, Upload};
use isodose_plan::{Budget, Plan, parse_json};
use isodose_solver::{Method, Shortcuts, Switch};
use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

/// A run without an acceleration is stopped once it has taken this many times as long, which shows gain enough.
const PATIENCE: f64 = 2.5;

/// One cold run, on a case that no solve has prepared.
struct Timing {
    seconds: f64,
    fluence: Vec<f64>,
}

fn run(case: &Path, model: &str, shortcuts: Shortcuts, most_seconds: f64) -> Result<Timing, Box<dyn Error>> {
    let case = Arc::new(Upload::from_path(case)?.read(&Limits::DEFAULT)?);
    let mut plan = Plan::new(Some(case), parse_json(model)?, Budget::of(u32::MAX))?;
    let Method::Interior(settings) = &mut plan.method else { return Err("the model must use `auto`".into()) };
    settings.shortcuts = shortcuts;
    let (started, stop) = (Instant::now(), AtomicBool::new(false));
    let watch = |_| {
        let is_late = started.elapsed() > Duration::from_secs_f64(most_seconds);
        stop.store(is_late, std::sync::atomic::Ordering::Relaxed);
    };
    let report = rayon::scope(|_| plan.run(None, &watch, &stop).report);
    Ok(Timing { seconds: report.work.seconds, fluence: report.fluence })
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let [case, model, rest @ ..] = &arguments[..] else { return Err("usage: CASE_DIR MODEL.json [REPEATS]".into()) };
    let (case, model) = (Path::new(case), std::fs::read_to_string(model)?);
    let repeats: usize = rest.first().map_or(Ok(3), |count| count.parse())?;
    // The least of several runs, since other work on the machine only ever adds time.
    let least = |shortcuts: Shortcuts, most_seconds: f64| {
        let runs = (0..repeats).map(|_| run(case, &model, shortcuts, most_seconds)).collect::<Result<Vec<_>, _>>()?;
        runs.into_iter().min_by(|a, b| a.seconds.total_cmp(&b.seconds)).ok_or(Box::<dyn Error>::from("no repeats"))
    };
    let with_all = least(Shortcuts::default(), 1e9)?;
    println!("with all: {:.2} s", with_all.seconds);
    for (name, switch) in Shortcuts::EACH {
        let mut shortcuts = Shortcuts::default();
        *switch(&mut shortcuts) = Switch::Off;
        let without = least(shortcuts, PATIENCE * with_all.seconds)?;
        match without.seconds / with_all.seconds {
            _ if without.fluence == with_all.fluence => println!("{name}: not used"),
            PATIENCE.. => println!("{name}: over {PATIENCE}"),
            gain => println!("{name}: {gain:.2}"),
        }
    }
    Ok(())
}
