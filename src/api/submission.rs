//! Reads a request's body: a multipart form, streamed to disk, or JSON.

use super::body::{SMALL_BYTES, Text, broken, promptly};
use super::form::Form;
use crate::jobs::{CaseSource, Failure, Received, Service, StoredPart, Submission, Turn};
use crate::store::{Checksum, sha256};
use axum::body::Bytes;
use axum::extract::Request;
use axum::http::header;
use futures_util::{Stream, StreamExt};
use isodose_plan::formats::{self, Limits};
use isodose_plan::{Code, InputError, Model, parse_json};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use std::sync::Arc;
use tokio::io::AsyncWriteExt;
use tokio::sync::SemaphorePermit;
use utoipa::ToSchema;

const MOST_PARTS: usize = 2000;
const LONGEST_PART_NAME: usize = 1024;

/// A model with a stored case, a small case given inline, or no case.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct JsonSubmission {
    case_id: Option<String>,
    model: Option<Model>,
    /// A list of rows, or `shape` with `rows`, `columns` and `values`.
    #[schema(value_type = Option<serde_json::Value>)]
    dose: Option<Box<RawValue>>,
    #[schema(value_type = Option<std::collections::BTreeMap<String, Vec<u32>>>)]
    structures: Option<Box<RawValue>>,
    #[schema(value_type = Option<isodose_plan::Geometry>)]
    geometry: Option<Box<RawValue>>,
    /// More matrices like `dose`.
    #[schema(value_type = Option<Vec<serde_json::Value>>)]
    scenarios: Option<Vec<Box<RawValue>>>,
    /// For a variable RBE: α × dose, as a matrix like `dose`. With `scenarios`, send a form.
    #[schema(value_type = Option<serde_json::Value>)]
    alpha_dose: Option<Box<RawValue>>,
    /// The same for √β × dose.
    #[schema(value_type = Option<serde_json::Value>)]
    sqrt_beta_dose: Option<Box<RawValue>>,
    /// The same for LET × dose.
    #[schema(value_type = Option<serde_json::Value>)]
    let_dose: Option<Box<RawValue>>,
    #[schema(value_type = Option<u8>)]
    index_base: Option<Box<RawValue>>,
    /// A label for people.
    #[schema(max_length = 200)]
    name: Option<String>,
    /// Higher ones start first. Default 0.
    #[schema(minimum = -100, maximum = 100)]
    priority: Option<i64>,
}

/// The parts may come in any order. A file's format is told from its content.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the form")]
pub struct FormSubmission {
    /// The dose-influence matrix, or a whole matRad file or zipped case.
    #[schema(format = Binary)]
    dose: Option<String>,
    /// Each structure's rows, or an RT Structure Set to lay on the geometry's grid.
    #[schema(format = Binary)]
    structures: Option<String>,
    /// In place of a matrix: a zip of a CT and its RT Structure Set, or each of their files. The job computes the matrix.
    #[schema(format = Binary)]
    dicom: Option<String>,
    /// With `dicom`: a matRad machine file, in place of the generic machine.
    #[schema(format = Binary)]
    beam_data: Option<String>,
    #[schema(format = Binary)]
    geometry: Option<String>,
    /// One more scenario's matrix; may be repeated.
    #[schema(format = Binary)]
    scenario: Option<String>,
    /// For a variable RBE: α × dose, as a matrix like `dose`. Repeat it for each scenario, in files whose names end as
    /// the scenarios' do, or else with the nominal one first.
    #[schema(format = Binary)]
    alpha_dose: Option<String>,
    /// The same for √β × dose.
    #[schema(format = Binary)]
    sqrt_beta_dose: Option<String>,
    /// The same for LET × dose.
    #[schema(format = Binary)]
    let_dose: Option<String>,
    /// Any file of a matRad, CORT or PortPy patient; may be repeated.
    #[schema(format = Binary)]
    case: Option<String>,
    /// 0 or 1: the number of the first row in structures and triplets.
    index_base: Option<String>,
    /// The model, as JSON.
    #[schema(format = Binary)]
    model: Option<String>,
    /// Goals as CSV, or PortPy's clinical criteria.
    #[schema(format = Binary)]
    goals: Option<String>,
    /// A stored case, in place of files.
    case_id: Option<String>,
    /// A label for people.
    name: Option<String>,
    /// From -100 to 100; higher ones start first.
    priority: Option<String>,
}

fn media_type(request: &Request) -> String {
    let value = request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    value.split(';').next().unwrap_or_default().trim().to_lowercase()
}

fn declared_bytes(request: &Request) -> Option<u64> {
    request.headers().get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// Only so many bodies that are not known to be small arrive at once.
async fn place_for(service: &Service, declared: Option<u64>) -> Result<Option<SemaphorePermit<'_>>, Failure> {
    if declared.is_some_and(|bytes| bytes <= SMALL_BYTES) {
        Ok(None)
    } else {
        service.place_for_upload().await.map(Some)
    }
}

/// The turn begins once the body has come, so that a slow client holds nobody up.
pub async fn json<T: DeserializeOwned + Send + 'static>(
    service: &Arc<Service>,
    request: Request,
) -> Result<(T, Turn), Failure> {
    if media_type(&request) != "application/json" {
        return Err(Failure::new(
            Code::UnsupportedMediaType,
            "send `Content-Type: application/json`, or a multipart form where the route takes one",
        ));
    }
    let _place = place_for(service, declared_bytes(&request)).await?;
    let text = Text::receive(service, request.into_body().into_data_stream()).await?;
    let mut turn = service.turn().await?;
    let parsed = turn.run(move |allowance| parse_json(&formats::decode(&text.read(&allowance.limits)?)?)).await?;
    Ok((parsed, turn))
}

pub async fn read(service: &Arc<Service>, request: Request) -> Result<(Submission, Turn), Failure> {
    let declared = declared_bytes(&request).unwrap_or(0);
    Limits::check(declared, service.settings.limits.upload_bytes, "bytes of upload", "upload-bytes")?;
    if media_type(&request) == "multipart/form-data" {
        from_form(service, request).await
    } else {
        from_json(service, request).await
    }
}

async fn from_json(service: &Arc<Service>, request: Request) -> Result<(Submission, Turn), Failure> {
    let (body, turn): (JsonSubmission, _) = json(service, request).await?;
    let single = [
        ("dose", body.dose),
        ("structures", body.structures),
        ("geometry", body.geometry),
        ("index_base", body.index_base),
        ("alpha_dose", body.alpha_dose),
        ("sqrt_beta_dose", body.sqrt_beta_dose),
        ("let_dose", body.let_dose),
    ];
    let scenarios = body.scenarios.into_iter().flatten().map(|matrix| ("scenario", Some(matrix)));
    let mut received = None;
    for (field, text) in
        single.into_iter().chain(scenarios).filter_map(|(field, value)| Some((field, Box::<str>::from(value?))))
    {
        receive_whole(service, &mut received, field, "", String::from(text).into()).await?;
    }
    let case = source(body.case_id, received)?;
    Ok((
        Submission { case, model: body.model, name: body.name, priority: body.priority, ..Submission::default() },
        turn,
    ))
}

async fn from_form(service: &Arc<Service>, request: Request) -> Result<(Submission, Turn), Failure> {
    let _place = place_for(service, declared_bytes(&request)).await?;
    let mut form = Form::open(request).await.map_err(broken)?;
    let (mut received, mut texts) = (None, ["model", "goals", "case_id", "name", "priority"].map(|name| (name, None)));
    while let Some(field) = promptly(service, form.next_part()).await?.map_err(broken)? {
        let (name, file_name) =
            (field.name().unwrap_or_default().to_owned(), field.file_name().unwrap_or_default().to_owned());
        match texts.iter_mut().find(|text| text.0 == name) {
            Some((_, Some(_))) => {
                return Err(InputError::invalid("", format!("the part `{name}` is given twice")).under(name).into());
            }
            Some((_, slot)) => *slot = Some(Text::receive(service, field).await?),
            None => receive(service, &mut received, name, file_name, field).await?,
        }
    }
    let mut turn = service.turn().await?;
    let parsed = turn.run(move |allowance| {
        let [model, goals, case_id, name, priority] =
            texts.each_ref().map(|text| text.1.as_ref().map(|text| text.read(&allowance.limits)).transpose());
        let word = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).trim().to_owned();
        let priority = priority?.map(word).map(|text| text.strip_suffix(".0").unwrap_or(&text).parse()).transpose();
        let priority = priority.map_err(|_| InputError::invalid("/priority", "`priority` must be a whole number"))?;
        let (model, goals) = (model?, goals?);
        let sum = goals.as_ref().or(model.as_ref()).map(sha256);
        let (model, goals) = formats::read_model_and_goals(model, goals)?;
        let goals_sha256 = sum.filter(|_| goals.is_some()).unwrap_or_default();
        let submission =
            Submission { case: CaseSource::None, model, goals, goals_sha256, name: name?.map(word), priority };
        Ok((submission, case_id?.map(word)))
    });
    let (submission, case_id) = parsed.await?;
    Ok((Submission { case: source(case_id, received)?, ..submission }, turn))
}

fn source(case_id: Option<String>, received: Option<Received>) -> Result<CaseSource, Failure> {
    match (case_id, received) {
        (Some(_), Some(_)) => {
            Err(InputError::invalid("/case_id", "give either `case_id` or a case's files, not both").into())
        }
        (Some(id), None) => Ok(CaseSource::Stored(id)),
        (None, received) => Ok(received.map_or(CaseSource::None, CaseSource::Uploaded)),
    }
}

pub async fn receive_whole(
    service: &Service,
    received: &mut Option<Received>,
    part: &str,
    name: &str,
    bytes: Bytes,
) -> Result<(), Failure> {
    let chunks = futures_util::stream::iter([Ok::<_, std::convert::Infallible>(bytes)]);
    receive(service, received, part.into(), name.into(), chunks).await
}

/// Streams one more part to disk. Its name is kept as text and never becomes a path.
async fn receive<E: std::fmt::Display>(
    service: &Service,
    received: &mut Option<Received>,
    part: String,
    name: String,
    mut chunks: impl Stream<Item = Result<Bytes, E>> + Unpin,
) -> Result<(), Failure> {
    let received = match received {
        Some(received) => received,
        None => received.insert(Received { files: service.store.staging()?, parts: Vec::new() }),
    };
    if received.parts.len() == MOST_PARTS {
        return Err(Failure::new(Code::TooLarge, format!("the upload has over {MOST_PARTS} parts; send a zip file")));
    }
    if part.len().max(name.len()) > LONGEST_PART_NAME {
        return Err(Failure::new(
            Code::BadRequest,
            format!("a part's or file's name is over {LONGEST_PART_NAME} bytes"),
        ));
    }
    let before: u64 = received.parts.iter().map(|part| part.bytes).sum();
    let mut file =
        tokio::io::BufWriter::with_capacity(1 << 20, received.files.create(&received.parts.len().to_string()).await?);
    let (mut hash, mut bytes) = (Checksum::new(), 0);
    while let Some(chunk) = promptly(service, chunks.next()).await? {
        let chunk = chunk.map_err(broken)?;
        bytes += chunk.len() as u64;
        Limits::check(before + bytes, service.settings.limits.upload_bytes, "bytes of upload", "upload-bytes")?;
        hash.add(&chunk);
        file.write_all(&chunk).await?;
    }
    file.flush().await?;
    file.get_ref().sync_all().await?;
    received.parts.push(StoredPart { part, name, bytes, sha256: hash.finish() });
    Ok(())
}
