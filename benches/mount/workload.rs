//! The work that every filesystem is given: one thread, one request at a time.
//!
//! Each step starts from a fresh mount and an empty page cache. Opening, syncing and closing are
//! inside the timing, and the data is random and made beforehand.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::system::{self, GIB, MIB, Result, seconds};

pub const PAGE: usize = 4096;
pub const RANDOM_FILE_BYTES: usize = 256 * MIB;
const RANDOM_TIME: Duration = Duration::from_secs(10);
const DIRECTORIES: usize = 50;
const SMALL_FILES: usize = 5000;

pub const WRITE: &str = "sequential write + fsync, MB/s";
pub const READ: &str = "cold sequential read, MB/s";
pub const RANDOM_READ: &str = "4 KiB direct random reads/s";
pub const RANDOM_WRITE: &str = "4 KiB direct random writes/s";
pub const SYNCED_WRITE: &str = "4 KiB writes + fsync/s";

pub type Figures = Vec<(&'static str, f64)>;

pub fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

pub fn all(dir: &Path, remount: &dyn Fn() -> Result<()>) -> Result<Figures> {
    let mut figures = Figures::new();
    let mut step = |name, work: &dyn Fn() -> Result<f64>| -> Result<()> {
        remount()?;
        system::drop_caches()?;
        figures.push((name, work()?));
        println!("{name}: {:.0}", figures[figures.len() - 1].1);
        Ok(())
    };
    let (data, file) = (random_bytes(GIB), dir.join("file"));
    step(WRITE, &|| write_file(&file, &data, GIB))?;
    step(READ, &|| read_file(&file))?;
    fs::remove_file(&file)?;

    write_file(&file, &data, RANDOM_FILE_BYTES)?;
    for name in [RANDOM_READ, RANDOM_WRITE, SYNCED_WRITE] {
        step(name, &|| random_io(&file, name, &data))?;
    }
    fs::remove_file(&file)?;

    let tree = Tree::new(dir);
    let rate = |work: &dyn Fn() -> Result<()>| Ok(SMALL_FILES as f64 / seconds(work)?);
    step("small files created/s", &|| rate(&|| tree.create(&data)))?;
    step("small files cold stat/s", &|| rate(&|| tree.stat()))?;
    step("small files cold read/s", &|| rate(&|| tree.read(&data)))?;
    step("small files deleted/s", &|| rate(&|| tree.delete()))?;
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
pub fn random_io(path: &Path, kind: &str, data: &[u8]) -> Result<f64> {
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

    fn stat(&self) -> Result<()> {
        let mut bytes = 0;
        for directory in &self.directories {
            for entry in fs::read_dir(directory)?.collect::<Vec<_>>() {
                bytes += fs::symlink_metadata(entry?.path())?.len() as usize;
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
