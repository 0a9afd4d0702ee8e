//! One writer and one repairer among hosts, with etcd and without it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::cluster::{Cluster, RACKS, wait_until, write_durably};
use crate::load::{self, Load};

/// The hash of every file of every node.
fn disks(cluster: &Cluster) -> BTreeMap<PathBuf, blake3::Hash> {
    let nodes = RACKS.iter().flat_map(|rack| (0..3).map(|node| cluster.node(rack, node)));
    let files = nodes.flat_map(|node| fs::read_dir(node).unwrap()).map(|file| file.unwrap().path());
    files.map(|path| (path.clone(), blake3::hash(&fs::read(path).unwrap()))).collect()
}

/// A process of its own, since whoever touches a frozen mount hangs.
fn overwrite(path: &Path) -> std::process::Child {
    let mut dd = Command::new("dd");
    dd.args(["if=/dev/zero", "bs=1M", "count=6", "conv=notrunc,fsync"]);
    dd.arg(format!("of={}", path.display())).stderr(Stdio::null()).spawn().unwrap()
}

#[test]
fn a_standby_replaces_a_frozen_writer_which_can_then_change_nothing() {
    let mut cluster = Cluster::start();
    let old = cluster.mount("writer", &[]);
    cluster.start_mount("standby", &["--standby"]);
    let load = Load::start(&old);
    let point = cluster.mount_point("daemon");
    let second = cluster.refusal("daemon", "mount", &[point.to_str().unwrap(), "--init"]);
    assert!(second.contains("already mounted") && second.contains("process"), "{second}");
    assert!(!cluster.is_mounted("standby"), "the writer is alive");
    let files = load.finish();

    cluster.signal("writer", Signal::STOP);
    let (frozen, mut pending) = (Instant::now(), overwrite(&old.join("load/0")));
    wait_until("the standby has taken over", || cluster.is_mounted("standby"));
    let new = cluster.mount_point("standby");
    write_durably(&new.join("new"), b"from the standby").unwrap();
    println!("the standby took over in {:.1?}", frozen.elapsed());
    assert!(frozen.elapsed() <= Duration::from_secs(30));
    load::verify(&new, files);
    cluster.stop("standby");

    // The lease is free again, so nothing but the epoch stands in the old writer's way.
    let before = disks(&cluster);
    cluster.signal("writer", Signal::CONT);
    wait_until("the old writer has answered", || pending.try_wait().unwrap().is_some());
    assert!(!pending.wait().unwrap().success(), "the old writer acknowledged an fsync");
    assert!(!cluster.reap("writer") && !cluster.is_mounted("writer"));
    assert!(cluster.log("writer").contains("taken over"));
    assert_eq!(disks(&cluster), before);
    load::verify(&cluster.mount("writer", &[]), files);
    assert_eq!(fs::read(old.join("new")).unwrap(), b"from the standby");
}

#[test]
fn a_mount_outlives_etcd_and_its_data() {
    let mut cluster = Cluster::start();
    let load = Load::start(&cluster.mount("writer", &[]));
    cluster.start_mount("standby", &["--standby"]);
    cluster.wait_for_log("standby", "waiting");
    cluster.kill("etcd");
    cluster.wait_for_log("writer", "carrying on");

    // Relays start and repairs run without it. New mounts do not.
    cluster.stop("rack-0");
    load.advance();
    cluster.start_relay("rack-0");
    cluster.run("daemon", "repair", &[]);
    let point = cluster.mount_point("daemon");
    let mount = [point.to_str().unwrap(), "--init", "-o", "rack_wait=1s"];
    let refusal = cluster.refusal("daemon", "mount", &mount);
    assert!(refusal.contains("cannot reach etcd"), "{refusal}");

    fs::remove_dir_all(cluster.dir("etcd")).unwrap();
    cluster.start_etcd();
    assert!(cluster.refusal("daemon", "init", &[]).contains("is a volume already"));
    cluster.run("rack-3", "cluster register", &[]);
    // Long enough for the standby to act on a lease that it found free.
    std::thread::sleep(Duration::from_secs(8));
    load.advance();
    assert!(!cluster.is_mounted("standby"), "the standby replaced a healthy writer");
    let files = load.finish();

    cluster.stop("writer");
    wait_until("the standby has taken over", || cluster.is_mounted("standby"));
    load::verify(&cluster.mount_point("standby"), files);
}

#[test]
fn salvage_needs_no_etcd_and_changes_no_node() {
    let mut cluster = Cluster::start();
    write_durably(&cluster.mount("writer", &[]).join("file"), &[7; 100_000]).unwrap();
    cluster.stop("writer");
    cluster.kill("etcd");
    let before = disks(&cluster);
    let point = cluster.mount("standby", &["--salvage"]);
    cluster.wait_for_log("standby", "nothing is missing");
    assert!(fs::read(point.join("file")).unwrap() == [7; 100_000]);
    cluster.stop("standby");
    assert_eq!(disks(&cluster), before);
}

#[test]
fn one_daemon_repairs_and_another_takes_over() {
    let mut cluster = Cluster::start();
    write_durably(&cluster.mount("writer", &["--no-repair"]).join("file"), &[7; 100_000]).unwrap();
    cluster.stop("writer");
    let lose_a_node = |cluster: &Cluster| {
        cluster.wait_until_healthy();
        fs::remove_dir_all(cluster.node("rack-1", 0)).unwrap();
    };
    cluster.serve("daemon", "repaird", &[]);
    cluster.wait_for_log("daemon", "healthy");
    cluster.serve("standby", "repaird", &[]);
    cluster.wait_for_log("standby", "watching");
    lose_a_node(&cluster);
    cluster.wait_for_log("daemon", "restored");
    assert!(!cluster.log("standby").contains("healthy"), "two daemons are at work");

    cluster.kill("daemon");
    lose_a_node(&cluster);
    cluster.wait_for_log("standby", "restored");
    // A command outranks a daemon, from any host.
    cluster.run("rack-0", "scrub", &[]);
}
