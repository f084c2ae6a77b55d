//! The `isodose` command.

mod compare;
mod demo;
mod display;
mod serve;
mod solve;

use crate::plan::InputError;
use clap::{Parser, Subcommand};
use std::io::IsTerminal;
use std::num::NonZero;
use std::process::ExitCode;
use tracing_subscriber::EnvFilter;

/// Optimises radiotherapy fluence maps. Research software, not a certified medical device.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Threads for each solve [default: all cores]
    #[arg(long, global = true, env = "ISODOSE_THREADS")]
    threads: Option<NonZero<u16>>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the HTTP service
    Serve(serve::Arguments),
    /// Plan one case with no server, and print the result as JSON
    #[command(
        after_help = "Exits with 0 if the plan meets the constraints, 1 on a failure, 2 on bad input, and 3 if there is no such plan."
    )]
    Solve(solve::Arguments),
    /// Plan a built-in phantom through the HTTP API
    Demo(demo::Arguments),
    /// Run the thesis's projection methods side by side on one case
    Compare(compare::Arguments),
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Input(#[from] InputError),
    #[error("{0}")]
    Other(String),
}

impl Error {
    /// For `map_err`: says what was being done.
    fn while_trying<E: std::fmt::Display>(to: impl std::fmt::Display) -> impl FnOnce(E) -> Self {
        move |cause| Self::Other(format!("cannot {to}: {cause}"))
    }
}

pub fn main() -> ExitCode {
    let Arguments { command, threads } = Arguments::parse();
    let threads = threads
        .map_or_else(|| std::thread::available_parallelism().map_or(1, NonZero::get), |threads| threads.get().into());
    // A command's standard error is for people, so only the service logs unasked.
    let default = if matches!(command, Command::Serve(_)) { "info" } else { "off" };
    let filter = EnvFilter::try_from_env("ISODOSE_LOG").unwrap_or_else(|_| EnvFilter::new(default));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .init();
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .build_global()
        .map_err(Error::while_trying("start threads"));
    let outcome = pool.and_then(|()| match command {
        Command::Serve(arguments) => serve::run(&arguments, threads),
        Command::Solve(arguments) => solve::run(&arguments),
        Command::Demo(arguments) => demo::run(&arguments, threads),
        Command::Compare(arguments) => compare::run(&arguments),
    });
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {}", display::printable(&error.to_string()));
        ExitCode::from(if matches!(error, Error::Input(_)) { 2 } else { 1 })
    })
}
