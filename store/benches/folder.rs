//! The cost of scanning, serving, receiving and committing, beside plain reading and writing.
//!
//! `cargo bench -p potluck-store -- FILES BYTES [THREADS]` runs one shape of folder; without
//! arguments it runs two small ones. Folders are made in `TMPDIR`.

use std::error::Error;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use potluck_store::{Options, Store};
use rustix::time::{ClockId, clock_gettime};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const FILES_PER_DIRECTORY: u64 = 20_000;
const PIECE_BYTES: usize = 16 << 10;
const ROUND_CHUNKS: usize = 2048;
const ROUND_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Default)]
struct Cost {
    cpu: Duration,
    wall: Duration,
}

impl Cost {
    fn add<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let cpu = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
        let (cpu_before, start) = (cpu(), Instant::now());
        let result = work();
        self.cpu += cpu() - cpu_before;
        self.wall += start.elapsed();
        result
    }

    fn of(work: impl FnOnce() -> Outcome) -> Outcome<Self> {
        let mut cost = Self::default();
        cost.add(work).map(|()| cost)
    }
}

struct Shape {
    files: u64,
    bytes: u64,
    threads: usize,
}

impl Shape {
    fn paths(&self, root: &Path) -> impl Iterator<Item = PathBuf> {
        (0..self.files)
            .map(move |file| root.join(format!("d{}/f{file:06}", file / FILES_PER_DIRECTORY)))
    }

    fn report(&self, name: &str, cost: Cost, baseline: Cost) {
        let cpu = cost.cpu.as_secs_f64();
        println!(
            "  {name:<16} {cpu:8.3} {:8.3} {:10.1} {:8.2} {:8}",
            cost.wall.as_secs_f64(),
            cpu * 1e6 / self.files as f64,
            cpu / baseline.cpu.as_secs_f64(),
            peak_megabytes().unwrap_or_default(),
        );
    }

    /// Returns the cost of the writing and flushing alone.
    fn generate(&self, root: &Path) -> Outcome<Cost> {
        let (mut noise, mut cost) = (blake3::Hasher::new().finalize_xof(), Cost::default());
        let mut buffer = vec![0; self.bytes.clamp(1, 1 << 20) as usize];
        for path in self.paths(root).step_by(FILES_PER_DIRECTORY as usize) {
            path.parent().map(fs::create_dir).transpose()?;
        }
        for path in self.paths(root) {
            let mut file = cost.add(|| File::create(path))?;
            for offset in (0..self.bytes).step_by(buffer.len()) {
                let length = (self.bytes - offset).min(buffer.len() as u64) as usize;
                noise.fill(&mut buffer[..length]);
                cost.add(|| file.write_all(&buffer[..length]))?;
            }
        }
        cost.add(rustix::fs::sync);
        Ok(cost)
    }

    fn read_and_hash(&self, root: &Path) -> Outcome {
        let mut buffer = vec![0; 1 << 20];
        for path in self.paths(root) {
            let mut file = File::open(path)?;
            while let length @ 1.. = file.read(&mut buffer)? {
                std::hint::black_box(blake3::hash(&buffer[..length]));
            }
        }
        Ok(())
    }

    fn run(&self) -> Outcome {
        println!("{} files of {} bytes, {} threads", self.files, self.bytes, self.threads);
        println!(
            "  {:<16} {:>8} {:>8} {:>10} {:>8} {:>8}",
            "", "CPU s", "wall s", "us a file", "ratio", "peak MB"
        );
        let (source, target) = (tempfile::tempdir()?, tempfile::tempdir()?);
        let open =
            |dir: &Path| Store::open(dir, Options { threads: self.threads, ..Options::default() });
        let writing = self.generate(source.path())?;
        let reading = Cost::of(|| self.read_and_hash(source.path()))?;
        self.report("read and hash", reading, reading);

        let mut sender = open(source.path())?;
        self.report("first scan", Cost::of(|| Ok(sender.scan(SystemTime::now())?))?, reading);
        drop(sender);
        let mut restart = Cost::default();
        let mut sender = restart.add(|| open(source.path()))?;
        self.report("reopen", restart, reading);
        self.report("rescan", Cost::of(|| Ok(sender.scan(SystemTime::now())?))?, reading);

        let mut receiver = open(target.path())?;
        let (mut listing, mut merging) = (Cost::default(), Cost::default());
        for ids in sender.take_changes().added.chunks(4096) {
            let (records, _) = listing.add(|| sender.records(ids, usize::MAX))?;
            merging.add(|| receiver.merge(&records, SystemTime::now()))?;
            receiver.take_changes();
        }
        self.report("list records", listing, reading);
        self.report("merge", merging, reading);
        self.transfer(&mut sender, &mut receiver, reading, writing)
    }

    fn transfer(
        &self,
        sender: &mut Store,
        receiver: &mut Store,
        reading: Cost,
        writing: Cost,
    ) -> Outcome {
        let [mut asking, mut serving, mut receiving, mut committing] = [Cost::default(); 4];
        let (mut reader, mut chunk) = (sender.reader(), Vec::new());
        while receiver.status().pending > 0 {
            let wanted = asking.add(|| receiver.wanted(ROUND_CHUNKS, ROUND_BYTES, &|_| false))?;
            let keys: Vec<_> = wanted.iter().map(|(key, _)| *key).collect();
            asking.add(|| sender.holdings(&keys, false, SystemTime::now()))?;
            for (key, length) in wanted {
                chunk.resize(length as usize, 0);
                let mut pieces = (0..).step_by(PIECE_BYTES).zip(chunk.chunks_mut(PIECE_BYTES));
                serving.add(|| {
                    pieces.try_for_each(|(offset, piece)| reader.read(&key, offset, piece))
                })?;
                receiving.add(|| receiver.receive(&key, &chunk))?;
            }
            while committing.add(|| receiver.commit(SystemTime::now()))? {}
            if let Some(problem) = receiver.status().errors.first() {
                return Err(problem.to_string().into());
            }
        }
        assert_eq!(receiver.status().bytes, self.files * self.bytes);
        self.report("wants, holdings", asking, reading);
        self.report("serve", serving, reading);
        self.report("write and flush", writing, writing);
        self.report("receive", receiving, writing);
        self.report("commit", committing, writing);
        Ok(())
    }
}

/// The most memory that the process has held so far, where the system tells.
fn peak_megabytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024 / 1_000_000)
}

fn main() -> Outcome {
    let numbers: Vec<u64> = std::env::args().filter_map(|argument| argument.parse().ok()).collect();
    let shapes = match numbers[..] {
        [] => vec![(1024, 256 << 10, 1), (18_000, 4096, 1)],
        [files, bytes] => vec![(files, bytes, 1)],
        [files, bytes, threads] => vec![(files, bytes, threads as usize)],
        _ => return Err("give FILES BYTES [THREADS]".into()),
    };
    shapes.into_iter().try_for_each(|(files, bytes, threads)| Shape { files, bytes, threads }.run())
}
