//! Format 1, as first written. Every later release has to pass these with the sample unchanged.

use std::collections::BTreeSet;
use std::path::Path;

use potluck_store::{MemoryDisk, Store, chunk_key, record_id};

use crate::cluster::*;

const STATE: [(&str, &[u8]); 4] = [
    (".potluck/format", include_bytes!("../format-1/format")),
    (".potluck/index", include_bytes!("../format-1/index")),
    (".potluck/trash/1800000001000000000/deleted", b"deleted"),
    (".potluck/trash/1800000001000000000/edited", b"first"),
];
/// The sample's records in hexadecimal, one a line.
const RECORDS: &str = include_str!("../format-1/records.txt");

fn sample_records() -> BTreeSet<Vec<u8>> {
    let byte = |digits: &[u8]| u8::from_str_radix(str::from_utf8(digits).unwrap(), 16).unwrap();
    RECORDS.lines().map(|line| line.as_bytes().chunks(2).map(byte).collect()).collect()
}

fn write(disk: &MemoryDisk, path: &str, bytes: &[u8]) {
    disk.write(path, bytes);
    disk.set_mtime(path, at(0));
}

/// The paths that were never edited.
fn first_seen_folder() -> MemoryDisk {
    let disk = MemoryDisk::new();
    write(&disk, "directory/chunked", &noise(1, 400_000));
    write(&disk, "paged", &noise(2, 4_000_000));
    write(&disk, "empty", b"");
    disk.symlink("link", "directory");
    disk
}

#[test]
fn the_sample_state_opens_and_carries_on() {
    carry_on(|_| {});
}

#[test]
fn the_sample_state_can_take_on_owners_and_extended_attributes() {
    let host = carry_on(|store| store.sync_metadata(true, true));
    assert_eq!(host.text(".potluck/format").unwrap(), "1+\n");
}

fn carry_on(configure: fn(&mut Store)) -> Host {
    let mut host = Host::new(7, first_seen_folder());
    host.configure = configure;
    write(&host.disk, "edited", b"second");
    STATE.iter().for_each(|(path, bytes)| host.disk.write(path, bytes));
    host.scan();
    assert_eq!(BTreeSet::from_iter(host.records()), sample_records());
    assert_eq!(host.store().trash_list().unwrap()[0].path, Path::new("deleted"));

    let key = chunk_key(b"awaited");
    assert_eq!(host.store().wanted(9, 99, &|_| false).unwrap(), [(key, 7)]);
    host.store().receive(&key, b"awaited").unwrap();
    let mut newcomer = Host::new(8, MemoryDisk::new());
    sync(&mut [&mut host, &mut newcomer]);
    assert_eq!(newcomer.files().len(), 5);
    host
}

/// Hosts on different releases have to cut, page and name the same files alike.
#[test]
fn a_fresh_scan_gives_the_sample_records() {
    let mut host = Host::new(7, first_seen_folder());
    host.scan();
    let sample: BTreeSet<_> = sample_records().iter().map(|record| record_id(record)).collect();
    assert!(host.ids().len() == 6 && host.ids().is_subset(&sample));
}
