//! A server to test against, and a small client.

pub use crate::site::Site;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

pub fn isodose() -> Command {
    Command::new(env!("CARGO_BIN_EXE_isodose"))
}

pub struct Server {
    pub process: Child,
    pub url: String,
    /// Sent with every request.
    pub key: Option<String>,
    pub site: Site,
    log: Arc<Mutex<String>>,
    agent: ureq::Agent,
}

pub struct Reply {
    pub status: u16,
    pub headers: ureq::http::HeaderMap,
    pub bytes: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Event {
    pub id: i64,
    pub kind: String,
    pub data: Value,
}

/// (field, file name, content)
pub type Part = (&'static str, String, Vec<u8>);

pub fn part(field: &'static str, content: impl Into<Vec<u8>>) -> Part {
    (field, String::new(), content.into())
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into_owned()
    }

    #[track_caller]
    pub fn expect(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text());
        serde_json::from_slice(&self.bytes).unwrap_or_default()
    }

    #[track_caller]
    pub fn id(&self, status: u16) -> String {
        self.expect(status)["id"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn expect_problem(&self, status: u16, code: &str, pointer: &str, words: &str) {
        let problem = self.expect(status);
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert_eq!(
            (problem["code"].as_str(), problem["pointer"].as_str().unwrap_or_default()),
            (Some(code), pointer),
            "{problem}"
        );
        assert!(problem["detail"].as_str().unwrap().contains(words), "{problem}");
    }
}

impl Server {
    pub fn start() -> Self {
        Site::sqlite().serve(&[])
    }

    pub fn launch(site: &Site, mut command: Command) -> Self {
        let mut process = command.env_remove("ISODOSE_LOG").stderr(Stdio::piped()).spawn().unwrap();
        let (lines, log) = (BufReader::new(process.stderr.take().unwrap()).lines(), Arc::<Mutex<String>>::default());
        let (kept, (sender, receiver)) = (log.clone(), std::sync::mpsc::channel());
        std::thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                *kept.lock().unwrap() += &format!("{line}\n");
                match line.split_once("listening on ") {
                    Some((_, rest)) => sender.send(rest.split([' ', '"']).next().unwrap().to_owned()).unwrap(),
                    None if line.contains("INFO") => {}
                    None => eprintln!("{line}"),
                }
            }
        });
        let url = receiver.recv().expect("the server should start").replace("0.0.0.0", "127.0.0.1");
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .timeout_global(Some(Duration::from_secs(300)));
        Self { process, url, key: None, site: site.clone(), log, agent: config.build().into() }
    }

    /// Kills it without warning.
    pub fn kill(self) -> Site {
        self.site.clone()
    }

    pub fn signal(&self, name: &str) {
        let status = Command::new("sh").arg("-c").arg(format!("kill -{name} {}", self.process.id())).status();
        assert!(status.unwrap().success());
    }

    /// Waits until the log has these words, and returns it.
    #[track_caller]
    pub fn log_with(&self, words: &str) -> String {
        eventually(|| self.log.lock().unwrap().contains(words));
        self.log.lock().unwrap().clone()
    }

    pub fn job(&self, id: &str) -> Value {
        self.get(&format!("/v1/jobs/{id}")).expect(200)
    }

    pub fn cancel(&self, id: &str) -> Value {
        self.post(&format!("/v1/jobs/{id}/cancel"), &json!({})).expect(200)
    }

    /// Each status that the job has had so far, with its attempts at the time.
    pub fn history(&self, id: &str) -> impl Iterator<Item = String> + use<> {
        let statuses = self.events(id, &[]).filter(|event| event.kind != "progress");
        statuses.map(|event| format!("{} {}", event.data["status"].as_str().unwrap(), event.data["attempts"]))
    }

    /// Submits a solve that never ends by itself, and waits until it has a plan. Returns the case and the job.
    pub fn start_endless_job(&self) -> (String, String) {
        let case = self.add_phantom();
        let id = self.post("/v1/jobs", &json!({"case_id": case, "model": endless_model()})).id(202);
        assert!(
            self.events(&id, &[]).any(|event| event.kind == "progress" && number(&event.data["iteration"]) > 500.0)
        );
        (case, id)
    }

    pub fn stored_files(&self) -> usize {
        fn count(folder: &Path) -> usize {
            std::fs::read_dir(folder)
                .unwrap()
                .map(|entry| entry.unwrap().path())
                .map(|path| if path.is_dir() { count(&path).max(1) } else { 1 })
                .sum()
        }
        let folders = std::fs::read_dir(self.site.path()).unwrap().map(|entry| entry.unwrap().path());
        folders.filter(|path| path.is_dir()).map(|path| count(&path)).sum()
    }

    fn call(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: Vec<u8>,
    ) -> ureq::http::Response<ureq::Body> {
        let request = ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request =
            self.key.iter().fold(request, |request, key| request.header("authorization", format!("Bearer {key}")));
        self.agent
            .run(headers.iter().fold(request, |request, header| request.header(header.0, header.1)).body(body).unwrap())
            .unwrap()
    }

    pub fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: Vec<u8>) -> Reply {
        let (head, mut body) = self.call(method, path, headers, body).into_parts();
        Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            bytes: body.with_config().limit(1 << 30).read_to_vec().unwrap(),
        }
    }

    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, &[], Vec::new())
    }

    pub fn delete(&self, path: &str) -> Reply {
        self.send("DELETE", path, &[], Vec::new())
    }

    pub fn post(&self, path: &str, body: &Value) -> Reply {
        self.send("POST", path, &[("content-type", "application/json")], body.to_string().into_bytes())
    }

    pub fn post_form(&self, path: &str, parts: &[Part]) -> Reply {
        let mut body = Vec::new();
        for (field, name, content) in parts {
            body.extend(
                format!("--frontier\r\nContent-Disposition: form-data; name=\"{field}\"; filename=\"{name}\"\r\n\r\n")
                    .bytes(),
            );
            body.extend(content.iter().chain(b"\r\n"));
        }
        body.extend(b"--frontier--\r\n");
        self.send("POST", path, &[("content-type", "multipart/form-data; boundary=frontier")], body)
    }

    /// Events as they arrive, until the stream ends.
    pub fn events(&self, id: &str, headers: &[(&str, &str)]) -> impl Iterator<Item = Event> + use<> {
        let response = self.call("GET", &format!("/v1/jobs/{id}/events"), headers, Vec::new());
        let mut lines = BufReader::new(response.into_body().into_reader())
            .lines()
            .map_while(Result::ok)
            .filter(|line| !line.is_empty() && !line.starts_with(':'));
        let mut field = move |name: &str| lines.next().map(|line| line.strip_prefix(name).unwrap().trim().to_owned());
        std::iter::from_fn(move || {
            Some(Event {
                id: field("id:")?.parse().unwrap(),
                kind: field("event:")?,
                data: serde_json::from_str(&field("data:")?).unwrap(),
            })
        })
    }

    #[track_caller]
    pub fn result(&self, id: &str) -> Value {
        let last = self.events(id, &[]).last().unwrap();
        assert_eq!((last.kind.as_str(), &last.data["error"]), ("done", &Value::Null));
        let result = self.get(&format!("/v1/jobs/{id}/result")).expect(200);
        assert!(!result["warnings"].to_string().contains("is withdrawn"), "a false bound: {}", result["warnings"]);
        result
    }

    #[track_caller]
    pub fn solve(&self, request: &Value) -> Value {
        self.result(&self.post("/v1/jobs", request).id(202))
    }

    pub fn add_phantom(&self) -> String {
        self.post_form("/v1/cases", &phantom_parts()).id(201)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop((self.process.kill(), self.process.wait()));
    }
}

/// Waits for something that no event announces.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let came_true = (0..6000).any(|_| {
        std::thread::sleep(Duration::from_millis(20));
        holds()
    });
    assert!(came_true, "still not so after two minutes");
}

/// A folder with the coarse phantom's files.
pub fn phantom() -> &'static Path {
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    FOLDER.get_or_init(|| {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("phantom-{}", std::process::id()));
        assert!(isodose().args(["demo", "--coarse", "--write"]).arg(&folder).output().unwrap().status.success());
        folder
    })
}

pub fn phantom_parts() -> Vec<Part> {
    let read =
        |(field, name): (&'static str, &str)| (field, name.to_owned(), std::fs::read(phantom().join(name)).unwrap());
    [("dose", "dose.npz"), ("structures", "structures.json"), ("geometry", "geometry.json")].map(read).to_vec()
}

pub fn example(name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples").join(name)).unwrap())
        .unwrap()
}

pub fn weighted_model() -> Value {
    example("thesis/table-5-4.json")
}

/// A solve that goes on until it is stopped, and has a feasible plan after its first few steps.
pub fn endless_model() -> Value {
    let mut model = json!({"objectives": weighted_model()["objectives"], "constraints": [{"function": "lower_tail", "structure": "Tumor", "dose": 1}]});
    model["solver"] = json!({"method": "level_set", "max_iterations": 1_000_000_000});
    model
}

/// Two beamlets and three voxels: the best plan is x = (12, 12), with objective 144.
pub fn tiny_job() -> Value {
    json!({
        "dose": [[2, 1], [1, 2], [0.5, 0.5]],
        "structures": {"Target": [0, 1], "Organ": [2]},
        "model": {
            "objectives": [{"function": "eud_power", "structure": "Organ"}],
            "constraints": [{"function": "lower_tail", "structure": "Target", "dose": 36}]
        }
    })
}

#[track_caller]
pub fn warns(result: &Value, words: &str) -> bool {
    result["warnings"].as_array().unwrap().iter().any(|warning| warning.as_str().unwrap().contains(words))
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

#[track_caller]
pub fn numbers(value: &Value) -> Vec<f64> {
    value.as_array().unwrap().iter().map(number).collect()
}

#[track_caller]
pub fn assert_near(value: &Value, expected: f64, tolerance: f64) {
    assert!((number(value) - expected).abs() <= tolerance, "{value} is not within {tolerance} of {expected}");
}

/// `base` with the value at `pointer` replaced or added.
pub fn with(base: &Value, pointer: &str, value: Value) -> Value {
    let (mut changed, (parent, key)) = (base.clone(), pointer.rsplit_once('/').unwrap());
    match changed.pointer_mut(parent).unwrap() {
        Value::Array(items) => items[key.parse::<usize>().unwrap()] = value,
        fields => fields[key] = value,
    }
    changed
}
