//! Programs that write, change, rename, delete and read files, and know what each must hold.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::cluster::{random_bytes, wait_until, write_durably};

const PROGRAMS: usize = 3;
/// For each program. With the sizes, this bounds the space that a run of any length takes.
const NAMES: usize = 16;
const SIZES: [usize; 6] = [0, 300, 5000, 70_000, 600_000, 5 << 20];
const PAUSE: Duration = Duration::from_millis(100);

/// Files with the bytes that were fsynced, and how many operations it took.
#[derive(Default)]
pub struct Files {
    contents: BTreeMap<PathBuf, Vec<u8>>,
    pub operations: u64,
}

impl Files {
    pub fn verify(&self) {
        assert!(!self.contents.is_empty());
        self.contents.keys().for_each(|path| self.verify_file(path).unwrap());
    }

    /// Reads the file from the racks, not from the kernel's cache.
    fn verify_file(&self, path: &Path) -> io::Result<()> {
        let (mut file, mut bytes) = (File::open(path)?, Vec::new());
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        file.read_to_end(&mut bytes)?;
        assert!(bytes == self.contents[path], "{} has changed", path.display());
        Ok(())
    }

    /// One operation, with the fsync that makes it durable.
    fn step(&mut self, dir: &Path, random: &mut fastrand::Rng) -> io::Result<()> {
        let [path, other] = [(); 2].map(|()| dir.join(random.usize(..NAMES).to_string()));
        self.operations += 1;
        match (self.contents.get_mut(&path), random.u8(..10)) {
            (None, _) | (_, 0..2) => {
                let bytes = random_bytes(random.u64(..), SIZES[random.usize(..SIZES.len())]);
                write_durably(&path, &bytes)?;
                self.contents.insert(path, bytes);
            }
            (Some(bytes), 2..4) => {
                let patch = random_bytes(random.u64(..), random.usize(1..20_000));
                let (file, at) =
                    (File::options().write(true).open(&path)?, random.usize(..=bytes.len()));
                file.write_all_at(&patch, at as u64)?;
                file.sync_all()?;
                bytes.resize(bytes.len().max(at + patch.len()), 0);
                bytes[at..][..patch.len()].copy_from_slice(&patch);
            }
            (_, 4) => {
                let bytes = self.contents.remove(&path).unwrap();
                if random.bool() {
                    fs::rename(&path, &other)?;
                    self.contents.insert(other, bytes);
                } else {
                    fs::remove_file(&path)?;
                }
                File::open(dir)?.sync_all()?;
            }
            _ => self.verify_file(&path)?,
        }
        Ok(())
    }
}

#[derive(Default)]
struct Shared {
    must_stop: AtomicBool,
    steps: [AtomicU64; PROGRAMS],
    longest_micros: AtomicU64,
}

pub struct Workload {
    shared: Arc<Shared>,
    programs: Vec<JoinHandle<Files>>,
}

impl Workload {
    pub fn start(mount_point: &Path, random: &mut fastrand::Rng) -> Self {
        let shared = Arc::<Shared>::default();
        let start = |number: usize| {
            let (dir, shared) = (mount_point.join(number.to_string()), shared.clone());
            let (mut random, mut files) = (random.fork(), Files::default());
            fs::create_dir(&dir).unwrap();
            std::thread::spawn(move || {
                while !shared.must_stop.load(Relaxed) {
                    let began = Instant::now();
                    files.step(&dir, &mut random).expect("no operation fails");
                    shared.longest_micros.fetch_max(began.elapsed().as_micros() as u64, Relaxed);
                    shared.steps[number].fetch_add(1, Relaxed);
                    std::thread::sleep(PAUSE);
                }
                files
            })
        };
        let workload = Self { programs: (0..PROGRAMS).map(start).collect(), shared };
        workload.advance();
        workload
    }

    /// Waits until each program has done some more. Gives the longest that an operation has taken
    /// since the last call.
    pub fn advance(&self) -> Duration {
        for (steps, program) in self.shared.steps.iter().zip(&self.programs) {
            let goal = steps.load(Relaxed) + 2;
            wait_until("the load advances", || {
                assert!(!program.is_finished(), "the load has failed");
                steps.load(Relaxed) >= goal
            });
        }
        Duration::from_micros(self.shared.longest_micros.swap(0, Relaxed))
    }

    pub fn finish(mut self) -> Files {
        self.shared.must_stop.store(true, Relaxed);
        wait_until("the load ends", || self.programs.iter().all(JoinHandle::is_finished));
        let mut all = Files::default();
        for program in self.programs.drain(..) {
            let files = program.join().expect("the load has failed");
            all.contents.extend(files.contents);
            all.operations += files.operations;
        }
        all
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        self.shared.must_stop.store(true, Relaxed);
    }
}
