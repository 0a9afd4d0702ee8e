//! The namespace: tables in memory, made durable as a log and checkpoints inside stripes.
//!
//! Transactions are applied and logged under one lock, so the log's order is the tables' order,
//! and a log record holds only whole transactions. This layer knows rows, not POSIX.

mod change;
mod checkpoint;
mod directory;
mod extents;
mod inode;
mod load;
mod record;
mod salvage;
mod tables;
#[cfg(test)]
mod tests;
mod transaction;
mod usage;
mod varint;

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};

pub(crate) use self::change::{Change, MAX_NAME_BYTES};
use self::checkpoint::Checkpoints;
pub(crate) use self::directory::Directory;
pub(crate) use self::extents::{Extent, Extents};
pub(crate) use self::inode::{Attributes, Ino, Inode, Kind, MAX_FILE_BYTES, Time};
use self::record::Batch;
pub(crate) use self::salvage::Losses;
pub(crate) use self::tables::Tables;
pub(crate) use self::transaction::Transaction;
pub(crate) use self::usage::{Totals, Usage};
use crate::stripe::{self, StripeId, Stripes};

/// Transactions share a log record up to this size, which lets their values be relative.
const BATCH_BYTES: usize = 64 << 10;

/// Why the namespace cannot be loaded.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(
        "the namespace is in format {version}, which this rackfs is too old to read; upgrade rackfs"
    )]
    NewerFormat { version: u8 },
    #[error(
        "the namespace cannot be read because {0}; nothing was changed: keep the volume as it is \
         and report this as a bug"
    )]
    Malformed(&'static str),
    #[error(transparent)]
    Stripe(#[from] stripe::Error),
}

/// The end of the log.
#[derive(Default)]
struct Log {
    batch: Batch,
    /// Whether `batch` has more than the root of a volume that could not be written when it was
    /// first opened. That alone is no reason to write.
    dirty: bool,
    /// Whether `batch` has changes that may wait for a better reason to write.
    has_lazy: bool,
    next_position: u64,
    /// Bytes logged since the mount, and how many of those are known to be durable.
    logged_bytes: u64,
    committed_bytes: u64,
}

impl Log {
    fn flush(&mut self, stripes: &Stripes) {
        if std::mem::take(&mut self.dirty) {
            self.has_lazy = false;
            let batch = std::mem::take(&mut self.batch);
            self.push(stripes, batch.bytes());
        }
    }

    fn push(&mut self, stripes: &Stripes, record: &[u8]) {
        self.next_position = stripes.log(record) + 1;
        self.logged_bytes += record.len() as u64;
    }
}

struct State {
    tables: Tables,
    log: Log,
    checkpoints: Checkpoints,
}

/// The namespace of one volume.
pub(crate) struct Namespace {
    stripes: Arc<Stripes>,
    state: RwLock<State>,
    /// Locked before `state`.
    draft: Mutex<Option<checkpoint::Draft>>,
}

impl Namespace {
    /// Loads the namespace and tells `stripes` what it refers to. A new volume gets `root`.
    pub fn open(
        stripes: Arc<Stripes>,
        root: Attributes,
        tiny_stripe_bytes: u32,
    ) -> Result<Namespace, Error> {
        let mut records = Vec::new();
        stripes.replay(|position, record| {
            records.push((position, record));
            Ok::<_, Error>(())
        })?;
        let next_position = records.last().map_or(0, |(position, _)| position + 1);
        let mut log = Log { next_position, ..Log::default() };
        let mut tables = Tables::new(tiny_stripe_bytes);
        let (read, is_stored) = (|span| stripes.read(span), |stripe| stripes.is_stored(stripe));
        let checkpoints = load::load(&mut tables, records, read, is_stored)?;
        stripes.start(tables.usage.referenced().map(|(stripe, _)| stripe));

        if tables.inode(Ino::ROOT).is_none() {
            let change = Change::Inode { ino: Ino::ROOT, attributes: root };
            tables.apply(&change);
            log.batch.push(&change);
            log.dirty = stripes.writable().is_ok();
        }
        let state = RwLock::new(State { tables, log, checkpoints });
        Ok(Namespace { stripes, state, draft: Mutex::new(None) })
    }

    /// Loads what can be read of a damaged namespace. It must never be written.
    pub fn salvage(
        stripes: Arc<Stripes>,
        remains: stripe::Remains,
        root: Attributes,
        tiny_stripe_bytes: u32,
    ) -> Result<(Namespace, Losses), Error> {
        let (mut tables, end) = (Tables::new(tiny_stripe_bytes), remains.head.end);
        let losses = salvage::salvage(&mut tables, remains, end, |span| stripes.read(span), root)?;
        let state = State { tables, log: Log::default(), checkpoints: Checkpoints::default() };
        Ok((Namespace { stripes, state: RwLock::new(state), draft: Mutex::new(None) }, losses))
    }

    /// A consistent view of the rows. Writers wait for it, so do no I/O while holding it.
    pub fn read(&self) -> MappedRwLockReadGuard<'_, Tables> {
        RwLockReadGuard::map(self.state.read(), |state| &state.tables)
    }

    /// Runs `body` alone and, if it succeeds, applies and logs what it staged.
    pub fn transact<'a, T, E>(
        &self,
        body: impl FnOnce(&mut Transaction<'_, 'a>) -> Result<T, E>,
    ) -> Result<T, E> {
        let State { tables, log, .. } = &mut *self.state.write();
        let mut transaction = Transaction::new(tables);
        let result = body(&mut transaction)?;
        for change in transaction.into_changes() {
            tables.apply(&change);
            log.batch.push(&change);
            log.dirty = true;
        }
        if log.batch.bytes().len() >= BATCH_BYTES {
            log.flush(&self.stripes);
        }
        Ok(result)
    }

    /// Applies a change that is not worth a commit of its own. It becomes durable with the next
    /// transaction, or after [`Namespace::hasten`].
    pub fn update_lazily(&self, ino: Ino, edit: impl FnOnce(&mut Attributes)) {
        let State { tables, log, .. } = &mut *self.state.write();
        let mut transaction = Transaction::new(tables);
        transaction.update(ino, edit);
        for change in transaction.into_changes() {
            tables.apply(&change);
            log.batch.push(&change);
            log.has_lazy = true;
        }
    }

    pub fn has_lazy_changes(&self) -> bool {
        self.state.read().log.has_lazy
    }

    /// Lets the next commit take the lazy changes.
    pub fn hasten(&self) {
        let log = &mut self.state.write().log;
        log.dirty |= log.has_lazy;
    }

    /// Makes every transaction so far durable. So is every stripe up to the one returned.
    pub fn commit(&self) -> Result<StripeId, stripe::Error> {
        let logged_bytes = {
            let log = &mut self.state.write().log;
            log.flush(&self.stripes);
            log.logged_bytes
        };
        let durable = self.stripes.commit()?;
        let log = &mut self.state.write().log;
        log.committed_bytes = log.committed_bytes.max(logged_bytes);
        Ok(durable)
    }

    /// The log bytes that wait in memory for a commit.
    pub fn uncommitted_bytes(&self) -> u64 {
        let log = &self.state.read().log;
        let batch_bytes = if log.dirty { log.batch.bytes().len() as u64 } else { 0 };
        log.logged_bytes - log.committed_bytes + batch_bytes
    }

    /// The size of the last complete checkpoint.
    pub fn checkpoint_bytes(&self) -> u64 {
        self.state.read().checkpoints.last.len_bytes()
    }

    /// The most that the next checkpoints add to those that are kept, if the namespace stays as it is.
    pub fn checkpoint_headroom_bytes(&self) -> u64 {
        let Checkpoints { last, previous } = &self.state.read().checkpoints;
        last.len_bytes() + last.len_bytes().saturating_sub(previous.len_bytes())
    }

    /// The stripes that hold parts of the checkpoints that are kept.
    pub fn checkpoint_stripes(&self) -> BTreeSet<StripeId> {
        self.state.read().checkpoints.spans().map(|span| span.stripe).collect()
    }

    /// Records the lengths of stripes that are durable and can get no reference from a write.
    pub fn settle(&self, stripes: &[(StripeId, u32)]) {
        let usage = &mut self.state.write().tables.usage;
        stripes.iter().for_each(|&(stripe, len)| usage.settle(stripe, len));
    }

    /// Drops dead stripes that have been freed.
    pub fn forget(&self, stripes: &[StripeId]) {
        let usage = &mut self.state.write().tables.usage;
        stripes.iter().for_each(|&stripe| usage.forget(stripe));
    }
}
