//! What the benchmarks in Rust share.

use std::time::Instant;

/// On the rayon pool, so that parallel steps start without a hand-over.
pub fn median_seconds(repeats: usize, mut work: impl FnMut() + Send) -> f64 {
    let time = |_| {
        let started = Instant::now();
        work();
        started.elapsed().as_secs_f64()
    };
    let mut times: Vec<f64> = rayon::scope(|_| (0..repeats).map(time).collect());
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}
