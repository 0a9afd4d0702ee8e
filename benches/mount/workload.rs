//! The work that every filesystem is given: one thread, one request at a time.
//!
//! Each step starts from a fresh mount and an empty page cache. Opening, syncing and closing are
//! inside the timing, and the data is random and made beforehand. Steps are repeated, and a figure
//! is the median.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::system::{self, GIB, MIB, Result, seconds};

const PAGE: usize = 4096;
const RANDOM_FILE_BYTES: usize = 256 * MIB;
const RANDOM_TIME: Duration = Duration::from_secs(10);
/// Steps are run this often, or a smaller odd number of times if they have taken this long.
const MAX_ROUNDS: usize = 5;
const ENOUGH_TIME: Duration = Duration::from_secs(60);
const DIRECTORIES: usize = 50;
const SMALL_FILES: usize = 5000;

const WRITE: &str = "sequential write + fsync, MB/s";
const READ: &str = "cold sequential read, MB/s";
const RANDOM_READ: &str = "4 KiB direct random reads/s";
const RANDOM_WRITE: &str = "4 KiB direct random writes/s";
const SYNCED_WRITE: &str = "4 KiB writes + fsync/s";

pub type Figures = Vec<(&'static str, f64)>;

pub fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// A name, and work that returns its figure.
type Step<'a> = (&'static str, &'a dyn Fn() -> Result<f64>);
/// Leaves a filesystem with nothing in its own caches.
pub type Remount<'a> = &'a dyn Fn() -> Result<()>;

/// Runs `steps` in rounds, each after `prepare`, and returns their medians.
fn repeat(steps: &[Step], remount: Remount, prepare: &dyn Fn() -> Result<()>) -> Result<Figures> {
    let (start, mut samples) = (Instant::now(), vec![Vec::new(); steps.len()]);
    for round in 1..=MAX_ROUNDS {
        prepare()?;
        for ((_, work), samples) in steps.iter().zip(&mut samples) {
            remount()?;
            system::drop_caches()?;
            samples.push(work()?);
        }
        if round % 2 == 1 && start.elapsed() > ENOUGH_TIME {
            break;
        }
    }
    let report = |(&(name, _), samples): (&Step, Vec<f64>)| {
        println!("{name}: {samples:.0?}");
        (name, system::median(samples))
    };
    Ok(steps.iter().zip(samples).map(report).collect())
}

pub fn all(dir: &Path, remount: Remount) -> Result<Figures> {
    let file = dir.join("file");
    let mut figures = one_file(&file, remount)?;
    fs::remove_file(&file)?;

    let (tree, data) = (Tree::new(dir), random_bytes(SMALL_FILES * PAGE));
    let rate = |work: &dyn Fn() -> Result<()>| Ok(SMALL_FILES as f64 / seconds(work)?);
    let by_lstat = |path: &Path| Ok(rustix::fs::lstat(path)?.st_size as u64);
    let by_statx = |path: &Path| Ok(fs::symlink_metadata(path)?.len());
    let steps: [Step; 5] = [
        ("small files created/s", &|| rate(&|| tree.create(&data))),
        ("small files cold stat/s", &|| rate(&|| tree.stat(&by_lstat))),
        ("the same, asking for birth times", &|| rate(&|| tree.stat(&by_statx))),
        ("small files cold read/s", &|| rate(&|| tree.read(&data))),
        ("small files deleted/s", &|| rate(&|| tree.delete())),
    ];
    figures.extend(repeat(&steps, remount, &|| Ok(()))?);
    Ok(figures)
}

/// The sequential and the random steps.
pub fn one_file(file: &Path, remount: Remount) -> Result<Figures> {
    let data = random_bytes(GIB);
    let steps: [Step; 2] = [(WRITE, &|| write_file(file, &data, GIB)), (READ, &|| read_file(file))];
    let mut figures = repeat(&steps, remount, &|| write_file(file, &data, 0).map(drop))?;

    let steps: [Step; 3] = [
        (RANDOM_READ, &|| random_io(file, RANDOM_READ, &data)),
        (RANDOM_WRITE, &|| random_io(file, RANDOM_WRITE, &data)),
        (SYNCED_WRITE, &|| random_io(file, SYNCED_WRITE, &data)),
    ];
    let fill = || write_file(file, &data, RANDOM_FILE_BYTES).map(drop);
    figures.extend(repeat(&steps, remount, &fill)?);
    Ok(figures)
}

/// Writes `len` bytes, going round `data` as often as it takes. Returns MB/s.
pub fn write_file(path: &Path, data: &[u8], len: usize) -> Result<f64> {
    let took = seconds(|| {
        let mut file = File::create(path)?;
        data.chunks(MIB).cycle().take(len / MIB).try_for_each(|chunk| file.write_all(chunk))?;
        Ok(file.sync_all()?)
    })?;
    Ok(len as f64 / 1e6 / took)
}

/// Returns MB/s.
pub fn read_file(path: &Path) -> Result<f64> {
    let (mut buffer, mut total) = (vec![0; MIB], 0);
    let took = seconds(|| {
        let mut file = File::open(path)?;
        while let read @ 1.. = file.read(&mut buffer)? {
            total += read;
        }
        Ok(())
    })?;
    Ok(total as f64 / 1e6 / took)
}

/// One of the three kinds of 4 KiB I/O. Returns operations a second.
fn random_io(path: &Path, kind: &str, data: &[u8]) -> Result<f64> {
    #[repr(align(4096))]
    struct Aligned([u8; PAGE]);

    let flags = if kind == SYNCED_WRITE { 0 } else { libc::O_DIRECT };
    let (mut page, mut rng) = (Aligned([0; PAGE]), fastrand::Rng::with_seed(1));
    let mut offsets: Vec<u64> = (0..RANDOM_FILE_BYTES as u64).step_by(PAGE).collect();
    rng.shuffle(&mut offsets);
    let (start, mut count) = (Instant::now(), 0);
    let file = File::options().read(true).write(true).custom_flags(flags).open(path)?;
    for (&offset, fresh) in offsets.iter().cycle().zip(data.chunks(PAGE).cycle()) {
        if kind == RANDOM_READ {
            file.read_exact_at(&mut page.0, offset)?;
        } else {
            page.0.copy_from_slice(fresh);
            file.write_all_at(&page.0, offset)?;
        }
        if kind == SYNCED_WRITE {
            file.sync_all()?;
        }
        count += 1;
        if start.elapsed() > RANDOM_TIME {
            break;
        }
    }
    file.sync_all()?;
    Ok(f64::from(count) / start.elapsed().as_secs_f64())
}

/// Makes all changes under `dir` durable. `sync` alone does not reach a FUSE daemon.
pub fn settle(dir: &Path) -> Result<()> {
    rustix::fs::sync();
    Ok(File::open(dir)?.sync_all()?)
}

/// Files of 4 KiB, a hundred to a directory.
struct Tree {
    top: PathBuf,
    directories: Vec<PathBuf>,
    files: Vec<PathBuf>,
}

impl Tree {
    fn new(top: &Path) -> Self {
        let directories: Vec<PathBuf> =
            (0..DIRECTORIES).map(|n| top.join(format!("dir-{n}"))).collect();
        let file = |n: usize| directories[n * DIRECTORIES / SMALL_FILES].join(format!("file-{n}"));
        Self { top: top.to_owned(), files: (0..SMALL_FILES).map(file).collect(), directories }
    }

    fn create(&self, data: &[u8]) -> Result<()> {
        self.directories.iter().try_for_each(fs::create_dir)?;
        for (path, bytes) in self.files.iter().zip(data.chunks(PAGE)) {
            File::create_new(path)?.write_all(bytes)?;
        }
        settle(&self.top)
    }

    fn stat(&self, size_of: &dyn Fn(&Path) -> Result<u64>) -> Result<()> {
        let mut bytes = 0;
        for directory in &self.directories {
            for entry in fs::read_dir(directory)?.collect::<Vec<_>>() {
                bytes += size_of(&entry?.path())? as usize;
            }
        }
        if bytes == SMALL_FILES * PAGE { Ok(()) } else { Err("files are missing".into()) }
    }

    fn read(&self, data: &[u8]) -> Result<()> {
        let mut page = [0; PAGE];
        for (path, bytes) in self.files.iter().zip(data.chunks(PAGE)) {
            File::open(path)?.read_exact(&mut page)?;
            if page != bytes {
                return Err(format!("{} has changed", path.display()).into());
            }
        }
        Ok(())
    }

    fn delete(&self) -> Result<()> {
        self.files.iter().try_for_each(fs::remove_file)?;
        self.directories.iter().try_for_each(fs::remove_dir)?;
        settle(&self.top)
    }
}
