//! Runs the `--on-change` command for the paths in the store's journal.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::{Duration, Instant};

use potluck_store::Store;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use crate::config::SECRET_VARIABLE;
use crate::folder::{Folder, FolderState, HookState};

const POLL: Duration = Duration::from_millis(100);
/// Changes have settled when none is pending and none has been made for this long.
const QUIET: Duration = Duration::from_millis(300);
/// Changes that never pause get a run after this long, as soon as none is pending.
const LONGEST_GATHERING: Duration = Duration::from_secs(5);
/// A command that runs for longer is mentioned in the status, and then counts as hung.
const SLOW: Duration = Duration::from_secs(5);
const HUNG: Duration = Duration::from_secs(60);

pub struct Hook {
    pub command: String,
    pub dir: PathBuf,
}

/// The journal's counts of changes and of turns.
type Counts = (u64, u64);

/// Decides when the command is due.
#[derive(Default)]
struct Trigger {
    reported: Counts,
    /// The latest count of changes, and when the first and the last unreported one were seen.
    gathering: Option<(u64, Instant, Instant)>,
}

impl Trigger {
    fn is_due(&mut self, now: Instant, (changes, turns): Counts, is_settled: bool) -> bool {
        if changes <= self.reported.0 {
            return false;
        }
        let (seen, first, last) = self.gathering.get_or_insert((changes, now, now));
        if *seen != changes {
            (*seen, *last) = (changes, now);
        }
        turns > self.reported.1
            || (is_settled && (now >= *last + QUIET || now >= *first + LONGEST_GATHERING))
    }
}

/// Whether all that can arrive has. Paths that fail or stand still must not hold the others up.
pub fn is_settled(folder: &FolderState) -> bool {
    folder.stall.is_some()
        || (folder.status.as_ref())
            .is_some_and(|status| status.pending - status.unannounced <= status.blocked)
}

/// Ends the command and all that it has started, if it is dropped while that runs.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id as i32)) {
            kill_process_group(group, Signal::TERM).ok();
        }
    }
}

impl Hook {
    /// Runs the command whenever it is due, until the folder stops.
    pub async fn follow(&self, folder: &Folder) {
        let mut trigger = Trigger::default();
        loop {
            tokio::time::sleep(POLL).await;
            let state = folder.state();
            let Some(status) = &state.status else { continue };
            let counts = (status.journaled_changes, status.journaled_turns);
            if trigger.is_due(Instant::now(), counts, is_settled(&state)) {
                let Some((reported, _)) = self.report(folder).await else { return };
                trigger = Trigger { reported, gathering: None };
            }
        }
    }

    /// Runs the command until the journal is empty, or the command fails.
    pub async fn catch_up(&self, folder: &Folder) -> Result<(), String> {
        while let Some((_, outcome)) = self.report(folder).await {
            if outcome? == 0 {
                break;
            }
        }
        Ok(())
    }

    /// One run, if there is anything to report. Gives the counts that it covers, and how many paths.
    async fn report(&self, folder: &Folder) -> Option<(Counts, Result<usize, String>)> {
        let begin = |store: &mut Store| (store.begin_report(), store.status());
        let (paths, status) = folder.run(false, begin).await?;
        let (counts, count) = ((status.journaled_changes, status.journaled_turns), paths.len());
        if paths.is_empty() {
            return Some((counts, Ok(0)));
        }
        let outcome = tokio::select! {
            outcome = self.run(&paths) => outcome,
            never = tell_of_delay(folder) => match never {},
        };
        let outcome = outcome.map_err(|why| {
            format!("the --on-change command {why}. Mend it; its next run gets these paths again")
        });
        folder.update_hook(|hook| *hook = HookState { error: outcome.clone().err(), notice: None });
        if outcome.is_ok() {
            folder.run(false, move |store| store.end_report(&paths)).await?;
        }
        Some((counts, outcome.map(|()| count)))
    }

    async fn run(&self, paths: &[PathBuf]) -> Result<(), String> {
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(&self.command).current_dir(&self.dir).process_group(0);
        shell.env_remove(SECRET_VARIABLE).env_remove("POTLUCK_SECRET_FILE");
        // Standard output is kept for reports.
        let child = shell.stdin(Stdio::piped()).stdout(std::io::stderr()).spawn();
        let mut running = Running(child.map_err(|error| format!("cannot start `sh`: {error}"))?);
        let ended = |path: &PathBuf| [path.as_os_str().as_bytes(), &[0]].concat();
        let (input, stdin) =
            (paths.iter().flat_map(ended).collect::<Vec<u8>>(), running.0.stdin.take());
        // A command need not read its input.
        let feed = async move {
            if let Some(mut stdin) = stdin {
                stdin.write_all(&input).await.ok();
            }
            std::future::pending().await
        };
        let status =
            tokio::select! { status = running.0.wait() => status, status = feed => status };
        match status.map_err(|error| format!("was lost: {error}"))? {
            status if status.success() => Ok(()),
            status => Err(format!("failed with {status}")),
        }
    }
}

async fn tell_of_delay(folder: &Folder) -> std::convert::Infallible {
    let message = |after: Duration| {
        Some(format!(
            "the --on-change command has been running for over {} s. Syncing goes on, and later \
             changes wait for its end",
            after.as_secs()
        ))
    };
    tokio::time::sleep(SLOW).await;
    folder.update_hook(|hook| hook.notice = message(SLOW));
    tokio::time::sleep(HUNG - SLOW).await;
    folder.update_hook(|hook| *hook = HookState { error: message(HUNG), notice: None });
    std::future::pending().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_waits_for_quiet_but_not_for_ever_and_not_after_a_turn() {
        let (mut trigger, start) = (Trigger::default(), Instant::now());
        assert!(!trigger.is_due(start, (0, 0), true));
        assert!(!trigger.is_due(start, (1, 0), true));
        assert!(!trigger.is_due(start + QUIET, (1, 0), false));
        assert!(trigger.is_due(start + QUIET, (1, 0), true));
        assert!(!trigger.is_due(start + QUIET, (2, 0), true));
        assert!(trigger.is_due(start + LONGEST_GATHERING, (3, 0), true));
        assert!(Trigger::default().is_due(start, (1, 1), false));
    }
}
