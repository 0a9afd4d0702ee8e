//! Relays that die, vanish, freeze and crawl under a mount that is in use.

use std::time::Duration;

use rustix::process::Signal;

use crate::cluster::{Cluster, succeed};
use crate::load::{self, Load};

const LONGEST_STALL: Duration = Duration::from_secs(10);

type Change = fn(&mut Cluster);

fn limit(cluster: &Cluster, rate: &str) {
    succeed(cluster.network("limit").args(["rack-3", rate]));
}

#[test]
fn no_operation_fails_or_stalls_long_when_a_relay_does() {
    let faults: [(&str, Change, Change); 4] = [
        ("killed", |it| it.kill("rack-0"), |it| it.start_relay("rack-0")),
        ("cut off", |it| it.cut_off("rack-1"), |it| it.reconnect("rack-1")),
        ("frozen", |it| it.signal("rack-2", Signal::STOP), |it| it.signal("rack-2", Signal::CONT)),
        ("slow", |it| limit(it, "500kbit"), |it| limit(it, "10gbit")),
    ];
    let mut cluster = Cluster::start();
    let load = Load::start(&cluster.mount("writer", &[]));
    for (name, cause, cure) in faults {
        cause(&mut cluster);
        let during = load.advance().max(load.advance());
        if name == "slow" {
            // It is left out as slow, or as silent if its pings queue behind the blocks.
            assert!(cluster.log("writer").contains("offline: rack-3/node-0"));
        } else {
            assert_eq!(cluster.try_run("daemon", "status", &[]).status.code(), Some(3), "{name}");
        }
        cure(&mut cluster);
        cluster.wait_until_healthy();
        let stall = during.max(load.advance());
        println!("{name}: the longest stall was {stall:.2?}");
        assert!(stall <= LONGEST_STALL);
    }
    let files = load.finish();
    cluster.wait_until_healthy();
    cluster.stop("writer");

    // Each rack has missed writes. Without one of them, the others must have caught up.
    cluster.kill("rack-0");
    std::fs::remove_dir_all(cluster.node("rack-1", 0)).unwrap();
    load::verify(&cluster.mount("standby", &["--no-repair"]), files);
}

#[test]
fn a_rebooted_relay_is_sent_only_what_it_missed() {
    let mut cluster = Cluster::start();
    let mount = cluster.mount("writer", &["--no-repair"]);
    let write = |name, len| {
        crate::cluster::write_durably(&mount.join(name), &crate::cluster::random_bytes(1, len))
    };
    write("before", 64 << 20).unwrap();
    cluster.serve("daemon", "repaird", &[]);
    cluster.wait_until_healthy();
    let (before, _) = cluster.counters("rack-2");
    cluster.stop("rack-2");
    write("during", 1 << 20).unwrap();
    cluster.wait_for_log("daemon", "offline");

    // It comes back with a disk that is late.
    let (node, late) = (cluster.node("rack-2", 1), cluster.dir("late"));
    std::fs::rename(&node, &late).unwrap();
    cluster.start_relay("rack-2");
    cluster.wait_for_log("daemon", "online");
    std::thread::sleep(Duration::from_secs(6));
    assert!(!node.exists(), "a node was made anew within the grace period");
    std::fs::rename(&late, &node).unwrap();
    cluster.wait_until_healthy();
    let received = cluster.counters("rack-2").0 - before;
    assert!(received < 3 << 20, "{received} bytes; one node's rebuild is 12 MiB");
}
