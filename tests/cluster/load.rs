//! A program that keeps writing, syncing and reading files, and notes its longest wait.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::cluster::{random_bytes, wait_until, write_durably};

const PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Shared {
    must_stop: AtomicBool,
    /// The files up to this number are fsynced.
    files: AtomicU64,
    longest_micros: AtomicU64,
}

pub struct Load {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

/// Every eighth file fills more than a stripe, so it has blocks on every rack.
fn contents(number: u64) -> Vec<u8> {
    random_bytes(number, if number.is_multiple_of(8) { 5 << 20 } else { 30_000 })
}

/// Reads a file from the racks, not from the kernel's cache.
fn verify_file(dir: &Path, number: u64) -> io::Result<()> {
    let (mut file, mut bytes) = (File::open(dir.join(number.to_string()))?, Vec::new());
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    file.read_to_end(&mut bytes)?;
    assert!(bytes == contents(number), "file {number} has changed");
    Ok(())
}

/// Checks the files that a load had fsynced.
pub fn verify(mount_point: &Path, files: u64) {
    (0..files).for_each(|number| verify_file(&mount_point.join("load"), number).unwrap());
}

fn work(dir: PathBuf, shared: &Shared) {
    let time = |step: &dyn Fn() -> io::Result<()>| {
        let start = Instant::now();
        step().expect("no operation fails");
        shared.longest_micros.fetch_max(start.elapsed().as_micros() as u64, Relaxed);
    };
    time(&|| fs::create_dir(&dir));
    for number in (0..).take_while(|_| !shared.must_stop.load(Relaxed)) {
        time(&|| write_durably(&dir.join(number.to_string()), &contents(number)));
        time(&|| verify_file(&dir, number / 2));
        shared.files.store(number + 1, Relaxed);
        std::thread::sleep(PAUSE);
    }
}

impl Load {
    pub fn start(mount_point: &Path) -> Self {
        let (dir, shared) = (mount_point.join("load"), Arc::<Shared>::default());
        let theirs = shared.clone();
        let load = Self { shared, thread: Some(std::thread::spawn(move || work(dir, &theirs))) };
        load.advance();
        load
    }

    fn has_ended(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Waits for files of every size to be written and read. Gives the longest that one write with
    /// its fsync, or one read, has taken since the last call.
    pub fn advance(&self) -> Duration {
        let goal = self.shared.files.load(Relaxed) + 18;
        wait_until("the load advances", || {
            assert!(!self.has_ended(), "the load has failed");
            self.shared.files.load(Relaxed) >= goal
        });
        Duration::from_micros(self.shared.longest_micros.swap(0, Relaxed))
    }

    /// Gives the number of files.
    pub fn finish(mut self) -> u64 {
        self.shared.must_stop.store(true, Relaxed);
        wait_until("the load ends", || self.has_ended());
        self.thread.take().unwrap().join().expect("the load has failed");
        self.shared.files.load(Relaxed)
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.must_stop.store(true, Relaxed);
    }
}
