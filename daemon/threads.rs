//! Worker threads.

use crate::logging::last_words;

/// Starts a thread that the daemon cannot live without. A bug that ends it ends the process,
/// since a daemon with a dead worker would look healthy and do nothing.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) {
    let guarded = move || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
            std::process::exit(1);
        }
    };
    if let Err(error) = std::thread::Builder::new().name(name.into()).spawn(guarded) {
        last_words(&format!("cannot start a thread: {error}. Raise the limit on processes"));
        std::process::exit(1);
    }
}

/// How far a thread gives way to the network's, which keep connections and the group alive.
#[derive(Clone, Copy)]
pub enum Priority {
    /// Coding rows. It gets about a third of their share.
    Low = 5,
    /// Hashing a whole folder.
    Lowest = 12,
}

/// Applies to this thread and to those that it starts. Only Linux gives threads priorities of their own.
pub fn lower_priority(priority: Priority) {
    if cfg!(target_os = "linux") {
        rustix::process::nice(priority as i32).ok();
    }
}

/// Runs `work` at the lowest priority, so that it does not delay handshakes and heartbeats.
pub fn yielding_to_network<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let lowered = || {
        lower_priority(Priority::Lowest);
        work()
    };
    std::thread::scope(|scope| scope.spawn(lowered).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// The runtime for the network. Hashing and coding have threads of their own, so it needs few.
pub fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    let mut builder = match (cores() / 2).min(4) {
        0 | 1 => tokio::runtime::Builder::new_current_thread(),
        workers => {
            let mut builder = tokio::runtime::Builder::new_multi_thread();
            builder.worker_threads(workers);
            builder
        }
    };
    builder.enable_all().build()
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
