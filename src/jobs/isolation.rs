//! A panic in `rayon::spawn` would abort the process, and one in a worker's task would end it. Here it fails only
//! its own job.

use super::Failure;
use futures_util::FutureExt;
use isodose_plan::Code;
use rayon::ThreadPool;
use std::panic::{AssertUnwindSafe, catch_unwind};
use tokio::sync::oneshot;

pub(super) fn isolated<T: Send + 'static>(
    pool: &ThreadPool,
    work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> oneshot::Receiver<Result<T, Failure>> {
    let (sender, receiver) = oneshot::channel();
    pool.spawn(move || {
        drop(sender.send(catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
            let message = panic.downcast_ref::<&str>().copied().or(panic.downcast_ref::<String>().map(String::as_str));
            Err(Failure::new(Code::Internal, format!("the solver panicked: {}", message.unwrap_or("no message"))))
        })));
    });
    receiver
}

pub(super) async fn caught<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|_| Err(Failure::internal("the worker panicked")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_between_awaits_is_a_failure() {
        let work = async |count: u32| {
            tokio::task::yield_now().await;
            assert!(count < 2);
            Ok(count)
        };
        assert_eq!((caught(work(2)).await.unwrap_err().code, caught(work(1)).await.unwrap()), (Code::Internal, 1));
    }

    #[test]
    fn a_panic_is_a_failure_and_the_pool_goes_on() {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(2).build().unwrap();
        // On another of the pool's tasks, as a kernel's would be.
        let run = |count: u32| isolated(&pool, move || Ok(rayon::join(|| count, || assert!(count < 2, "too many")).0));
        assert_eq!(run(2).blocking_recv().unwrap().unwrap_err().detail, "the solver panicked: too many");
        assert_eq!(run(1).blocking_recv().unwrap().unwrap(), 1);
    }
}
