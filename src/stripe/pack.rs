//! Packing bytes into the open stripe, and holding sealed stripes until they are durable.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::{Class, Result, Span, StripeId, Stripes};
use crate::code::Layout;
use crate::store::{Block, CommitLink};

/// A stripe that will not change, and is not yet known to be durable.
pub(super) struct Sealed {
    pub(super) id: StripeId,
    pub(super) len: u32,
    /// Padded with zeros to k whole blocks.
    pub(super) data: Bytes,
    pub(super) commit: Option<CommitLink>,
    /// Its blocks, once they have been encoded and sent. Locked for as long as that takes.
    pub(super) sent: Mutex<Option<Arc<[Block]>>>,
}

#[derive(Default)]
pub(super) struct Packer {
    /// The id of the open stripe.
    pub(super) id: StripeId,
    open: Vec<u8>,
    /// Oldest first, with consecutive ids.
    pub(super) pending: VecDeque<Arc<Sealed>>,
    /// All the bytes ever packed. With the log's changes, it tells whether a commit is needed.
    pub(super) packed_bytes: u64,
}

impl Packer {
    /// Copies as much of `data` as the open stripe has room for.
    fn fill(&mut self, data: &[u8], stripe_bytes: usize) -> Span {
        let len = data.len().min(stripe_bytes - self.open.len());
        let span = Span { stripe: self.id, offset: self.open.len() as u32, len: len as u32 };
        // A stripe is either sealed small by an fsync or filled, so it grows at most once.
        if self.open.len() + len > self.open.capacity() {
            let small = stripe_bytes / 128;
            let capacity = if self.open.len() + len <= small { small } else { stripe_bytes };
            self.open.reserve_exact(capacity - self.open.len());
        }
        self.open.extend_from_slice(&data[..len]);
        self.packed_bytes += len as u64;
        span
    }

    /// Seals the open stripe. A commit's trailer may take it past the usual size.
    pub(super) fn seal(
        &mut self,
        layout: &Layout,
        commit: Option<CommitLink>,
        trailer: &[u8],
    ) -> Arc<Sealed> {
        let mut data = std::mem::take(&mut self.open);
        data.extend_from_slice(trailer);
        let len = data.len();
        data.resize(layout.block_len(len) * layout.data(), 0);
        let sent = Mutex::new(None);
        let sealed =
            Arc::new(Sealed { id: self.id, len: len as u32, data: data.into(), commit, sent });
        self.id = self.id.next();
        self.pending.push_back(sealed.clone());
        sealed
    }

    /// The bytes of a span, if its stripe is still in memory.
    pub(super) fn read(&self, span: Span) -> Option<Bytes> {
        let range = span.offset as usize..span.offset as usize + span.len as usize;
        if span.stripe == self.id {
            return self.open.get(range).map(Bytes::copy_from_slice);
        }
        let at = span.stripe.0.checked_sub(self.pending.front()?.id.0)?;
        let sealed = self.pending.get(usize::try_from(at).ok()?)?;
        (range.end <= sealed.len as usize).then(|| sealed.data.slice(range))
    }

    /// The bytes that are in memory and not yet durable.
    pub(super) fn buffered_bytes(&self) -> u64 {
        self.open.len() as u64 + self.pending.iter().map(|s| u64::from(s.len)).sum::<u64>()
    }
}

impl Stripes {
    /// Copies `data` into the open stripe, and says where it went. It is readable at once, and
    /// durable after the next commit. Waits while too much is waiting for the disks.
    pub(crate) fn append(&self, data: &[u8], class: Class) -> Result<Vec<Span>> {
        self.await_writable()?;
        self.spend(data.len() as u64, class)?;
        let mut spans = Vec::new();
        for part in data.chunks(self.options.stripe_bytes) {
            let mut packer = self.wait_for_room()?;
            let sealed = self.pack(&mut packer, part, &mut spans);
            drop(packer);
            self.dispatch(sealed);
        }
        Ok(spans)
    }

    fn wait_for_room(&self) -> Result<MutexGuard<'_, Packer>> {
        loop {
            let packer = self.packer.lock();
            let Some(excess) = packer.pending.len().checked_sub(self.options.max_pending_stripes)
            else {
                return Ok(packer);
            };
            let oldest = packer.pending[excess].id;
            drop(packer);
            self.patiently(|| self.flush_through(oldest))?;
        }
    }

    /// Packs `data`, and returns the stripes that it filled, for [`Stripes::dispatch`].
    pub(super) fn pack(
        &self,
        packer: &mut Packer,
        mut data: &[u8],
        spans: &mut Vec<Span>,
    ) -> Vec<Arc<Sealed>> {
        // Whole blocks, so that a full stripe has no padding.
        let layout = self.racks.layout();
        let stripe_bytes = layout.block_len(self.options.stripe_bytes) * layout.data();
        let mut sealed = Vec::new();
        while !data.is_empty() {
            let span = packer.fill(data, stripe_bytes);
            data = &data[span.len as usize..];
            match spans.last_mut() {
                Some(last)
                    if (last.stripe, last.offset + last.len) == (span.stripe, span.offset) =>
                {
                    last.len += span.len;
                }
                _ => spans.push(span),
            }
            if packer.open.len() == stripe_bytes {
                sealed.push(packer.seal(layout, None, &[]));
            }
        }
        sealed
    }
}
