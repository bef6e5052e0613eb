//! Only a user lifts an ignore rule.

use std::path::PathBuf;

use potluck_store::Operation;

use crate::cluster::*;

const RULES: &str = ".potluckignore";

/// Whether the host's catalogue names `.env`, which is all that it takes for others to fetch it.
fn has_published(host: &mut Host) -> bool {
    host.records().iter().any(|record| record.starts_with(b"\0\x04.env"))
}

fn copies(host: &Host) -> Vec<PathBuf> {
    let is_copy = |path: &PathBuf| path.to_string_lossy().starts_with(".potluckignore.conflict-");
    host.files().into_keys().filter(is_copy).collect()
}

/// A host whose rules win against all that were written earlier.
fn newcomer(rules: &str) -> Host {
    let mut host = Host::new(7, Default::default());
    host.disk.set_time(at(1000));
    host.disk.write(RULES, rules);
    host.scan();
    host
}

fn keeping_env_private() -> [Host; 2] {
    let [mut a, mut b] = synced_pair(&[(RULES, b".env\n")]);
    for host in [&mut a, &mut b] {
        host.disk.write(".env", "secret");
        host.scan();
    }
    [a, b]
}

#[test]
fn rules_in_a_conflict_copy_hold_until_it_is_removed() {
    for unrelated in ["*.tmp\n", "!.env\n", "*.conflict-*\n", ""] {
        let ([mut a, mut b], mut c) = (keeping_env_private(), newcomer(unrelated));
        settle(&mut [&mut a, &mut b, &mut c]);
        c.disk.write(".env", "the copy's rules hold here too");
        for host in [&mut a, &mut b, &mut c] {
            host.stop();
            host.scan();
            assert!(!has_published(host), "beside {unrelated:?}");
            assert_eq!((host.text(RULES).unwrap(), copies(host).len()), (unrelated.into(), 1));
        }
        c.disk.remove(".env");
        c.disk.remove(&copies(&c)[0]);
        sync(&mut [&mut a, &mut b, &mut c]);
        assert_eq!(c.text(".env").unwrap(), "secret");
    }
}

#[test]
fn a_plain_edit_or_delete_lifts_a_rule() {
    for rules in [Some("*.tmp\n"), Some(""), None] {
        let [mut a, mut b] = keeping_env_private();
        a.disk.remove(".env");
        match rules {
            Some(rules) => a.disk.write(RULES, rules),
            None => _ = a.disk.remove(RULES),
        }
        sync(&mut [&mut a, &mut b]);
        assert_eq!((a.text(".env").unwrap(), copies(&a)), ("secret".into(), Vec::new()));
    }
}

#[test]
fn a_host_keeps_its_rules_whichever_records_of_a_conflict_reach_it() {
    for (is_stale, lost) in
        [false, true].into_iter().flat_map(|stale| (0..8).map(move |n| (stale, n)))
    {
        let ([mut a, mut b], mut c) = (keeping_env_private(), newcomer("*.tmp\n"));
        if is_stale {
            a.disk.write(RULES, ".env\n*.log\n");
            a.scan();
        }
        settle(&mut [&mut a, &mut c]);
        a.disk.write(RULES, "*.tmp\n*.bak\n");
        a.scan();
        let records = (0..).zip(a.records()).filter(|(number, _)| lost & (1 << number) == 0);
        b.merge(&Vec::from_iter(records.map(|(_, record)| record)));
        send_chunks(&mut a, &mut b);
        b.commit();
        b.stop();
        b.scan();
        assert!(!has_published(&mut b), "stale: {is_stale}, lost: {lost:b}");
        settle(&mut [&mut a, &mut b, &mut c]);
        assert!(!has_published(&mut b));
    }
}

#[test]
fn a_crash_while_the_rules_become_a_copy_lifts_nothing_elsewhere() {
    let ([mut a, mut b], mut c) = (keeping_env_private(), newcomer("*.tmp\n"));
    send_records(&mut c, &mut a);
    send_chunks(&mut c, &mut a);
    a.disk.before(Operation::Rename, 1, |disk| {
        disk.kill();
        Ok(())
    });
    a.store().commit(at(5)).ok();
    assert_eq!((a.text(RULES), copies(&a).len()), (None, 1));
    a.stop();
    a.scan();
    let is_of_copy = |record: &Vec<u8>| record[2..].starts_with(b".potluckignore.conflict-");
    b.merge(&Vec::from_iter(a.records().into_iter().filter(|record| !is_of_copy(record))));
    send_chunks(&mut c, &mut b);
    b.commit();
    b.stop();
    b.scan();
    assert!(!has_published(&mut a) && !has_published(&mut b));
}

#[test]
fn rules_that_move_from_a_copy_to_the_ignore_file_hold_throughout() {
    let ([mut a, mut b], mut c) = (keeping_env_private(), newcomer("*.tmp\n"));
    settle(&mut [&mut a, &mut b, &mut c]);
    c.disk.write(RULES, "*.tmp\n.env\n");
    copies(&c).iter().for_each(|copy| _ = c.disk.remove(copy));
    c.scan();
    settle(&mut [&mut c]);
    send_records(&mut c, &mut a);
    a.commit();
    a.stop();
    a.scan();
    settle(&mut [&mut a, &mut b, &mut c]);
    assert!(!has_published(&mut a) && copies(&a).is_empty());
}

#[test]
fn a_scan_in_the_middle_of_saving_the_rules_publishes_nothing() {
    for empties in [true, false] {
        let [mut a, mut b] = keeping_env_private();
        if empties {
            a.disk.write(RULES, "")
        } else {
            _ = a.disk.remove(RULES)
        }
        a.scan();
        round(&mut [&mut a, &mut b]);
        a.disk.write(RULES, ".env\n*.log\n");
        a.scan();
        settle(&mut [&mut a, &mut b]);
        assert!(!has_published(&mut a));
        assert_eq!(b.text(RULES).unwrap(), ".env\n*.log\n");
    }
}

#[test]
fn a_rule_that_is_added_during_a_scan_holds_for_that_scan() {
    let [mut a] = hosts();
    a.disk.write(".env", "secret");
    a.store();
    a.disk.before(Operation::Read, 0, |disk| {
        disk.write(RULES, ".env");
        Ok(())
    });
    a.scan();
    settle(&mut [&mut a]);
    assert!(a.text(RULES).is_some() && !has_published(&mut a));
}

#[test]
fn an_emptied_ignore_file_that_no_scan_has_seen_does_not_block_the_one_on_its_way() {
    let (mut a, [mut b]) = (newcomer(".env\n"), hosts());
    b.disk.write(RULES, "*.tmp\n");
    // This opens the store, which reads the rules.
    send_records(&mut a, &mut b);
    b.disk.write(RULES, "");
    sync(&mut [&mut a, &mut b]);
    assert_eq!(b.text(RULES).unwrap(), ".env\n");
}
