//! Users who edit the folders, and the ledger of what they were promised.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use potluck_store::{MemoryDisk, Node};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use crate::world::{World, millis};
use crate::{deployment, privacy};

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Bytes that depend only on `seed`, and compress to about a quarter.
pub fn text(seed: u64, len: usize) -> Vec<u8> {
    let word = |byte: u8| [b' ', b'w', b'a' + byte % 16, b'a' + byte / 16, b'-'];
    noise(seed, len / 5 + 1).into_iter().flat_map(word).take(len).collect()
}

/// Stands for a file's bytes.
pub type Content = [u8; 32];

pub fn contents(nodes: impl IntoIterator<Item = (PathBuf, Node)>) -> Vec<(PathBuf, Content)> {
    let file = |(path, node)| match node {
        Node::File { bytes, .. } => Some((path, blake3::hash(&bytes).into())),
        _ => None,
    };
    nodes.into_iter().filter_map(file).collect()
}

#[derive(Default)]
pub struct Users {
    /// Contents that no user has overwritten or deleted, with where each was first written.
    pub promised: BTreeMap<Content, (usize, PathBuf)>,
    /// All that a user ever wrote.
    pub genuine: BTreeSet<Content>,
    /// What each damaged content was before.
    damaged: BTreeMap<Content, Content>,
}

impl Users {
    /// Gives each of `files` files to one host, and to each other host with probability `have`.
    pub fn deal(&mut self, world: &mut World, files: usize, len: usize, have: f64) {
        for file in 0..files {
            let bytes = noise(world.random.random(), len);
            let first = world.random.random_range(0..world.hosts.len());
            for host in world.all() {
                if host == first || world.random.random_bool(have) {
                    self.write(world, host, format!("dealt/{file}").as_ref(), &bytes);
                }
            }
        }
    }

    /// Writes a file, without telling the daemon.
    pub fn write(&mut self, world: &World, host: usize, path: &Path, bytes: &[u8]) {
        let (disk, content) = (&world.hosts[host].disk, blake3::hash(bytes).into());
        disk.set_time(world.wall_clock(host));
        disk.write(path, bytes);
        if self.genuine.insert(content) {
            self.promised.insert(content, (host, path.into()));
        }
    }

    /// Writes a new file, and has the daemon scan it.
    pub fn create(&mut self, world: &mut World, host: usize, path: &str, len: usize) -> Vec<u8> {
        let (bytes, paths) = (noise(world.random.random(), len), [PathBuf::from(path)]);
        self.write(world, host, &paths[0], &bytes);
        world.scan_paths(host, paths.into());
        bytes
    }

    /// Makes one random change, which the host's watcher reports most of the time.
    pub fn edit(&mut self, world: &mut World, host: usize) {
        let disk = world.hosts[host].disk.clone();
        disk.set_time(world.wall_clock(host));
        let (path, other) = (choose_path(world, &disk), choose_path(world, &disk));
        let kind = ["write", "insert", "copy", "rename", "delete", "chmod", "mkdir", "symlink"];
        let kind = kind[world.random.random_range(0..kind.len() + 4).saturating_sub(4)];
        world.trace(host, format_args!("user: {kind} {path:?} {other:?}"));
        match (kind, disk.read(&path)) {
            ("insert", Some(mut bytes)) => {
                let at = world.random.random_range(0..=bytes.len());
                bytes.splice(at..at, noise(world.random.random(), 20));
                self.release(&disk, &path);
                self.write(world, host, &path, &bytes);
            }
            ("copy", Some(bytes)) => {
                self.release(&disk, &other);
                self.write(world, host, &other, &bytes);
            }
            ("rename", _) => {
                self.release(&disk, &other);
                self.accept_damage(&disk, &path);
                disk.rename(&path, &other);
            }
            ("chmod", _) => {
                self.accept_damage(&disk, &path);
                disk.set_mode(&path, *[0o555, 0o700, 0o755].choose(&mut world.random).unwrap());
            }
            (kind, _) => {
                self.release(&disk, &path);
                match kind {
                    "delete" => _ = disk.remove(&path),
                    "mkdir" => disk.make_directory(&path),
                    "symlink" => disk.symlink(&path, &other),
                    _ => {
                        let most = [0, 40, 40, 40, 3000, 3000, 20_000, 20_000, 20_000, 300_000];
                        let most = *most.choose(&mut world.random).unwrap();
                        let len = world.random.random_range(most / 2..=most);
                        let content = if len > 40 && world.random.random() { text } else { noise };
                        let bytes = content(world.random.random(), len);
                        self.write(world, host, &path, &bytes);
                    }
                }
            }
        }
        if world.random.random_ratio(9, 10) {
            world.later(millis(80), move |world| {
                world.scan_paths(host, vec![path, other]);
            });
        }
    }

    /// Flips a byte of a synced file whose writer still has it, so that it can be repaired.
    pub fn damage(&mut self, world: &mut World, host: usize) {
        let disk = world.hosts[host].disk.clone();
        let is_repairable = |(path, content): &(PathBuf, Content)| {
            let written = self.promised.get(content);
            written.is_some_and(|(writer, first)| *writer != host && first == path)
                && !path.starts_with("dealt")
        };
        let files = contents(disk.snapshot()).into_iter().filter(is_repairable);
        let Some((path, content)) = files.choose(&mut world.random) else { return };
        let (place, preview) = (world.random.random_range(0..1 << 20), disk.duplicate());
        let sound = disk.read(&path);
        if !preview.damage(&path, place) {
            return;
        }
        self.damaged.insert(blake3::hash(&preview.read(&path).unwrap()).into(), content);
        world.trace(host, format_args!("damage to {path:?}"));
        // Bytes that change before a scan has seen the file's stamp are an edit.
        world.with_store(host, move |store, now| {
            let is_scanned = store.scan_paths(std::slice::from_ref(&path), now).is_ok();
            let is_indexed = store.status().pending + store.status().unreadable == 0;
            if is_scanned && is_indexed && store.save().is_ok() && disk.read(&path) == sound {
                disk.damage(&path, place);
            }
        });
    }

    /// The user is about to destroy whatever is at, above or below `path`.
    fn release(&mut self, disk: &MemoryDisk, path: &Path) {
        let is_hit = |(other, _): &(PathBuf, _)| other.starts_with(path) || path.starts_with(other);
        for (_, content) in contents(disk.snapshot().into_iter().filter(is_hit)) {
            // Damaged bytes are promised too, once a user has copied them.
            self.promised.remove(&content);
            if let Some(original) = self.damaged.get(&content) {
                self.promised.remove(original);
            }
        }
    }

    /// Once a user has touched a damaged file, nothing can tell the damage from an edit.
    fn accept_damage(&mut self, disk: &MemoryDisk, path: &Path) {
        let below = disk.snapshot().into_iter().filter(|(other, _)| other.starts_with(path));
        for (_, content) in contents(below) {
            if let Some(original) = self.damaged.get(&content) {
                self.promised.remove(original);
                self.genuine.insert(content);
            }
        }
    }
}

/// One that exists, or one from a tree so small that hosts collide.
fn choose_path(world: &mut World, disk: &MemoryDisk) -> PathBuf {
    let random = &mut world.random;
    let existing =
        disk.snapshot().into_keys().filter(|path| !privacy::owns(path) && !deployment::owns(path));
    let existing = existing.choose(random).filter(|_| random.random_bool(0.5));
    let depth = *[1, 1, 2, 2, 3].choose(random).unwrap();
    let name = |_| *["a", "b", "c.txt", "d"].choose(random).unwrap();
    existing.unwrap_or_else(|| (0..depth).map(name).collect())
}

#[test]
fn overwriting_a_copy_of_damaged_bytes_releases_that_copy_and_no_other_file() {
    let (world, mut users) = (World::new(1, crate::world::Shape::Segment, 2), Users::default());
    users.damaged.insert(blake3::hash(b"sovp").into(), blake3::hash(b"soup").into());
    users.write(&world, 0, "copy".as_ref(), b"sovp");
    users.write(&world, 0, "other".as_ref(), b"bread");
    users.release(&world.hosts[0].disk, "copy".as_ref());
    assert_eq!(Vec::from_iter(users.promised.into_values()), [(0, "other".into())]);
}
