//! A client of the HTTP API, for the commands that talk to a server.

use super::{Error, display};
use crate::store::{Job, Status};
use isodose_plan::{Code, InputError};
use reqwest::blocking::{Body, RequestBuilder, Response};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use std::fs::File;
use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

/// How long a stream that broke is tried again, which is enough for a server to restart.
const PATIENCE: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a server may be silent. An event stream sends a comment every 15 s.
pub const TIMEOUT: Duration = Duration::from_secs(45);
/// A server is silent while it checks an upload, which goes at least this fast.
const CHECKED_BYTES_PER_SECOND: u64 = 1 << 20;
const LONGEST_UPLOAD: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone)]
pub struct Client {
    agent: reqwest::blocking::Client,
    timeout: Duration,
    url: String,
    key: Option<String>,
}

/// A body, as the server sent it.
pub struct Answer(pub Vec<u8>);

/// A multipart form whose files are read only as it is sent.
pub struct Form {
    boundary: String,
    body: Box<dyn Read + Send>,
    bytes: u64,
}

#[derive(Deserialize)]
struct Problem {
    code: Option<Code>,
    detail: String,
    pointer: Option<String>,
}

impl Answer {
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        serde_json::from_slice(&self.0).map_err(Error::while_trying("understand the server's answer"))
    }

    pub fn print(&self) -> Result<(), Error> {
        display::print_json(&String::from_utf8_lossy(&self.0))
    }
}

impl Default for Form {
    fn default() -> Self {
        Self { boundary: crate::store::new_id(), body: Box::new(std::io::empty()), bytes: 0 }
    }
}

impl Form {
    fn append(&mut self, more: impl Read + Send + 'static, bytes: u64) {
        self.body = Box::new(std::mem::replace(&mut self.body, Box::new(std::io::empty())).chain(more));
        self.bytes += bytes;
    }

    fn append_text(&mut self, text: String) {
        let bytes = text.len() as u64;
        self.append(Cursor::new(text), bytes);
    }

    pub fn text(&mut self, field: &str, text: &str) {
        self.append_text(format!(
            "--{}\r\nContent-Disposition: form-data; name=\"{field}\"\r\n\r\n{text}\r\n",
            self.boundary
        ));
    }

    pub fn file(&mut self, field: &str, name: &str, path: &Path) -> Result<(), InputError> {
        let unreadable =
            |error| InputError::new(Code::InvalidFile, "", format!("cannot read {}: {error}", path.display()));
        let (mut file, name) = (File::open(path).map_err(unreadable)?, name.replace(['"', '\\', '\r', '\n'], "_"));
        let about = file.metadata().map_err(unreadable)?;
        self.append_text(format!(
            "--{}\r\nContent-Disposition: form-data; name=\"{field}\"; filename=\"{name}\"\r\n\r\n",
            self.boundary
        ));
        if about.is_file() {
            self.append(file.take(about.len()), about.len());
        } else {
            // A pipe has no length until it has been read.
            let mut content = Vec::new();
            let bytes = file.read_to_end(&mut content).map_err(unreadable)?;
            self.append(Cursor::new(content), bytes as u64);
        }
        self.append_text("\r\n".into());
        Ok(())
    }
}

/// The outer errors only say that a request failed.
fn root_cause(error: impl std::error::Error + 'static) -> String {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

impl Client {
    pub fn new(url: &str, key: Option<String>, timeout: Duration) -> Result<Self, Error> {
        let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let is_local = match url::Url::parse(&url).map_err(Error::while_trying("read --server"))?.host() {
            Some(url::Host::Ipv4(address)) => address.is_loopback() || address.is_unspecified(),
            Some(url::Host::Ipv6(address)) => address.is_loopback(),
            host => host == Some(url::Host::Domain("localhost")),
        };
        // The blocking client applies this to each read, so an event stream may still last for hours.
        let builder = reqwest::blocking::Client::builder().connect_timeout(CONNECT_TIMEOUT).timeout(timeout);
        // Without TLS the system's certificates are not needed, and a minimal container has none.
        let builder = if url.to_lowercase().starts_with("http:") { builder.tls_certs_only([]) } else { builder };
        let agent = if is_local { builder.no_proxy() } else { builder }.build();
        Ok(Self {
            agent: agent.map_err(Error::while_trying("set up HTTP"))?,
            url: url.trim_end_matches('/').to_owned(),
            key,
            timeout,
        })
    }

    fn with_key(&self, request: RequestBuilder) -> RequestBuilder {
        self.key.iter().fold(request, |request, key| request.bearer_auth(key.trim()))
    }

    fn send(&self, request: RequestBuilder) -> reqwest::Result<Response> {
        self.with_key(request).send()
    }

    fn read(&self, response: reqwest::Result<Response>) -> Result<Answer, Error> {
        let mut response = response.map_err(root_cause).map_err(Error::while_trying(format!("reach {}", self.url)))?;
        if let Some(warning) = response.headers().get("isodose-warning").and_then(|value| value.to_str().ok()) {
            display::warn(&[warning.into()]);
        }
        let (status, mut answer) = (response.status(), Answer(Vec::new()));
        response
            .read_to_end(&mut answer.0)
            .map_err(root_cause)
            .map_err(Error::while_trying("read the server's answer"))?;
        if status.is_success() {
            return Ok(answer);
        }
        Err(match (status.as_u16(), answer.parse::<Problem>()) {
            (401, Ok(problem)) => Error::Other(format!("{}; set ISODOSE_KEY", problem.detail)),
            (400 | 404 | 413 | 415 | 422, Ok(Problem { code: Some(code), detail, pointer })) => {
                InputError::new(code, pointer.unwrap_or_default(), detail).into()
            }
            (_, Ok(problem)) => Error::Other(problem.detail),
            (_, Err(_)) => Error::Other(format!("{} answered {status}", self.url)),
        })
    }

    pub fn get(&self, path: &str) -> Result<Answer, Error> {
        self.read(self.send(self.agent.get(format!("{}{path}", self.url))))
    }

    pub fn post(&self, path: &str) -> Result<Answer, Error> {
        self.read(self.send(self.agent.post(format!("{}{path}", self.url))))
    }

    pub fn submit(&self, mut form: Form, idempotency_key: Option<&str>) -> Result<Answer, Error> {
        form.append_text(format!("--{}--\r\n", form.boundary));
        let request = self
            .agent
            .post(format!("{}/v1/jobs", self.url))
            .header("content-type", format!("multipart/form-data; boundary={}", form.boundary));
        let request = idempotency_key.into_iter().fold(request, |request, key| request.header("idempotency-key", key));
        // An upload may rightly take hours, so it is watched for standing still instead.
        let (bar, (sender, answers)) = (display::upload_bar(form.bytes), mpsc::channel());
        let request =
            self.with_key(request).timeout(LONGEST_UPLOAD).body(Body::sized(bar.wrap_read(form.body), form.bytes));
        let client = self.clone();
        std::thread::spawn(move || sender.send(client.read(request.send())));
        let (mut sent, mut moved_at) = (0, Instant::now());
        loop {
            if let Ok(answer) = answers.recv_timeout(Duration::from_millis(100)) {
                return answer;
            }
            if bar.position() > sent {
                (sent, moved_at) = (bar.position(), Instant::now());
            }
            let checking = Duration::from_secs(if sent == form.bytes { sent / CHECKED_BYTES_PER_SECOND } else { 0 });
            if moved_at.elapsed() > self.timeout + checking {
                return Err(Error::Other(format!("cannot reach {}: the upload timed out", self.url)));
            }
        }
    }

    /// Passes on each event's kind and data, and returns the job as it ended. A broken stream is resumed.
    pub fn follow(&self, id: &str, mut show: impl FnMut(&str, &str) -> Result<(), Error>) -> Result<Job, Error> {
        let (url, mut after, mut last_heard) = (format!("{}/v1/jobs/{id}/events", self.url), String::from("0"), None);
        loop {
            match self.send(self.agent.get(&url).header("last-event-id", &after)) {
                Ok(response) if response.status() == 200 => {
                    let (mut number, mut kind, mut data) = Default::default();
                    for line in BufReader::new(response).lines().map_while(Result::ok) {
                        last_heard = Some(Instant::now());
                        match line.split_once(':').map(|(field, value)| (field, value.trim().to_owned())) {
                            Some(("id", value)) => number = value,
                            Some(("event", value)) => kind = value,
                            Some(("data", value)) => data = Some(value),
                            // Only a blank line shows that the event came whole.
                            None if let Some(data) = data.take() => {
                                show(&kind, &data)?;
                                if kind == "done" {
                                    return Answer(data.into()).parse();
                                }
                                after.clone_from(&number);
                            }
                            _ => {}
                        }
                    }
                    if last_heard.is_none_or(|time: Instant| time.elapsed() > PATIENCE) {
                        return Err(Error::Other(format!("cannot reach {}: the job's events timed out", self.url)));
                    }
                }
                refusal => {
                    let is_final = refusal.as_ref().is_ok_and(|response| response.status().is_client_error());
                    if is_final || last_heard.is_none_or(|time: Instant| time.elapsed() > PATIENCE) {
                        return self.read(refusal)?.parse();
                    }
                }
            }
            std::thread::sleep(Duration::from_millis(500));
        }
    }

    /// As `follow`, with a progress bar.
    pub fn watch(&self, id: &str) -> Result<Job, Error> {
        let bar = display::Bar::new();
        self.follow(id, |kind, data| {
            let data = Answer(data.into());
            match kind {
                "progress" => data.parse().iter().for_each(|progress| bar.show(progress)),
                "status" if data.parse::<Job>()?.status == Status::Queued => bar.say("queued"),
                "status" => bar.say("running"),
                _ => {}
            }
            Ok(())
        })
    }
}
