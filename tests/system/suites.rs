//! Other people's filesystem test suites: `cargo install --locked pjdfstest fsx`.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use crate::common::Rig;
use crate::shell::bash;

#[test]
fn pjdfstest_has_no_failure() {
    let rig = Rig::empty();
    rig.run("mount vol mnt -o allow_other,suid,dev", 0);
    // The suite's other users must be able to reach the mount.
    std::fs::set_permissions(rig.path(""), Permissions::from_mode(0o755)).unwrap();
    let report = bash(
        &rig.path("mnt"),
        20,
        r#"pjdfstest -c "$REPOSITORY/tests/system/pjdfstest.toml" -p "$PWD" -s "${PWD%/*}""#,
    );
    let summary = report.lines().find(|line| line.starts_with("Summary:")).expect(&report);
    println!("{summary}");
    let count = |what| {
        let number = summary.split([':', ',']).find_map(|part| part.trim().strip_suffix(what));
        number.expect(summary).parse::<u32>().unwrap()
    };
    assert!(count(" failed") == 0 && count(" passed") >= 380, "{report}");
}

/// `RACKFS_FSX_OPERATIONS` sets the length of the run.
fn fsx(rig: &Rig) {
    rig.run("mount vol mnt --no-repair", 0);
    let run = r#"fsx -f "$REPOSITORY/tests/system/fsx.toml" -N "${RACKFS_FSX_OPERATIONS:-5000}" \
        -S 1 -P "${PWD%/*}" "$PWD/file""#;
    assert!(bash(&rig.path("mnt"), 60, run).contains("All operations completed A-OK"));
}

#[test]
fn fsx_passes_on_a_healthy_volume() {
    fsx(&Rig::empty());
}

#[test]
fn fsx_passes_with_a_rack_deleted() {
    let rig = Rig::empty();
    // The first rack holds data blocks, so reads must decode.
    std::fs::remove_dir_all(rig.path("vol/rack-0")).unwrap();
    fsx(&rig);
}
