//! Rebuilds the tables from a damaged log, so that a lost record or chunk costs only its contents.
//!
//! The base is the newest checkpoint that can be read whole, or else the start of the log. Every
//! later record that can be read is applied, also beyond a gap. After a loss, the readable chunks
//! of later checkpoints are laid over the result too. `replay` keeps lost data from reading as
//! zeros, and `tree` makes a tree of the names that are left.

mod replay;
mod tree;

use std::collections::BTreeSet;

use bytes::Bytes;

use self::replay::Replay;
use super::record::{Checkpoint, Record};
use super::{Attributes, Change, Error, Ino, Tables};
use crate::stripe::{self, Span};

/// What the salvaged tables lack.
#[derive(Debug, Default)]
pub(crate) struct Losses {
    pub records: u64,
    pub chunks: u64,
    /// Files that changed after a loss and still have bytes from before it.
    pub mixed: BTreeSet<Ino>,
    /// Inodes whose attributes are made up.
    pub placeholders: BTreeSet<Ino>,
    /// The entries whose inodes are lost, each with its directory.
    pub entries: Vec<(Ino, Box<[u8]>)>,
    /// The directory that was made for the inodes that have no name.
    pub lost_and_found: Option<Ino>,
}

/// The chunks of a checkpoint; `None` for one that cannot be read.
struct Chunks {
    replay_from: u64,
    /// The position of the checkpoint's record.
    position: u64,
    chunks: Vec<Option<Bytes>>,
}

impl Chunks {
    fn is_whole(&self) -> bool {
        self.chunks.iter().all(Option::is_some)
    }
}

/// Fills empty `tables` from `records`, whose positions fall from below `end`. `root` is the model
/// for the inodes that have to be made up.
pub(super) fn salvage(
    tables: &mut Tables,
    records: impl Iterator<Item = (u64, Bytes)>,
    end: u64,
    read: impl Fn(Span) -> Result<Bytes, stripe::Error>,
    root: Attributes,
) -> Result<Losses, Error> {
    let (records, mut checkpoints) = gather(records, read)?;
    let mut replay = Replay::new(tables, root);
    let mut next = 0;
    if let Some(base) = checkpoints.pop_if(|oldest| oldest.is_whole()) {
        next = base.replay_from;
        replay.checkpoint(&base)?;
    }
    let records = records.iter().rev().map(|(position, record)| (*position, Some(record)));
    for (position, record) in records.chain([(end, None)]) {
        while let Some(later) = checkpoints.pop_if(|later| later.replay_from <= position) {
            replay.lose_records(next..later.replay_from);
            next = next.max(later.replay_from);
            if replay.has_losses() {
                replay.checkpoint(&later)?;
            }
        }
        replay.lose_records(next..position);
        next = position + 1;
        record.map_or(Ok(()), |record| replay.record(record))?;
    }
    let (mut losses, removed) = replay.finish();
    tree::mend(tables, &removed, root, &mut losses);
    Ok(losses)
}

type Records = Vec<(u64, Bytes)>;

/// The records and checkpoints back to the first checkpoint that is whole, newest first.
fn gather(
    mut records: impl Iterator<Item = (u64, Bytes)>,
    read: impl Fn(Span) -> Result<Bytes, stripe::Error>,
) -> Result<(Records, Vec<Chunks>), Error> {
    let (mut kept, mut checkpoints) = (Records::new(), Vec::<Chunks>::new());
    let mut base = None;
    while let Some((position, record)) = records.next().filter(|next| Some(next.0) >= base) {
        if !is_sound(&record)? {
            continue;
        }
        if let Record::Checkpoint(checkpoint) = Record::decode(&record)?
            && base.is_none()
        {
            let Checkpoint { replay_from, chunks, .. } = checkpoint;
            let chunks = chunks.iter().map(|spans| read_chunk(spans, &read));
            let chunks =
                Chunks { replay_from, position, chunks: chunks.collect::<Result<_, _>>()? };
            base = chunks.is_whole().then_some(replay_from);
            checkpoints.push(chunks);
        }
        kept.push((position, record));
        if Some(position) == base {
            break;
        }
    }
    Ok((kept, checkpoints))
}

fn read_chunk(
    spans: &[Span],
    read: impl Fn(Span) -> Result<Bytes, stripe::Error>,
) -> Result<Option<Bytes>, Error> {
    let Ok(parts) = spans.iter().map(|&span| read(span)).collect::<Result<Vec<_>, _>>() else {
        return Ok(None);
    };
    let chunk = Bytes::from(parts.concat());
    Ok(is_sound(&chunk)?.then_some(chunk))
}

/// A malformed record counts as lost. One of a later version is not ours to guess at.
fn is_sound(record: &[u8]) -> Result<bool, Error> {
    match each_change(record, |_| {}) {
        Err(Error::Malformed(_)) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

fn each_change(record: &[u8], mut visit: impl FnMut(&Change)) -> Result<(), Error> {
    if let Record::Changes(mut changes) = Record::decode(record)? {
        while let Some(change) = changes.read()? {
            visit(&change);
        }
    }
    Ok(())
}
