//! Chores that go on beside the workers. Every process does them, and any number may at once.

use super::isolation::caught;
use super::{Failure, Service};
use crate::store::{Change, Erasure, Store, StoreError};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// How often a process looks for itself at what others may have changed.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const RETENTION_INTERVAL: Duration = Duration::from_secs(60);
const SWEEP_INTERVAL: Duration = Duration::from_secs(3600);
/// Far longer than it takes to store the largest upload, and than any two clocks differ.
const ORPHAN_GRACE: Duration = Duration::from_secs(6 * 3600);

async fn keep_doing<F: Future<Output = Result<(), StoreError>>>(what: &str, pause: Duration, chore: impl Fn() -> F) {
    loop {
        if let Ok(Err(error)) = caught(async { Ok::<_, Failure>(chore().await) }).await {
            tracing::warn!(%error, "cannot {what}");
        }
        sleep(pause).await;
    }
}

pub(super) async fn do_chores(service: Arc<Service>) {
    let (service, store) = (&*service, &service.store);
    let retention = async {
        if let Some(age) = service.settings.retention {
            let pause = (age / 4).clamp(POLL_INTERVAL, RETENTION_INTERVAL);
            keep_doing("erase old data", pause, || service.erase_older_than(age)).await;
        }
    };
    let company = async {
        if store.database.is_shared() {
            let listen = keep_doing("listen to the database", POLL_INTERVAL, || {
                store.database.listen(|change| service.hear(change))
            });
            tokio::join!(listen, service.watch_leases());
        }
    };
    let sweep = async {
        // A store that is not shared was swept as it opened.
        if !store.database.is_shared() {
            sleep(SWEEP_INTERVAL).await;
        }
        keep_doing("sweep", SWEEP_INTERVAL, || store.sweep(ORPHAN_GRACE)).await;
    };
    let erasures = keep_doing("finish erasing", POLL_INTERVAL, || store.finish_erasures());
    let poll = keep_doing("read the keys", POLL_INTERVAL, || service.poll());
    service.shutdown.run_until_cancelled(async { tokio::join!(retention, company, sweep, erasures, poll) }).await;
}

impl Service {
    fn hear(&self, change: Change) {
        match change {
            Change::Event(job) => self.signals.announce(job),
            Change::Queued => self.wake.send_replace(()),
            Change::Stop(job) => self.signals.ask_to_stop(job),
            Change::Erased(digest) => self.cache.remove(digest),
        }
    }

    /// Also makes up for announcements that were lost, and finds deferred jobs whose time has come.
    async fn poll(&self) -> Result<(), StoreError> {
        if self.store.database.is_shared() {
            self.signals.announce_all();
        }
        self.wake.send_replace(());
        self.known_keys.send_replace(self.store.database.keys().await?);
        Ok(())
    }

    /// While the database is away nobody can renew a lease, so afterwards the workers get one lease to do so.
    async fn watch_leases(&self) {
        let mut out_of_touch: Option<Instant> = None;
        loop {
            let asked = Instant::now();
            let mut heard = self.store.check_database().await;
            if heard.is_err() || asked.elapsed() > self.store.lease / 2 {
                out_of_touch = Some(Instant::now());
            } else if out_of_touch.is_none_or(|time| time.elapsed() > self.store.lease) {
                heard = self.recover(false).await;
            }
            if let Err(error) = heard {
                tracing::warn!(%error, "cannot look for abandoned jobs");
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn erase_older_than(&self, age: Duration) -> Result<(), StoreError> {
        let cutoff = Store::cutoff(age);
        let audit = |kind: &str, id: &str| tracing::info!(target: "audit", who = "(retention)", action = "erase", what = format!("/v1/{kind}/{id}"));
        while let jobs = self.store.old_jobs(&cutoff).await?
            && !jobs.is_empty()
        {
            for id in jobs {
                if self.store.erase_job(&id).await? == Erasure::Done {
                    audit("jobs", &id);
                }
            }
        }
        for (id, digest) in self.store.old_cases(&cutoff).await? {
            if self.store.erase_case(&id, Some(&cutoff)).await? == Erasure::Done {
                self.cache.remove(&digest);
                audit("cases", &id);
            }
        }
        Ok(())
    }
}
