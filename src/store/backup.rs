//! A consistent copy of a data directory, taken while the service runs. The database is copied first;
//! files never change once a row names them, so they can follow at leisure.

use super::database::{FILE_NAME, FORMAT};
use super::file_store::{copy_folder, create_private, remove_folder, sync_folder};
use super::files::{CASES, RESULTS};
use super::upkeep::LABEL;
use super::{Database, Result, StoreError, verify_file};
use std::collections::BTreeMap;
use std::path::Path;

#[derive(Default)]
pub struct Backup {
    pub cases: usize,
    pub results: usize,
    /// What could not be copied whole. The rest was copied all the same.
    pub faults: Vec<StoreError>,
}

struct Folder {
    table: &'static str,
    id: String,
    path: String,
    sums: BTreeMap<String, String>,
}

async fn folders(database: &Database) -> Result<Vec<Folder>> {
    #[derive(serde::Deserialize)]
    struct Part {
        sha256: String,
    }
    let mut folders = Vec::new();
    for (id, parts) in
        sqlx::query_as::<_, (String, String)>("SELECT id, parts FROM cases").fetch_all(&database.readers).await?
    {
        let parts = serde_json::from_str::<Vec<Part>>(&parts)?.into_iter().enumerate();
        let sums = parts.map(|(index, part)| (index.to_string(), part.sha256)).collect();
        folders.push(Folder { table: "cases", path: format!("{CASES}/{id}"), id, sums });
    }
    let statement = "SELECT id, result_folder, result_sums FROM jobs WHERE result_folder IS NOT NULL";
    for (id, name, sums) in
        sqlx::query_as::<_, (String, String, String)>(statement).fetch_all(&database.readers).await?
    {
        folders.push(Folder {
            table: "jobs",
            id,
            path: format!("{RESULTS}/{name}"),
            sums: serde_json::from_str(&sums)?,
        });
    }
    Ok(folders)
}

fn copy_and_verify(folder: &Folder, from: &Path, to: &Path) -> Result<()> {
    let copy = to.join(&folder.path);
    copy_folder(&from.join(&folder.path), &copy).map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => StoreError::Damaged(folder.path.clone()),
        _ => error.into(),
    })?;
    folder
        .sums
        .iter()
        .try_for_each(|(name, sum)| verify_file(&copy.join(name), sum, &format!("{}/{name}", folder.path)))
}

async fn fill(live: &Database, from: &Path, to: &Path) -> Result<Backup> {
    let version: i64 = sqlx::query_scalar("SELECT MAX(version) FROM _sqlx_migrations").fetch_one(&live.readers).await?;
    if version != FORMAT {
        return Err(StoreError::Refused(format!(
            "the data has format {version} and this release {FORMAT}; stop the service and copy the directory"
        )));
    }
    sqlx::query("VACUUM INTO $1").bind(to.join(FILE_NAME).display().to_string()).execute(&live.writer).await?;
    let (copy, mut backup) = (Database::sqlite(to).await?, Backup::default());
    for folder in folders(&copy).await? {
        let rows = |verb: &str| {
            sqlx::query(sqlx::AssertSqlSafe(format!("{verb} FROM {} WHERE id = $1", folder.table))).bind(&folder.id)
        };
        match copy_and_verify(&folder, from, to) {
            Ok(()) if folder.table == "cases" => backup.cases += 1,
            Ok(()) => backup.results += 1,
            // Erased since the database was copied.
            Err(_) if rows("SELECT 1").fetch_optional(&live.readers).await?.is_none() => {
                rows("DELETE").execute(&copy.writer).await?;
                remove_folder(&to.join(&folder.path))?;
            }
            Err(fault @ StoreError::Damaged(_)) => backup.faults.push(fault),
            Err(error) => return Err(error),
        }
    }
    copy.close().await;
    if from.join(LABEL).exists() {
        super::file_store::write_synced(&to.join(LABEL), &std::fs::read(from.join(LABEL))?)?;
    }
    // Windows flushes only a file that is open for writing.
    std::fs::File::options().write(true).open(to.join(FILE_NAME))?.sync_all()?;
    [CASES, RESULTS, ""]
        .iter()
        .try_for_each(|name| create_private(&to.join(name)).and_then(|()| sync_folder(&to.join(name))))?;
    Ok(backup)
}

/// `to` appears only once the copy is complete.
pub async fn back_up(from: &Path, to: &Path) -> Result<Backup> {
    if !from.join(FILE_NAME).is_file() {
        return Err(StoreError::Refused(format!("{} holds no {FILE_NAME}", from.display())));
    }
    if to.exists() {
        return Err(StoreError::Refused(format!("{} exists already", to.display())));
    }
    let to = std::path::absolute(to)?;
    let parent = to.parent().unwrap_or(&to);
    create_private(parent)?;
    let draft = parent.join(format!("unfinished-{}", super::new_id()));
    create_private(&draft)?;
    let live = Database::sqlite(from).await?;
    let backup = fill(&live, from, &draft).await;
    live.close().await;
    match backup {
        Ok(_) => std::fs::rename(&draft, &to).and_then(|()| sync_folder(parent))?,
        Err(_) => remove_folder(&draft)?,
    }
    backup
}
