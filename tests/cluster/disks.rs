//! A sick disk on a relay costs its node, and not its rack.

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::cluster::{Cluster, succeed, wait_until};
use crate::load::{self, Load};

/// A small ext4. Dropping it thaws and unmounts it.
struct Disk(tempfile::TempDir);

impl Disk {
    fn new() -> Self {
        let disk = Self(tempfile::tempdir().unwrap());
        let make =
            "truncate -s 512M image && mkfs.ext4 -q image && mount --mkdir -o loop image disk";
        succeed(Command::new("sh").args(["-c", make]).current_dir(&disk.0));
        disk
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("disk")
    }

    fn command(&self, program: &str, flag: &str) -> Command {
        let mut command = Command::new(program);
        command.arg(flag).arg(self.path());
        command
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = self.command("fsfreeze", "--unfreeze").output();
        let _ = self.command("umount", "--lazy").output();
    }
}

#[test]
fn a_frozen_disk_is_left_out_alone_and_can_be_taken_offline_from_another_host() {
    let mut cluster = Cluster::start();
    let disk = Disk::new();
    let node = disk.path().join("node");
    cluster.run("rack-1", "replace", &["rack-1/node-1", node.to_str().unwrap()]);
    let mount_point = cluster.mount("writer", &[]);
    let load = Load::start(&mount_point);
    load.advance();

    succeed(&mut disk.command("fsfreeze", "--freeze"));
    wait_until("the disk is left out", || {
        let began = Instant::now();
        let state = cluster.status(&[]).1["nodes"][4]["state"].clone();
        assert!(began.elapsed() < Duration::from_secs(5));
        state == "offline"
    });
    let stall = load.advance().max(load.advance());
    assert!(stall < Duration::from_secs(10), "{stall:?}");
    assert!(!cluster.log("writer").contains("offline: rack-1/node-0"));
    succeed(&mut disk.command("fsfreeze", "--unfreeze"));
    let files = load.finish();
    cluster.wait_until_healthy();

    cluster.run("daemon", "disk offline", &["rack-1/node-1"]);
    wait_until("it is unmounted", || disk.command("umount", "--").status().unwrap().success());
    load::verify(&mount_point, files);
    succeed(Command::new("mount").args(["-o", "loop", "image", "disk"]).current_dir(&disk.0));
    cluster.run("rack-1", "disk online", &[disk.path().to_str().unwrap()]);
    cluster.wait_until_healthy();
}
