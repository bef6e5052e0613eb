//! Mangled records and state.

use std::time::Duration;

use potluck_store::Store;
use rand::prelude::*;

use crate::cluster::*;

fn mangle(bytes: &mut Vec<u8>, random: &mut StdRng) {
    for _ in 0..random.random_range(1..4) {
        let at = random.random_range(0..=bytes.len());
        let byte = *[0, 1, 0x7F, 0x80, 0xFF, b'/', b'.', random.random()].choose(random).unwrap();
        match random.random_range(0..8) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, byte),
            2 if at < bytes.len() => _ = bytes.remove(at),
            _ => bytes.get_mut(at).into_iter().for_each(|old| *old = byte),
        }
    }
}

/// A host with every kind of record.
fn varied() -> Host {
    let [mut a, _] = synced_pair(&[("d/e/f", b"1"), ("gone", b"2"), ("edited", b"3")]);
    a.disk.remove("gone");
    a.disk.write("edited", noise(1, 300_000));
    a.disk.write("paged", vec![0; 33 << 18]);
    a.disk.symlink("d/link", "../edited");
    a.scan();
    a
}

#[test]
fn mangled_records_never_panic_or_stop_good_ones() {
    let mut source = varied();
    source.disk.remove("paged");
    let good = source.records();
    source.scan();
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..60 {
        let mut random = StdRng::seed_from_u64(seed);
        let [mut host] = hosts();
        for _ in 0..100 {
            let mut record = good.choose(&mut random).unwrap().clone();
            mangle(&mut record, &mut random);
            let before = host.ids().len();
            host.merge(&[record]);
            *if host.ids().len() > before { &mut accepted } else { &mut refused } += 1;
        }
        for _ in 0..3 {
            send_chunks(&mut source, &mut host);
            host.commit();
            host.now += Duration::from_secs(40);
        }
        let ids = host.ids().clone();
        host.stop();
        assert_eq!(*host.ids(), ids);
        let [mut newcomer] = hosts();
        newcomer.disk.write("new", "still works");
        newcomer.scan();
        round(&mut [&mut newcomer, &mut host]);
        assert_eq!(host.text("new").unwrap(), "still works");
    }
    assert!(accepted > 500 && refused > 500, "{accepted} and {refused}");
}

#[test]
fn no_record_can_name_a_path_outside_the_folder_or_in_its_state() {
    let directory = |path: &[u8]| [&[0, path.len() as u8], path, &[0x82, 0xED, 3]].concat();
    let [mut host] = hosts();
    let forbidden = [
        "",
        "/etc",
        "..",
        "../x",
        "a/../../x",
        "a//b",
        "a/",
        ".",
        "./a",
        "a\0b",
        ".potluck",
        ".potluck/index",
        ".POTLUCK/x",
        ".Potluc\u{212A}",
        ".pot\u{200C}luck",
        ".potluck. ",
        "POTLUC~1",
        "nested/.potluck",
    ];
    for path in forbidden {
        host.merge(&[directory(path.as_bytes())]);
        assert!(host.ids().is_empty(), "{path:?} was accepted");
    }
    assert!(host.store().status().notices[0].message.contains("skipped a peer's record"));
    host.merge(&[directory(b".potluckish"), directory(b"..a")]);
    host.commit();
    assert_eq!(host.disk.snapshot().len(), 2);
}

#[test]
fn a_mangled_index_is_refused_or_harmless() {
    let [mut original, _] = synced_pair(&[("d/f", b"1"), ("g", b"2")]);
    let (ids, folder) = (original.ids().clone(), original.disk.snapshot());
    original.stop();
    let index = original.disk.read(".potluck/index").unwrap();
    let used: Vec<_> = (0..index.len()).filter(|&at| index[at] != 0 && index[at] != 0xFF).collect();
    let mut refused = 0;
    for seed in 0..200 {
        let mut random = StdRng::seed_from_u64(seed);
        let (mut bytes, at) = (index.clone(), *used.choose(&mut random).unwrap());
        match seed % 8 {
            0 => bytes.truncate(at),
            1 => bytes[at % 320] ^= 1 << random.random_range(0..8),
            _ => bytes[at] ^= random.random_range(1..=255),
        }
        let mut host = Host::new(7, original.disk.duplicate());
        host.disk.write(".potluck/index", bytes);
        if let Err(error) = Store::open_in_memory(&host.disk, seeded(1)) {
            assert!(error.to_string().contains("remove .potluck/index"), "{error}");
            host.disk.remove(".potluck/index");
            refused += 1;
        }
        sync(&mut [&mut host]);
        assert_eq!(*host.ids(), ids);
        assert_eq!(host.disk.snapshot(), folder);
    }
    assert!(refused > 20);
}
