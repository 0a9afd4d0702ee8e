//! The rack's sled database: where each segment's records are, and notes on repair and scrub.
//!
//! It only saves time. sled can panic on damaged files, lose keys silently and hang after an
//! error, so it runs on a thread of its own behind a deadline, every value has its own checksum,
//! and any doubt is answered by scanning the segment.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};

use super::listing::{self, Listing};
use super::os_disk::inherit_owner;
use super::segment::SegmentId;

const DEADLINE: Duration = Duration::from_secs(30);
const CACHE_BYTES: u64 = 4 << 20;
/// Holds the hash of sled's files while the database is closed.
const SEAL_FILE: &str = "seal";
/// Listings under this key do not name what they omit, so they are deleted and never read.
const OLD_LISTING_KEY: u8 = b's';
const NOTE_KEY: u8 = b'n';

type Task = Box<dyn FnOnce(&sled::Db) + Send>;

pub(super) struct Index {
    path: PathBuf,
    tasks: Option<Sender<Task>>,
    closed: Receiver<()>,
    inode: Option<u64>,
    broken: AtomicBool,
}

impl Index {
    /// Opens the database in an existing directory, and empties it first if it is damaged.
    pub(super) fn open(path: &Path) -> Option<Self> {
        let seal = fs::read(path.join(SEAL_FILE)).ok();
        if seal.is_none_or(|seal| Some(seal) == hash_files(path))
            && let Some(index) = Self::start(path)
        {
            return Some(index);
        }
        tracing::warn!("the index {} is damaged; rebuilding it from the segments", path.display());
        Self::open_empty(path)
    }

    pub(super) fn open_empty(path: &Path) -> Option<Self> {
        for file in sled_files(path) {
            // Whatever is left makes the start fail, and the rack then runs with no index.
            let _ = fs::remove_file(file);
        }
        Self::start(path)
    }

    fn start(path: &Path) -> Option<Self> {
        let _ = fs::remove_file(path.join(SEAL_FILE));
        let (tasks, queue) = bounded::<Task>(16);
        let (closing, closed) = bounded(1);
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
        let serve = move || {
            // With no flusher thread, an idle rack writes nothing.
            let Ok(db) = config.flush_every_ms(None).open() else { return };
            queue.into_iter().for_each(|task| task(&db));
            let flushed = db.flush().is_ok();
            drop(db);
            if flushed {
                let _ = closing.send(());
            }
        };
        std::thread::Builder::new().name("index".into()).spawn(serve).ok()?;
        let mut index = Self {
            path: path.to_owned(),
            tasks: Some(tasks),
            closed,
            inode: None,
            broken: AtomicBool::new(false),
        };
        index.run(|db| db.iter().try_for_each(|entry| entry.map(drop)))?;
        index.inode = database_inode(path);
        Some(index)
    }

    /// False once sled has failed, or its files were deleted under it.
    pub(super) fn is_sound(&self) -> bool {
        !self.broken.load(Ordering::Relaxed) && database_inode(&self.path) == self.inode
    }

    fn run<T: Send + 'static>(
        &self,
        task: impl FnOnce(&sled::Db) -> sled::Result<T> + Send + 'static,
    ) -> Option<T> {
        if self.broken.load(Ordering::Relaxed) {
            return None;
        }
        let (reply, answer) = bounded(1);
        let task: Task = Box::new(move |db| drop(reply.send(task(db))));
        let sent = self.tasks.as_ref()?.send_timeout(task, DEADLINE).is_ok();
        let answer = crossbeam_channel::select! {
            recv(answer) -> answer => answer.ok().and_then(Result::ok),
            // The thread has died, and may have left the task in its queue.
            recv(self.closed) -> _ => None,
            default(if sent { DEADLINE } else { Duration::ZERO }) => None,
        };
        self.broken.fetch_or(answer.is_none(), Ordering::Relaxed);
        answer
    }

    /// The listings of a node's segments that are complete and intact.
    pub(super) fn listings(&self, node: usize) -> HashMap<SegmentId, Listing> {
        let prefix = listing::node_key(node);
        let entries = self.run(move |db| db.scan_prefix(prefix).collect::<Result<Vec<_>, _>>());
        let entries = entries.unwrap_or_default();
        let by_segment =
            entries.chunk_by(|a, b| listing::segment_of(&a.0) == listing::segment_of(&b.0));
        let decode = |values: &[(sled::IVec, sled::IVec)]| {
            Some((listing::segment_of(&values[0].0).ok()?, Listing::decode(values).ok()?))
        };
        by_segment.filter_map(decode).collect()
    }

    /// Replaces or, given `None`, removes the listings of segments.
    pub(super) fn update(&self, node: usize, changes: Vec<(SegmentId, Option<Listing>)>) -> bool {
        let updated = self.run(move |db| {
            for key in db.scan_prefix([OLD_LISTING_KEY, node as u8]).keys() {
                db.remove(key?)?;
            }
            for (segment, listing) in changes {
                let prefix = listing::segment_key(node, segment);
                let mut batch = sled::Batch::default();
                for key in db.scan_prefix(&prefix).keys() {
                    batch.remove(key?);
                }
                for (key, value) in listing.iter().flat_map(|listing| listing.encode(&prefix)) {
                    batch.insert(key, value);
                }
                db.apply_batch(batch)?;
            }
            db.flush()
        });
        updated.is_some()
    }

    pub(super) fn note(&self, name: &str) -> Option<Vec<u8>> {
        let key = [&[NOTE_KEY], name.as_bytes()].concat();
        let lookup = key.clone();
        let value = self.run(move |db| db.get(lookup))??;
        Some(listing::open_value(&key, &value).ok()?.rest().to_vec())
    }

    pub(super) fn set_note(&self, name: &str, note: &[u8]) {
        let key = [&[NOTE_KEY], name.as_bytes()].concat();
        let value = listing::seal_value(&key, note);
        self.run(move |db| db.insert(key, value).and_then(|_| db.flush()));
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        let sound = self.is_sound();
        self.tasks = None;
        let patience = if sound { DEADLINE } else { Duration::from_secs(1) };
        if self.closed.recv_timeout(patience).is_ok()
            && sound
            && let Some(hash) = hash_files(&self.path)
        {
            // Without a seal the next open just has to trust sled's own checks.
            let _ = fs::write(self.path.join(SEAL_FILE), hash);
        }
        if let Ok(dir) = fs::File::open(&self.path) {
            let paths = sled_files(&self.path).into_iter();
            let paths = paths.chain([SEAL_FILE, "blobs"].map(|name| self.path.join(name)));
            let plain = paths.filter(|path| !path.is_symlink());
            plain.flat_map(fs::File::open).for_each(|file| inherit_owner(&dir, &file));
        }
    }
}

fn database_inode(path: &Path) -> Option<u64> {
    fs::metadata(path.join("db")).ok().map(|metadata| metadata.ino())
}

/// sled's own files, so that nothing else in the directory is ever removed.
fn sled_files(path: &Path) -> Vec<PathBuf> {
    let list = |dir: &Path| fs::read_dir(dir).into_iter().flatten().flatten();
    let top = list(path).filter(|entry| {
        let name = entry.file_name();
        name == "db" || name == "conf" || name.as_encoded_bytes().starts_with(b"snap.")
    });
    let mut files: Vec<PathBuf> = top.chain(list(&path.join("blobs"))).map(|e| e.path()).collect();
    files.sort();
    files
}

fn hash_files(path: &Path) -> Option<Vec<u8>> {
    let mut hasher = blake3::Hasher::new();
    for file in sled_files(path) {
        hasher.update_reader(fs::File::open(file).ok()?).ok()?;
    }
    Some(hasher.finalize().as_bytes().to_vec())
}
