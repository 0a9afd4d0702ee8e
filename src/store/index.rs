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

use super::encoding::{seal, unseal};
use super::os_disk::inherit_owner;
use super::segment::{Record, SegmentId};
use super::{Error, Reader, Result};

const MAGIC: &[u8; 8] = b"RACKFSIX";
/// Keeps values far below the size at which sled moves them to files that it never syncs.
const RECORDS_PER_VALUE: usize = 128;
const DEADLINE: Duration = Duration::from_secs(30);
const CACHE_BYTES: u64 = 4 << 20;
/// Holds the hash of sled's files while the database is closed.
const SEAL_FILE: &str = "seal";
const SEGMENT_KEY: u8 = b's';
const NOTE_KEY: u8 = b'n';

type Task = Box<dyn FnOnce(&sled::Db) + Send>;

/// What the index knows of a segment. It holds only while the file has this length.
#[derive(Default)]
pub(super) struct Listing {
    pub(super) file_len: u64,
    pub(super) records: Vec<Record>,
}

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
        let prefix = [SEGMENT_KEY, node as u8];
        let entries = self.run(move |db| db.scan_prefix(prefix).collect::<Result<Vec<_>, _>>());
        let mut parts: HashMap<SegmentId, Vec<Part>> = HashMap::new();
        for (key, value) in entries.unwrap_or_default() {
            if let Ok((segment, part)) = Part::decode(&key, &value) {
                parts.entry(segment).or_default().push(part);
            }
        }
        parts.into_iter().filter_map(|(segment, parts)| Some((segment, join(parts)?))).collect()
    }

    /// Replaces or, given `None`, removes the listings of segments.
    pub(super) fn update(&self, node: usize, changes: Vec<(SegmentId, Option<Listing>)>) -> bool {
        let updated = self.run(move |db| {
            for (segment, listing) in changes {
                let prefix = segment_key(node, segment);
                let mut batch = sled::Batch::default();
                for key in db.scan_prefix(&prefix).keys() {
                    batch.remove(key?);
                }
                for (key, value) in listing.iter().flat_map(|listing| split(&prefix, listing)) {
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
        Some(open_value(&key, &value).ok()?.rest().to_vec())
    }

    pub(super) fn set_note(&self, name: &str, note: &[u8]) {
        let key = [&[NOTE_KEY], name.as_bytes()].concat();
        let value = seal(MAGIC, &[&key, note].concat());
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

fn segment_key(node: usize, segment: SegmentId) -> Vec<u8> {
    [&[SEGMENT_KEY, node as u8][..], &segment.sequence.to_le_bytes(), &segment.salt.to_le_bytes()]
        .concat()
}

/// Every value repeats its key under the checksum.
fn open_value<'a>(key: &[u8], value: &'a [u8]) -> Result<Reader<'a>> {
    let mut reader = unseal(MAGIC, value)?;
    if reader.take(key.len())? != key {
        return Err(Error::corrupt("the value is under another key"));
    }
    Ok(reader)
}

/// One value's share of a listing.
struct Part {
    file_len: u64,
    total_records: u32,
    records: Vec<Record>,
}

impl Part {
    fn decode(key: &[u8], value: &[u8]) -> Result<(SegmentId, Self)> {
        let mut reader = Reader::new(key);
        reader.take(2)?;
        let segment = SegmentId { sequence: reader.u64()?, salt: reader.u32()? };
        let mut reader = open_value(key, value)?;
        let (file_len, total_records) = (reader.u64()?, reader.u32()?);
        let mut records = Vec::new();
        while !reader.is_empty() {
            records.push(Record {
                stripe: super::StripeId(reader.u64()?),
                offset: reader.u32()?,
                len: reader.u32()?,
                stripe_len: reader.u32()?,
                is_commit: reader.u8()? != 0,
                damaged: reader.u8()? != 0,
            });
        }
        Ok((segment, Self { file_len, total_records, records }))
    }
}

fn split(prefix: &[u8], listing: &Listing) -> Vec<(Vec<u8>, Vec<u8>)> {
    let parts = listing.records.len().div_ceil(RECORDS_PER_VALUE).max(1);
    let encode = |part: usize| {
        let key = [prefix, &(part as u32).to_be_bytes()].concat();
        let mut body = key.clone();
        body.extend(listing.file_len.to_le_bytes());
        body.extend((listing.records.len() as u32).to_le_bytes());
        for record in listing.records.iter().skip(part * RECORDS_PER_VALUE).take(RECORDS_PER_VALUE)
        {
            body.extend(record.stripe.0.to_le_bytes());
            body.extend(
                [record.offset, record.len, record.stripe_len].map(u32::to_le_bytes).concat(),
            );
            body.extend([u8::from(record.is_commit), u8::from(record.damaged)]);
        }
        (key, seal(MAGIC, &body))
    };
    (0..parts).map(encode).collect()
}

fn join(parts: Vec<Part>) -> Option<Listing> {
    let (file_len, total) = parts.first().map(|part| (part.file_len, part.total_records))?;
    let agree = parts.iter().all(|part| (part.file_len, part.total_records) == (file_len, total));
    let records: Vec<Record> = parts.into_iter().flat_map(|part| part.records).collect();
    (agree && records.len() == total as usize).then_some(Listing { file_len, records })
}
