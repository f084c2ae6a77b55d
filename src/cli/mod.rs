//! The `isodose` command.

mod admin;
mod client;
mod compare;
mod demo;
mod display;
mod input;
mod kept;
mod plan_dicom;
mod remote;
mod save;
mod serve;
mod server;
mod solve;

use crate::jobs::Failure;
use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use isodose_plan::{Code, InputError};
use std::io::IsTerminal;
use std::num::NonZero;
use std::process::ExitCode;
use tracing_subscriber::EnvFilter;

const EXIT_CODES: &str =
    "Exits with 0 if the plan meets the constraints, 1 on a failure, 2 on bad input, and 3 if there is no such plan.";

/// Optimises radiotherapy fluence maps. Research software, not a certified medical device.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Threads for each solve [default: all cores]
    #[arg(long, global = true, env = "ISODOSE_THREADS")]
    threads: Option<NonZero<u16>>,
    /// How the service logs, to standard error
    #[arg(long, global = true, env = "ISODOSE_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// Run the HTTP service and its web page
    Serve(serve::ServeArguments),
    /// Solve jobs from a queue in PostgreSQL
    Worker(serve::WorkerArguments),
    /// Plan one case with no server, and print the result as JSON
    #[command(after_help = EXIT_CODES)]
    Solve(solve::Command),
    /// Plan a patient from a CT and its contours. The dose comes from a pencil beam, and is not clinical
    #[command(after_help = EXIT_CODES)]
    PlanDicom(Box<plan_dicom::Command>),
    /// Save parts of a plan that `solve --keep` wrote
    Export(kept::Export),
    /// Plan a built-in phantom through the HTTP API
    Demo(demo::Arguments),
    /// Run the thesis's projection methods side by side on one case
    Compare(compare::Arguments),
    #[command(flatten)]
    Remote(remote::Command),
    /// Manage API keys
    Key(admin::KeyArguments),
    /// Copy a data directory, also while the service runs
    Backup(admin::BackupArguments),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Input(#[from] InputError),
    #[error("{0}")]
    Other(String),
}

impl Error {
    fn to_failure(&self) -> Failure {
        match self {
            Self::Input(error) => error.clone().into(),
            Self::Other(detail) => Failure::new(Code::Internal, detail),
        }
    }

    /// For `map_err`: says what was being done.
    fn while_trying<E: std::fmt::Display>(to: impl std::fmt::Display) -> impl FnOnce(E) -> Self {
        move |cause| Self::Other(format!("cannot {to}: {cause}"))
    }
}

fn start_logging(command: &Command, format: LogFormat) {
    // A command's standard error is for people, so only the service logs unasked.
    let is_service = matches!(command, Command::Serve(_) | Command::Worker(_));
    let asked = std::env::var("ISODOSE_LOG").unwrap_or_else(|_| if is_service { "info" } else { "off" }.into());
    // A quieter log keeps its audit lines, unless it names them.
    let filter = EnvFilter::new(format!("{}{asked}", if is_service { "audit=info," } else { "" }));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).log_internal_errors(false);
    match format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
    if is_service {
        // A panic's message may quote a user's data, so the log gets only its place.
        std::panic::set_hook(Box::new(|panic| {
            tracing::error!(at = panic.location().map(ToString::to_string), "panic")
        }));
    }
}

fn print_completions(shell: clap_complete::Shell) -> Result<ExitCode, Error> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "isodose", &mut script);
    display::print(String::from_utf8_lossy(&script).trim_end()).map(|()| ExitCode::SUCCESS)
}

/// glibc takes 64 MiB of address space for each thread's heap, which under `ulimit -v` the jobs would then lack.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code, reason = "mallopt takes two numbers, and no other thread is running yet")]
fn share_heaps_if_capped() {
    if rustix::process::getrlimit(rustix::process::Resource::As).current.is_some() {
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

pub fn main() -> ExitCode {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    share_heaps_if_capped();
    let Arguments { command, threads, log_format } = Arguments::parse();
    let threads = threads
        .map_or_else(|| std::thread::available_parallelism().map_or(1, NonZero::get), |threads| threads.get().into());
    start_logging(&command, log_format);
    // For S3 and the client. It fails only if there is one already.
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but the alternative adds minutes of C to the build"
    )]
    drop(rustls::crypto::ring::default_provider().install_default());
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .build_global()
        .map_err(Error::while_trying("start threads"));
    let as_json = matches!(
        command,
        Command::Solve(solve::Command { json: true, .. }) | Command::Export(kept::Export { json: true, .. })
    ) || matches!(&command, Command::PlanDicom(own) if own.json);
    let outcome = pool.and_then(|()| match command {
        Command::Serve(arguments) => serve::serve(arguments, threads),
        Command::Worker(arguments) => serve::work(arguments, threads),
        Command::Solve(arguments) => solve::run(&arguments),
        Command::PlanDicom(arguments) => plan_dicom::run(&arguments),
        Command::Export(arguments) => kept::export(&arguments),
        Command::Demo(arguments) => demo::run(&arguments, threads),
        Command::Compare(arguments) => compare::run(&arguments),
        Command::Remote(command) => remote::run(command),
        Command::Key(arguments) => admin::manage_keys(arguments),
        Command::Backup(arguments) => admin::back_up(&arguments),
        Command::Completions { shell } => print_completions(shell),
    });
    outcome.unwrap_or_else(|error| {
        if as_json {
            eprintln!("{}", serde_json::json!({"problem": error.to_failure()}));
        } else {
            eprintln!("error: {}", display::printable(&error.to_string()));
        }
        ExitCode::from(if matches!(error, Error::Input(_)) { 2 } else { 1 })
    })
}
