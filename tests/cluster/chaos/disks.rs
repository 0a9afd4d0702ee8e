//! A filesystem of its own for each node, which can be made to hang, fail and fill.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;

use rustix::mount::{UnmountFlags, unmount};
use tempfile::TempDir;

use crate::cluster::{succeed, wait_until};

pub const NODES: usize = 12;
const BYTES: u64 = 256 << 20;
/// After it ext4 gives EIO, and what was not synced is lost.
const SHUT_DOWN: (libc::Ioctl, u32) = (0x8004_587d, 2);

/// Dropping this thaws and detaches them, so it must come before waiting for their users to end.
pub struct Disks(TempDir);

impl Disks {
    pub fn new() -> Self {
        let disks = Self(TempDir::new().unwrap());
        for node in 0..NODES {
            File::create(disks.image(node)).unwrap().set_len(BYTES).unwrap();
            succeed(
                Command::new("mkfs.ext4").args(["-qF", "-m0", "-b4096"]).arg(disks.image(node)),
            );
            fs::create_dir(disks.mount_point(node)).unwrap();
            disks.mount(node);
        }
        disks
    }

    fn mount_point(&self, node: usize) -> PathBuf {
        self.0.path().join(node.to_string())
    }

    fn image(&self, node: usize) -> PathBuf {
        self.mount_point(node).with_extension("image")
    }

    pub fn node_path(&self, node: usize) -> PathBuf {
        self.mount_point(node).join("node")
    }

    fn mount(&self, node: usize) {
        succeed(
            Command::new("mount").arg("-oloop").arg(self.image(node)).arg(self.mount_point(node)),
        );
    }

    fn fsfreeze(&self, node: usize, flag: &str) -> Command {
        let mut command = Command::new("fsfreeze");
        command.arg(flag).arg(self.mount_point(node));
        command
    }

    pub fn freeze(&self, node: usize) {
        succeed(&mut self.fsfreeze(node, "--freeze"));
    }

    pub fn thaw(&self, node: usize) {
        succeed(&mut self.fsfreeze(node, "--unfreeze"));
    }

    pub fn shut_down(&self, node: usize) {
        let (root, (request, flags)) = (File::open(self.mount_point(node)).unwrap(), SHUT_DOWN);
        // SAFETY: the descriptor is open, and this request reads one `u32` through the pointer.
        assert_eq!(unsafe { libc::ioctl(root.as_raw_fd(), request, &raw const flags) }, 0);
    }

    pub fn remount(&self, node: usize) {
        wait_until("the failed disk is let go", || {
            unmount(self.mount_point(node), UnmountFlags::empty()).is_ok()
        });
        self.mount(node);
    }

    /// Takes all the room that is left, as another program would.
    pub fn fill(&self, node: usize) {
        let mut filler = File::create(self.mount_point(node).join("filler")).unwrap();
        // It keeps what it got before it failed.
        let _ = rustix::fs::fallocate(&filler, rustix::fs::FallocateFlags::empty(), 0, BYTES);
        filler.seek(SeekFrom::End(0)).unwrap();
        while filler.write_all(&[0; 4096]).is_ok() {}
    }

    pub fn make_room(&self, node: usize) {
        fs::remove_file(self.mount_point(node).join("filler")).unwrap();
    }

    pub fn wipe(&self, node: usize) {
        // The relay may add a file while the directory is being emptied.
        wait_until("the node is deleted", || fs::remove_dir_all(self.node_path(node)).is_ok());
    }
}

impl Drop for Disks {
    fn drop(&mut self) {
        // On a directory that is no mount point, this would be about the machine's own disk.
        for node in (0..NODES).filter(|&node| self.mount_point(node).join("lost+found").exists()) {
            let _ = self.fsfreeze(node, "--unfreeze").output();
        }
        for node in 0..NODES {
            let _ = unmount(self.mount_point(node), UnmountFlags::DETACH);
        }
    }
}
