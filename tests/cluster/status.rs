//! What `status` says of a cluster, and how soon.

use std::fs;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;

use crate::cluster::{Cluster, ETCD_MEMBERS, wait_until, write_durably};

fn status_in_time(cluster: &Cluster) -> (i32, Value) {
    let start = Instant::now();
    let answer = cluster.status(&[]);
    println!("status took {:.1?}", start.elapsed());
    assert!(start.elapsed() < Duration::from_secs(5));
    answer
}

#[test]
fn status_names_the_processes_and_answers_in_time_whatever_hangs() {
    let mut cluster = Cluster::bare();
    cluster.etcd_members = &ETCD_MEMBERS;
    cluster.set_up("create");
    let point = cluster.mount_point("daemon");
    for (verb, args) in [("status", &[][..]), ("mount", &[point.to_str().unwrap(), "--init"])] {
        let refusal = cluster.refusal("daemon", verb, args);
        assert!(
            refusal.contains("is not initialised") && !refusal.contains("writer;"),
            "{refusal}"
        );
    }
    cluster.init();
    write_durably(&cluster.mount("writer", &["--no-repair"]).join("file"), b"kept").unwrap();
    cluster.start_mount("standby", &["--standby"]);
    wait_until("the standby shows", || {
        cluster.status(&[]).1["standbys"][0]["pid"] == cluster.pid("standby")
    });
    assert_eq!(cluster.status(&["--without", "rack-2"]).0, 0);

    fs::remove_dir_all(cluster.node("rack-0", 0)).unwrap();
    let (exit, report) = cluster.status(&["--wait", "1s"]);
    assert!(exit == 3 && report["repair_obstacles"][0].to_string().contains("no mount, repaird"));
    assert_eq!(cluster.status(&["--without", "rack-2"]).0, 3);
    cluster.serve("daemon", "repaird", &[]);
    assert_eq!(cluster.status(&["--wait", "1m"]).0, 0);

    cluster.signal("etcd", Signal::STOP);
    cluster.cut_off("rack-1");
    let (exit, report) = status_in_time(&cluster);
    assert_eq!((exit, &report["nodes"][3]["state"]), (3, &"unreachable".into()));
    wait_until("the repairer says what it waits for, and etcd works without a member", || {
        let report = cluster.status(&[]).1;
        report["repair_obstacles"].to_string().contains("the repairer cannot reach rack-1")
            && report["writer"]["pid"] == cluster.pid("writer")
    });

    ["writer", "rack-2", "etcd-1"].iter().for_each(|host| cluster.signal(host, Signal::STOP));
    let (exit, report) = status_in_time(&cluster);
    assert_eq!((exit, &report["out_of_reach"]), (4, &true.into()));
    assert!(report["other_hosts_unseen"].to_string().contains("cannot reach etcd"));
    let text = cluster.refusal("daemon", "status", &[]);
    assert!(text.contains("is out of reach") && !text.to_lowercase().contains("lost"), "{text}");
}
