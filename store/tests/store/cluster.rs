//! Stores on memory disks, joined by the simplest protocol that could work.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use potluck_store::{
    ChunkKey, Error, Holding, MemoryDisk, Node, Operation, Options, RecordId, Store,
};

pub fn at(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)
}

/// Bytes that depend only on `seed`.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub fn seeded(seed: u128) -> Options {
    Options { seed, ..Options::default() }
}

/// Passes every chunk that `to` wants and `from` holds. Returns how many bytes that was.
pub fn pass_chunks(
    from: &mut Store,
    to: &mut Store,
    most: usize,
    now: SystemTime,
) -> Result<u64, Error> {
    let wanted = to.wanted(most, u64::MAX, &|_| false)?;
    let keys: Vec<ChunkKey> = wanted.iter().map(|(key, _)| *key).collect();
    let (holdings, mut reader, mut bytes) = (from.holdings(&keys, false, now)?, from.reader(), 0);
    for ((key, length), _) in wanted.iter().zip(holdings).filter(|(_, held)| *held == Holding::Held)
    {
        let mut chunk = vec![0; *length as usize];
        if reader.read(key, 0, &mut chunk).is_err()
            || to.receive(key, &chunk)? == potluck_store::Received::Corrupt
        {
            from.holdings(&[*key], true, now)?;
        }
        bytes += u64::from(*length);
    }
    Ok(bytes)
}

pub struct Host {
    pub disk: MemoryDisk,
    store: Option<Store>,
    options: Options,
    ids: BTreeSet<RecordId>,
    pub now: SystemTime,
    /// Is given the store each time that it is opened.
    pub configure: fn(&mut Store),
}

impl Host {
    pub fn new(number: u64, disk: MemoryDisk) -> Self {
        let options = seeded(u128::from(number) << 64);
        Self { disk, store: None, options, ids: BTreeSet::new(), now: at(0), configure: |_| {} }
    }

    pub fn try_store(&mut self) -> Option<&mut Store> {
        if self.store.is_none() {
            self.options.seed += 1;
            self.ids.clear();
            self.store = Store::open_in_memory(&self.disk, self.options.clone()).ok();
            self.store.iter_mut().for_each(self.configure);
        }
        self.store.as_mut()
    }

    pub fn store(&mut self) -> &mut Store {
        if self.try_store().is_none() {
            panic!("{}", Store::open_in_memory(&self.disk, seeded(0)).err().unwrap());
        }
        self.store.as_mut().unwrap()
    }

    /// The next use opens the store again.
    pub fn stop(&mut self) {
        self.store = None;
    }

    pub fn scan(&mut self) {
        let now = self.now;
        self.store().scan(now).unwrap();
    }

    pub fn scan_path(&mut self, path: &str) {
        let now = self.now;
        self.store().scan_paths(&[path.into()], now).unwrap();
    }

    pub fn commit(&mut self) {
        let now = self.now;
        assert!((0..1000).any(|_| !self.store().commit(now).unwrap()), "commit spins");
    }

    pub fn merge(&mut self, records: &[Vec<u8>]) {
        let now = self.now;
        self.store().merge(records, now).unwrap();
    }

    pub fn hashed_bytes(&self) -> u64 {
        self.options.progress.load(std::sync::atomic::Ordering::Relaxed)
    }

    pub fn ids(&mut self) -> &BTreeSet<RecordId> {
        let changes = self.store().take_changes();
        changes.removed.iter().for_each(|id| assert!(self.ids.remove(id), "removed twice"));
        changes.added.iter().for_each(|id| assert!(self.ids.insert(*id), "added twice"));
        &self.ids
    }

    pub fn records_beyond(&mut self, known: &BTreeSet<RecordId>) -> Vec<Vec<u8>> {
        let ids: Vec<_> = self.ids().difference(known).copied().collect();
        self.store().records(&ids, usize::MAX).unwrap().0
    }

    pub fn records(&mut self) -> Vec<Vec<u8>> {
        self.records_beyond(&BTreeSet::new())
    }

    /// The folder's files, by name.
    pub fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        self.disk.snapshot().into_iter().filter_map(file_bytes).collect()
    }

    pub fn contents(&self) -> BTreeSet<Vec<u8>> {
        self.files().into_values().collect()
    }

    pub fn trashed(&self) -> BTreeSet<Vec<u8>> {
        self.disk.trash().into_iter().filter_map(file_bytes).map(|(_, bytes)| bytes).collect()
    }

    pub fn text(&self, path: &str) -> Option<String> {
        self.disk.read(path).map(|bytes| String::from_utf8_lossy(&bytes).into())
    }
}

fn file_bytes((path, node): (PathBuf, Node)) -> Option<(PathBuf, Vec<u8>)> {
    let Node::File { bytes, .. } = node else { return None };
    Some((path, bytes))
}

pub fn hosts<const N: usize>() -> [Host; N] {
    std::array::from_fn(|number| Host::new(number as u64, MemoryDisk::new()))
}

pub fn configured<const N: usize>(configures: [fn(&mut Store); N]) -> [Host; N] {
    let mut hosts = hosts();
    hosts.iter_mut().zip(configures).for_each(|(host, configure)| host.configure = configure);
    hosts
}

/// Calls `test` once for each write, flush and rename that it makes, and each way to crash there,
/// until it ends without a crash. It calls its argument on the disk that is to crash.
pub fn at_each_crash(test: impl Fn(&dyn Fn(&MemoryDisk)) -> MemoryDisk) {
    for operation in [Operation::Write, Operation::Flush, Operation::Rename] {
        for power_cut in [None, Some(0), Some(1)] {
            let crashes_after = |&skipped: &u64| {
                let crash = move |disk: &MemoryDisk| {
                    power_cut.map_or_else(|| disk.kill(), |seed| disk.cut_power(seed * skipped));
                    Ok(())
                };
                test(&|disk| disk.before(operation, skipped, crash)).crashes() > 0
            };
            assert!((0..).take_while(crashes_after).count() > 0, "no {operation:?} was made");
        }
    }
}

/// Takes the records and chunks of `from` and commits them, as far as the disk of `to` allows.
/// Then restarts `to` with a sound disk.
pub fn receive_until_crash(from: &mut Host, to: &mut Host) {
    let records = from.records_beyond(to.ids());
    for _ in 0..4 {
        to.now += Duration::from_secs(3);
        let now = to.now;
        to.store().merge(&records, now).ok();
        pass_chunks(from.store(), to.store(), usize::MAX, now).ok();
        while to.store().commit(now).unwrap_or(false) {}
    }
    to.disk.heal();
    to.stop();
}

pub fn set_of<const N: usize>(texts: [&str; N]) -> BTreeSet<Vec<u8>> {
    texts.into_iter().map(Vec::from).collect()
}

pub fn send_records(from: &mut Host, to: &mut Host) {
    let records = from.records_beyond(to.ids());
    to.merge(&records);
}

pub fn send_chunks(from: &mut Host, to: &mut Host) -> u64 {
    let now = to.now;
    pass_chunks(from.store(), to.store(), usize::MAX, now).unwrap()
}

/// Everyone sends everything to everyone, and a second passes. Returns the bytes of chunks sent.
pub fn round(hosts: &mut [&mut Host]) -> u64 {
    let count = hosts.len();
    let pairs = || (0..count).flat_map(|from| (0..count).map(move |to| [from, to]));
    let mut bytes = 0;
    for sends_chunks in [false, true] {
        for pair in pairs() {
            match hosts.get_disjoint_mut(pair) {
                Ok([from, to]) if sends_chunks => bytes += send_chunks(from, to),
                Ok([from, to]) => send_records(from, to),
                Err(_) => {}
            }
        }
    }
    for host in hosts {
        host.commit();
        host.now += Duration::from_secs(1);
    }
    bytes
}

pub fn agree(hosts: &mut [&mut Host]) -> bool {
    let ids = hosts[0].ids().clone();
    hosts.iter_mut().all(|host| *host.ids() == ids && host.store().status().pending == 0)
}

/// Runs rounds until the catalogues are equal and applied. Returns the bytes of chunks sent.
pub fn settle(hosts: &mut [&mut Host]) -> u64 {
    let mut bytes = 0;
    for _ in 0..200 {
        bytes += round(hosts);
        if agree(hosts) {
            return bytes;
        }
    }
    let statuses: Vec<_> = hosts
        .iter_mut()
        .map(|host| (host.store().status(), host.disk.snapshot().into_keys().collect::<Vec<_>>()))
        .collect();
    panic!("no agreement: {statuses:#?}");
}

/// Scans and settles, then requires equal folders that a further scan finds nothing new in.
pub fn sync(hosts: &mut [&mut Host]) -> u64 {
    hosts.iter_mut().for_each(|host| host.scan());
    let bytes = settle(hosts);
    let (ids, folder) = (hosts[0].ids().clone(), hosts[0].disk.snapshot());
    for host in hosts {
        let own = host.disk.snapshot();
        assert_eq!(own.keys().collect::<Vec<_>>(), folder.keys().collect::<Vec<_>>());
        own.iter().for_each(|(path, node)| assert!(folder[path] == *node, "{path:?} differs"));
        host.scan();
        assert_eq!(*host.ids(), ids, "applying a version looked like an edit");
        let status = host.store().status();
        assert_eq!((status.missing_chunks, status.blocked, status.errors), (0, 0, Vec::new()));
    }
    bytes
}

/// Two hosts that have synced these files.
pub fn synced_pair(files: &[(&str, &[u8])]) -> [Host; 2] {
    let [mut a, mut b] = hosts();
    files.iter().for_each(|(path, bytes)| a.disk.write(path, bytes));
    sync(&mut [&mut a, &mut b]);
    [a, b]
}
