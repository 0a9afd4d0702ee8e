//! Copies the live bytes out of wasteful and tiny stripes, so that they die.
//!
//! Bytes that several files share are copied once and stay shared. An extent is moved only if it
//! still points into the old stripe when the copy is done, so a concurrent write always wins.
//! Nothing maps stripes to files, which would cost memory for every extent: one scan of the
//! extents finds the users of a whole round of victims.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::ops::Range;

use super::options::Limits;
use super::{Filesystem, Pace, Result};
use crate::meta::{Change, Extent, Ino, Totals, Usage};
use crate::stripe::{self, Class, Span, StripeId};

/// The most stripes, and steps' worth of bytes, that one scan finds users for.
const ROUND_STRIPES: usize = 8192;
const ROUND_STEPS: u64 = 64;
const STEP_STRIPES: usize = 512;
/// A stripe is not worth copying to gain less than this fraction of it.
const MIN_GAIN_DIVISOR: u64 = 64;
/// The same where space is short. It is also the part of the live bytes that may then be waste.
const URGENT_GAIN_DIVISOR: u64 = 4096;
/// Writers get their turn after each so many extents of a scan.
const SCAN_EXTENTS: usize = 16_384;

/// The files that referred to a stripe when the extents were scanned, and where.
pub(super) type Users = Vec<(Ino, Range<u64>)>;

/// The round of compaction that is under way.
#[derive(Default)]
pub(super) struct Compaction {
    /// Taken by rising id, which keeps bytes in the order in which they were written.
    victims: BTreeMap<StripeId, Users>,
    /// Stripes that could not be read, and are left alone for now.
    unreadable: BTreeSet<StripeId>,
    /// The state in which the last search found no victim.
    searched_in_vain: Option<(Totals, Pace)>,
}

impl Compaction {
    /// Lets stripes be tried again that repair may have restored since.
    pub fn retry_unreadable(&mut self) {
        self.unreadable.clear();
        self.searched_in_vain = None;
    }
}

impl Filesystem {
    /// Empties a few stripes if the limits call for it, and returns whether it did.
    pub fn compact_step(&self, pace: Pace) -> Result<bool> {
        self.writable()?;
        let mut compaction = self.compaction.lock();
        if compaction.victims.is_empty() {
            let victims = self.choose_victims(&mut compaction, pace);
            compaction.victims = self.users_of(&victims);
        }
        let (mut stripes, mut copied_bytes) = (0, 0);
        while stripes < STEP_STRIPES
            && copied_bytes < self.options.compaction_step_bytes
            && let Some((stripe, users)) = compaction.victims.pop_first()
        {
            let live_bytes = self.namespace.read().usage().get(stripe).map(|it| it.live_bytes());
            if !self.has_room_to_compact(live_bytes.unwrap_or(0)) {
                // The round goes on when the racks have given back what it has emptied so far.
                compaction.victims.insert(stripe, users);
                break;
            }
            stripes += 1;
            match self.evacuate(stripe, &users) {
                Ok(bytes) => copied_bytes += bytes,
                Err(error @ (stripe::Error::Lost { .. } | stripe::Error::Corrupt { .. })) => {
                    tracing::warn!("stripe {stripe} is left out of compaction: {error}");
                    compaction.unreadable.insert(stripe);
                }
                Err(error) => {
                    compaction.victims.clear();
                    return Err(error.into());
                }
            }
        }
        Ok(stripes > 0)
    }

    pub(super) fn is_compacting(&self) -> bool {
        !self.compaction.lock().victims.is_empty()
    }

    fn choose_victims(&self, compaction: &mut Compaction, pace: Pace) -> BTreeSet<StripeId> {
        let (limits, totals) = (self.options.limits(pace), self.namespace.read().usage().totals());
        let goal =
            Goal::new(limits, totals, (pace == Pace::Urgent).then(|| self.available_bytes()));
        let is_due =
            totals.waste_bytes > goal.allowed_bytes || totals.tiny_stripes > limits.tiny_stripes;
        if !is_due || compaction.searched_in_vain == Some((totals, pace)) {
            return BTreeSet::new();
        }
        // A checkpoint's bytes cannot be moved; the next checkpoint sets its stripes free.
        let mut excluded = self.namespace.checkpoint_stripes();
        excluded.extend(&compaction.unreadable);
        let candidates = candidates(self.namespace.read().usage(), &excluded);
        let (tiny_bytes, round_bytes) = (
            self.options.tiny_stripe_bytes.into(),
            ROUND_STEPS * self.options.compaction_step_bytes,
        );
        let victims = choose(candidates, limits, &goal, tiny_bytes, round_bytes);
        compaction.searched_in_vain = victims.is_empty().then_some((totals, pace));
        victims
    }

    /// Finds the extents that lie in `stripes`. One that is made during the scan may be missed.
    pub(super) fn users_of(&self, stripes: &BTreeSet<StripeId>) -> BTreeMap<StripeId, Users> {
        let mut users = BTreeMap::<StripeId, Users>::new();
        let mut next = (!stripes.is_empty()).then_some((Ino::ROOT, 0));
        while let Some((ino, offset)) = next {
            let tables = self.namespace.read();
            let mut extents = tables.extents().onward(ino, offset);
            for (ino, extent) in extents.by_ref().take(SCAN_EXTENTS) {
                if stripes.contains(&extent.span.stripe) {
                    users
                        .entry(extent.span.stripe)
                        .or_default()
                        .push((ino, extent.offset..extent.end()));
                }
            }
            next = extents.next().map(|(ino, extent)| (ino, extent.offset));
        }
        users
    }

    /// Moves what lives in one stripe to the open one, and returns how many bytes that was.
    fn evacuate(&self, stripe: StripeId, users: &Users) -> std::result::Result<u64, stripe::Error> {
        let _pin = self.pins.pin();
        let live = self.namespace.read().usage().get(stripe).map(|usage| usage.live_ranges());
        let live = live.unwrap_or_default();
        let (Some(first), Some(last)) = (live.first(), live.last()) else { return Ok(0) };
        let old =
            self.stripes.read(Span { stripe, offset: first.start, len: last.end - first.start })?;
        let mut packed = Vec::new();
        for range in &live {
            let (start, end) = (range.start - first.start, range.end - first.start);
            packed.extend_from_slice(&old[start as usize..end as usize]);
        }
        let copies = forwarding(&live, &self.stripes.append(&packed, Class::System)?);

        let Ok(()) = self.namespace.transact(|tx| {
            for (ino, range) in users {
                let extents = tx.tables().extents().within(*ino, range.clone());
                for extent in extents.filter(|extent| extent.span.stripe == stripe) {
                    for Extent { offset, span } in forward(extent, &copies) {
                        tx.stage(Change::Map { ino: *ino, offset, span });
                    }
                }
            }
            Ok::<_, Infallible>(())
        });
        Ok(packed.len() as u64)
    }
}

#[derive(Clone, Copy)]
struct Candidate {
    stripe: StripeId,
    len: u64,
    live_bytes: u64,
    waste_bytes: u64,
}

fn candidates(usage: &Usage, excluded: &BTreeSet<StripeId>) -> Vec<Candidate> {
    (usage.referenced().filter(|(stripe, _)| !excluded.contains(stripe)))
        .filter_map(|(stripe, usage)| {
            let len = usage.settled_len()?.into();
            Some(Candidate {
                stripe,
                len,
                live_bytes: usage.live_bytes(),
                waste_bytes: usage.waste_bytes(),
            })
        })
        .collect()
}

/// How much waste starts a round, and how far the round goes.
struct Goal {
    allowed_bytes: u64,
    target_bytes: u64,
    min_gain_divisor: u64,
}

impl Goal {
    /// `short_of` is the room that is left, if space is urgent.
    fn new(limits: &Limits, totals: Totals, short_of: Option<u64>) -> Goal {
        let share_bytes = totals.live_bytes * limits.waste_percent / 100;
        let Some(room_bytes) = short_of else {
            let allowed_bytes = limits.waste_bytes + share_bytes;
            let target_bytes = allowed_bytes / 4 * 3;
            return Goal { allowed_bytes, target_bytes, min_gain_divisor: MIN_GAIN_DIVISOR };
        };
        let urgent_bytes =
            (room_bytes / stripe::URGENT_DIVISOR).max(totals.live_bytes / URGENT_GAIN_DIVISOR);
        let allowed_bytes = limits.waste_bytes + share_bytes.min(urgent_bytes);
        Goal {
            allowed_bytes,
            target_bytes: allowed_bytes / 4,
            min_gain_divisor: URGENT_GAIN_DIVISOR,
        }
    }
}

/// All tiny stripes if there are too many, and the most wasteful ones until the waste is well
/// within its limit, so that the next round is some way off.
fn choose(
    mut candidates: Vec<Candidate>,
    limits: &Limits,
    goal: &Goal,
    tiny_stripe_bytes: u64,
    round_bytes: u64,
) -> BTreeSet<StripeId> {
    let mut chosen: Vec<Candidate> =
        candidates.iter().filter(|c| c.len < tiny_stripe_bytes).copied().collect();
    if chosen.len() as u64 <= limits.tiny_stripes {
        chosen.clear();
    }
    let mut waste_bytes: u64 = candidates.iter().map(|c| c.waste_bytes).sum();
    if waste_bytes > goal.allowed_bytes {
        candidates.retain(|c| c.waste_bytes > c.len / goal.min_gain_divisor);
        candidates.sort_by(|a, b| (b.waste_bytes * a.len).cmp(&(a.waste_bytes * b.len)));
        chosen.extend(candidates.into_iter().take_while(|c| {
            let is_needed = waste_bytes > goal.target_bytes;
            waste_bytes -= c.waste_bytes;
            is_needed
        }));
    }
    let mut live_bytes = 0;
    let fitting = chosen.into_iter().take(ROUND_STRIPES).take_while(|c| {
        let fits = live_bytes < round_bytes;
        live_bytes += c.live_bytes;
        fits
    });
    fitting.map(|c| c.stripe).collect()
}

/// Where the `live` ranges of a stripe went when they were appended, end to end, as `spans`. The
/// result is in order, and each extent's offset is one in the old stripe.
fn forwarding(live: &[Range<u32>], spans: &[Span]) -> Vec<Extent> {
    let (mut copies, mut spans, mut rest) = (Vec::new(), spans.iter().copied(), None);
    for range in live {
        let mut offset = range.start;
        while offset < range.end
            && let Some(span) = rest.take().or_else(|| spans.next())
        {
            let len = span.len.min(range.end - offset);
            copies.push(Extent { offset: offset.into(), span: Span { len, ..span } });
            rest = (len < span.len).then(|| Span {
                offset: span.offset + len,
                len: span.len - len,
                ..span
            });
            offset += len;
        }
    }
    copies
}

/// The extents that replace `old` now that its bytes have been copied.
fn forward(old: Extent, copies: &[Extent]) -> impl Iterator<Item = Extent> {
    let start = u64::from(old.span.offset);
    copies[copies.partition_point(|copy| copy.end() <= start)..]
        .iter()
        .map_while(move |copy| copy.clip(start..start + u64::from(old.span.len)))
        .map(move |copy| Extent { offset: old.offset + (copy.offset - start), ..copy })
}
