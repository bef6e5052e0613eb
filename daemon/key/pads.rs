//! A folder of pads, and its record of those that are spent.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use potluck_protocol::key::{MAX_PADS, PadId, Vault, pad_id};
use zeroize::Zeroizing;

use super::KeyFile;
use super::randomness::Inspector;

/// One pad id a line, in hexadecimal.
const RECORD: &str = ".potluck-spent";
const NEW_RECORD: &str = ".potluck-spent.new";
/// About four million pads.
const MAX_RECORD_BYTES: u64 = 128 << 20;
/// Read at each end of a pad to judge its randomness.
const SAMPLE_BYTES: u64 = 2048;

pub struct PadFolder {
    dir: PathBuf,
    /// Two runs on one folder would both find its pads unspent.
    _lock: File,
    pads: BTreeMap<PadId, PathBuf>,
    pub pad_bytes: u64,
    spent: BTreeSet<PadId>,
    /// Whether this run has added to the record.
    pub has_spent: bool,
    key: KeyFile,
}

impl PadFolder {
    /// Also erases the spent pads that a crash or a restored backup left behind.
    pub fn open(dir: &Path, key: KeyFile) -> anyhow::Result<Self> {
        let unreadable = || format!("cannot read the pad folder {}", dir.display());
        let lock = File::open(dir).with_context(unreadable)?;
        match lock.try_lock() {
            Err(fs::TryLockError::WouldBlock) => {
                bail!("another `potluck key` is using {}. Wait for it to end", dir.display())
            }
            locked => locked.with_context(|| format!("cannot lock {}", dir.display()))?,
        }
        let mut folder = Self {
            pads: list(dir).with_context(unreadable)?,
            spent: read_record(&dir.join(RECORD))?,
            dir: dir.into(),
            _lock: lock,
            pad_bytes: 0,
            has_spent: false,
            key,
        };
        if let count @ 1.. = folder.erase_spent()? {
            tracing::warn!("erased {count} pads that were on record as spent");
        }
        folder.pad_bytes = folder.common_size()?;
        folder.inspect()?;
        Ok(folder)
    }

    pub fn pads(&self) -> Vec<PadId> {
        self.pads.keys().copied().collect()
    }

    /// Overwrites and removes the pads that are on record as spent, and returns how many.
    pub fn erase_spent(&mut self) -> anyhow::Result<usize> {
        let spent: Vec<_> = self.pads.extract_if(.., |pad, _| self.spent.contains(pad)).collect();
        let failed = |path: &Path| format!("cannot erase the spent pad {}", path.display());
        // Every pad gets its turn, whatever happens to the others.
        let erase_all = |step: fn(&Path) -> io::Result<()>| {
            let results = spent.iter().map(|(_, path)| match step(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                result => result.with_context(|| failed(path)),
            });
            results.fold(Ok(()), Result::and)
        };
        erase_all(overwrite).and(erase_all(|path| fs::remove_file(path)))?;
        super::sync_directory(&self.dir)?;
        Ok(spent.len())
    }

    fn common_size(&self) -> anyhow::Result<u64> {
        let mut first: Option<(&Path, u64)> = None;
        for path in self.pads.values() {
            let shown = path.display();
            let size = path.metadata().with_context(|| format!("cannot read {shown}"))?.len();
            ensure!(size > 0, "the pad {shown} is empty. Remove it");
            let (other, other_size) = *first.get_or_insert((path, size));
            ensure!(
                size == other_size,
                "pad sizes are unequal: {shown} has {size} bytes and {} has {other_size}. \
                 Keep only pads of one size in the folder",
                other.display()
            );
        }
        Ok(first.map_or(0, |(_, size)| size))
    }

    fn inspect(&self) -> anyhow::Result<()> {
        let (mut inspector, mut flawed) = (Inspector::default(), Vec::new());
        let mut sample = Zeroizing::new(vec![0; self.pad_bytes.min(2 * SAMPLE_BYTES) as usize]);
        for path in self.pads.values() {
            let (head, tail) = sample.split_at_mut(self.pad_bytes.min(SAMPLE_BYTES) as usize);
            let tail_offset = self.pad_bytes - tail.len() as u64;
            let read = read_at(path, 0, head).and_then(|()| read_at(path, tail_offset, tail));
            read.map_err(anyhow::Error::msg)?;
            flawed.extend(inspector.flaw(&sample).map(|flaw| (path, flaw)));
        }
        if let Some((path, flaw)) = flawed.first() {
            tracing::warn!(
                "{} pads are plainly not random, so the key will not be secret. One is {path:?}: \
                 {flaw}. Deal pads with `potluck pads`",
                flawed.len()
            );
        }
        Ok(())
    }

    /// Replaces the record as a whole, so that a crash leaves the old one or the new.
    fn write_record(&self, spent: &BTreeSet<PadId>) -> io::Result<()> {
        let line = |pad: &PadId| format!("{:032x}\n", u128::from_be_bytes(*pad));
        let mut file = File::create(self.dir.join(NEW_RECORD))?;
        file.write_all(spent.iter().map(line).collect::<String>().as_bytes())?;
        file.sync_all()?;
        fs::rename(self.dir.join(NEW_RECORD), self.dir.join(RECORD))?;
        super::sync_directory(&self.dir)
    }

    fn unwritable(&self, error: &io::Error) -> String {
        format!("cannot record pads as spent in {}: {error}. Make it writable", self.dir.display())
    }
}

impl Vault for PadFolder {
    fn is_spent(&self, pad: &PadId) -> bool {
        self.spent.contains(pad)
    }

    fn prepare(&mut self, key_bytes: u64) -> Result<(), String> {
        for path in self.pads.values() {
            read_at(path, self.pad_bytes - 1, &mut Zeroizing::new([0])[..])?;
        }
        tempfile::tempfile_in(&self.dir).map_err(|error| self.unwritable(&error))?;
        self.key.reserve(key_bytes)
    }

    fn spend(&mut self, pads: &[PadId]) -> Result<(), String> {
        let spent = self.spent.iter().chain(pads).copied().collect();
        self.write_record(&spent).map_err(|error| self.unwritable(&error))?;
        (self.spent, self.has_spent) = (spent, true);
        Ok(())
    }

    fn read(&mut self, pad: &PadId, offset: u64, buffer: &mut [u8]) -> Result<(), String> {
        read_at(self.pads.get(pad).ok_or("the plan needs a pad that is not here")?, offset, buffer)
    }

    fn append(&mut self, key: &[u8]) -> Result<(), String> {
        self.key.append(key)
    }

    fn commit(&mut self) -> Result<(), String> {
        self.key.commit()
    }
}

fn list(dir: &Path) -> anyhow::Result<BTreeMap<PadId, PathBuf>> {
    let mut pads = BTreeMap::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let (name, path) = (entry.file_name(), entry.path());
        if name.as_encoded_bytes().starts_with(b".") || name == "lost+found" {
            continue;
        }
        ensure!(
            entry.file_type()?.is_file(),
            "{path:?} is not a regular file. Give the folder that holds this host's pads and \
             nothing else"
        );
        pads.insert(pad_id(name.as_encoded_bytes()), path);
        ensure!(pads.len() <= MAX_PADS, "it has over {MAX_PADS} pads. Use fewer and larger ones");
    }
    Ok(pads)
}

fn read_record(path: &Path) -> anyhow::Result<BTreeSet<PadId>> {
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_RECORD_BYTES).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(BTreeSet::new()),
        read => read.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let id = |line: &str| u128::from_str_radix(line, 16).ok().filter(|_| line.len() == 32);
    let text =
        potluck_store::decode_text(&bytes).ok().filter(|_| bytes.len() < MAX_RECORD_BYTES as usize);
    let ids: Option<BTreeSet<PadId>> = text
        .and_then(|text| text.split_whitespace().map(|l| id(l).map(u128::to_be_bytes)).collect());
    ids.filter(|ids| !ids.is_empty()).with_context(|| {
        format!(
            "{} is damaged, so any pad here may be spent. Deal new pads into a new folder",
            path.display()
        )
    })
}

fn read_at(path: &Path, offset: u64, buffer: &mut [u8]) -> Result<(), String> {
    let read = File::open(path).and_then(|file| file.read_exact_at(buffer, offset));
    read.map_err(|error| format!("cannot read the pad {}: {error}", path.display()))
}

fn overwrite(path: &Path) -> io::Result<()> {
    let open = || File::options().write(true).open(path);
    let mut file = open().or_else(|_| {
        fs::set_permissions(path, Permissions::from_mode(0o600)).and_then(|()| open())
    })?;
    io::copy(&mut io::repeat(0).take(file.metadata()?.len()), &mut file)?;
    file.sync_data()
}
