//! `--derive-key`: the ledger that every sync keeps, and the phase that follows the verdict.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Instant, SystemTime};

use anyhow::{Context, anyhow, ensure};
use potluck_protocol::key::{self, Closing, ClosingConfig, Journal, Ledger};
use potluck_protocol::node::Action;
use potluck_protocol::wire::Chunk;
use potluck_store::Holding;

use super::{KeyFile, Patience, drive};
use crate::engine::{Engine, Tap};
use crate::folder::{STATE_FOLDER, Source};
use crate::host::Host;

const LEDGER: &str = "ledger";
/// About four million chunks. A ledger stops growing here, and gives no more keys.
const MAX_LEDGER_BYTES: u64 = 64 << 20;

/// Where a folder's ledger is kept.
#[derive(Clone)]
pub struct LedgerFile {
    path: PathBuf,
    has_gap: Arc<AtomicBool>,
}

/// Records the rounds of a host that has not run yet. Any sync may come before one that derives.
pub fn keep_ledger(engine: &mut Engine, dir: &Path) -> LedgerFile {
    let file = LedgerFile { path: dir.join(STATE_FOLDER).join(LEDGER), has_gap: Arc::default() };
    engine.add_tap(Scribe { journal: Journal::default(), file: file.clone() });
    file
}

impl LedgerFile {
    /// No flush is needed: a round that one ledger loses counts as wholly revealed by the others.
    fn append(&self, entries: &[u8]) -> io::Result<()> {
        let mut file = File::options().append(true).create(true).mode(0o600).open(&self.path)?;
        let len = file.metadata()?.len();
        if len >= MAX_LEDGER_BYTES {
            return Ok(());
        }
        file.write_all(entries).or_else(|error| file.set_len(len).and(Err(error)))
    }

    fn read(&self) -> anyhow::Result<Ledger> {
        let read = || {
            ensure!(!self.has_gap.load(Ordering::Relaxed), "it could not be written");
            let mut bytes = Vec::new();
            match File::open(&self.path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => 0,
                file => file?.take(MAX_LEDGER_BYTES).read_to_end(&mut bytes)?,
            };
            ensure!(bytes.len() < MAX_LEDGER_BYTES as usize, "it is full");
            Ledger::decode(bytes.into()).context("it is damaged")
        };
        read().with_context(|| {
            format!(
                "cannot tell what has been revealed. Use a new folder, or `potluck key`. The \
                 trouble is with {}",
                self.path.display()
            )
        })
    }
}

struct Scribe {
    journal: Journal,
    file: LedgerFile,
}

impl Tap for Scribe {
    fn action(&mut self, action: &Action) {
        let entries = self.journal.observe(action);
        if !entries.is_empty() && self.file.append(&entries).is_err() {
            self.file.has_gap.store(true, Ordering::Relaxed);
        }
    }
}

/// Turns a sync into a key.
pub struct Deriver {
    key: KeyFile,
    ledger: LedgerFile,
}

impl Deriver {
    /// Call before the engine runs.
    pub fn new(ledger: LedgerFile, key: KeyFile) -> Self {
        super::forbid_core_dumps();
        Self { key, ledger }
    }

    /// Call once the sync has succeeded. Writes the key, and returns the bytes left unrevealed.
    pub async fn derive(
        mut self,
        host: &mut Host,
        hosts: usize,
        patience: Patience,
    ) -> anyhow::Result<u64> {
        let (state, seed) = (host.engine.state(), rand::random());
        let config = ClosingConfig { me: state.me.host(), roster: state.view.roster, hosts, seed };
        let ledger = self.ledger;
        let survey = host.folder.with(move |store| {
            let chunks = store.catalogued_chunks().context("cannot list the folder's chunks")?;
            let chunks: Vec<_> = chunks.into_iter().map(|(key, len)| Chunk { key, len }).collect();
            let keys: Vec<_> = chunks.iter().map(|chunk| chunk.key).collect();
            let holdings = store.holdings(&keys, false, SystemTime::now())?;
            let absent = (0..keys.len()).filter(|&at| holdings[at] != Holding::Held).collect();
            anyhow::Ok((key::Folder { chunks, absent, ledger: ledger.read()? }, store.reader()))
        });
        let (folder, reader) = survey.await.context("the folder has closed")??;
        let closing = Closing::new(config, folder, Source(reader), Instant::now());
        let never = std::future::pending();
        let (_, derived) = drive(&mut host.engine, closing, None, patience, never).await;
        let derived = derived.map_err(|error| anyhow!(super::explain(&error)))?;
        let written = self.key.append(&derived.bytes).and_then(|()| self.key.commit());
        written.map(|()| derived.unrevealed_bytes).map_err(anyhow::Error::msg)
    }
}
