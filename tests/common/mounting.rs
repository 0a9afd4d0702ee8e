//! What tests of the mounted filesystem need of a rig.

use std::path::Path;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use super::{Daemon, Rig, wait_for};

impl Daemon {
    /// Does something while the process stands still.
    pub fn while_stopped(&self, work: impl FnOnce()) {
        let signal = |signal| kill_process(Pid::from_child(&self.0), signal).unwrap();
        signal(Signal::STOP);
        work();
        signal(Signal::CONT);
    }
}

impl Rig {
    /// An empty volume on the disk that has `parent`.
    pub fn empty_in(parent: &Path) -> Self {
        let rig = Self { dir: tempfile::tempdir_in(parent).unwrap() };
        rig.run("init vol", 0);
        std::fs::create_dir(rig.path("mnt")).unwrap();
        rig
    }

    /// A directory with no volume yet, and no mount point.
    pub fn bare() -> Self {
        Self { dir: tempfile::tempdir().unwrap() }
    }

    /// An empty volume, made with these options of `init`.
    pub fn with(options: &str) -> Self {
        let rig = Self::bare();
        rig.run(format!("init vol {options}").trim_end(), 0);
        std::fs::create_dir(rig.path("mnt")).unwrap();
        rig
    }

    /// Leaves nothing in the caches of the kernel or of the mount.
    pub fn mount_afresh(&self) {
        self.run("umount mnt", 0);
        self.run("mount vol mnt", 0);
    }

    /// A mount that is killed when the result is dropped.
    pub fn killable_mount(&self) -> Daemon {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rackfs"));
        command.args(["mount", "vol", "mnt", "--foreground"]).current_dir(&self.dir);
        let daemon = Daemon(command.spawn().unwrap());
        wait_for("the mount", || self.mountinfo_line().is_some());
        daemon
    }

    pub fn mountinfo_line(&self) -> Option<String> {
        let field = format!(" {} ", self.path("").canonicalize().unwrap().join("mnt").display());
        let mounts = std::fs::read_to_string("/proc/self/mountinfo").unwrap();
        mounts.lines().find(|line| line.contains(&field)).map(String::from)
    }

    /// What the volume takes on its disks.
    pub fn disk_bytes(&self) -> u64 {
        // The status is no matter: du complains of segments that are deleted under it.
        let output = Command::new("du").arg("-sB1").arg(self.path("vol")).output().unwrap();
        String::from_utf8_lossy(&output.stdout).split('\t').next().unwrap().parse().unwrap()
    }
}
