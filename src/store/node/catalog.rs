//! A node's table of its durable blocks and its segments. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use crate::code::NodeSet;
use crate::store::index::Listing;
use crate::store::segment::{Record, SegmentId};
use crate::store::{LiveSet, StripeId, StripeSet};

/// The stripes of which a node holds a block that is durable and not known to be damaged.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Inventory {
    pub(crate) held: StripeSet,
    /// The newest commit of which it has a block, damaged or not.
    pub(crate) last_commit: StripeId,
}

impl Inventory {
    /// The nodes whose inventory has the stripe.
    pub(crate) fn holders(by_node: &BTreeMap<usize, Self>, stripe: StripeId) -> NodeSet {
        let holding = by_node.iter().filter(|(_, has)| has.held.contains(stripe.0));
        holding.map(|(&node, _)| node).collect()
    }
}

#[derive(Default)]
pub(super) struct Segment {
    /// How far the file is known to reach.
    pub(super) len: u64,
    pub(super) live_bytes: u64,
    /// Nothing more will be written to it, so `len` is the file's length.
    pub(super) closed: bool,
    /// Its scan met read errors. The index is not told of it, so the next start looks again.
    pub(super) is_unreadable: bool,
    /// The cleaner could not empty it, and leaves it until its live bytes are fewer than this.
    pub(super) stuck_at: Option<u64>,
    /// The same, but only for as long as the node's writes fail.
    pub(super) deferred_at: Option<u64>,
    stripes: Vec<StripeId>,
}

pub(super) struct Catalog {
    blocks: BTreeMap<StripeId, (SegmentId, Record)>,
    segments: BTreeMap<SegmentId, Segment>,
    held: StripeSet,
    /// Segments whose listing in the index is missing or out of date.
    changed: BTreeSet<SegmentId>,
    generation: u64,
    /// The newest commit whose block was durable here, and has been damaged or lost since.
    lost_commit: StripeId,
}

impl Catalog {
    pub(super) fn new() -> Self {
        Self {
            blocks: BTreeMap::new(),
            segments: BTreeMap::new(),
            held: StripeSet::new(),
            changed: BTreeSet::new(),
            // Random, so that a node that was reopened does not seem unchanged.
            generation: fastrand::u64(..1 << 62),
            lost_commit: StripeId::NONE,
        }
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation
    }

    pub(super) fn lost_commit(&self) -> StripeId {
        self.lost_commit
    }

    fn note_loss(&mut self, record: &Record) {
        if record.is_commit && self.holds(record.stripe) {
            self.lost_commit = self.lost_commit.max(record.stripe);
        }
    }

    pub(super) fn inventory(&self) -> Inventory {
        let last_commit = self.blocks.values().rev().find(|(_, record)| record.is_commit);
        Inventory {
            held: self.held.clone(),
            last_commit: last_commit.map_or(StripeId::NONE, |(_, record)| record.stripe),
        }
    }

    pub(super) fn holds(&self, stripe: StripeId) -> bool {
        self.held.contains(stripe.0)
    }

    pub(super) fn get(&self, stripe: StripeId) -> Option<(SegmentId, Record)> {
        self.blocks.get(&stripe).copied()
    }

    pub(super) fn above(&self, after: StripeId) -> impl Iterator<Item = (SegmentId, Record)> {
        self.blocks.range((Bound::Excluded(after), Bound::Unbounded)).map(|(_, place)| *place)
    }

    pub(super) fn segments(&self) -> &BTreeMap<SegmentId, Segment> {
        &self.segments
    }

    pub(super) fn segment_mut(&mut self, id: SegmentId) -> &mut Segment {
        self.segments.entry(id).or_default()
    }

    /// Notes a segment's final length.
    pub(super) fn close(&mut self, id: SegmentId, len: u64) {
        let segment = self.segment_mut(id);
        (segment.len, segment.closed) = (len, true);
    }

    /// Notes that the index must be told about the segment.
    pub(super) fn touch(&mut self, id: SegmentId) {
        self.changed.insert(id);
    }

    /// Adds a durable record. It replaces an earlier copy, unless it is itself damaged.
    pub(super) fn insert(&mut self, id: SegmentId, record: Record, live: &LiveSet) {
        let segment = self.segment_mut(id);
        segment.len = segment.len.max(record.end());
        if live.is_dead(record.stripe) || (record.damaged && self.holds(record.stripe)) {
            return;
        }
        self.remove(record.stripe);
        let segment = self.segment_mut(id);
        segment.live_bytes += u64::from(record.len);
        segment.stripes.push(record.stripe);
        if !record.damaged {
            self.held.insert(record.stripe.0);
        }
        self.blocks.insert(record.stripe, (id, record));
        self.generation += 1;
    }

    fn remove(&mut self, stripe: StripeId) {
        if let Some((id, record)) = self.blocks.remove(&stripe) {
            self.segment_mut(id).live_bytes -= u64::from(record.len);
            self.held.remove(stripe.0);
            self.generation += 1;
        }
    }

    /// Records what a read found, unless the block has moved since. True if that is news.
    pub(super) fn set_damaged(&mut self, id: SegmentId, seen: &Record, damaged: bool) -> bool {
        let Some((now, record)) = self.blocks.get_mut(&seen.stripe) else { return false };
        if *now != id || record.offset != seen.offset || record.damaged == damaged {
            return false;
        }
        record.damaged = damaged;
        if damaged {
            self.note_loss(seen);
            self.held.remove(seen.stripe.0);
        } else {
            self.held.insert(seen.stripe.0);
        }
        self.changed.insert(id);
        self.generation += 1;
        true
    }

    pub(super) fn drop_dead(&mut self, live: &LiveSet) {
        let mut dead = &self.held - &live.stripes;
        if self.held.len() != self.blocks.len() as u64 {
            let damaged = self.blocks.values().filter(|(_, record)| record.damaged);
            dead.extend(damaged.map(|(_, record)| record.stripe.0));
        }
        for stripe in dead.iter().map(StripeId).filter(|&stripe| live.is_dead(stripe)) {
            self.remove(stripe);
        }
    }

    /// The records in a segment that the node relies on.
    pub(super) fn records_in(&self, id: SegmentId) -> Vec<Record> {
        let stripes = self.segments.get(&id).map_or(&[][..], |segment| &segment.stripes);
        let places = stripes.iter().filter_map(|&stripe| self.get(stripe));
        let mut records: Vec<Record> =
            places.filter(|(now, _)| *now == id).map(|(_, record)| record).collect();
        records.sort_by_key(|record| record.offset);
        records.dedup();
        records
    }

    /// Closes a segment at `len`, and forgets what lay past that.
    pub(super) fn truncate(&mut self, id: SegmentId, len: u64) {
        let mut lost = self.records_in(id);
        lost.retain(|record| record.end() > len);
        for record in &lost {
            self.note_loss(record);
            self.remove(record.stripe);
        }
        self.close(id, len);
        self.touch(id);
    }

    pub(super) fn remove_segment(&mut self, id: SegmentId) {
        self.truncate(id, 0);
        self.segments.remove(&id);
    }

    /// What the index has yet to be told; with `all`, as if it had been told nothing.
    pub(super) fn take_changes(&mut self, all: bool) -> Vec<(SegmentId, Option<Listing>)> {
        let mut changed = std::mem::take(&mut self.changed);
        if all {
            changed.extend(self.segments.keys());
        }
        let listing = |id| {
            let segment = self.segments.get(&id).filter(|it| it.closed && !it.is_unreadable)?;
            Some(Listing { file_len: segment.len, records: self.records_in(id) })
        };
        changed.into_iter().map(|id| (id, listing(id))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_gets_no_listing_of_a_segment_that_could_not_be_read() {
        let (mut catalog, id) = (Catalog::new(), SegmentId { sequence: 0, salt: 0 });
        catalog.close(id, 100);
        assert!(matches!(catalog.take_changes(true)[..], [(_, Some(_))]));
        catalog.segment_mut(id).is_unreadable = true;
        assert!(matches!(catalog.take_changes(true)[..], [(_, None)]));
    }
}
