//! Ways to make a volume: the README's, on disks of one's own, and from the labels.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::common::{Rig, bytes};
use crate::tree::{SOURCE, assert_holds, assert_same, listing};

#[test]
fn the_quick_start_works_as_written() {
    let rig = Rig::bare();
    rig.copy(SOURCE, "src");
    let binaries = Path::new(env!("CARGO_BIN_EXE_rackfs")).parent().unwrap();
    let search_path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    let first_screen = include_str!("../../README.md").split("\n## ").next().unwrap();
    let blocks = first_screen.split("```sh\n").skip(1).flat_map(|rest| rest.split("```").next());
    for line in blocks.flat_map(str::lines).filter(|line| !line.starts_with("cargo test")) {
        let line = line.replace("cargo run --release --", "rackfs");
        let mut shell = Command::new("timeout");
        shell.args(["60", "sh", "-c", &line]).env("PATH", &search_path).current_dir(rig.path(""));
        let output = shell.output().unwrap();
        let is_rebuilding = line.starts_with("rackfs status") && output.status.code() == Some(3);
        assert!(output.status.success() || is_rebuilding, "{line}: {output:?}");
    }
    assert_eq!(rig.mountinfo_line(), None);
    rig.run("mount --init vol mnt", 0);
    assert!(rig.path("mnt/src/lib.rs").is_file());
}

fn fill(rig: &Rig) -> Vec<String> {
    rig.run("mount vol mnt", 0);
    fs::write(rig.path("mnt/file"), bytes(1, 500_000)).unwrap();
    let expected = listing(&rig.path("mnt"));
    rig.run("umount mnt", 0);
    expected
}

const SIX_DISKS: &str = "--racks 3 --nodes 2 --paths a b c d e f";

#[test]
fn init_takes_a_path_for_each_node_and_warns_of_a_shared_disk() {
    let rig = Rig::bare();
    assert!(rig.run(&format!("init vol {SIX_DISKS}"), 0).contains("share the disk"));
    fs::create_dir(rig.path("mnt")).unwrap();
    let expected = fill(&rig);
    rig.remove("c");
    assert_eq!(rig.json("repair")["state"], "healthy");
    ["a", "b", "d"].iter().for_each(|disk| rig.remove(disk));
    assert_holds(&rig, &expected);
}

#[test]
fn a_lost_configuration_is_rebuilt_from_the_labels() {
    for options in ["--racks 6 --nodes 2 --data 8", SIX_DISKS] {
        let rig = Rig::with(options);
        let (expected, path) = (fill(&rig), rig.path("vol/rackfs.toml"));
        let text = fs::read_to_string(&path).unwrap();
        fs::remove_file(&path).unwrap();
        rig.run("mount vol mnt", 0);
        assert_same(&listing(&rig.path("mnt")), &expected);
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
    }
}

#[test]
fn a_lost_volume_directory_is_recovered_from_any_k_disks() {
    let rig = Rig::with(SIX_DISKS);
    let expected = fill(&rig);
    rig.remove("vol");
    rig.run("init vol --recover f b", 4);
    assert!(!rig.path("vol").exists());
    rig.run("init vol --recover f b d", 0);
    assert_holds(&rig, &expected);
    assert_eq!(rig.json("repair")["state"], "healthy");
}

#[test]
fn init_takes_the_k_that_plan_recommends() {
    for (racks, size, data) in [(4, 3, 8), (3, 3, 5), (2, 2, 1), (2, 1, 1)] {
        let options = format!("--racks {racks} --nodes {size}");
        let rig = Rig::with(&options);
        let plan = rig.run(&format!("plan {options} --json"), 0);
        assert_eq!(serde_json::from_str::<Value>(&plan).unwrap()["recommended_data"], data);
        assert_eq!(rig.json("status")["tolerates_nodes"], racks * size - data);
    }
}

#[test]
fn of_inits_that_race_for_the_same_disks_one_wins_whole() {
    for _ in 0..5 {
        let rig = Rig::bare();
        let init = |name| rig.output(&format!("init {name} {SIX_DISKS}")).status.success();
        let made: Vec<_> = std::thread::scope(|scope| {
            let inits = ["x", "y", "z"].map(|name| (name, scope.spawn(move || init(name))));
            inits
                .into_iter()
                .filter_map(|(name, init)| init.join().unwrap().then_some(name))
                .collect()
        });
        assert_eq!(made.len(), 1, "{made:?}");
        rig.run(&format!("status {}", made[0]), 0);
        assert_eq!(["x", "y", "z"].iter().filter(|name| rig.path(name).exists()).count(), 1);
    }
}

#[test]
fn nodes_may_lie_deep_inside_the_volume() {
    let rig = Rig::with("--racks 3 --nodes 1 --paths vol/disks/0/a/data vol/disks/1/a/data vol/b");
    assert_eq!(rig.json("status")["state"], "healthy");
}
