//! The records of a release, packed as references to a release that the receiver has.
//!
//! A new release mostly repeats the one before under other paths, and pruning repeats its own. So
//! such records are sent as places in the other's sorted list of members. One checksum covers each
//! group. If the receiver's list is not the sender's, it drops the group and fetches it whole.

use std::collections::BTreeMap;

use super::{Packed, checksum, put_time, read_time};
use crate::catalogue::Catalogue;
use crate::model::encoding::{Decoded, Input, Time, put_bytes, put_number, require};
use crate::model::entry::{Entry, MODE_BITS};
use crate::model::path;
use crate::model::release::{self, Release, Seal};
use crate::releases::{history, tree};

/// These bound the work of reading one pack. Records beyond them go as they are.
const MAX_LISTED_MEMBERS: usize = 1 << 18;
const MAX_GROUPS: usize = 8;
/// The flags of a copy.
const HAS_MODE: u8 = 1;
const HAS_TIME: u8 = 2;

/// Each member's path within the release, in order, with its entry unless that has been pruned.
type Listing = Vec<(Vec<u8>, Option<Entry>)>;

fn listing(catalogue: &Catalogue, release: &Release) -> Listing {
    let directory = release.directory();
    let members = tree(catalogue, &directory).filter(|(_, slot)| release.has_sealed(slot));
    let mut listing: Listing = (members.take(MAX_LISTED_MEMBERS))
        .map(|(path, slot)| {
            let is_member =
                |entry: &&Entry| entry.content.is_live() && entry.version.lists(release.seal.0);
            (path[directory.len()..].to_vec(), slot.known().find(is_member).cloned())
        })
        .collect();
    listing.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    listing
}

/// The release that was current before `release`, or that is if `release` has not been yet.
fn predecessor(catalogue: &Catalogue, release: &Release) -> Option<Release> {
    let history = history(catalogue);
    let place = history.iter().position(|known| known == release);
    history.into_iter().nth(place.map_or(0, |place| place + 1))
}

fn tombstone(release: &Release) -> Entry {
    release::tombstone(&[&release.first_version()])
}

/// Takes the entries that can go by reference out of `entries`, which are in the order of their paths.
pub(super) fn pack(catalogue: &Catalogue, entries: &mut Vec<Packed>) -> Vec<u8> {
    let mut groups: BTreeMap<(Release, bool), Vec<usize>> = BTreeMap::new();
    for (index, packed) in entries.iter_mut().enumerate().filter(|(_, packed)| packed.is_restamp) {
        if let Some(release) = Release::holding(packed.path, &packed.entry) {
            packed.is_restamp = false;
            let is_pruned = packed.entry == tombstone(&release);
            if is_pruned || packed.entry.version == release.first_version() {
                groups.entry((release, is_pruned)).or_default().push(index);
            }
        }
    }
    let (mut out, mut is_packed) = (Vec::new(), vec![false; entries.len()]);
    for ((release, is_pruned), indices) in groups.into_iter().take(MAX_GROUPS) {
        let base = if is_pruned { Some(release.clone()) } else { predecessor(catalogue, &release) };
        let Some(base) = base else { continue };
        let listing = listing(catalogue, &base);
        let (mut items, mut records, mut next, mut time) =
            (Vec::new(), Vec::new(), 0, Time::default());
        for index in indices {
            let Packed { path, entry, record, .. } = &entries[index];
            let within = release::split(path).unwrap_or_default().1;
            let found = listing.binary_search_by(|(listed, _)| listed[..].cmp(within));
            let Some(place) = found.ok().filter(|&place| place >= next) else { continue };
            let is_like =
                |old: &&Entry| (&old.content, &old.metadata) == (&entry.content, &entry.metadata);
            let old = listing[place].1.as_ref().filter(is_like);
            if is_pruned || old.is_some() {
                put_number(&mut items, (place - next) as u64);
                old.into_iter().for_each(|old| put_copy(&mut items, entry, old, &mut time));
                records.push(*record);
                (next, is_packed[index]) = (place + 1, true);
            }
        }
        if !records.is_empty() {
            put_release(&mut out, &release);
            put_release(&mut out, &base);
            out.extend(checksum(&records));
            put_bytes(&mut out, &items);
        }
    }
    let mut is_packed = is_packed.into_iter();
    entries.retain(|_| is_packed.next() == Some(false));
    out
}

fn put_release(out: &mut Vec<u8>, release: &Release) {
    put_bytes(out, &release.name);
    out.extend(release.seal.0);
}

fn read_release(input: &mut Input) -> Decoded<Release> {
    let name = input.bytes()?.to_vec();
    path::validate(&name).and(require(!name.contains(&b'/'), "a release has no plain name"))?;
    Ok(Release { name, seal: Seal(input.array()?) })
}

fn put_copy(out: &mut Vec<u8>, entry: &Entry, old: &Entry, last_time: &mut Time) {
    let (has_mode, has_time) = (entry.mode != old.mode, entry.mtime != old.mtime);
    out.push((HAS_MODE * u8::from(has_mode)) | (HAS_TIME * u8::from(has_time)));
    if has_mode {
        put_number(out, entry.mode.into());
    }
    if has_time {
        put_time(out, entry.mtime, last_time);
    }
}

fn read_copy(input: &mut Input, mut entry: Entry, last_time: &mut Time) -> Decoded<Entry> {
    let flags = input.byte()?;
    if flags & HAS_MODE != 0 {
        entry.mode = input.at_most(MODE_BITS.into())? as u32;
    }
    if flags & HAS_TIME != 0 {
        entry.mtime = read_time(input, last_time)?;
    }
    Ok(entry)
}

/// The records of the groups that can be rebuilt here. `admit` bounds their size.
pub(super) fn unpack(
    catalogue: &Catalogue,
    mut input: Input,
    mut admit: impl FnMut(Vec<u8>) -> Decoded<Vec<u8>>,
) -> Decoded<Vec<Vec<u8>>> {
    let mut records = Vec::new();
    for _ in 0..MAX_GROUPS {
        if input.0.is_empty() {
            break;
        }
        let (release, base) = (read_release(&mut input)?, read_release(&mut input)?);
        let (expected, items) = (input.array()?, Input(input.bytes()?));
        let rebuilt =
            rebuild(&release, release == base, &listing(catalogue, &base), items, &mut admit);
        records.extend(rebuilt.filter(|group| checksum(group) == expected).into_iter().flatten());
    }
    input.finish().map(|()| records)
}

fn rebuild(
    release: &Release,
    is_pruned: bool,
    listing: &Listing,
    mut items: Input,
    admit: &mut impl FnMut(Vec<u8>) -> Decoded<Vec<u8>>,
) -> Option<Vec<Vec<u8>>> {
    let (mut records, mut members, mut time) = (Vec::new(), listing.iter(), Time::default());
    while !items.0.is_empty() {
        let (within, old) = members.nth(items.at_most(listing.len() as u64).ok()? as usize)?;
        let entry = match is_pruned {
            true => tombstone(release),
            false => {
                let copy = Entry { version: release.first_version(), ..old.clone()? };
                read_copy(&mut items, copy, &mut time).ok()?
            }
        };
        records.push(admit(entry.to_record(&[&release.directory()[..], within].concat())).ok()?);
    }
    Some(records)
}
