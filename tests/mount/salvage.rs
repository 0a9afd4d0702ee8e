//! `mount --salvage`: what it serves, what it says, and that it changes nothing.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::common::{Rig, bytes};
use crate::tree::{assert_same, listing};

fn nodes() -> impl Iterator<Item = String> {
    (0..12).map(|node| format!("rack-{}/node-{}", node / 3, node % 3))
}

fn write(path: &Path, bytes: &[u8]) {
    let mut file = File::options().create(true).append(true).open(path).unwrap();
    file.write_all(bytes).unwrap();
    file.sync_all().unwrap();
}

/// An unmounted volume of three mounts, of which the second has left no block on any node. `more`
/// is called in each. Also returns the listing of what the first and the last have made.
pub fn volume_with_a_lost_commit(more: impl Fn(&Path)) -> (Rig, Vec<String>) {
    let rig = Rig::empty();
    let segments = || {
        let files = nodes().flat_map(|node| rig.files(&format!("vol/{node}")));
        let paths = files.map(|(path, _)| path);
        paths.filter(|path| path.extension().is_some_and(|it| it == "seg")).collect::<Vec<_>>()
    };
    let (mut ends, mut expected) = (Vec::new(), Vec::new());
    for (seed, name) in (0..).zip(["first", "second", "third"]) {
        rig.run("mount vol mnt -o noatime", 0);
        write(&rig.path("mnt").join(name), &bytes(seed, 100_000));
        more(&rig.path("mnt"));
        expected = listing(&rig.path("mnt"));
        rig.run("umount mnt", 0);
        ends.push(segments());
    }
    let second = ends[1].iter().filter(|path| !ends[0].contains(path));
    second.for_each(|path| fs::remove_file(path).unwrap());
    expected.retain(|line| !line.starts_with("second"));
    (rig, expected)
}

/// Salvages `vol` and lets `look` at the report, and checks that nothing in `vol` has changed.
fn salvage(rig: &Rig, how: &str, look: impl FnOnce(&str)) {
    let state = || (listing(&rig.path("vol")), rig.path("vol").metadata().unwrap().modified());
    let before = state();
    let report = rig.run(&format!("mount vol mnt {how}"), 0);
    let refusal = fs::write(rig.path("mnt/change"), "").unwrap_err();
    assert_eq!(refusal.raw_os_error(), Some(libc::EROFS));
    look(&report);
    rig.run("umount mnt", 0);
    let after = state();
    assert_same(&after.0, &before.0);
    assert_eq!(after.1.unwrap(), before.1.unwrap());
}

#[test]
fn a_sound_volume_is_served_whole_and_nothing_that_it_lacks_is_made() {
    let rig = Rig::empty();
    rig.run("mount vol mnt", 0);
    write(&rig.path("mnt/file"), &bytes(1, 5_000_000));
    let expected = listing(&rig.path("mnt"));
    rig.run("umount mnt", 0);
    ["vol/mounts", "vol/rack-1", "vol/rack-2/index"].iter().for_each(|path| rig.remove(path));
    fs::remove_file(rig.path("vol/rackfs.toml")).unwrap();
    salvage(&rig, "-o rw,salvage", |report| {
        assert!(report.contains("nothing is missing"), "{report}");
        assert_same(&listing(&rig.path("mnt")), &expected);
    });
    rig.run("mount vol mnt --salvage --init", 2);
}

#[test]
fn a_lost_commit_costs_what_was_in_it_and_the_way_to_salvage_is_named() {
    let (rig, _) = volume_with_a_lost_commit(|mnt| write(&mnt.join("log"), &bytes(9, 16_384)));
    for command in ["mount vol mnt", "mount vol mnt -o ro", "status vol"] {
        let text = rig.run(command, 4);
        assert!(text.contains("`rackfs mount --salvage vol MOUNTPOINT`"), "{text}");
    }
    salvage(&rig, "--salvage", |report| {
        assert!(report.contains("log record"), "{report}");
        assert!(report.contains("has unreadable parts: /log\n"), "{report}");
        assert!(fs::read(rig.path("mnt/first")).unwrap() == bytes(0, 100_000));
        assert!(fs::read(rig.path("mnt/third")).unwrap() == bytes(2, 100_000));
        let log = File::open(rig.path("mnt/log")).unwrap();
        let [first, second, third] = [0, 1, 2].map(|part| {
            let mut read = vec![0; 16_384];
            let outcome = log.read_exact_at(&mut read, part * 16_384);
            outcome.map(|()| read == bytes(9, 16_384)).map_err(|error| error.raw_os_error())
        });
        assert_eq!([first, second, third], [Ok(true), Err(Some(libc::EIO)), Ok(true)]);
    });
}

#[test]
fn a_copy_that_was_taken_during_writes_gives_what_k_of_its_nodes_have() {
    let rig = Rig::empty();
    rig.rename("vol", "live");
    rig.run("mount live mnt", 0);
    for (number, node) in nodes().enumerate() {
        write(&rig.path(format!("mnt/{number}")), &bytes(number as u64, 300_000));
        fs::create_dir_all(rig.path("vol").join(&node)).unwrap();
        for entry in fs::read_dir(rig.path("live").join(&node)).unwrap().flatten() {
            // A temporary file may be renamed meanwhile.
            let _ = fs::copy(entry.path(), rig.path("vol").join(&node).join(entry.file_name()));
        }
    }
    rig.run("umount mnt", 0);
    rig.copy("live/rackfs.toml", "vol");
    salvage(&rig, "--salvage", |report| {
        assert!(report.contains("newer commits cannot be read"), "{report}");
        for number in 0..5 {
            assert!(fs::read(rig.path(format!("mnt/{number}"))).unwrap() == bytes(number, 300_000));
        }
        assert!(!rig.path("mnt/6").exists());
    });
}

#[test]
fn with_fewer_than_k_nodes_it_names_the_missing_ones() {
    let rig = Rig::empty();
    ["vol/rack-0", "vol/rack-1"].iter().for_each(|path| rig.remove(path));
    assert!(rig.run("mount vol mnt --salvage", 4).contains("rack-1/node-2"));
    assert!(!rig.run("mount vol mnt", 4).contains("salvage"));
}
