//! A disk in memory, with the faults of a real one.

mod mount;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use super::{Disk, Kind};
use crate::layout;
use crate::model::encoding::Time;
use crate::model::path;
use tree::{Binding, ROOT, Tree};

/// What a path holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Node {
    File { bytes: Vec<u8>, mode: u32, mtime: SystemTime },
    Directory { mode: u32 },
    Link { target: PathBuf },
}

/// A kind of call that a store makes to its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    Read,
    /// Any change but a rename.
    Write,
    Flush,
    Rename,
}

type Interference = Box<dyn FnOnce(&MemoryDisk) -> io::Result<()> + Send>;

#[derive(Default)]
struct Machine {
    tree: Tree,
    /// Moves on at each crash, which cuts off the stores that were open.
    boot: u64,
    locked: BTreeSet<u64>,
    lacks_exchange: bool,
    has_reflinks: bool,
    refuses_metadata: bool,
    performed: [u64; 4],
    interferences: BTreeMap<(Operation, u64), Vec<Interference>>,
}

impl Machine {
    fn count(&mut self, operation: Operation) -> Vec<Interference> {
        let number = self.performed[operation as usize];
        self.performed[operation as usize] += 1;
        self.interferences.remove(&(operation, number)).unwrap_or_default()
    }
}

/// One host's folder, for [`Store::open_in_memory`](crate::Store::open_in_memory). Clones share it.
///
/// The store works on it as an ordinary user. Edits made through this handle are a user's: they
/// ignore permissions and capacity, are durable at once, make missing parents, and replace
/// whatever is in their way. Those that need the path to exist return whether it did.
#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<Machine>>);

fn raw(path: &impl AsRef<Path>) -> &[u8] {
    path.as_ref().as_os_str().as_bytes()
}

fn to_time(time: SystemTime) -> Time {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    Time { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() }
}

fn to_node(tree: &Tree, inode: u64) -> Option<Node> {
    let node = &tree[inode];
    let (mode, Time { seconds, nanos }) = (node.stat.mode, node.stat.mtime);
    let mtime = SystemTime::UNIX_EPOCH + Duration::new(seconds.max(0) as u64, nanos);
    match node.stat.kind {
        Kind::File => Some(Node::File { bytes: node.contents(), mode, mtime }),
        Kind::Directory => Some(Node::Directory { mode }),
        Kind::Link => Some(Node::Link { target: path::to_std(&node.bytes) }),
        Kind::Special => None,
    }
}

fn gather(tree: &Tree, directory: u64, path: &[u8], nodes: &mut BTreeMap<PathBuf, Node>) {
    for (name, &inode) in tree[directory].children.iter().filter(|(name, _)| *name != layout::STATE)
    {
        let child = path::join(path, name);
        nodes.extend(to_node(tree, inode).map(|node| (path::to_std(&child), node)));
        gather(tree, inode, &child, nodes);
    }
}

/// The binding for `path`, below directories that are made as needed.
fn make_way(tree: &mut Tree, path: &[u8]) -> Binding {
    const VALID: &str = "a user's path has names of at most 255 bytes";
    for directory in path::ancestors(path) {
        let name = tree.binding(directory).expect(VALID);
        if name.inode.is_none_or(|inode| tree[inode].stat.kind != Kind::Directory) {
            let inode = tree.create(Kind::Directory, 0o755, b"");
            tree.bind(&[name.to(Some(inode))]);
        }
    }
    tree.binding(path).expect(VALID)
}

impl MemoryDisk {
    /// An empty folder.
    pub fn new() -> Self {
        Self::default()
    }

    fn machine(&self) -> MutexGuard<'_, Machine> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn mount(&self) -> Arc<dyn Disk> {
        Arc::new(mount::Mount { disk: self.clone(), boot: self.machine().boot })
    }

    fn edit<T>(&self, edit: impl FnOnce(&mut Tree) -> T) -> T {
        let tree = &mut self.machine().tree;
        let outcome = edit(tree);
        tree.flush_names();
        outcome
    }

    fn edit_inode(&self, path: &[u8], edit: impl FnOnce(&mut Tree, u64) -> bool) -> bool {
        self.edit(|tree| {
            let Ok(inode) = tree.resolve(path) else { return false };
            let edited = edit(tree, inode);
            tree[inode].flush();
            edited
        })
    }

    fn put(&self, path: &[u8], kind: Kind, mode: u32, bytes: &[u8]) {
        self.edit(|tree| {
            let name = make_way(tree, path);
            match name.inode.filter(|&inode| tree[inode].stat.kind == kind) {
                Some(_) if kind == Kind::Directory => {}
                Some(inode) if kind == Kind::File => {
                    let node = tree.modify(inode);
                    (node.bytes, node.stat.size) = (bytes.to_vec(), bytes.len() as u64);
                    node.flush();
                }
                _ => {
                    let inode = tree.create(kind, mode, bytes);
                    tree.bind(&[name.to(Some(inode))]);
                }
            }
        });
    }

    /// Overwrites a file in place, or makes one.
    pub fn write(&self, path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        self.put(raw(&path), Kind::File, 0o644, bytes.as_ref());
    }

    pub fn make_directory(&self, path: impl AsRef<Path>) {
        self.put(raw(&path), Kind::Directory, 0o755, b"");
    }

    pub fn symlink(&self, path: impl AsRef<Path>, target: impl AsRef<Path>) {
        self.put(raw(&path), Kind::Link, 0o777, raw(&target));
    }

    pub fn make_socket(&self, path: impl AsRef<Path>) {
        self.put(raw(&path), Kind::Special, 0o644, b"");
    }

    /// Removes `path` and all below it.
    pub fn remove(&self, path: impl AsRef<Path>) -> bool {
        self.edit(|tree| {
            let name = tree.binding(raw(&path)).ok().filter(|name| name.inode.is_some());
            name.map(|name| tree.bind(&[name.to(None)])).is_some()
        })
    }

    /// Does nothing if one path is below the other.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> bool {
        let nested = from.as_ref().starts_with(&to) || to.as_ref().starts_with(&from);
        self.edit(|tree| match tree.binding(raw(&from)) {
            Ok(source) if source.inode.is_some() && !nested => {
                let mut target = make_way(tree, raw(&to));
                if target.inode == source.inode {
                    target.name = path::split(raw(&to)).1.to_vec();
                }
                tree.bind(&[source.to(None), target.to(source.inode)]);
                true
            }
            _ => false,
        })
    }

    pub fn set_mode(&self, path: impl AsRef<Path>, mode: u32) -> bool {
        self.edit_inode(raw(&path), |tree, inode| {
            let has_mode = tree[inode].stat.kind != Kind::Link;
            has_mode.then(|| tree.change_attributes(inode).mode = mode & 0o777).is_some()
        })
    }

    pub fn set_mtime(&self, path: impl AsRef<Path>, mtime: SystemTime) -> bool {
        self.edit_inode(raw(&path), |tree, inode| {
            tree.change_attributes(inode).mtime = to_time(mtime);
            true
        })
    }

    /// Gives `path` a user and a group. A store's own files have 0 for both.
    pub fn set_owner(&self, path: impl AsRef<Path>, owner: [u32; 2]) -> bool {
        self.edit_inode(raw(&path), |tree, inode| {
            tree.change_attributes(inode);
            tree[inode].owner = owner;
            true
        })
    }

    pub fn owner(&self, path: impl AsRef<Path>) -> Option<[u32; 2]> {
        let tree = &self.machine().tree;
        Some(tree[tree.resolve(raw(&path)).ok()?].owner)
    }

    /// Sets an extended attribute, or removes it.
    pub fn set_xattr(&self, path: impl AsRef<Path>, name: &str, value: Option<&[u8]>) -> bool {
        self.edit_inode(raw(&path), |tree, inode| {
            tree.change_attributes(inode);
            match value {
                Some(value) => tree[inode].xattrs.insert(name.into(), value.into()),
                None => tree[inode].xattrs.remove(name.as_bytes()),
            };
            true
        })
    }

    pub fn xattr(&self, path: impl AsRef<Path>, name: &str) -> Option<Vec<u8>> {
        let tree = &self.machine().tree;
        tree[tree.resolve(raw(&path)).ok()?].xattrs.get(name.as_bytes()).cloned()
    }

    /// Keeps stores from setting owners and extended attributes.
    pub fn refuse_metadata(&self) {
        self.machine().refuses_metadata = true;
    }

    /// Changes the byte at `offset`, modulo the file's length, and leaves the stamp as it was.
    pub fn damage(&self, path: impl AsRef<Path>, offset: usize) -> bool {
        self.edit_inode(raw(&path), |tree, inode| {
            let node = &mut tree[inode];
            let offset =
                offset.checked_rem(node.bytes.len()).filter(|_| node.stat.kind == Kind::File);
            offset.map(|offset| node.bytes[offset] = node.bytes[offset].wrapping_add(1)).is_some()
        })
    }

    /// A file's bytes.
    pub fn read(&self, path: impl AsRef<Path>) -> Option<Vec<u8>> {
        let tree = &self.machine().tree;
        let node = &tree[tree.resolve(raw(&path)).ok()?];
        (node.stat.kind == Kind::File).then(|| node.contents())
    }

    /// The folder, without its state.
    pub fn snapshot(&self) -> BTreeMap<PathBuf, Node> {
        let mut nodes = BTreeMap::new();
        gather(&self.machine().tree, ROOT, b"", &mut nodes);
        nodes
    }

    /// The files and links in the trash, under the paths that they had.
    pub fn trash(&self) -> Vec<(PathBuf, Node)> {
        let (tree, mut nodes) = (&self.machine().tree, BTreeMap::new());
        if let Ok(trash) = tree.resolve(layout::TRASH) {
            gather(tree, trash, b"", &mut nodes);
        }
        let files = nodes.into_iter().filter(|(_, node)| !matches!(node, Node::Directory { .. }));
        files.map(|(path, node)| (path.components().skip(1).collect(), node)).collect()
    }

    /// Another disk with a copy of the folder and its state, as `cp -a` would make.
    pub fn duplicate(&self) -> Self {
        let copy = Self::new();
        let source = self.machine().tree.clone();
        copy.machine().tree.clock = source.clock;
        for name in source[ROOT].children.keys() {
            copy.copy_from(&source, name);
        }
        copy
    }

    /// Replaces `.potluck` with a copy of the one in `backup`.
    pub fn restore_state(&self, backup: &Self) {
        let source = backup.machine().tree.clone();
        self.copy_from(&source, layout::STATE);
    }

    fn copy_from(&self, source: &Tree, path: &[u8]) {
        self.edit(|tree| {
            let inode = source.resolve(path).ok().map(|inode| tree.copy_from(source, inode));
            let name = make_way(tree, path);
            tree.bind(&[name.to(inode)]);
        });
    }

    /// Sets the clock that stamps files. It also moves on a little with each change.
    pub fn set_time(&self, now: SystemTime) {
        let clock = &mut self.machine().tree.clock;
        // Going back by a few ticks would repeat a stamp.
        if to_time(now) > *clock || to_time(now).seconds < clock.seconds - 1 {
            *clock = to_time(now);
        }
    }

    /// While the clock is frozen all changes get one timestamp, as within a coarse clock's tick.
    pub fn freeze_clock(&self, frozen: bool) {
        self.machine().tree.clock_is_frozen = frozen;
    }

    /// Makes names that differ only in ASCII case the same name.
    pub fn fold_case(&self) {
        self.machine().tree.folds_case = true;
    }

    /// Makes this a filesystem that cannot swap two names at once.
    pub fn disable_exchange(&self) {
        self.machine().lacks_exchange = true;
    }

    /// Makes this a filesystem that can clone a file. Clones count in full towards the capacity.
    pub fn enable_reflinks(&self) {
        self.machine().has_reflinks = true;
    }

    /// The bytes in all files, the state's included.
    pub fn used_bytes(&self) -> u64 {
        self.machine().tree.used_bytes()
    }

    /// A store's writes fail when they would take `used_bytes` beyond this.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.machine().tree.capacity = bytes;
    }

    /// How many such operations stores have attempted.
    pub fn performed(&self, operation: Operation) -> u64 {
        self.machine().performed[operation as usize]
    }

    /// Runs `interference` just before an operation, after letting `skipped` of that kind pass.
    /// If it returns an error, the operation fails with that.
    pub fn before(
        &self,
        operation: Operation,
        skipped: u64,
        interference: impl FnOnce(&Self) -> io::Result<()> + Send + 'static,
    ) {
        let mut machine = self.machine();
        let number = machine.performed[operation as usize] + skipped;
        machine.interferences.entry((operation, number)).or_default().push(Box::new(interference));
    }

    /// Fails one operation, after letting `skipped` of that kind pass.
    pub fn fail_at(&self, operation: Operation, skipped: u64) {
        self.before(operation, skipped, |_| Err(io::Error::other("injected failure")));
    }

    /// Cancels what `before` and `fail_at` have arranged.
    pub fn heal(&self) {
        self.machine().interferences.clear();
    }

    /// Cuts off any open store, as SIGKILL would. Nothing that it wrote is lost.
    pub fn kill(&self) {
        let mut machine = self.machine();
        machine.boot += 1;
        machine.locked.clear();
    }

    /// Like `kill`, and drops what was not flushed: all of it if `seed` is 0, else a random part.
    pub fn cut_power(&self, seed: u64) {
        self.kill();
        self.machine().tree.cut_power(seed);
    }

    /// How many times the disk has been killed or has lost power.
    pub fn crashes(&self) -> u64 {
        self.machine().boot
    }
}
