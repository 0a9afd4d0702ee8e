//! The runbook's procedures for backups and salvage, run as they are written.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::common::{Rig, bytes};
use crate::salvage::volume_with_a_lost_commit;
use crate::tree::{assert_holds, assert_same, listing};

/// Runs one of a section's blocks of commands, each of which must succeed.
fn follow(rig: &Rig, heading: &str, block: usize) {
    let mut sections = include_str!("../../docs/runbook.md").split("\n## ");
    let section = sections.find(|section| section.starts_with(heading)).unwrap();
    let commands = section.split("```sh\n").nth(block + 1).unwrap().split("```").next().unwrap();
    let binaries = Path::new(env!("CARGO_BIN_EXE_rackfs")).parent().unwrap();
    let search_path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    for line in commands.lines() {
        let mut shell = Command::new("timeout");
        shell.args(["60", "sh", "-c", line]).env("PATH", &search_path).current_dir(rig.path(""));
        let output = shell.output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
    }
}

/// Backs a volume up, changes it and unmounts it. Returns what the backup holds.
fn back_up_and_go_on(rig: &Rig) -> Vec<String> {
    rig.run("mount vol mnt", 0);
    fs::write(rig.path("mnt/old"), bytes(1, 5_000_000)).unwrap();
    let expected = listing(&rig.path("mnt"));
    follow(rig, "Back up a volume", 0);
    fs::remove_file(rig.path("mnt/old")).unwrap();
    fs::write(rig.path("mnt/new"), bytes(2, 5_000_000)).unwrap();
    rig.run("umount mnt", 0);
    expected
}

#[test]
fn a_backup_is_restored() {
    let rig = Rig::empty();
    let expected = back_up_and_go_on(&rig);
    follow(&rig, "Restore a backup", 0);
    assert_same(&listing(&rig.path("mnt")), &expected);
    rig.run("umount mnt", 0);
    rig.run("status vol", 0);
}

#[test]
fn a_backup_is_restored_to_disks_of_their_own() {
    let rig = Rig::with("--racks 3 --nodes 1 --paths a b c");
    let expected = back_up_and_go_on(&rig);
    rig.rename("vol", "vol.old");
    for (rack, disk) in ["a", "b", "c"].into_iter().enumerate() {
        rig.rename(disk, &format!("{disk}.old"));
        rig.copy(&format!("backup/rack-{rack}/node-0"), disk);
    }
    rig.run("init vol --recover a b c", 0);
    rig.run("scrub vol", 0);
    assert_holds(&rig, &expected);
}

#[test]
fn a_disk_that_is_newer_than_the_backup_is_refused_and_left_as_it_is() {
    const NODE: &str = "vol/rack-1/node-2";
    for (remedy, afterwards) in [(0, NODE), (1, "newer")] {
        let rig = Rig::empty();
        let expected = back_up_and_go_on(&rig);
        rig.rename("vol", "vol.old");
        rig.copy("backup", "vol");
        rig.remove(NODE);
        rig.rename("vol.old/rack-1/node-2", NODE);
        let newer = listing(&rig.path(NODE));

        let status = rig.run("status vol", 3);
        let is_named = |line: &str| line.contains("rack-1/node-2") && line.contains("history");
        assert!(status.lines().any(is_named), "{status}");
        rig.run("repair vol", 3);
        assert_holds(&rig, &expected);
        follow(&rig, "A disk is newer than the backup", remedy);
        rig.run("status vol", 0);
        assert_holds(&rig, &expected);
        assert_same(&listing(&rig.path(afterwards)), &newer);
    }
}

#[test]
fn a_damaged_volume_is_salvaged_into_a_new_one() {
    let (rig, expected) = volume_with_a_lost_commit(|_| ());
    follow(&rig, "Salvage a volume", 0);
    rig.rename("vol", "vol.old");
    rig.rename("new", "vol");
    assert_holds(&rig, &expected);
}
