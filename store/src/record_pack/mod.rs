//! Many records in few bytes, for the wire. Nothing is stored in this form.
//!
//! Entries are sorted by path and split into columns, each compressed alone. A *restamp* is an entry
//! that changes only a file's time or mode. It leaves out the content and the first-seen actor,
//! which its receiver takes from the entry that it has.

mod members;

use crate::catalogue::Catalogue;
use crate::model::content::{Content, PAGE};
use crate::model::encoding::{
    Decoded, Input, Malformed, Time, put_bytes, put_number, put_signed, require,
};
use crate::model::entry::{Entry, FIRST_SEEN, HAS_METADATA, MODE_BITS, first_seen};
use crate::model::metadata::Metadata;
use crate::model::path;
use crate::model::version::Version;
use crate::{Error, MAX_RECORD_BYTES, RecordId};

/// The first byte of a pack, which no record starts with.
const PACK: u8 = 2;
/// Bytes of records in one pack, unless a single record is larger.
const MAX_UNPACKED_BYTES: usize = 4 << 20;
/// Fewer records than this take fewer bytes as they are.
const MIN_RECORDS: usize = 4;
const LEVEL: i32 = 6;
/// Stands in place of an entry's kind.
const RESTAMP: u8 = 0x40;
/// One checksum covers this many restamps. If the receiver's entry for one of them is not what the
/// sender took it for, they are all dropped, and later fetched whole.
const RESTAMPS_PER_CHECKSUM: usize = 64;

#[derive(Default)]
struct Columns<T> {
    /// How much of the path before is kept, and the rest.
    paths: T,
    /// Kind, version, metadata and mode.
    attributes: T,
    /// As differences from the time before.
    times: T,
    contents: T,
    checksums: T,
    pages: T,
    /// Members of releases that are sent by reference.
    members: T,
}

/// An entry on its way into a pack.
struct Packed<'a> {
    path: &'a [u8],
    entry: Entry,
    record: &'a [u8],
    is_restamp: bool,
}

impl<T> Columns<T> {
    fn each(&mut self) -> [&mut T; 7] {
        let Self { paths, attributes, times, contents, checksums, pages, members } = self;
        [paths, attributes, times, contents, checksums, pages, members]
    }
}

impl Entry {
    /// Whether a host that has `old` can rebuild this entry from its restamp.
    pub(crate) fn restamps(&self, old: &Self) -> bool {
        self.content.is_file()
            && self.content == old.content
            && self.metadata == old.metadata
            && self.version.origins().eq(old.version.origins())
    }
}

fn checksum(records: &[impl AsRef<[u8]>]) -> RecordId {
    let ids: Vec<RecordId> = records.iter().map(|r| crate::record_id(r.as_ref())).collect();
    crate::record_id(ids.as_flattened())
}

/// Appends `time` as its difference from `last`, which it then becomes.
fn put_time(out: &mut Vec<u8>, time: Time, last: &mut Time) {
    put_signed(out, time.seconds.wrapping_sub(last.seconds));
    put_signed(out, i64::from(time.nanos) - i64::from(last.nanos));
    *last = time;
}

fn read_time(input: &mut Input, last: &mut Time) -> Decoded<Time> {
    let seconds = last.seconds.wrapping_add(input.signed()?);
    let nanos = i64::from(last.nanos).wrapping_add(input.signed()?);
    require((0..1_000_000_000).contains(&nanos), "a time is out of range")?;
    *last = Time { seconds, nanos: nanos as u32 };
    Ok(*last)
}

/// `records` are this store's own, each with whether it may go as a restamp.
fn pack(catalogue: &Catalogue, records: &[(Vec<u8>, bool)]) -> Option<Vec<u8>> {
    let (mut columns, mut entries) = (Columns::<Vec<u8>>::default(), Vec::new());
    for (record, is_restamp) in records {
        match record.first() {
            Some(&PAGE) => put_bytes(&mut columns.pages, record),
            _ => {
                let (path, entry) = Entry::from_record(record).ok()?;
                entries.push(Packed { path, entry, record, is_restamp: *is_restamp });
            }
        }
    }
    entries.sort_by_key(|packed| packed.path);
    columns.members = members::pack(catalogue, &mut entries);
    let (mut last_path, mut last_time, mut restamps) = (&[][..], Time::default(), Vec::new());
    for Packed { path, entry, record, is_restamp } in entries {
        let kept = path.iter().zip(last_path).take_while(|(a, b)| a == b).count();
        put_number(&mut columns.paths, kept as u64);
        columns.paths.extend(path[kept..].iter().chain(&[0]));
        last_path = path;

        let header = entry.header(path);
        let Entry { version, content, mode, mtime, metadata } = entry;
        if is_restamp && content.is_file() {
            columns.attributes.push(RESTAMP);
            version.without_origins().encode(&mut columns.attributes);
            restamps.push(record);
        } else {
            columns.attributes.push(header);
            content.encode(&mut columns.contents);
            if header & FIRST_SEEN == 0 {
                version.encode(&mut columns.attributes);
            }
            if header & HAS_METADATA != 0 {
                metadata.encode(&mut columns.attributes);
            }
        }
        put_number(&mut columns.attributes, mode.into());
        if content.is_file() {
            put_time(&mut columns.times, mtime, &mut last_time);
        }
    }
    columns.checksums = restamps.chunks(RESTAMPS_PER_CHECKSUM).flat_map(checksum).collect();
    let mut pack = vec![PACK];
    for column in columns.each() {
        let compressed = (!column.is_empty()).then(|| zstd::bulk::compress(column, LEVEL));
        put_number(&mut pack, column.len() as u64);
        put_bytes(&mut pack, &compressed.transpose().ok()?.unwrap_or_default());
    }
    Some(pack)
}

fn decompress(pack: &[u8]) -> Decoded<Columns<Vec<u8>>> {
    let (mut input, mut columns) = (Input(pack), Columns::default());
    // In columns, a record can be a few bytes longer.
    let mut room = 4 * MAX_UNPACKED_BYTES as u64;
    for column in columns.each() {
        let (len, compressed) = (input.at_most(room)?, input.bytes()?);
        room -= len;
        if len > 0 {
            *column = zstd::bulk::decompress(compressed, len as usize)
                .or(Err(Malformed("it does not decompress")))?;
        }
    }
    input.finish().map(|()| columns)
}

pub(crate) fn packed_records(
    catalogue: &Catalogue,
    ids: &[(RecordId, bool)],
) -> Result<(Vec<Vec<u8>>, usize), Error> {
    let (mut records, mut bytes, mut consumed) = (Vec::new(), 0, 0);
    for &(id, is_restamp) in ids {
        if let Some(record) = catalogue.records(&[id], MAX_RECORD_BYTES)?.0.pop() {
            bytes += record.len();
            if bytes > MAX_UNPACKED_BYTES {
                break;
            }
            records.push((record, is_restamp));
        }
        consumed += 1;
    }
    let is_whole = records.len() < MIN_RECORDS && consumed == ids.len();
    let packed = (!is_whole).then(|| pack(catalogue, &records)).flatten().map(|pack| vec![pack]);
    Ok((packed.unwrap_or_else(|| records.into_iter().map(|(r, _)| r).collect()), consumed))
}

pub(crate) fn unpack_records(catalogue: &Catalogue, pack: &[u8]) -> Option<Vec<Vec<u8>>> {
    let columns = decompress(pack.strip_prefix(&[PACK])?).ok()?;
    read_columns(catalogue, &columns).ok()
}

fn read_columns(catalogue: &Catalogue, columns: &Columns<Vec<u8>>) -> Decoded<Vec<Vec<u8>>> {
    let mut inputs = Columns {
        paths: Input(&columns.paths),
        attributes: Input(&columns.attributes),
        times: Input(&columns.times),
        contents: Input(&columns.contents),
        checksums: Input(&columns.checksums),
        pages: Input(&columns.pages),
        members: Input(&columns.members),
    };
    let (mut records, mut restamps) = (Vec::new(), Vec::new());
    let mut room = MAX_UNPACKED_BYTES + MAX_RECORD_BYTES;
    let mut admit = |record: Vec<u8>| {
        // No record is shorter than this, which bounds their number too.
        let len = record.len().max(4);
        room = room.checked_sub(len).ok_or(Malformed("it is too large"))?;
        Ok(record)
    };
    let (mut path, mut time) = (Vec::new(), Time::default());
    while !inputs.paths.0.is_empty() {
        path.truncate(inputs.paths.number()? as usize);
        path.extend(std::iter::from_fn(|| inputs.paths.byte().ok().filter(|&byte| byte != 0)));
        path::validate(&path)?;
        let is_restamp = inputs.attributes.0.first() == Some(&RESTAMP);
        let record = admit(read_entry(catalogue, &path, &mut time, &mut inputs)?.to_record(&path))?;
        if is_restamp { &mut restamps } else { &mut records }.push(record);
    }
    for run in restamps.chunks_mut(RESTAMPS_PER_CHECKSUM) {
        if inputs.checksums.array()? == checksum(run) {
            records.extend(run.iter_mut().map(std::mem::take));
        }
    }
    while !inputs.pages.0.is_empty() {
        records.push(admit(inputs.pages.bytes()?.to_vec())?);
    }
    records.extend(members::unpack(catalogue, inputs.members, admit)?);
    Ok(records)
}

fn read_entry(
    catalogue: &Catalogue,
    path: &[u8],
    time: &mut Time,
    inputs: &mut Columns<Input>,
) -> Decoded<Entry> {
    let header = inputs.attributes.byte()?;
    let mut entry = if header == RESTAMP {
        let version = Version::decode(&mut inputs.attributes)?;
        // A wrong guess fails its checksum.
        match catalogue.slot(path).target() {
            Some(old) => Entry { version: version.with_origins_of(&old.version), ..old.clone() },
            None => Entry::bare(version, Content::Deleted),
        }
    } else {
        let content = Content::decode(header & !(FIRST_SEEN | HAS_METADATA), &mut inputs.contents)?;
        match header & FIRST_SEEN {
            0 => Entry::bare(Version::decode(&mut inputs.attributes)?, content),
            _ => Entry::bare(first_seen(path, &content), content),
        }
    };
    if header & HAS_METADATA != 0 {
        entry.metadata = Metadata::decode(&mut inputs.attributes)?;
    }
    entry.mode = inputs.attributes.at_most(MODE_BITS.into())? as u32;
    if header == RESTAMP || entry.content.is_file() {
        entry.mtime = read_time(&mut inputs.times, time)?;
    }
    Ok(entry)
}
