//! The paths to fetch first.

use potluck_store::{PathPattern, Urgency};

use crate::cluster::*;

#[test]
fn wants_follow_the_order_of_the_patterns() {
    // Each file is known by its length.
    let files = ["a", "b/maps", "maps/x", "maps/y.alert", "z/deep/w.alert", "z/maps/v"];
    let patterns = || ["*.alert", "./maps/", "maps/"].map(|text| text.parse().unwrap()).into();
    for are_set_early in [true, false] {
        let [mut a, mut b] = hosts();
        (1..).zip(files).for_each(|(len, path)| a.disk.write(path, noise(len, len as usize)));
        a.scan();
        if are_set_early {
            b.store().fetch_first(patterns());
        }
        send_records(&mut a, &mut b);
        if !are_set_early {
            b.store().fetch_first(patterns());
        }
        let mut lengths = |urgency| {
            let wanted = b.store().wanted_with(urgency, 100, 1000, &|_| false).unwrap();
            Vec::from_iter(wanted.into_iter().map(|(_, len)| len))
        };
        assert_eq!(lengths(Urgency::Any), [4, 5, 3, 6, 1, 2]);
        assert_eq!([lengths(Urgency::First), lengths(Urgency::Later)], [[4, 5], [1, 2]]);

        for (len, rank) in [(4, Some(0)), (5, Some(1)), (3, Some(2)), (6, None)] {
            let (key, _) = b.store().wanted(1, 1000, &|_| false).unwrap()[0];
            b.store().receive(&key, &noise(len, len as usize)).unwrap();
            assert_eq!(b.store().status().first_rank, rank);
        }
    }
}

#[test]
fn patterns_that_match_nothing_are_refused() {
    for text in ["", " ", "/", "!a", "#a", "a[", "a\\"] {
        assert!(text.parse::<PathPattern>().is_err(), "{text:?}");
    }
}
