//! Reads a request's body: a multipart form, streamed to disk, or JSON.

use crate::formats::{self, GoalFile, Limits};
use crate::jobs::{CaseSource, Failure, Received, Service, StoredPart, blocking};
use crate::plan::{Code, InputError, Model, parse_json};
use axum::body::Bytes;
use axum::extract::{FromRequest, Multipart, Request};
use axum::http::header;
use futures_util::{Stream, StreamExt};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use std::time::Duration;
use tokio::io::AsyncWriteExt;
use utoipa::ToSchema;

const MOST_PARTS: usize = 2000;
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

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
    #[schema(value_type = Option<crate::plan::Geometry>)]
    geometry: Option<Box<RawValue>>,
    /// More matrices like `dose`.
    #[schema(value_type = Option<Vec<serde_json::Value>>)]
    scenarios: Option<Vec<Box<RawValue>>>,
    #[schema(value_type = Option<u8>)]
    index_base: Option<Box<RawValue>>,
}

/// The parts may come in any order. A file's format is told from its content.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes the form")]
pub struct FormSubmission {
    /// The dose-influence matrix, or a whole matRad file or zipped case.
    #[schema(format = Binary)]
    dose: Option<String>,
    #[schema(format = Binary)]
    structures: Option<String>,
    #[schema(format = Binary)]
    geometry: Option<String>,
    /// One more scenario's matrix; may be repeated.
    #[schema(format = Binary)]
    scenario: Option<String>,
    /// Any file of a matRad, CORT or PortPy patient; may be repeated.
    #[schema(format = Binary)]
    case: Option<String>,
    /// 0 or 1: the number of the first row in structures and triplets.
    index_base: Option<String>,
    /// Jobs only: the model, as JSON.
    #[schema(format = Binary)]
    model: Option<String>,
    /// Jobs only: goals as CSV, or PortPy's clinical criteria.
    #[schema(format = Binary)]
    goals: Option<String>,
    /// Jobs only: a stored case, in place of files.
    case_id: Option<String>,
}

pub struct Submission {
    pub case: CaseSource,
    pub model: Option<Model>,
    pub goals: Option<GoalFile>,
}

fn media_type(request: &Request) -> String {
    let value = request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    value.split(';').next().unwrap_or_default().trim().to_lowercase()
}

fn broken(cause: impl std::fmt::Display) -> Failure {
    Failure::new(Code::BadRequest, format!("the request's body is cut off or malformed: {cause}"))
}

async fn promptly<T>(next: impl Future<Output = T>) -> Result<T, Failure> {
    tokio::time::timeout(LONGEST_SILENCE, next)
        .await
        .map_err(|_| Failure::new(Code::UploadTimeout, "the upload stalled for a minute"))
}

async fn collect<E: std::fmt::Display>(
    mut chunks: impl Stream<Item = Result<Bytes, E>> + Unpin,
    limits: &Limits,
) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    while let Some(chunk) = promptly(chunks.next()).await? {
        bytes.extend_from_slice(&chunk.map_err(broken)?);
        Limits::check(bytes.len() as u64, limits.json_bytes, "bytes of JSON", "json-bytes")?;
    }
    Ok(bytes)
}

pub async fn json<T: DeserializeOwned + Send + 'static>(service: &Service, request: Request) -> Result<T, Failure> {
    if media_type(&request) != "application/json" {
        return Err(Failure::new(
            Code::UnsupportedMediaType,
            "send `Content-Type: application/json`, or a multipart form where the route takes one",
        ));
    }
    let bytes = collect(request.into_body().into_data_stream(), &service.settings.limits).await?;
    blocking(move || Ok(parse_json(&formats::decode(&bytes)?)?)).await
}

impl Submission {
    pub async fn read(service: &Service, request: Request) -> Result<Self, Failure> {
        let declared =
            request.headers().get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        Limits::check(declared.unwrap_or(0), service.settings.limits.upload_bytes, "bytes of upload", "upload-bytes")?;
        if media_type(&request) == "multipart/form-data" {
            Self::from_form(service, request).await
        } else {
            Self::from_json(service, request).await
        }
    }

    async fn from_json(service: &Service, request: Request) -> Result<Self, Failure> {
        let body: JsonSubmission = json(service, request).await?;
        let single = [
            ("dose", body.dose),
            ("structures", body.structures),
            ("geometry", body.geometry),
            ("index_base", body.index_base),
        ];
        let scenarios = body.scenarios.into_iter().flatten().map(|matrix| ("scenario", Some(matrix)));
        let mut received = None;
        for (field, text) in
            single.into_iter().chain(scenarios).filter_map(|(field, value)| Some((field, Box::<str>::from(value?))))
        {
            let chunks =
                futures_util::stream::iter([Ok::<_, std::convert::Infallible>(Bytes::from(String::from(text)))]);
            receive(service, &mut received, field.into(), String::new(), chunks).await?;
        }
        Ok(Self { case: source(body.case_id, received)?, model: body.model, goals: None })
    }

    async fn from_form(service: &Service, request: Request) -> Result<Self, Failure> {
        let mut form = Multipart::from_request(request, &()).await.map_err(|refusal| broken(refusal.body_text()))?;
        let (mut received, mut texts) = (None, [("model", None), ("goals", None), ("case_id", None)]);
        while let Some(field) = promptly(form.next_field()).await?.map_err(|error| broken(error.body_text()))? {
            let (name, file_name) =
                (field.name().unwrap_or_default().to_owned(), field.file_name().unwrap_or_default().to_owned());
            match texts.iter_mut().find(|text| text.0 == name) {
                Some((_, Some(_))) => {
                    return Err(InputError::invalid("", format!("the part `{name}` is given twice"))
                        .under(name)
                        .into());
                }
                Some((_, slot)) => *slot = Some(collect(field, &service.settings.limits).await?),
                None => receive(service, &mut received, name, file_name, field).await?,
            }
        }
        let [model, goals, case_id] = texts.map(|text| text.1);
        let case = source(case_id.map(|id| String::from_utf8_lossy(&id).trim().to_owned()), received)?;
        blocking(move || {
            let (model, goals) = formats::read_model_and_goals(model, goals)?;
            Ok(Self { case, model, goals })
        })
        .await
    }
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
    let before: u64 = received.parts.iter().map(|part| part.bytes).sum();
    let mut file =
        tokio::io::BufWriter::with_capacity(1 << 20, received.files.create(&received.parts.len().to_string()).await?);
    let (mut hash, mut bytes) = (Sha256::new(), 0);
    while let Some(chunk) = promptly(chunks.next()).await? {
        let chunk = chunk.map_err(broken)?;
        bytes += chunk.len() as u64;
        Limits::check(before + bytes, service.settings.limits.upload_bytes, "bytes of upload", "upload-bytes")?;
        hash.update(&chunk);
        file.write_all(&chunk).await?;
    }
    file.flush().await?;
    file.get_ref().sync_all().await?;
    received.parts.push(StoredPart { part, name, bytes, sha256: hex::encode(hash.finalize()) });
    Ok(())
}
