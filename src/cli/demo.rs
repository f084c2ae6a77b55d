//! `isodose demo`: starts a server, and plans the phantom through it as any client would.

use super::serve::{self, Server};
use super::{Error, display};
use crate::formats::{Limits, npz};
use crate::jobs::Settings;
use crate::plan::Report;
use crate::plan::phantom::{MODEL, Phantom};
use crate::store::Job;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const FILES: [(&str, &str); 4] =
    [("dose", "dose.npz"), ("structures", "structures.json"), ("geometry", "geometry.json"), ("model", "model.json")];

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
}

pub fn run(arguments: &Arguments, threads: usize) -> Result<ExitCode, Error> {
    let temporary = tempfile::tempdir().map_err(Error::while_trying("make a temporary folder"))?;
    let folder = arguments.write.as_deref().unwrap_or(temporary.path());
    let phantom = if arguments.coarse { Phantom::new(10.0, 14.0) } else { Phantom::new(5.0, 7.0) };
    eprintln!(
        "A head-and-neck phantom: {} voxels × {} beamlets, {} non-zeros",
        phantom.matrix.rows(),
        phantom.matrix.columns(),
        phantom.matrix.nonzeros()
    );
    write_files(phantom, folder).map_err(Error::while_trying(format!("write to {}", folder.display())))?;
    if arguments.write.is_some() {
        eprintln!("Wrote {} to {}", FILES.map(|file| file.1).join(", "), folder.display());
        return Ok(ExitCode::SUCCESS);
    }

    let runtime = serve::runtime()?;
    let settings = Settings { workers: 1, threads, cache_bytes: 1 << 30, limits: Limits::DEFAULT };
    let server = runtime.block_on(Server::start("127.0.0.1:0", &temporary.path().join("data"), settings))?;
    let (id, report) = plan_over_http(&server.url, folder).map_err(Error::while_trying("plan the phantom"))?;
    display::print(&format!("\n{}\n{}", display::dose_tables(&report), display::verdict(&report)))?;
    if arguments.keep {
        let url = &server.url;
        eprintln!(
            "\nStill serving; Ctrl-C stops it.\n  {url}/v1/jobs/{id}/dvh?format=svg\n  {url}/v1/jobs/{id}/fluence?format=svg\n  {url}/docs"
        );
    }
    runtime.block_on(server.run_until(async {
        if arguments.keep {
            serve::stop_signal().await;
        }
    }));
    Ok(ExitCode::SUCCESS)
}

fn write_files(phantom: Phantom, folder: &Path) -> std::io::Result<()> {
    fs::create_dir_all(folder)?;
    let [dose, structures, geometry, model] = FILES.map(|file| folder.join(file.1));
    npz::write_matrix(&dose, &phantom.matrix)?;
    fs::write(structures, serde_json::to_vec(&phantom.structures)?)?;
    fs::write(geometry, serde_json::to_vec(&phantom.geometry)?)?;
    fs::write(model, MODEL)
}

fn plan_over_http(url: &str, folder: &Path) -> Result<(String, Report), Box<dyn std::error::Error>> {
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let boundary = crate::store::new_id();
    let mut form: Box<dyn Read> = Box::new(std::io::empty());
    for (field, name) in FILES {
        let head =
            format!("--{boundary}\r\nContent-Disposition: form-data; name=\"{field}\"; filename=\"{name}\"\r\n\r\n");
        form = Box::new(form.chain(Cursor::new(head)).chain(File::open(folder.join(name))?).chain(&b"\r\n"[..]));
    }
    let mut form = form.chain(Cursor::new(format!("--{boundary}--\r\n")));
    eprintln!("POST {url}/v1/jobs");
    let posted = agent
        .post(format!("{url}/v1/jobs"))
        .content_type(format!("multipart/form-data; boundary={boundary}"))
        .send(ureq::SendBody::from_reader(&mut form))?;
    let Job { id, .. } = serde_json::from_reader(BufReader::new(posted.into_body().into_reader()))?;

    eprintln!("GET  {url}/v1/jobs/{id}/events");
    let bar = display::Bar::new();
    for line in
        BufReader::new(agent.get(format!("{url}/v1/jobs/{id}/events")).call()?.into_body().into_reader()).lines()
    {
        if let Some(progress) = line?.strip_prefix("data:").and_then(|data| serde_json::from_str(data).ok()) {
            bar.show(&progress);
        }
    }
    drop(bar);
    eprintln!("GET  {url}/v1/jobs/{id}/result");
    let report = serde_json::from_reader(BufReader::new(
        agent.get(format!("{url}/v1/jobs/{id}/result")).call()?.into_body().into_reader(),
    ))?;
    Ok((id, report))
}
