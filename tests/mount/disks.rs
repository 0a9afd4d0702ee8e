//! `disk offline` and `disk online`, what `status` says of disks, and the limit on open files.

use std::fs;
use std::process::Command;

use crate::common::{Rig, bytes, wait_for};

/// Whether any process has something open below the path.
fn is_open(rig: &Rig, path: &str) -> bool {
    let path = rig.path(path).canonicalize().unwrap();
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let files = processes.flat_map(|it| fs::read_dir(it.path().join("fd"))).flatten().flatten();
    files.flat_map(|file| file.path().read_link()).any(|target| target.starts_with(&path))
}

#[test]
fn a_node_that_is_taken_offline_is_closed_and_left_alone_until_it_is_taken_back() {
    let (rig, data) = (Rig::empty(), bytes(1, 3 << 20));
    rig.run("mount vol mnt", 0);
    assert!(rig.run("disk offline vol rack-1/node-2 --dry-run", 0).contains("would be offline"));
    assert!(is_open(&rig, "vol/rack-1/node-2"));
    assert!(rig.run("disk offline vol rack-1/node-2", 0).contains("3 more failures"));
    wait_for("its files to be closed", || !is_open(&rig, "vol/rack-1/node-2"));
    let before = rig.files("vol/rack-1/node-2");
    fs::write(rig.path("mnt/file"), &data).unwrap();
    rig.mount_afresh();
    let status = rig.json("status");
    assert_eq!(status["nodes"][5]["state"], "offline");
    assert!(status["next"].to_string().contains("disk online vol rack-1/node-2"), "{status}");
    assert!(rig.files("vol/rack-1/node-2") == before);

    rig.run("disk online vol vol/rack-1/node-2", 0);
    rig.await_healthy();
    assert!(fs::read(rig.path("mnt/file")).unwrap() == data);
}

#[test]
fn offline_takes_all_the_nodes_below_a_path_and_refuses_what_cannot_be_spared() {
    let rig = Rig::empty();
    assert!(rig.run("disk offline vol vol/rack-0", 0).contains("rack-0/node-2 are offline"));
    assert!(rig.run("disk offline vol rack-1/node-0", 1).contains("read-only"));
    rig.run("disk offline vol rack-1/node-0 --force", 0);
    assert!(rig.run("disk offline vol rack-1/node-1 --force", 1).contains("out of reach"));
    rig.run("disk offline vol rack-9/node-0", 2);
    rig.run("disk online vol vol/rack-0", 0);

    rig.remove("vol/rack-1/node-0");
    rig.run("repair vol", 3);
    assert!(!rig.path("vol/rack-1/node-0").exists(), "repair makes nothing in an offline slot");
    rig.run("replace vol rack-1/node-0", 0);
    rig.run("repair vol", 0);
}

#[test]
fn status_shows_the_use_latency_and_errors_of_each_disk() {
    let rig = Rig::empty();
    rig.run("mount vol mnt", 0);
    let status = rig.json("status");
    let disk = &status["nodes"][0]["disk"];
    assert!(disk["free_bytes"].as_u64().unwrap() <= disk["total_bytes"].as_u64().unwrap());
    assert!(disk["sync_ms"].as_f64().unwrap() > 0.0 && disk["write_errors"] == 0, "{disk}");
    assert!(disk["devices"][0].is_string() && status["tolerates_disks"] == 0);
    assert!(rig.run("status vol", 0).contains("rack-0/node-0 +11"));
}

#[test]
fn a_wide_layout_keeps_within_a_low_limit_on_open_files() {
    let (rig, data) = (Rig::with("--racks 8 --nodes 6 --code rs"), bytes(1, 1 << 20));
    let mount = || {
        let script = r#"ulimit -n 512 && exec timeout 60 "$0" mount vol mnt"#;
        let mut command = Command::new("bash");
        command.args(["-c", script, env!("CARGO_BIN_EXE_rackfs")]).current_dir(rig.path(""));
        assert!(command.status().unwrap().success());
    };
    // Each mount begins a segment on every node.
    for number in 0..10 {
        mount();
        fs::write(rig.path(format!("mnt/{number}")), &data).unwrap();
        (0..number)
            .for_each(|old| assert!(fs::read(rig.path(format!("mnt/{old}"))).unwrap() == data));
        rig.run("umount mnt", 0);
    }
    let log = fs::read_to_string(rig.path("vol/mount.log")).unwrap();
    assert!(!log.contains("open files"), "{log}");
    rig.run("status vol", 0);
}

#[test]
fn the_progress_of_a_repair_goes_on_after_its_repairer_is_killed() {
    let rig = Rig::empty();
    rig.run("mount vol mnt", 0);
    fs::write(rig.path("mnt/file"), bytes(1, 40 << 20)).unwrap();
    rig.run("umount mnt", 0);
    rig.remove("vol/rack-0/node-0");
    rig.run("repair vol --set-rate 512K", 0);
    let restored = || rig.json("status")["repair"]["restored_bytes"].as_u64().unwrap_or(0);
    let repairer = rig.repaird();
    wait_for("some progress", || restored() >= 1 << 20);
    drop(repairer);
    let before = restored();
    rig.run("repair vol --set-rate default", 0);
    let rest = rig.json("repair")["restored_bytes"].as_u64().unwrap();
    assert!(before > 0 && rest > 0);
    assert_eq!(restored(), before + rest);
}

#[test]
fn commands_that_run_side_by_side_take_out_no_more_nodes_than_can_be_spared() {
    for verb in ["replace", "disk offline --force"] {
        let rig = Rig::empty();
        rig.run("mount vol mnt", 0);
        fs::write(rig.path("mnt/file"), b"data").unwrap();
        rig.run("umount mnt", 0);
        let take_out = |node: usize| {
            let path = if verb == "replace" { format!("new-{node}") } else { String::new() };
            let line = format!("{verb} vol rack-{}/node-{} {path}", node / 3, node % 3);
            rig.output(line.trim_end()).status.success()
        };
        let taken = std::thread::scope(|scope| {
            let commands = [0, 2, 4, 6, 8, 10].map(|node| scope.spawn(move || take_out(node)));
            commands.into_iter().map(|it| it.join().unwrap()).filter(|&is_out| is_out).count()
        });
        assert_eq!(taken, 4, "{verb}");
    }
}

#[test]
fn a_scrub_that_makes_a_deleted_node_anew_succeeds() {
    let rig = Rig::empty();
    rig.remove("vol/rack-0/node-1");
    rig.run("scrub vol", 0);
}
