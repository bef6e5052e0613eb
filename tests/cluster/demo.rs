//! `potluck demo`.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::{Cluster, listing, noise, potluck};

#[test]
fn the_kept_replicas_equal_the_source_on_each_transport() {
    let cluster = Cluster::new(1);
    (0..60).for_each(|file| cluster.write(0, format!("d{}/{file}", file % 7), noise(file, 30_000)));
    fs::create_dir(cluster.dir(0).join("empty")).unwrap();
    symlink("../missing", cluster.dir(0).join("d1/link")).unwrap();
    cluster.write(0, ".potluckignore", "d2/\n");
    let source = listing(&cluster.dir(0));
    for transport in ["auto", "group", "quic"] {
        let out = cluster.scratch(transport);
        let mut demo = potluck();
        demo.args(["demo", "--json", "--nodes", "4", "--have", "0.6", "--transport", transport]);
        let report =
            cluster.spawn(demo.arg("--from").arg(cluster.dir(0)).arg("--keep").arg(&out)).report();
        let figure = |key: &str| report[key].as_u64().unwrap();
        assert_eq!((&report["verified"], &report["transport"]), (&true.into(), &transport.into()));
        assert!(figure("planned_bytes") < figure("multicast_bytes"));
        assert!(figure("planned_bytes") < figure("sent_bytes"));
        assert_eq!(figure("unicast_bytes"), figure("received_bytes"));
        for host in ["0", "1", "2", "3"] {
            assert_eq!(listing(&out.join(host)), source);
            assert!(!out.join(host).join(".potluck").exists());
        }
    }
    assert_eq!(listing(&cluster.dir(0)), source);
}

#[test]
fn it_overwrites_nothing() {
    let cluster = Cluster::new(1);
    cluster.write(0, "precious", "mine");
    let demo = |out| {
        cluster.spawn(potluck().args(["demo", "--from"]).arg(cluster.dir(0)).arg("--keep").arg(out))
    };
    demo(cluster.scratch("")).assert_fails(2, "already exists");
    demo(cluster.dir(0).join("out")).assert_fails(2, "inside --from");
    assert_eq!(listing(&cluster.dir(0)).len(), 1);
}
