//! Spreads blocking work over a few threads.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

/// Enough to use a few processors and to wait for several disk or NFS requests at once.
const THREADS: usize = 4;

/// Runs `work` on each number below `count`. They are begun in order, and the results are in order. After a failure
/// no more are begun.
pub fn side_by_side<T: Send, E: Send>(count: usize, work: impl Fn(usize) -> Result<T, E> + Sync) -> Result<Vec<T>, E> {
    let next = AtomicUsize::new(0);
    let share = || -> Vec<_> {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|number| *number < count);
        numbers.map(|number| (number, work(number).inspect_err(|_| next.store(count, Relaxed)))).collect()
    };
    let mut results = thread::scope(|scope| {
        // Whatever a helper that cannot start would have done, the others do.
        let helpers: Vec<_> =
            (1..THREADS.min(count)).flat_map(|_| thread::Builder::new().spawn_scoped(scope, share)).collect();
        let mut results = share();
        for helper in helpers {
            results.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        results
    });
    results.sort_unstable_by_key(|(number, _)| *number);
    results.into_iter().map(|(_, result)| result).collect()
}
