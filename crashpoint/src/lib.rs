//! Named places between durable steps, at which tests kill a process.
//!
//! A debug build that has `DROVER_CRASH_AT=NAME` or `NAME@N` in its environment sends itself SIGKILL the first, or
//! Nth, time that it passes that point. A release build has no such code.

/// Marks a place between two durable steps.
#[inline(always)]
pub fn crash_point(_name: &'static str) {
    #[cfg(debug_assertions)]
    armed::pass(_name);
}

#[cfg(debug_assertions)]
mod armed {
    use std::sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering},
    };

    use rustix::process::{Signal, getpid, kill_process};

    struct Target {
        name: String,
        /// The process dies when it passes the point for this time, counting from 1.
        nth: u64,
    }

    static TARGET: LazyLock<Option<Target>> = LazyLock::new(|| {
        let setting = std::env::var("DROVER_CRASH_AT").ok()?;
        let (name, nth) = setting.split_once('@').unwrap_or((&setting, "1"));
        Some(Target { name: name.into(), nth: nth.parse().ok()? })
    });
    static PASSES: AtomicU64 = AtomicU64::new(0);

    pub fn pass(name: &str) {
        if let Some(target) = &*TARGET
            && target.name == name
            && PASSES.fetch_add(1, Ordering::Relaxed) + 1 == target.nth
        {
            eprintln!("crashing at {name}");
            let _ = kill_process(getpid(), Signal::KILL);
            std::process::abort();
        }
    }
}
