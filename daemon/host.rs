//! A folder and an engine, started and stopped together.

use std::path::Path;

use potluck_store::{Options, Store};
use tokio::signal::unix::{SignalKind, signal};

use crate::control;
use crate::engine::{Engine, Mode, Settings, Sockets};
use crate::failure::Failure;
use crate::folder::Folder;
use crate::key::LedgerWriter;
use crate::status::Monitor;

pub struct Host {
    pub engine: Engine,
    pub folder: Folder,
    /// Every host keeps one, since any sync may come before one that derives a key.
    pub ledger: LedgerWriter,
    pub monitor: Monitor,
    _control: Option<control::Server>,
}

impl Host {
    pub fn start(
        dir: &Path,
        options: Options,
        configure: impl FnOnce(&mut Store),
        syncs_metadata: bool,
        settings: &Settings,
        mode: Mode,
    ) -> Result<Self, Failure> {
        let sockets = Sockets::bind(settings).map_err(Failure::usage)?;
        let ledger = LedgerWriter::start(dir);
        let (folder, sources) =
            Folder::start(dir, options, configure, syncs_metadata, sockets.inputs())
                .map_err(Failure::usage)?;
        let handle = folder.clone();
        let requests = move |request| handle.request(request);
        let engine = Engine::start(settings, mode, sockets, requests, sources);
        let mut engine = engine.map_err(Failure::usage)?;
        engine.keep_ledger(ledger.clone());
        let monitor = Monitor { network: engine.observer(), folder: folder.clone() };
        let control = control::Server::start(dir, monitor.clone()).inspect_err(|error| {
            tracing::warn!("`potluck status` will not find this daemon: {error}");
        });
        Ok(Self { engine, folder, ledger, monitor, _control: control.ok() })
    }

    pub async fn stop(&self) {
        tokio::join!(self.engine.close(), self.folder.stop(), self.ledger.flushed());
    }
}

/// Takes over SIGINT and SIGTERM at once; the future ends when one arrives.
pub fn interruption() -> Result<impl Future<Output = ()>, Failure> {
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Failure::failed)?;
    let mut terminate = signal(SignalKind::terminate()).map_err(Failure::failed)?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
