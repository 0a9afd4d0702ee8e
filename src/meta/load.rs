//! Rebuilds the tables at mount: the last checkpoint that can be read, then the log from where it began.

use bytes::Bytes;

use super::checkpoint::Checkpoints;
use super::record::{Checkpoint, Record};
use super::{Error, Ino, Tables};
use crate::stripe::{self, Span, StripeId};

/// Fills empty `tables` from the log's records and their positions, and returns the checkpoints to
/// keep. Orphans are dropped, since whoever held them open is gone.
pub(super) fn load(
    tables: &mut Tables,
    records: Vec<(u64, Bytes)>,
    read: impl Fn(Span) -> Result<Bytes, stripe::Error>,
    is_stored: impl Fn(StripeId) -> bool,
) -> Result<Checkpoints, Error> {
    let Some(&(first_position, _)) = records.first() else { return Ok(Checkpoints::default()) };
    // Before any checkpoint there is the empty one, with the whole log.
    let mut found = vec![Checkpoint::default()];
    for (_, bytes) in &records {
        if let Record::Checkpoint(checkpoint) = Record::decode(bytes)? {
            found.push(checkpoint);
        }
    }
    found.retain(|checkpoint| checkpoint.replay_from >= first_position);
    let next_ino = found.last().map_or(0, |checkpoint| checkpoint.next_ino);

    let (mut failure, mut passed_over) = (None, None);
    let last = loop {
        let Some(checkpoint) = found.pop() else {
            let no_start = Error::Malformed("the log lacks records that its checkpoint needs");
            return Err(failure.unwrap_or(no_start));
        };
        match apply_chunks(tables, &checkpoint, &read) {
            Ok(()) => break checkpoint,
            Err(error @ Error::Stripe(stripe::Error::Lost { .. })) => {
                tracing::warn!("passing over a checkpoint that cannot be read: {error}");
                failure.get_or_insert(error);
                passed_over.get_or_insert(checkpoint);
                tables.clear();
            }
            Err(error) => return Err(error),
        }
    };
    for (_, bytes) in records.into_iter().filter(|record| record.0 >= last.replay_from) {
        apply(tables, &bytes)?;
    }
    tables.next_ino = tables.next_ino.max(next_ino);
    // A version that keeps one checkpoint only may have freed the one before.
    let previous = found.pop().filter(|it| it.spans().all(|span| is_stored(span.stripe)));
    // One that was passed over may only be out of reach. It is kept until a new one replaces it.
    let previous = passed_over.or(previous).unwrap_or_default();
    let checkpoints = Checkpoints { last, previous };
    checkpoints.spans().for_each(|span| tables.usage.add(span));

    let orphans = tables.inodes.iter().filter(|(_, inode)| inode.attributes.links == 0);
    for ino in orphans.map(|(&ino, _)| ino).collect::<Vec<_>>() {
        tables.remove_inode(ino);
    }
    if tables.directory(Ino::ROOT).is_none() {
        return Err(Error::Malformed("there is no root directory"));
    }
    if tables.next_ino > i64::MAX as u64 {
        return Err(Error::Malformed("an inode number is out of range"));
    }
    Ok(checkpoints)
}

fn apply_chunks(
    tables: &mut Tables,
    checkpoint: &Checkpoint,
    read: impl Fn(Span) -> Result<Bytes, stripe::Error>,
) -> Result<(), Error> {
    for pieces in &checkpoint.chunks {
        let mut chunk = Vec::new();
        for &span in pieces {
            chunk.extend_from_slice(&read(span)?);
        }
        apply(tables, &chunk)?;
    }
    Ok(())
}

fn apply(tables: &mut Tables, record: &[u8]) -> Result<(), Error> {
    if let Record::Changes(mut changes) = Record::decode(record)? {
        while let Some(change) = changes.read()? {
            tables.apply(&change);
        }
    }
    Ok(())
}
