//! The log: opaque records, packed like any other bytes and listed in their commit's trailer.

use std::collections::VecDeque;

use bytes::Bytes;

use super::{Error, Result, Span, StripeId, Stripes};
use crate::code::NodeSet;
use crate::rack::Position;
use crate::store::{self, History, Reader, StripeSet};

const TRAILER_VERSION: u8 = 1;

/// What a mount would have to replay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LogSize {
    pub(crate) commits: u64,
    pub(crate) bytes: u64,
}

/// The last bytes of a commit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Trailer {
    /// The position of the oldest record that is still needed.
    pub(super) floor: u64,
    /// The position of this commit's first record.
    pub(super) first: u64,
    pub(super) records: Vec<Vec<Span>>,
}

impl Trailer {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![TRAILER_VERSION];
        bytes.extend(self.floor.to_le_bytes());
        bytes.extend(self.first.to_le_bytes());
        for spans in &self.records {
            bytes.extend((spans.len() as u32).to_le_bytes());
            for span in spans {
                bytes.extend(span.stripe.0.to_le_bytes());
                bytes.extend(span.offset.to_le_bytes());
                bytes.extend(span.len.to_le_bytes());
            }
        }
        bytes
    }

    pub(super) fn decode(bytes: &[u8]) -> store::Result<Self> {
        let mut reader = Reader::new(bytes);
        if reader.u8()? != TRAILER_VERSION {
            return Err(store::Error::corrupt("its version is unknown; upgrade rackfs"));
        }
        let mut trailer = Self { floor: reader.u64()?, first: reader.u64()?, records: Vec::new() };
        while !reader.is_empty() {
            let mut spans: Vec<Span> = Vec::new();
            for _ in 0..reader.u32()? {
                let (stripe, offset, len) = (StripeId(reader.u64()?), reader.u32()?, reader.u32()?);
                // Rising stripes keep a record from being larger than the bytes behind it.
                if spans.last().is_some_and(|last| last.stripe >= stripe) {
                    return Err(store::Error::corrupt("a record's spans are out of order"));
                }
                spans.push(Span { stripe, offset, len });
            }
            trailer.records.push(spans);
        }
        if trailer.first > u64::MAX / 2 || trailer.floor > trailer.next() {
            return Err(store::Error::corrupt("its positions are impossible"));
        }
        Ok(trailer)
    }

    /// The position after this commit's last record.
    pub(super) fn next(&self) -> u64 {
        self.first + self.records.len() as u64
    }

    fn spans(&self) -> impl Iterator<Item = &Span> {
        self.records.iter().flatten()
    }
}

struct Commit {
    id: StripeId,
    trailer: Trailer,
    /// What `Stripes::changes` was when it was sealed.
    changes: u64,
}

#[derive(Default)]
pub(super) struct Log {
    /// Oldest first: the commits that a mount would read, then any not yet acknowledged.
    commits: VecDeque<Commit>,
    /// The next commit's trailer.
    open: Trailer,
    /// The last commit that was acknowledged, and the changes that it covers.
    head: (StripeId, u64),
    /// The nodes that the head is known to be on.
    head_writers: NodeSet,
    /// The way to the head.
    history: History,
    /// How many records and trims there have been since the volume was opened.
    pub(super) edits: u64,
    record_bytes: u64,
}

impl Log {
    /// Starts from the chain that recovery found, oldest first.
    pub(super) fn recovered(
        chain: Vec<(StripeId, Trailer)>,
        head_writers: NodeSet,
        history: History,
    ) -> Self {
        let mut log = Self { head_writers, history, ..Self::default() };
        for (id, trailer) in chain {
            log.open = Trailer { floor: trailer.floor, first: trailer.next(), records: Vec::new() };
            log.head = (id, 0);
            log.push(Commit { id, trailer, changes: 0 });
        }
        log
    }

    fn push(&mut self, commit: Commit) {
        self.record_bytes += commit.trailer.spans().map(|span| u64::from(span.len)).sum::<u64>();
        self.commits.push_back(commit);
    }

    pub(super) fn head(&self) -> StripeId {
        self.head.0
    }

    pub(super) fn head_writers(&self) -> NodeSet {
        self.head_writers
    }

    pub(super) fn position(&self) -> Position {
        Position { commit: self.head(), history: self.history.clone() }
    }

    /// The last acknowledged commit, if it covers that many changes.
    pub(super) fn covering(&self, changes: u64) -> Option<StripeId> {
        (self.head.1 >= changes).then_some(self.head.0)
    }

    /// Ends the open trailer as that of commit `id`. Returns the commit before, and the trailer.
    pub(super) fn seal(&mut self, id: StripeId, packed_bytes: u64) -> (StripeId, Vec<u8>) {
        let previous = self.commits.back().map_or(StripeId::NONE, |commit| commit.id);
        let next = Trailer { floor: self.open.floor, first: self.open.next(), records: Vec::new() };
        let trailer = std::mem::replace(&mut self.open, next);
        let bytes = trailer.encode();
        self.push(Commit { id, trailer, changes: packed_bytes + self.edits });
        (previous, bytes)
    }

    /// Makes the newest commit the head, and forgets the commits that its floor has passed.
    pub(super) fn acknowledge(&mut self, id: StripeId, writers: NodeSet) {
        let Some(head) = self.commits.back().filter(|commit| commit.id == id) else { return };
        let floor = head.trailer.floor;
        let first = self.commits.partition_point(|commit| commit.id <= self.head.0);
        self.history.extend(self.head.0, self.commits[first].id);
        (self.head, self.head_writers) = ((id, head.changes), writers);
        // Recovery stops at the newest commit that begins at or before the floor.
        while self.commits.get(1).is_some_and(|second| second.trailer.first <= floor) {
            let spans = self.commits.pop_front().into_iter().flat_map(|old| old.trailer.records);
            self.record_bytes -= spans.flatten().map(|span| u64::from(span.len)).sum::<u64>();
        }
    }

    /// The stripes that the log needs, or will.
    pub(super) fn stripes(&self) -> StripeSet {
        let trailers = self.commits.iter().map(|commit| &commit.trailer).chain([&self.open]);
        let spans = trailers.flat_map(Trailer::spans).map(|span| span.stripe.0);
        spans.chain(self.commits.iter().map(|commit| commit.id.0)).collect()
    }

    /// The id of the oldest commit that is needed. It changes whenever [`Log::stripes`] shrinks.
    pub(super) fn oldest(&self) -> StripeId {
        self.commits.front().map_or(StripeId::NONE, |commit| commit.id)
    }
}

impl Stripes {
    /// Queues a record for the next commit, and returns its position.
    pub(crate) fn log(&self, record: &[u8]) -> u64 {
        let mut spans = Vec::new();
        let mut packer = self.packer.lock();
        let sealed = self.pack(&mut packer, record, &mut spans);
        let mut log = self.log.lock();
        let position = log.open.next();
        log.open.records.push(spans);
        log.edits += 1;
        drop((log, packer));
        self.charge_record(record.len() as u64);
        self.dispatch(sealed);
        position
    }

    /// From the next commit on, the records before `position` are no longer kept.
    pub(crate) fn trim_log(&self, position: u64) {
        let mut log = self.log.lock();
        let floor = position.min(log.open.next());
        if floor > log.open.floor {
            log.open.floor = floor;
            log.edits += 1;
        }
    }

    pub(crate) fn log_size(&self) -> LogSize {
        let log = self.log.lock();
        LogSize { commits: log.commits.len() as u64, bytes: log.record_bytes }
    }

    /// The bytes of the stripes that only the log keeps, beyond its own records.
    pub(crate) fn pinned_bytes(&self) -> u64 {
        let (stripes, record_bytes) = {
            let log = self.log.lock();
            (log.stripes(), log.record_bytes)
        };
        self.freed_bytes_among(&stripes).saturating_sub(record_bytes)
    }

    /// Gives `visit` each record that was committed and not trimmed, with its position, in order.
    pub(crate) fn replay<E: From<Error>>(
        &self,
        mut visit: impl FnMut(u64, Bytes) -> Result<(), E>,
    ) -> Result<(), E> {
        let records: Vec<(u64, Vec<Span>)> = {
            let log = self.log.lock();
            let commits = || log.commits.iter().filter(|commit| commit.id <= log.head());
            let floor = commits().next_back().map_or(0, |head| head.trailer.floor);
            let records =
                commits().flat_map(|c| (c.trailer.first..).zip(c.trailer.records.clone()));
            records.filter(|(position, _)| *position >= floor).collect()
        };
        for (position, spans) in records {
            let parts = spans.into_iter().map(|span| self.read(span)).collect::<Result<_>>()?;
            visit(position, super::read::join(parts))?;
        }
        Ok(())
    }
}
