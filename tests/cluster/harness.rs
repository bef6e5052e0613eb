//! Real `potluck` processes on loopback, each with a folder of its own.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::UdpSocket;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::Value;
use tempfile::TempDir;

/// Only a hung test takes this long, however busy the machine.
const PATIENCE: Duration = Duration::from_secs(120);

pub fn potluck() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_potluck"));
    command.env_remove("POTLUCK_SECRET").stdin(Stdio::null());
    command
}

pub fn new_secret() -> String {
    String::from_utf8(potluck().arg("secret").output().unwrap().stdout).unwrap()
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Directory { mode: u32 },
    File { mode: u32, mtime: (i64, i64), content: blake3::Hash },
    Symlink(PathBuf),
}

/// Everything in a folder but its state. Items that vanish while it is read are left out.
pub fn listing(root: &Path) -> BTreeMap<PathBuf, Item> {
    let (mut items, mut unvisited) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(directory) = unvisited.pop() {
        for path in fs::read_dir(directory).into_iter().flatten().flatten().map(|e| e.path()) {
            let Ok(meta) = path.symlink_metadata() else { continue };
            let mode = meta.permissions().mode() & 0o777;
            let item = if path.ends_with(".potluck") {
                None
            } else if meta.is_dir() {
                unvisited.push(path.clone());
                Some(Item::Directory { mode })
            } else if meta.is_file() {
                let mtime = (meta.mtime(), meta.mtime_nsec());
                fs::read(&path).ok().map(|b| Item::File { mode, mtime, content: blake3::hash(&b) })
            } else {
                fs::read_link(&path).ok().map(Item::Symlink)
            };
            items.extend(item.map(|item| (path.strip_prefix(root).unwrap().to_owned(), item)));
        }
    }
    items
}

pub struct Cluster {
    root: TempDir,
    pub secret: String,
    /// One for each host, ascending, so host 0 leads when all start together.
    pub addresses: Vec<String>,
}

impl Cluster {
    pub fn new(hosts: usize) -> Self {
        static CLUSTERS: AtomicU32 = AtomicU32::new(0);
        // Addresses of its own let a host restart on its port while other tests run.
        let (pid, port) =
            (std::process::id(), 20_000 + 2 * CLUSTERS.fetch_add(1, Ordering::Relaxed));
        let address =
            |host| format!("127.{}.{}.{}:{port}", 1 + pid / 256 % 250, pid % 256, host + 1);
        let addresses: Vec<String> = (0..hosts).map(address).collect();
        UdpSocket::bind(&addresses[0]).expect("all of 127.0.0.0/8 is loopback");
        let cluster = Self { root: TempDir::new().unwrap(), secret: new_secret(), addresses };
        (0..hosts).for_each(|host| fs::create_dir(cluster.dir(host)).unwrap());
        cluster
    }

    pub fn dir(&self, host: usize) -> PathBuf {
        self.root.path().join(host.to_string())
    }

    /// A path outside every host's folder.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn write(&self, host: usize, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.dir(host).join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Like `write`, but no scan can see a part of it.
    pub fn replace(&self, host: usize, path: &str, content: &[u8]) {
        fs::write(self.scratch("draft"), content).unwrap();
        fs::rename(self.scratch("draft"), self.dir(host).join(path)).unwrap();
    }

    /// Gives each of `files` files to all hosts but one, in turn.
    pub fn deal(&self, files: usize, len: usize) {
        for file in 0..files {
            let content = noise(file as u64, len);
            for host in (0..self.addresses.len()).filter(|&h| h != file % self.addresses.len()) {
                self.write(host, format!("f{file}"), &content);
            }
        }
    }

    /// `potluck VERB DIR` with the flags that join `host` to the cluster.
    pub fn command(&self, verb: &str, host: usize) -> Command {
        let mut command = potluck();
        command.arg(verb).arg(self.dir(host)).env("POTLUCK_SECRET", &self.secret);
        command.args(["--listen", &self.addresses[host], "--name", &format!("h{host}")]);
        command.args(self.addresses.iter().flat_map(|address| ["--peer", address]));
        command
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        let file = || tempfile::NamedTempFile::new_in(self.root.path()).unwrap().keep().unwrap().1;
        let (stdout, stderr) = (file(), file());
        command.stdout(File::create(&stdout).unwrap()).stderr(File::create(&stderr).unwrap());
        Process { child: command.spawn().unwrap(), stdout, stderr }
    }

    pub fn start_run(&self, host: usize, flags: &[&str]) -> Process {
        self.spawn(self.command("run", host).args(flags))
    }

    /// Starts `potluck VERB DIR WORDS` on `host`.
    pub fn ask(&self, verb: &str, host: usize, words: &[&str]) -> Process {
        self.spawn(potluck().arg(verb).arg(self.dir(host)).args(words))
    }

    /// Null while no daemon answers.
    pub fn status(&self, host: usize) -> Value {
        let output = potluck().arg("status").arg(self.dir(host)).arg("--json").output().unwrap();
        serde_json::from_slice(&output.stdout).unwrap_or_default()
    }

    /// Waits until `host` has a daemon, and then until that many hosts hold its changes.
    #[track_caller]
    pub fn wait(&self, host: usize, nodes: usize) {
        wait_until("a daemon answers", || !self.status(host).is_null());
        let flags = ["--nodes", &nodes.to_string(), "--timeout", "100"];
        assert_eq!(self.ask("wait", host, &flags).exit_code(), 0);
    }

    pub fn start_sync(&self, host: usize, flags: &[&str]) -> Process {
        let nodes = self.addresses.len().to_string();
        self.spawn(self.command("sync", host).args(["--json", "--nodes", &nodes]).args(flags))
    }

    /// Syncs all hosts, requires equal folders, and returns the reports.
    pub fn sync(&self, flags: &[&str]) -> Vec<Value> {
        let hosts: Vec<_> = (0..self.addresses.len()).map(|h| self.start_sync(h, flags)).collect();
        let reports = hosts.into_iter().map(|mut host| host.report()).collect();
        self.assert_identical();
        reports
    }

    #[track_caller]
    pub fn assert_identical(&self) {
        let first = listing(&self.dir(0));
        for host in 1..self.addresses.len() {
            assert_eq!(listing(&self.dir(host)), first, "host {host} differs from host 0");
        }
    }
}

/// Killed when dropped. If the test is failing, its log is printed.
pub struct Process {
    pub child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Process {
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn exit_code(&mut self) -> i32 {
        wait_until("a process exits", || self.child.try_wait().unwrap().is_some());
        assert!(!self.log().contains("panicked"));
        self.child.wait().unwrap().code().expect("it was killed")
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&fs::read(&self.stdout).unwrap()).unwrap()
    }

    /// The JSON that a successful run prints.
    #[track_caller]
    pub fn report(&mut self) -> Value {
        assert_eq!(self.exit_code(), 0);
        self.json()
    }

    #[track_caller]
    pub fn assert_fails(&mut self, code: i32, cause: &str) {
        assert_eq!(self.exit_code(), code);
        let log = self.log();
        let error = &log[log.find("error:").expect("no error is printed")..];
        assert!(error.contains(cause), "the error does not mention {cause:?}");
    }

    pub fn kill(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- log of process {}\n{}", self.child.id(), self.log());
        }
    }
}

pub fn sum(reports: &[Value], key: &str) -> u64 {
    reports.iter().map(|report| report[key].as_u64().unwrap()).sum()
}
