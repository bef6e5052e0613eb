//! What `potluck sync --dry-run` prints.

use anyhow::anyhow;
use indicatif::DecimalBytes;
use potluck_store::{Effect, Planned, Store};
use serde::Serialize;

use crate::failure::Failure;
use crate::host::Host;
use crate::status::Status;
use crate::terminal::{print, print_json};
use crate::text::escaped;

#[derive(Serialize)]
struct Preview {
    dry_run: bool,
    hosts: usize,
    changes: Vec<Change>,
    /// Of the chunks that are nowhere on this host, before compression and deltas.
    missing_bytes: u64,
    /// What would keep the folders from being the same afterwards.
    errors: Vec<String>,
}

#[derive(Serialize)]
struct Change {
    action: &'static str,
    /// A directory's ends in a slash.
    path: String,
    bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    conflict_copy: Option<String>,
}

impl From<Planned> for Change {
    fn from(planned: Planned) -> Self {
        Self {
            action: match planned.effect {
                Effect::Make => "make",
                Effect::Replace => "replace",
                Effect::Delete => "delete",
                _ => "adjust",
            },
            path: format!(
                "{}{}",
                planned.path.display(),
                if planned.is_directory { "/" } else { "" }
            ),
            bytes: planned.bytes,
            conflict_copy: planned.conflict_copy.map(|copy| copy.display().to_string()),
        }
    }
}

/// `joined` is how taking in the records of the other hosts went.
pub async fn conclude(
    host: Host,
    joined: Result<(), String>,
    as_json: bool,
) -> Result<(), Failure> {
    let (network, mut folder) = (host.engine.state(), host.folder.state());
    let planned = match joined {
        Ok(()) => host.folder.with(|store: &mut Store| (store.preview(), store.status())).await,
        Err(_) => None,
    };
    host.stop().await;
    joined.map_err(|why| Failure::failed(anyhow!("{why}")))?;
    let (planned, status) =
        planned.ok_or_else(|| Failure::failed(anyhow!("the folder's thread has stopped")))?;
    // Nothing was to arrive, so standing still is no fault.
    (folder.status, folder.stall) = (Some(status), None);
    let status = Status::of(&network, &folder);
    let preview = Preview {
        dry_run: true,
        hosts: network.view.roster.len(),
        changes: planned.map_err(Failure::failed)?.into_iter().map(Change::from).collect(),
        missing_bytes: status.missing_bytes,
        errors: status.errors,
    };
    if as_json { print_json(&preview) } else { print(&preview.describe()) }
}

impl Preview {
    fn describe(&self) -> String {
        let line = |change: &Change| {
            let kept =
                change.conflict_copy.as_ref().map(|copy| format!(" (this one is kept as {copy})"));
            let bytes = DecimalBytes(change.bytes).to_string();
            format!("{:<8}{bytes:>10}  {}{}", change.action, change.path, kept.unwrap_or_default())
        };
        let total = |action: &str| {
            let changes = || self.changes.iter().filter(|change| change.action == action);
            let bytes = DecimalBytes(changes().map(|change| change.bytes).sum());
            format!("{action} {} ({bytes})", changes().count())
        };
        let summary = format!(
            "A sync would {}, {} and {} here, and fetch at most {}. Nothing was changed.",
            total("make"),
            total("replace"),
            total("delete"),
            DecimalBytes(self.missing_bytes)
        );
        let errors = self.errors.iter().map(|error| format!("  {error}"));
        let lines = self.changes.iter().map(line).chain([summary]).chain(errors);
        lines.map(|line| escaped(&line) + "\n").collect()
    }
}
