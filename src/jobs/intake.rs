//! Submissions. Everything is checked before anything is stored.

use super::admission::SHORT_SECONDS;
use super::name::check_name;
use super::{Failure, Received, Service, StoredResult, Turn};
use crate::store::{Idempotency, Insertion, Job, NewCase, NewJob, Status, sha256};
use isodose_plan::formats::{self, GoalFile};
use isodose_plan::{Case, Code, InputError, Model, Plan};
use std::sync::Arc;

const HIGHEST_PRIORITY: i64 = 100;

#[derive(Default)]
pub enum CaseSource {
    #[default]
    None,
    Stored(String),
    Uploaded(Received),
}

#[derive(Default)]
pub struct Submission {
    pub case: CaseSource,
    pub model: Option<Model>,
    pub goals: Option<GoalFile>,
    /// Of the parts that `goals` was read from.
    pub goals_sha256: String,
    pub name: Option<String>,
    pub priority: Option<i64>,
}

pub struct Accepted {
    pub job: Job,
    /// Whether an earlier request with the same idempotency key made the job.
    pub is_repeat: bool,
}

/// A submission's case, checked. It is stored already, or `new`, or there is none.
#[derive(Default)]
struct FoundCase {
    id: Option<String>,
    new: Option<NewCase>,
    loaded: Option<(String, Arc<Case>)>,
}

/// What a checked model will take.
struct Cost {
    memory_mb: i64,
    is_short: bool,
}

impl Submission {
    fn check_labels(&self) -> Result<(), InputError> {
        check_name(self.name.as_deref())?;
        if self.priority.is_some_and(|priority| !(-HIGHEST_PRIORITY..=HIGHEST_PRIORITY).contains(&priority)) {
            return Err(InputError::invalid(
                "/priority",
                format!("`priority` must be from -{HIGHEST_PRIORITY} to {HIGHEST_PRIORITY}"),
            ));
        }
        Ok(())
    }

    /// The same whatever the order of the parts and the spacing of the JSON.
    fn fingerprint(&self, owner: &str) -> Result<String, Failure> {
        let case = match &self.case {
            CaseSource::None => String::new(),
            CaseSource::Stored(id) => id.clone(),
            CaseSource::Uploaded(received) => received.digest(owner),
        };
        Ok(sha256(serde_json::to_vec(&(
            case,
            &self.model,
            &self.goals_sha256,
            &self.name,
            self.priority.unwrap_or(0),
        ))?))
    }
}

fn repeat(job: Job, idempotency: Option<&Idempotency>) -> Result<Accepted, Failure> {
    if job.fingerprint.as_ref() == idempotency.map(|given| &given.fingerprint) {
        return Ok(Accepted { job, is_repeat: true });
    }
    let detail = format!("this `Idempotency-Key` came before with another request, which made job `{}`", job.id);
    Err(Failure::new(Code::IdempotencyMismatch, detail))
}

impl Service {
    /// Refuses a job before its upload is read, if it is sure to be refused afterwards.
    pub async fn check_room(&self, owner: &str, idempotency_key: Option<&str>) -> Result<(), Failure> {
        if self.shutdown.is_cancelled() {
            return Err(Failure::new(Code::Unavailable, "the service is stopping"));
        }
        if self.store.count(Status::Queued).await? < self.settings.most_queued.into() {
            return Ok(());
        }
        match idempotency_key {
            Some(key) if self.store.job_with_key(owner, key).await?.is_some() => Ok(()),
            _ => Err(Failure::queue_full()),
        }
    }

    pub async fn submit(
        &self,
        mut turn: Turn,
        owner: &str,
        submission: Submission,
        key: Option<String>,
    ) -> Result<Accepted, Failure> {
        submission.check_labels()?;
        let idempotency =
            key.map(|key| submission.fingerprint(owner).map(|fingerprint| Idempotency { key, fingerprint }));
        let idempotency = idempotency.transpose()?;
        if let Some(given) = &idempotency
            && let Some(earlier) = self.store.job_with_key(owner, &given.key).await?
        {
            return repeat(earlier, Some(given));
        }
        let found = self.find_case(&mut turn, owner, submission.case).await?;
        let case = found.loaded.as_ref().map(|loaded| loaded.1.clone());
        let model = formats::choose_model(submission.model, submission.goals, case.as_deref())?;
        let text = serde_json::to_string(&model)?;
        let (bytes, cost) =
            (case.as_ref().map_or(0, |case| case.bytes()), self.check_model(&mut turn, owner, case, model).await?);
        let memory = turn.keeping(if found.new.is_some() { bytes } else { 0 });
        let job = NewJob {
            owner,
            name: submission.name.as_deref(),
            priority: submission.priority.unwrap_or(0),
            memory_mb: cost.memory_mb,
            is_short: cost.is_short,
            model: &text,
            idempotency: idempotency.as_ref(),
            case_id: found.id.as_deref(),
            new_case: found.new,
        };
        match self.store.insert_job(job, self.settings.most_queued.into()).await? {
            Insertion::Queued(job) => {
                drop(memory);
                found.loaded.into_iter().for_each(|(digest, case)| self.keep(&digest, case));
                self.announce(&job);
                Ok(Accepted { job, is_repeat: false })
            }
            Insertion::Repeated(earlier) => repeat(earlier, idempotency.as_ref()),
            Insertion::QueueFull => Err(Failure::queue_full()),
            Insertion::CaseGone => Err(Failure::new(Code::NotFound, "the case has just been erased").at("/case_id")),
        }
    }

    /// Checks what `submit` checks. `chosen` gets the model as soon as there is one, even a faulty one.
    pub async fn check(
        &self,
        mut turn: Turn,
        owner: &str,
        submission: Submission,
        chosen: &mut Option<Model>,
    ) -> Result<(), Failure> {
        submission.check_labels()?;
        let case = self.find_case(&mut turn, owner, submission.case).await?.loaded.map(|loaded| loaded.1);
        let model = chosen.insert(formats::choose_model(submission.model, submission.goals, case.as_deref())?);
        self.check_model(&mut turn, owner, case, model.clone()).await.map(drop)
    }

    async fn find_case(&self, turn: &mut Turn, owner: &str, source: CaseSource) -> Result<FoundCase, Failure> {
        Ok(match source {
            CaseSource::None => FoundCase::default(),
            CaseSource::Stored(id) => {
                let row = self.case_row(owner, &id).await.map_err(|failure| failure.at("/case_id"))?;
                FoundCase {
                    loaded: Some((row.digest.clone(), self.load_case(turn, &row).await?)),
                    id: Some(id),
                    new: None,
                }
            }
            CaseSource::Uploaded(received) => {
                let digest = received.digest(owner);
                let case = self.check_upload(turn, &received, &digest).await?;
                let id = self.store.case_with_digest(owner, &digest).await?.map(|row| row.id);
                let new = id.is_none().then(|| received.into_case(owner, &case.summary())).transpose()?;
                FoundCase { id, new, loaded: Some((digest, case)) }
            }
        })
    }

    async fn check_model(
        &self,
        turn: &mut Turn,
        owner: &str,
        case: Option<Arc<Case>>,
        model: Model,
    ) -> Result<Cost, Failure> {
        let start_from = model.start_from.clone();
        let lowered = turn.run(move |allowance| {
            let (model, budget) = (model.clone(), allowance.budget());
            if let Some(study) = case.as_ref().and_then(|case| case.stated.study.as_ref()) {
                let request = formats::request_on(study, model, budget)?;
                return Ok((request.columns(), request.admit(budget)?, false));
            }
            let plan = Plan::new(case.clone(), model, budget)?;
            Ok((plan.variables(), plan.footprint.bytes, plan.footprint.seconds < SHORT_SECONDS))
        });
        let (variables, bytes, is_short) = lowered.await?;
        if let Some(id) = start_from {
            self.check_start(owner, &id, variables).await.map_err(|failure| match failure.code {
                Code::NotFound | Code::NoResult | Code::InvalidValue => {
                    Failure { code: Code::InvalidValue, ..failure }.at("/model/start_from")
                }
                _ => failure,
            })?;
        }
        Ok(Cost { memory_mb: bytes.div_ceil(1 << 20) as i64, is_short })
    }

    async fn check_start(&self, owner: &str, id: &str, variables: usize) -> Result<(), Failure> {
        match StoredResult::of(&self.store, self.job(owner, id).await?)?.warm_start().await?.x.len() {
            length if length == variables => Ok(()),
            length => Err(Failure::new(
                Code::InvalidValue,
                format!("job `{id}` has {length} beamlets, and this one {variables}"),
            )),
        }
    }
}
