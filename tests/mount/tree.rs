//! Directory trees as lines of text, so that two can be compared and a difference named.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::common::Rig;

pub const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src");

/// The name, mode, time and contents of everything below `root`.
pub fn listing(root: &Path) -> Vec<String> {
    listing_with(root, |_, found| format!("{}.{:09}", found.mtime(), found.mtime_nsec()))
}

/// The name, mode and contents of everything below `root`, and what `more` says of it.
pub fn listing_with(root: &Path, more: impl Fn(&Path, &Metadata) -> String) -> Vec<String> {
    let (mut lines, mut pending) = (Vec::new(), vec![root.to_owned()]);
    while let Some(dir) = pending.pop() {
        for entry in fs::read_dir(dir).unwrap() {
            let path = entry.unwrap().path();
            let found = path.symlink_metadata().unwrap();
            let contents = if found.is_file() {
                let hash = blake3::hash(&fs::read(&path).unwrap());
                format!("{}:{}", found.len(), &hash.to_hex()[..32])
            } else {
                path.read_link().map_or("-".into(), |target| target.display().to_string())
            };
            let name = path.strip_prefix(root).unwrap().as_os_str().as_encoded_bytes();
            let (name, mode) = (name.escape_ascii(), found.mode());
            lines.push(format!("{name} {mode:o} {contents} {}", more(&path, &found)));
            pending.extend(found.is_dir().then_some(path));
        }
    }
    lines.sort();
    lines
}

#[track_caller]
pub fn assert_same(found: &[String], expected: &[String]) {
    let only_in = |these: &[String], those: &[String]| -> Vec<String> {
        these.iter().filter(|line| !those.contains(line)).take(10).cloned().collect()
    };
    assert!(
        found == expected,
        "unexpected: {:#?}\nmissing: {:#?}",
        only_in(found, expected),
        only_in(expected, found)
    );
}

/// Mounts the volume with no repair, compares it with a listing, and unmounts it.
#[track_caller]
pub fn assert_holds(rig: &Rig, expected: &[String]) {
    rig.run("mount vol mnt --no-repair", 0);
    assert_same(&listing(&rig.path("mnt")), expected);
    rig.run("umount mnt", 0);
}
