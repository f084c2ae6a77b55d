//! `isodose key` and `isodose backup`. Both work on the stored data itself, beside a running service.

use super::serve::DatabaseArguments;
use super::{Error, display, server};
use crate::store::{self, Database, Key, StoreError};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct KeyArguments {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    database: DatabaseArguments,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make a key and print its token. From the first key on, every request needs one
    Create {
        #[arg(value_parser = key_name)]
        name: String,
        /// Give it the cases and jobs that were stored while there were no keys
        #[arg(long)]
        adopt: bool,
    },
    /// Replace a key's token and print the new one. The key keeps its cases and jobs
    Rotate { name: String },
    /// Stop a key from working. Its cases and jobs stay, and `rotate` gives access to them again
    Revoke { name: String },
    /// List the keys, without their tokens
    List {
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
pub struct BackupArguments {
    /// A new folder. To restore, use it as --data-dir
    to: PathBuf,
    /// The data directory to copy
    #[arg(long, env = "ISODOSE_DATA_DIR", default_value = "isodose-data")]
    data_dir: PathBuf,
}

/// Names go into the audit log, so they are kept plain.
fn key_name(text: &str) -> Result<String, &'static str> {
    let is_plain =
        (1..=64).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || "._@-".contains(c));
    if is_plain { Ok(text.to_owned()) } else { Err("use 1 to 64 letters, digits, and . _ @ -") }
}

/// Returns what to print.
async fn act(database: &Database, action: Action) -> Result<String, StoreError> {
    let shown_once = |_: &String| eprintln!("Keep this token now; only its hash is stored.");
    match action {
        Action::Create { name, adopt } => database.create_key(&name, adopt).await.inspect(shown_once),
        Action::Rotate { name } => database.rotate_key(&name).await.inspect(shown_once),
        Action::Revoke { name } => database.revoke_key(&name).await.map(|()| format!("revoked {name}")),
        Action::List { json: true } => Ok(serde_json::to_string(&database.keys().await?)?),
        Action::List { json: false } => {
            let row = |key: Key| vec![key.name, key.id, key.created_at, key.revoked_at.unwrap_or_default()];
            Ok(display::table(&["name", "id", "created", "revoked"], database.keys().await?.into_iter().map(row), 4))
        }
    }
}

pub fn manage_keys(KeyArguments { action, database }: KeyArguments) -> Result<ExitCode, Error> {
    let text = server::runtime()?.block_on(async {
        let database = Database::open(&database.location(None), server::LEASE).await?;
        let text = act(&database, action).await;
        database.close().await;
        text
    });
    display::print(text.map_err(Error::while_trying("manage keys"))?.trim_end()).map(|()| ExitCode::SUCCESS)
}

pub fn back_up(BackupArguments { to, data_dir }: &BackupArguments) -> Result<ExitCode, Error> {
    let backup = server::runtime()?.block_on(store::back_up(data_dir, to)).map_err(Error::while_trying("back up"))?;
    display::print(&format!(
        "copied and verified {} cases and {} results in {}",
        backup.cases,
        backup.results,
        to.display()
    ))?;
    backup.faults.iter().for_each(|fault| eprintln!("error: {fault}"));
    Ok(if backup.faults.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
