//! Links that drop every packet, between relays and between the writer and the relays.

use std::fs;
use std::time::{Duration, Instant};

use crate::cluster::{Cluster, RACKS, random_bytes, wait_until, write_durably};
use crate::load::{self, Load};

#[test]
fn a_repair_goes_around_a_broken_link_and_does_not_wait_for_a_silent_rack() {
    let mut cluster = Cluster::start();
    let (mount, bytes) = (cluster.mount("writer", &[]), random_bytes(1, 48 << 20));
    write_durably(&mount.join("file"), &bytes).unwrap();
    cluster.cut_links("rack-1", &["rack-2"]);
    // The first can be rebuilt from two racks. The second loss leaves them too few nodes.
    for nodes in [0..1, 0..3] {
        nodes.for_each(|node| fs::remove_dir_all(cluster.node("rack-1", node)).unwrap());
        assert_eq!(cluster.status(&["--wait", "60s"]).0, 0);
    }
    let links = cluster.status(&[]).1["broken_links"].clone();
    let links =
        links.as_array().unwrap().iter().map(|link| format!("{} {}", link["from"], link["to"]));
    assert_eq!(links.collect::<Vec<_>>(), [r#""rack-1" "rack-2""#, r#""rack-2" "rack-1""#]);
    cluster.reconnect("rack-1");

    // At this rate the repair takes six rounds, each of which surveys the racks three times.
    cluster.run("daemon", "repair", &["--set-rate", "1M"]);
    cluster.cut_off("rack-3");
    cluster.wait_for_log("writer", "offline: rack-3");
    let repairs = |cluster: &Cluster| cluster.log("writer").matches("restored").count();
    let (before, start) = (repairs(&cluster), Instant::now());
    fs::remove_dir_all(cluster.node("rack-0", 0)).unwrap();
    wait_until("the node is rebuilt", || repairs(&cluster) > before);
    println!("6 MiB at 1 MiB/s, with a silent rack: {:.1?}", start.elapsed());
    assert!(start.elapsed() < Duration::from_secs(25));

    // Only the rebuilt nodes make up k now.
    cluster.stop("writer");
    fs::remove_dir_all(cluster.node("rack-2", 0)).unwrap();
    assert!(fs::read(cluster.mount("writer", &["--no-repair"]).join("file")).unwrap() == bytes);
}

#[test]
fn a_writer_that_reaches_no_relay_gives_way_to_a_standby_that_does() {
    let mut cluster = Cluster::start();
    let files = Load::start(&cluster.mount("writer", &[])).finish();
    cluster.start_mount("standby", &["--standby"]);
    cluster.cut_links("writer", &RACKS);
    let start = Instant::now();
    wait_until("status shows the writer's plight", || {
        let (exit, report) = cluster.status(&[]);
        exit == 3 && report["writable"] == false && report["broken_links"][3]["from"] == "writer"
    });
    wait_until("the standby has taken over", || cluster.is_mounted("standby"));
    println!("the standby took over in {:.1?}", start.elapsed());
    load::verify(&cluster.mount_point("standby"), files);
    wait_until("the standby has both duties", || {
        let (report, pid) = (cluster.status(&[]).1, cluster.pid("standby"));
        report["writer"]["pid"] == pid && report["repairer"]["pid"] == pid
    });
    cluster.reconnect("writer");
    assert!(!cluster.reap("writer") && cluster.log("writer").contains("taken over"));
}
