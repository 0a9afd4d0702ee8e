//! A machine without /dev/fuse, made of a mount namespace with an empty /dev.

use std::process::Command;

use crate::common::Rig;

#[test]
fn a_missing_fuse_device_gets_its_remedy_and_nothing_is_created() {
    let rig = Rig::bare();
    let script =
        r#"mount -t tmpfs none /dev && mknod /dev/null c 1 3 && "$0" mount --init vol mnt"#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", script, env!("CARGO_BIN_EXE_rackfs")]);
    let output = command.current_dir(rig.path("")).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{message}");
    assert!(message.contains("`modprobe fuse`") && message.lines().count() == 1, "{message}");
    assert!(rig.files("").is_empty());
}
