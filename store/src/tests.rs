//! Tests that need the store's insides. The rest are in `tests/`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use rand::prelude::*;

use crate::index::{Index, IndexFile, keys};
use crate::model::content::{Content, MAX_PAGES, Span};
use crate::model::entry::Entry;
use crate::model::version::{MAX_ACTORS, Version};
use crate::{MAX_RECORD_BYTES, MemoryDisk, Operation, Options, Store};

fn long_history(runs: u64) -> impl Iterator<Item = Version> {
    (1..=runs).scan(Version::default(), |version, run| {
        *version = Version::after([&*version].into_iter(), run.to_be_bytes(), run);
        Some(version.clone())
    })
}

#[test]
fn a_version_stays_bounded_and_still_covers_its_past() {
    let history: Vec<_> = long_history(MAX_ACTORS as u64 + 100).collect();
    let last = history.last().unwrap();
    for earlier in history[..history.len() - 1].iter().rev().step_by(50) {
        assert!(last.covers(earlier) && !earlier.covers(last));
    }
    let fork = Version::after([&history[200]].into_iter(), [0xFF; 8], 202);
    assert!(!last.covers(&fork) && !fork.covers(last));

    let pages = vec![Span { hash: [1; 32], length: 1 << 29 }; MAX_PAGES];
    let (largest, path) = (Entry::bare(last.clone(), Content::Pages(pages)), [b'x'; 4095]);
    let record = largest.to_record(&path);
    assert!(record.len() + 8 * MAX_ACTORS < MAX_RECORD_BYTES);
    assert_eq!(Entry::from_record(&record), Ok((&path[..], largest)));
}

#[test]
fn an_insert_in_a_huge_file_changes_one_page() {
    let mut chunks: Vec<_> = (0..12_000_u32).map(|n| Span::of_chunk(&n.to_le_bytes())).collect();
    let pages = |chunks: &[Span]| BTreeSet::from_iter(Content::of_file(chunks.to_vec()).1);
    let before = pages(&chunks);
    chunks.insert(6000, Span::of_chunk(b"inserted"));
    assert!(before.len() > 10);
    assert_eq!(pages(&chunks).difference(&before).count(), 1);
}

#[test]
fn the_index_is_an_ordered_map_through_failed_saves() {
    let (disk, index) = (MemoryDisk::new(), Index::default());
    disk.make_directory(".potluck");
    let mut file = IndexFile::load(disk.mount(), index.clone()).unwrap();
    let (mut model, mut random, mut failures) = (BTreeMap::new(), StdRng::seed_from_u64(1), 0);
    for _ in 0..3000 {
        let key: Vec<u8> =
            (0..random.random_range(1..5)).map(|_| random.random_range(0..4)).collect();
        match random.random_range(0..20) {
            0 => failures += u32::from(file.save().is_err()),
            1 => {
                disk.fail_at(*[Operation::Write, Operation::Flush].choose(&mut random).unwrap(), 1)
            }
            2..7 => {
                model.remove(&key);
                index.remove(key.clone());
            }
            _ => {
                let value = vec![random.random(); random.random_range(0..2000)];
                index.put(key.clone(), &value);
                model.insert(key.clone(), value);
            }
        }
        let expected = model.iter().filter(|(other, _)| other.starts_with(&key));
        assert!(
            index.rows(key.clone()).eq(expected.map(|(key, value)| (key.clone(), value.clone())))
        );
        assert_eq!(index.get(&key).as_ref(), model.get(&key));
    }
    disk.heal();
    file.save().unwrap();
    disk.cut_power(0);
    let reloaded = Index::default();
    let _file = IndexFile::load(disk.mount(), reloaded.clone()).unwrap();
    assert!(failures > 0 && reloaded.rows(Vec::new()).eq(model));
}

#[test]
fn the_index_stays_whole_as_kinds_of_rows_outgrow_memory_and_shrink_again() {
    let (disk, mut index) = (MemoryDisk::new(), Index::default());
    disk.make_directory(".potluck");
    let mut file = IndexFile::load(disk.mount(), index.clone()).unwrap();
    let mut model = BTreeMap::new();
    let row = |kind, number: u8| (vec![kind, number], vec![number; 1 << 20]);
    for (kept, is_reloaded) in
        [(1, true), (6, false), (22, false), (2, true), (0, false), (1, false)]
    {
        for (kind, most) in [(keys::SLOT, 5), (keys::WANT, 22)] {
            for (number, (key, value)) in (0..most).map(|number| (number, row(kind, number))) {
                if number >= kept {
                    model.remove(&key);
                    index.remove(key);
                } else if model.insert(key.clone(), value.clone()).is_none() {
                    index.put(key, &value);
                }
            }
        }
        file.save().unwrap();
        assert_eq!(index.unsaved_bytes(), 0);
        assert!(index.rows(Vec::new()).eq(model.clone()), "{kept}");
        if is_reloaded {
            drop(file);
            index = Index::default();
            file = IndexFile::load(disk.mount(), index.clone()).unwrap();
            // Scratch rows reach the file only once they have been too many.
            model.retain(|key, _| key[0] == keys::SLOT || kept > 1);
            assert!(index.rows(Vec::new()).eq(model.clone()), "{kept}, reloaded");
        }
    }
}

/// Does everything that reads the index, and ignores errors.
fn exercise(store: &mut Store) {
    let now = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(1 << 31);
    let ids = store.take_changes().added;
    store.records(&ids, usize::MAX).ok();
    let keys = ["old", "new", "kept"].map(|text| crate::chunk_key(text.as_bytes()));
    keys.iter().for_each(|key| drop(store.reader().read(key, 0, &mut [0; 3])));
    store.holdings(&keys, true, now).ok();
    store.scan(now).ok();
    store.scrub(now).ok();
    store.wanted(9, 99, &|_| false).ok();
    assert!((0..100).any(|_| !store.commit(now).unwrap_or(false)));
    store.expire_trash(now).ok();
}

/// redb's checksums stop damage before the decoders see it, so here it is done from within.
#[test]
fn mangled_rows_never_panic_or_destroy_a_file() {
    let now = SystemTime::UNIX_EPOCH;
    let open = |disk: &MemoryDisk, seed| {
        Store::open_in_memory(disk, Options { seed, ..Options::default() })
    };
    let (disk, peer) = (MemoryDisk::new(), MemoryDisk::new());
    disk.write("d/f", "old");
    disk.write("kept", "kept");
    disk.write("chunked", vec![1; 300_000]);
    disk.symlink("link", "kept");
    peer.write("d/f", "old");
    peer.write("paged", vec![0; 33 << 18]);
    let (mut store, mut other) = (open(&disk, 1).unwrap(), open(&peer, 2).unwrap());
    store.scan(now).unwrap();
    other.scan(now).unwrap();
    peer.write("d/f", "new");
    other.scan(now).unwrap();
    let ids = other.take_changes().added;
    store.merge(&other.records(&ids, usize::MAX).unwrap().0, now).unwrap();
    store.receive(&crate::chunk_key(b"new"), b"new").unwrap();
    store.commit(now).unwrap();
    drop(store);

    let mut refused = 0;
    for seed in 0..400 {
        let (disk, mut random) = (disk.duplicate(), StdRng::seed_from_u64(seed));
        let mut store = open(&disk, 3).unwrap();
        let (mut key, mut value) =
            store.parts().1.index().rows(Vec::new()).choose(&mut random).unwrap();
        store.parts().1.index().remove(key.clone());
        let bytes =
            if value.is_empty() || random.random_bool(0.25) { &mut key } else { &mut value };
        let at = random.random_range(0..bytes.len());
        match random.random_range(0..4) {
            0 => bytes.truncate(at),
            1 => bytes[at] = 0xFF,
            _ => bytes[at] ^= 1 << random.random_range(0..8),
        }
        store.parts().1.index().put(key, &value);
        drop(store);
        match open(&disk, 4) {
            Ok(mut store) => exercise(&mut store),
            Err(_) => refused += 1,
        }
        let nodes = disk.snapshot().into_iter().chain(disk.trash());
        let mut files = nodes.filter_map(|(_, node)| match node {
            crate::Node::File { bytes, .. } => Some(bytes),
            _ => None,
        });
        assert!(files.any(|bytes| bytes == b"kept"), "seed {seed}");
    }
    assert!((20..380).contains(&refused), "{refused}");
}
