//! What the kernel has cached of a file must not contradict what was written to it.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use crate::common::{Rig, bytes, wait_for};

const LEN: usize = 512 << 10;

#[test]
fn a_file_with_data_never_has_zero_blocks() {
    let rig = Rig::empty();
    rig.run("mount vol mnt", 0);
    fs::write(rig.path("mnt/old"), "").unwrap();
    for name in ["mnt/new", "mnt/old"] {
        let blocks = || fs::metadata(rig.path(name)).map_or(0, |file| file.blocks()) as usize;
        wait_for("an empty file", || blocks() == 0);
        let mut options = File::options();
        let file = options.write(true).create(true).truncate(false).open(rig.path(name)).unwrap();
        file.write_all_at(&bytes(1, LEN), 0).unwrap();
        assert_ne!(blocks(), 0, "{name}");
        file.sync_all().unwrap();
        assert_eq!(blocks() * 512, LEN, "{name}");

        file.write_all_at(&bytes(2, LEN), LEN as u64).unwrap();
        assert_ne!(blocks(), 0, "{name}");
        // SAFETY: the call takes no pointers, and the descriptor is open.
        unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
        wait_for("the blocks of the writeback", || blocks() * 512 == 2 * LEN);

        file.set_len(0).unwrap();
        drop(file);
        wait_for("an empty file", || blocks() == 0);
    }
}

/// The kernel's `struct iocb`, on a little-endian machine.
#[repr(C)]
#[derive(Default)]
struct Request {
    unused: [u64; 2],
    operation: u16,
    priority: i16,
    descriptor: u32,
    buffer: u64,
    len: u64,
    rest: [u64; 3],
}

/// Submits a write of `data` to the start of `file`, runs `meanwhile`, and waits for the write.
fn write_asynchronously(context: u64, file: &File, data: &[u8], meanwhile: impl FnOnce()) {
    let request = Request {
        operation: 1,
        descriptor: file.as_raw_fd() as u32,
        buffer: data.as_ptr() as u64,
        len: data.len() as u64,
        ..Request::default()
    };
    let (requests, mut event) = ([&raw const request], [0i64; 4]);
    let deadline = libc::timespec { tv_sec: 60, tv_nsec: 0 };
    // SAFETY: the request and its buffer outlive the write, and the event has the kernel's size.
    unsafe {
        assert_eq!(libc::syscall(libc::SYS_io_submit, context, 1i64, requests.as_ptr()), 1);
        meanwhile();
        let (event, deadline) = (event.as_mut_ptr(), &raw const deadline);
        assert_eq!(libc::syscall(libc::SYS_io_getevents, context, 1i64, 1i64, event, deadline), 1);
    }
    assert_eq!(event[2], data.len() as i64);
}

#[test]
fn a_read_during_an_asynchronous_direct_write_leaves_no_stale_page() {
    let rig = Rig::empty();
    rig.run("mount vol mnt", 0);
    let path = rig.path("mnt/file");
    fs::write(&path, vec![0; LEN]).unwrap();
    let direct = File::options().write(true).custom_flags(libc::O_DIRECT).open(&path).unwrap();
    let (cached, mut seen, mut context) = (File::open(&path).unwrap(), vec![0; LEN], 0u64);
    // SAFETY: the kernel writes one word, to `context`.
    assert_eq!(unsafe { libc::syscall(libc::SYS_io_setup, 1i64, &raw mut context) }, 0);
    for round in 1..=500 {
        let data = vec![round as u8; LEN];
        write_asynchronously(context, &direct, &data, || {
            cached.read_exact_at(&mut seen, 0).unwrap();
        });
        cached.read_exact_at(&mut seen, 0).unwrap();
        assert!(seen == data, "round {round}");
    }
    // SAFETY: the call takes no pointers.
    unsafe { libc::syscall(libc::SYS_io_destroy, context) };
}
