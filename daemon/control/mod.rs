//! The socket in `.potluck` through which commands reach the daemon of a folder.
//!
//! A client sends one request as a line of JSON, and reads one reply to the end.

mod address;
mod admin;
mod fleet;

use std::io::{self, Read, Write};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, anyhow};
use potluck_store::{Role, Store};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::task::JoinSet;

use self::address::Address;
use self::admin::Refusal;
pub use self::admin::{AdminCommand, Answer};
pub use self::fleet::{Fleet, Follower, Mark};
use crate::failure::Failure;
use crate::folder::{STATE_FOLDER, store_options};
use crate::status::{Monitor, Status};

const MAX_REQUEST_BYTES: u64 = 64 << 10;
const MAX_CLIENTS: usize = 32;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// An admin command can take hours, but a status never waits for the disk.
const STATUS_TIMEOUT: Duration = Duration::from_secs(20);
const PRUNING_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
enum Request {
    Status,
    /// The name on the socket is fixed, since the daemon may be of another release.
    #[serde(rename = "Errand")]
    Admin(AdminCommand),
    Mark {
        scans: bool,
    },
    Fleet,
}

/// Removes its socket when dropped.
pub struct Server(Address);

impl Server {
    /// The caller holds the folder's lock, so any socket already there is a dead daemon's.
    pub fn start(dir: &Path, monitor: Monitor) -> io::Result<Self> {
        let address = Address::of(dir)?;
        let listener = address.listen()?;
        tokio::spawn(async move {
            let mut clients = JoinSet::new();
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => drop(clients.spawn(serve(stream, monitor.clone()))),
                    Err(_) => tokio::time::sleep(Duration::from_secs(1)).await,
                }
                while clients.try_join_next().is_some() {}
                if clients.len() >= MAX_CLIENTS {
                    clients.join_next().await;
                }
            }
        });
        Ok(Self(address))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.remove();
    }
}

async fn serve(mut stream: UnixStream, monitor: Monitor) -> Option<()> {
    let mut line = String::new();
    let mut reader = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES));
    tokio::time::timeout(REQUEST_TIMEOUT, reader.read_line(&mut line)).await.ok()?.ok()?;
    let reply = match serde_json::from_str(&line).ok()? {
        Request::Status => serde_json::to_vec(&monitor.status().await?),
        Request::Mark { scans } => serde_json::to_vec(&fleet::mark(&monitor, scans).await?),
        Request::Fleet => serde_json::to_vec(&fleet::fleet(&monitor).await?),
        Request::Admin(command) => loop {
            let (awaits_scan, command) = (command.needs_whole_scan(), command.clone());
            let step = monitor
                .folder
                .run(awaits_scan, move |store| command.step(store, SystemTime::now()));
            if let Some(result) = step.await?.transpose() {
                break serde_json::to_vec(&result);
            }
        },
    };
    stream.write_all(&reply.ok()?).await.ok()
}

/// `None` if no daemon has the folder.
fn ask<Reply: DeserializeOwned>(
    dir: &Path,
    request: &Request,
    timeout: Option<Duration>,
) -> Result<Option<Reply>, Failure> {
    use io::ErrorKind::{ConnectionRefused, NotADirectory, NotFound};
    let address = Address::of(dir).map_err(|error| {
        Failure::usage(match error.kind() {
            NotFound if dir.is_dir() => anyhow!(
                "{} has never been synced. Start `potluck run` or `potluck sync` on it",
                dir.display()
            ),
            NotADirectory if dir.is_dir() => anyhow!(
                "{} is a symlink or a file, and not potluck's state. Remove it",
                dir.join(STATE_FOLDER).display()
            ),
            _ => anyhow!("cannot open {}: {error}. Check its name and permissions", dir.display()),
        })
    })?;
    let exchange = || -> anyhow::Result<Option<Reply>> {
        let mut stream = match address.connect() {
            Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => return Ok(None),
            connected => connected?,
        };
        writeln!(stream, "{}", serde_json::to_string(request)?)?;
        let mut reply = Vec::new();
        stream.set_read_timeout(timeout)?;
        stream.read_to_end(&mut reply).context("it is suspended or stuck. Resume or restart it")?;
        let reply = serde_json::from_slice(&reply);
        Ok(Some(reply.context("it stopped, or is another release of potluck")?))
    };
    let context = || format!("no answer from the daemon of {}", dir.display());
    exchange().with_context(context).map_err(Failure::failed)
}

/// `None` if no daemon has the folder.
pub fn status(dir: &Path) -> Result<Option<Status>, Failure> {
    ask(dir, &Request::Status, Some(STATUS_TIMEOUT))
}

/// `None` if no daemon has the folder. With `scans`, the mark covers changes that no scan has seen.
pub fn mark(
    dir: &Path,
    scans: bool,
    timeout: Duration,
) -> Result<Option<Result<Mark, String>>, Failure> {
    ask(dir, &Request::Mark { scans }, Some(timeout))
}

/// `None` if no daemon has the folder.
pub fn fleet(dir: &Path) -> Result<Option<Fleet>, Failure> {
    ask(dir, &Request::Fleet, Some(STATUS_TIMEOUT))
}

pub fn no_daemon(dir: &Path) -> Failure {
    let dir = dir.display();
    Failure::failed(anyhow!("no daemon is syncing {dir}. Start one with `potluck run {dir}`"))
}

/// Has the folder's daemon run `command`, or runs it here if there is none.
pub fn run(dir: &Path, command: AdminCommand) -> Result<Answer, Failure> {
    let command = match command {
        AdminCommand::Restore(path) => {
            AdminCommand::Restore(relative_to(dir, path.as_ref()).into())
        }
        other => other,
    };
    let result: Result<Answer, Refusal> = match ask(dir, &Request::Admin(command.clone()), None)? {
        Some(result) => result,
        None => run_here(Store::open(dir, store_options()).map_err(Failure::usage)?, &command),
    };
    result.map_err(|why| if why.is_bad_input { Failure::usage(why) } else { Failure::failed(why) })
}

/// `path` itself, unless it is an absolute path into the folder.
fn relative_to<'a>(dir: &Path, path: &'a Path) -> &'a Path {
    let roots = [std::path::absolute(dir), dir.canonicalize()];
    roots.iter().flatten().find_map(|root| path.strip_prefix(root).ok()).unwrap_or(path)
}

/// Without a daemon, nothing else would commit them. The release that was current stays for a moment.
fn finish_removals(store: &mut Store) -> Result<(), Refusal> {
    let start = Instant::now();
    while store.status().pending > 0 && start.elapsed() < PRUNING_PATIENCE {
        while store.commit(SystemTime::now())? {}
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

fn run_here(mut store: Store, command: &AdminCommand) -> Result<Answer, Refusal> {
    let is_publish = matches!(command, AdminCommand::Publish { .. });
    // A folder that has never synced has no role yet, and a scan would announce its files as a peer's.
    let has_synced = !store.take_changes().added.is_empty();
    if !has_synced && matches!(command, AdminCommand::ConfirmDeletes | AdminCommand::UndoDeletes) {
        return Ok(Answer::Count(0));
    }
    // A scan writes to the index, for which a full disk has no room until the trash is emptied.
    if command.needs_whole_scan() && (has_synced || is_publish) {
        store.scan(SystemTime::now())?;
    }
    let removes_strays =
        matches!(command, AdminCommand::ConfirmDeletes) && store.status().role == Role::Mirror;
    if removes_strays {
        store.trust_catalogue();
    }
    if is_publish {
        // The daemon may have a hook, which is to hear of the turn when it starts.
        store.keep_journal();
    }
    loop {
        if let Some(answer) = command.step(&mut store, SystemTime::now())? {
            if is_publish || removes_strays {
                finish_removals(&mut store)?;
            }
            store.save()?;
            return Ok(answer);
        }
    }
}
