//! The commands that talk to a server.

use super::client::{Answer, Client, Form, TIMEOUT};
use super::input::Input;
use super::save::{self, Wanted};
use super::{EXIT_CODES, Error, display};
use crate::store::{Job, Status, is_id};
use isodose_plan::{InputError, Outcome, Report};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Queue a job on a server, and print its id. CASE may also be a stored case's id
    Submit(Submit),
    /// Follow a job to its end, and show the plan
    #[command(after_help = EXIT_CODES)]
    Watch(Target),
    /// Show a finished job's plan
    #[command(after_help = EXIT_CODES)]
    Result {
        #[command(flatten)]
        target: Target,
        #[arg(long, value_name = "FILE", help = save::HELP)]
        save: Vec<PathBuf>,
    },
    /// Stop a job. A running one keeps its best plan
    Cancel(Target),
    /// List the latest jobs
    Jobs(Connection),
    /// Exit with 0 if a server is ready for jobs
    Health(Connection),
}

#[derive(clap::Args)]
pub struct Connection {
    /// The server's address
    #[arg(long, env = "ISODOSE_SERVER", default_value = "http://127.0.0.1:8080")]
    server: String,
    /// An API key. Prefer the variable, since other users can see a command's flags
    #[arg(long, env = "ISODOSE_KEY", hide_env_values = true)]
    key: Option<String>,
    /// Seconds that the server may stay silent
    #[arg(long, env = "ISODOSE_TIMEOUT", default_value_t = TIMEOUT.as_secs(), value_parser = clap::value_parser!(u64).range(1..=86_400))]
    timeout: u64,
    /// Print the server's JSON; when following a job, one line for each event
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Target {
    /// The job's id
    #[arg(value_parser = job_id)]
    job: String,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
pub struct Submit {
    #[command(flatten)]
    input: Input,
    /// A label for people
    #[arg(long)]
    name: Option<String>,
    /// From -100 to 100; higher ones start first [default: 0]
    #[arg(long, allow_negative_numbers = true)]
    priority: Option<i64>,
    /// A repeat with the same text returns the first job, and queues nothing
    #[arg(long, value_name = "TEXT")]
    idempotency_key: Option<String>,
    /// Follow the job, then do as `result` does
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    connection: Connection,
}

fn job_id(text: &str) -> Result<String, &'static str> {
    if is_id(text.trim()) {
        Ok(text.trim().to_owned())
    } else {
        Err("that is not a job's id; `isodose jobs` lists them")
    }
}

impl Connection {
    fn client(&self) -> Result<Client, Error> {
        Client::new(&self.server, self.key.clone().filter(|key| !key.is_empty()), Duration::from_secs(self.timeout))
    }

    /// Prints the answer itself, or `text` for people.
    fn show(&self, answer: &Answer, text: impl FnOnce() -> Result<String, Error>) -> Result<ExitCode, Error> {
        if self.json { answer.print() } else { display::print(&text()?) }.map(|()| ExitCode::SUCCESS)
    }

    fn show_result(&self, id: &str) -> Result<ExitCode, Error> {
        let answer = self.client()?.get(&format!("/v1/jobs/{id}/result"))?;
        let report: Report = answer.parse()?;
        display::warn(&report.said.warnings);
        self.show(&answer, || Ok(format!("{}\n{}", display::dose_tables(&report), display::verdict(&report))))?;
        Ok(display::exit_code(report.outcome))
    }
}

/// Or why the job has none.
fn outcome(job: &Job) -> Result<Outcome, Error> {
    let reason = job.error.as_ref().and_then(|error| error["detail"].as_str());
    serde_json::from_value(job.outcome.clone().into()).map_err(|_| {
        Error::Other(
            reason.map_or("the job was cancelled before it had a plan".into(), |why| format!("the job failed: {why}")),
        )
    })
}

fn form(arguments: &Submit) -> Result<Form, Error> {
    let (Submit { input, name, priority, .. }, mut form) = (arguments, Form::default());
    match input.case.to_str().filter(|id| is_id(id) && !input.case.exists()) {
        Some(_) if input.adds_to_the_case() => {
            return Err(
                InputError::invalid("", "a stored case takes no --structures, --geometry or --index-base").into()
            );
        }
        Some(id) => form.text("case_id", id),
        None => {
            if let Some((upload, _kept)) = input.upload()? {
                upload.parts.iter().try_for_each(|part| form.file(&part.field, &part.name, &part.path))?;
            }
        }
    }
    input.model.iter().try_for_each(|path| form.file("model", "model", path))?;
    input.goals.iter().try_for_each(|path| form.file("goals", "goals", path))?;
    name.iter().for_each(|name| form.text("name", name));
    priority.iter().for_each(|priority| form.text("priority", &priority.to_string()));
    Ok(form)
}

fn submit(arguments: &Submit) -> Result<ExitCode, Error> {
    let (connection, client) = (&arguments.connection, arguments.connection.client()?);
    let answer = client.submit(form(arguments)?, arguments.idempotency_key.as_deref())?;
    let Job { id, .. } = answer.parse()?;
    if !arguments.wait {
        return connection.show(&answer, || Ok(id));
    }
    eprintln!("job {id}");
    outcome(&client.watch(&id)?)?;
    connection.show_result(&id)
}

fn watch(Target { job, connection }: &Target) -> Result<ExitCode, Error> {
    let client = connection.client()?;
    if connection.json {
        let ended =
            client.follow(job, |kind, data| display::print_json(&format!(r#"{{"event":"{kind}","data":{data}}}"#)))?;
        return outcome(&ended).map(display::exit_code);
    }
    outcome(&client.watch(job)?)?;
    connection.show_result(job)
}

fn save(Target { job, connection }: &Target, path: &Path) -> Result<(), Error> {
    let wanted = Wanted::new(path)?;
    let quantity = if wanted.part == "dose" { format!("&quantity={}", wanted.map) } else { String::new() };
    wanted.write(
        &connection
            .client()?
            .get(&format!("/v1/jobs/{job}/{}?format={}{quantity}", wanted.part, wanted.format.name()))?
            .0,
    )
}

fn job_table(answer: &Answer) -> Result<String, Error> {
    #[derive(serde::Deserialize)]
    struct List {
        items: Vec<Job>,
    }
    let row = |job: Job| {
        vec![
            job.id,
            job.created_at,
            job.status.name().into(),
            job.outcome.unwrap_or_default(),
            job.name.unwrap_or_default(),
        ]
    };
    let table = display::table(
        &["id", "created", "status", "outcome", "name"],
        answer.parse::<List>()?.items.into_iter().map(row),
        5,
    );
    Ok(table.trim_end().to_owned())
}

pub fn run(command: Command) -> Result<ExitCode, Error> {
    match command {
        Command::Submit(arguments) => submit(&arguments),
        Command::Watch(target) => watch(&target),
        Command::Result { target, save: paths } => {
            paths.iter().try_for_each(|path| save(&target, path))?;
            target.connection.show_result(&target.job)
        }
        Command::Cancel(Target { job, connection }) => {
            let answer = connection.client()?.post(&format!("/v1/jobs/{job}/cancel"))?;
            let text = match answer.parse::<Job>()?.status {
                Status::Queued | Status::Running => "stopping; `isodose watch` shows its best plan",
                Status::Cancelled => "cancelled",
                Status::Succeeded | Status::Failed => "it had ended already",
            };
            connection.show(&answer, || Ok(text.into()))
        }
        Command::Jobs(connection) => {
            let answer = connection.client()?.get("/v1/jobs")?;
            connection.show(&answer, || job_table(&answer))
        }
        Command::Health(connection) => connection.show(&connection.client()?.get("/readyz")?, || Ok("ready".into())),
    }
}
