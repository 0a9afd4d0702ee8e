//! `status` on one machine: who has the volume, `--wait`, `--without`, and a mount that hangs.

use std::process::Command;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::common::{Rig, bytes, wait_for};

#[test]
fn it_names_the_mount_and_its_standbys_and_does_not_wait_for_a_frozen_mount() {
    let rig = Rig::empty();
    assert!(rig.json("status")["writer"].is_null());
    let _mount = rig.killable_mount();
    wait_for("the writer to show", || rig.json("status")["writer"].is_object());
    let standby = || {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rackfs"));
        command.args(["mount", "vol", "other", "--standby", "--foreground"]);
        rig.spawn(&mut command)
    };
    std::fs::create_dir(rig.path("other")).unwrap();
    let standbys = [standby(), standby()];
    wait_for("the standbys to show", || rig.json("status")["standbys"][1].is_object());
    drop(standbys);

    let report = rig.json("status");
    assert_eq!(report["standbys"], serde_json::json!([]));
    let pid = Pid::from_raw(report["writer"]["pid"].as_i64().unwrap() as i32).unwrap();
    kill_process(pid, Signal::STOP).unwrap();
    let start = Instant::now();
    let text = rig.run("status vol", 4);
    assert!(start.elapsed() < Duration::from_secs(5), "{:?}", start.elapsed());
    let culprit = format!("Process {} has the racks open", pid.as_raw_nonzero());
    assert!(text.contains("is out of reach") && text.contains(&culprit), "{text}");
    kill_process(pid, Signal::CONT).unwrap();
    rig.run("status vol --wait 30s", 0);
    rig.run("umount mnt", 0);
}

#[test]
fn without_and_wait_decide_the_exit_status() {
    let rig = Rig::empty();
    rig.run("mount vol mnt", 0);
    std::fs::write(rig.path("mnt/file"), bytes(1, 100_000)).unwrap();
    rig.run("umount mnt", 0);
    assert!(rig.run("status vol --without rack-1", 0).contains("readable and writable"));
    for wrong in ["--without rack-4", "--without rack-0/node-3", "--wait soon"] {
        rig.run(&format!("status vol {wrong}"), 2);
    }

    rig.remove("vol/rack-0/node-0");
    rig.run("status vol --without rack-0", 0);
    rig.run("status vol --without rack-1/node-1", 0);
    assert!(rig.run("status vol --without rack-1", 3).contains("read-only"));
    rig.remove("vol/rack-0/node-1");
    rig.run("status vol --without rack-1", 4);
    let start = Instant::now();
    assert!(rig.run("status vol --wait 1s", 3).contains("no mount, repaird or command"));
    assert!(start.elapsed() >= Duration::from_secs(1));
    let _repaird = rig.repaird();
    rig.run("status vol --without rack-1 --wait 50s", 0);
    rig.run("status vol --wait 50s", 0);
}
