//! Rebuilds the tables at mount: the last complete checkpoint, then the log from where it began.

use bytes::Bytes;

use super::record::{Checkpoint, Record};
use super::{Error, Ino, Tables};
use crate::stripe::{self, Span};

/// Fills empty `tables` from the log's records and their positions, and returns the checkpoint
/// that it started from. Orphans are dropped, since whoever held them open is gone.
pub(super) fn load(
    tables: &mut Tables,
    records: Vec<(u64, Bytes)>,
    read: impl Fn(Span) -> Result<Bytes, stripe::Error>,
) -> Result<Checkpoint, Error> {
    let Some(&(first_position, _)) = records.first() else { return Ok(Checkpoint::default()) };
    let mut checkpoint = Checkpoint::default();
    for (_, bytes) in &records {
        if let Record::Checkpoint(later) = Record::decode(bytes)? {
            checkpoint = later;
        }
    }
    if first_position > checkpoint.replay_from {
        return Err(Error::Malformed("the log lacks records that its checkpoint needs"));
    }

    for pieces in &checkpoint.chunks {
        let mut chunk = Vec::new();
        for &span in pieces {
            chunk.extend_from_slice(&read(span)?);
        }
        apply(tables, &chunk)?;
    }
    for (_, bytes) in records.into_iter().filter(|record| record.0 >= checkpoint.replay_from) {
        apply(tables, &bytes)?;
    }
    tables.next_ino = tables.next_ino.max(checkpoint.next_ino);
    checkpoint.spans().for_each(|span| tables.usage.add(span));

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
    Ok(checkpoint)
}

fn apply(tables: &mut Tables, record: &[u8]) -> Result<(), Error> {
    if let Record::Changes(mut changes) = Record::decode(record)? {
        while let Some(change) = changes.read()? {
            tables.apply(&change);
        }
    }
    Ok(())
}
