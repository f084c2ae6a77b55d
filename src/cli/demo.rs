//! `isodose demo`: starts a server, and plans the phantom through it as any client would.

use super::client::{Client, Form};
use super::server::{self, Front, Server};
use super::{Error, display};
use crate::api::{self, Sites};
use crate::jobs::Settings;
use crate::store::{Job, Location};
use isodose_plan::Report;
use isodose_plan::formats::{export::phantom_study, phantom_files};
use isodose_plan::phantom::Phantom;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Arguments {
    /// Keep the server running afterwards, until Ctrl-C
    #[arg(long)]
    keep: bool,
    /// Only write the phantom's files and model into this folder
    #[arg(long, value_name = "DIR", conflicts_with = "keep")]
    write: Option<PathBuf>,
    /// A small phantom, with 10 mm voxels and 14 mm beamlets
    #[arg(long)]
    coarse: bool,
    /// With --write: a CT and contours of a C-shaped target, for `plan-dicom`
    #[arg(long, requires = "write", conflicts_with = "coarse")]
    dicom: bool,
}

pub fn run(arguments: &Arguments, threads: usize) -> Result<ExitCode, Error> {
    let temporary = tempfile::tempdir().map_err(Error::while_trying("make a temporary folder"))?;
    let folder = arguments.write.as_deref().unwrap_or(temporary.path());
    if arguments.dicom {
        let write = |(name, bytes)| fs::write(folder.join::<String>(name), bytes);
        let written = fs::create_dir_all(folder).and_then(|()| phantom_study()?.into_iter().try_for_each(write));
        written.map_err(Error::while_trying(format!("write to {}", folder.display())))?;
        eprintln!("Wrote a CT with the contours Body, PTV and Core to {}", folder.display());
        return Ok(ExitCode::SUCCESS);
    }
    let phantom = Phantom::demo(arguments.coarse);
    eprintln!(
        "A head-and-neck phantom: {} voxels × {} beamlets, {} non-zeros",
        phantom.matrix.rows(),
        phantom.matrix.columns(),
        phantom.matrix.nonzeros()
    );
    let files = write_files(&phantom, folder).map_err(Error::while_trying(format!("write to {}", folder.display())))?;
    if arguments.write.is_some() {
        eprintln!("Wrote {} to {}", files.iter().map(|file| file.1).collect::<Vec<_>>().join(", "), folder.display());
        return Ok(ExitCode::SUCCESS);
    }

    let (runtime, location) = (server::runtime()?, Location::local(temporary.path().join("data")));
    let front = Front { bind: "127.0.0.1:0".into(), router: api::router, sites: Sites::default() };
    let settings = Settings { threads, ..Settings::DEFAULT };
    let server = runtime.block_on(Server::start(&location, server::LEASE, settings, Some(front)))?;
    let url = server.url.clone().unwrap_or_default();
    let mut form = Form::default();
    form.text("name", "Demo phantom");
    files.iter().try_for_each(|(field, name)| form.file(field, name, &folder.join(name)))?;
    let (id, report) = plan_over_http(&url, form)?;
    display::print(&format!("\n{}\n{}", display::dose_tables(&report), display::verdict(&report)))?;
    if report.goals.iter().any(|goal| goal.proof.as_ref().is_some_and(|proof| proof.out_of_reach)) {
        let purpose = "The demo asks too much of one organ on purpose, to show a proof that a goal is out of reach.";
        display::print(&format!("\n{purpose}\n{}", display::missed_goals(&report)))?;
    }
    runtime.block_on(server.run_until(async {
        if arguments.keep {
            let stop = server::stop_signal();
            eprintln!("\nStill serving; Ctrl-C stops it.\n  The plan: {url}/#/jobs/{id}\n  The API:  {url}/docs");
            stop.await;
        }
    }))?;
    Ok(ExitCode::SUCCESS)
}

/// Returns each file's form field and name.
fn write_files(phantom: &Phantom, folder: &Path) -> std::io::Result<Vec<(&'static str, &'static str)>> {
    fs::create_dir_all(folder)?;
    let files = phantom_files(phantom)?.into_iter().chain([("model", "model.json", crate::DEMO_MODEL.into())]);
    files.map(|(field, name, bytes)| fs::write(folder.join(name), bytes).map(|()| (field, name))).collect()
}

fn plan_over_http(url: &str, form: Form) -> Result<(String, Report), Error> {
    let client = Client::new(url, None, super::client::TIMEOUT)?;
    eprintln!("POST {url}/v1/jobs");
    let Job { id, .. } = client.submit(form, None)?.parse()?;
    eprintln!("GET  {url}/v1/jobs/{id}/events");
    client.watch(&id)?;
    eprintln!("GET  {url}/v1/jobs/{id}/result");
    Ok((id.clone(), client.get(&format!("/v1/jobs/{id}/result"))?.parse()?))
}
