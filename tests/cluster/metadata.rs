//! `--owners` and `--xattrs` on a real filesystem. These need root, or release 1.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::harness::{Cluster, wait_until};
use crate::packing::run;

const FLAGS: [&str; 2] = ["--owners", "--xattrs"];
const NOBODY: u32 = 65534;

fn xattr(path: &Path, name: &str) -> Option<Vec<u8>> {
    let mut value = [0; 256];
    getxattr(path, name, &mut value).ok().map(|length| value[..length].to_vec())
}

fn owner(path: &Path) -> (u32, u32) {
    path.symlink_metadata().map(|found| (found.uid(), found.gid())).unwrap()
}

fn decorated() -> Cluster {
    let cluster = Cluster::new(2);
    cluster.write(0, "directory/file", "bytes");
    symlink("file", cluster.dir(0).join("directory/link")).unwrap();
    for path in ["directory", "directory/file", "directory/link"] {
        lchown(cluster.dir(0).join(path), Some(4321), Some(1)).unwrap();
    }
    for name in ["user.tag", "trusted.tag", "security.tag"] {
        setxattr(cluster.dir(0).join("directory/file"), name, b"value", XattrFlags::empty())
            .unwrap();
    }
    cluster
}

#[test]
#[ignore = "needs root and setfacl"]
fn owners_attributes_and_access_lists_arrive_but_no_privileges() {
    let cluster = decorated();
    let at = |host, path| cluster.dir(host).join(path);
    fs::set_permissions(at(0, "directory/file"), Permissions::from_mode(0o4750)).unwrap();
    for entry in ["u:77:r", "u:78:rw"] {
        for (flags, path) in [("-m", "directory/file"), ("-dm", "directory")] {
            assert!(
                Command::new("setfacl")
                    .args([flags, entry])
                    .arg(at(0, path))
                    .status()
                    .unwrap()
                    .success()
            );
        }
        cluster.sync(&FLAGS);
        for (path, name) in [
            ("directory/file", "user.tag"),
            ("directory/file", "trusted.tag"),
            ("directory/file", "system.posix_acl_access"),
            ("directory", "system.posix_acl_default"),
        ] {
            assert_eq!(xattr(&at(1, path), name).unwrap(), xattr(&at(0, path), name).unwrap());
        }
    }
    assert_eq!(
        ["directory", "directory/file", "directory/link"].map(|path| owner(&at(1, path))),
        [(4321, 1); 3]
    );
    assert_eq!(xattr(&at(1, "directory/file"), "security.tag"), None);
    assert_eq!(at(1, "directory/file").metadata().unwrap().mode() & 0o7000, 0);
}

#[test]
#[ignore = "needs root"]
fn a_host_without_the_right_says_so_once_and_takes_nothing_away() {
    let cluster = decorated();
    fs::set_permissions(cluster.scratch(""), Permissions::from_mode(0o755)).unwrap();
    lchown(cluster.dir(1), Some(NOBODY), Some(NOBODY)).unwrap();
    // The build may be where that user cannot reach it.
    fs::copy(env!("CARGO_BIN_EXE_potluck"), cluster.scratch("potluck")).unwrap();
    let mut unprivileged = Command::new(cluster.scratch("potluck"));
    unprivileged.args(cluster.command("run", 1).get_args()).args(FLAGS).uid(NOBODY).gid(NOBODY);
    wait_until("the copy can be run", || {
        Command::new(cluster.scratch("potluck")).arg("-V").output().is_ok()
    });
    let daemons = [
        cluster.start_run(0, &FLAGS),
        cluster.spawn(unprivileged.env("POTLUCK_SECRET", &cluster.secret)),
    ];
    cluster.wait(0, 2);
    cluster.write(1, "directory/file", "edited");
    cluster.wait(1, 2);
    let file = cluster.dir(0).join("directory/file");
    assert_eq!((fs::read(&file).unwrap(), owner(&file)), (b"edited".into(), (4321, 1)));
    assert!(xattr(&file, "trusted.tag").is_some());
    wait_until("it says so", || daemons[1].log().contains("cannot apply some owners"));
    assert_eq!(daemons[1].log().matches("cannot apply some owners").count(), 1);
}

#[test]
#[ignore = "needs POTLUCK_RELEASE_1, which .ci/run sets"]
fn the_flags_are_refused_beside_release_1_which_still_follows_releases() {
    for outdated in 0..2 {
        let (cluster, host) = (Cluster::new(2), 1 - outdated);
        cluster.write(host, "file", "bytes");
        let _old = run(&cluster, outdated, true);
        wait_until("it runs", || !cluster.status(outdated).is_null());
        cluster
            .start_run(host, &FLAGS[outdated..][..1])
            .assert_fails(2, &format!("runs on h{outdated}"));
        assert_eq!(fs::read(cluster.dir(host).join(".potluck/format")).unwrap(), b"1\n");

        let _new = cluster.start_run(host, &["--role", "source"]);
        cluster.wait(host, 2);
        fs::create_dir(cluster.scratch("build")).unwrap();
        fs::write(cluster.scratch("build/page"), "page").unwrap();
        let build = cluster.scratch("build").display().to_string();
        assert_eq!(
            cluster.ask("publish", host, &["v1", "--from", &build, "--nodes", "2"]).exit_code(),
            0
        );
        cluster.assert_identical();
    }
}
