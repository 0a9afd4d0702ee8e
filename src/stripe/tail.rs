//! Deciding where the log ends, from what the nodes that are present hold.
//!
//! The newest commit that any of them has is the head if it can be read. If it cannot, it is
//! dropped only on proof that it was never acknowledged: a node that it names, which was there to
//! receive it, does not have it. The commit before it was durable before it was written.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::log::Trailer;
use super::read::{find_manifest, read_span};
use super::{Error, Result, Span, StripeId};
use crate::code::NodeSet;
use crate::rack::{Racks, View};
use crate::store::{CommitLink, Epoch, Inventory, LiveSet, Manifest};

/// What the nodes that answered have to say.
pub(super) struct Evidence {
    pub(super) view: Arc<View>,
    pub(super) inventories: BTreeMap<usize, Inventory>,
    pub(super) live: LiveSet,
}

impl Evidence {
    pub(super) fn gather(racks: &Racks, nodes: NodeSet) -> Result<Self> {
        let inventories = racks.inventories(nodes);
        let view = racks.refresh();
        Ok(Self { live: racks.live_set(&view)?, view, inventories })
    }

    pub(super) fn nodes(&self) -> NodeSet {
        self.inventories.keys().copied().collect()
    }

    pub(super) fn holders(&self, stripe: StripeId) -> NodeSet {
        Inventory::holders(&self.inventories, stripe)
    }

    /// The newest commit that is known of. A horizon is one, even if all its blocks are gone.
    pub(super) fn newest(&self) -> StripeId {
        let seen = self.inventories.values().map(|inventory| inventory.last_commit);
        seen.fold(self.live.horizon, StripeId::max)
    }

    /// The highest epoch that has left a trace. Stripes count too, in case state files were lost.
    pub(super) fn highest_epoch(&self) -> Epoch {
        let stripes = self.inventories.values().filter_map(|has| has.held.max()).map(StripeId);
        let written = stripes.fold(self.newest(), StripeId::max).epoch();
        self.view.reports().map(|report| report.epoch).fold(written, Epoch::max)
    }

    /// Whether these nodes prove that the commit was never acknowledged.
    pub(super) fn disproves(&self, commit: StripeId, link: &CommitLink) -> bool {
        let lacking = (link.writers & self.nodes()) - self.holders(commit);
        // A node that was made later, or is an old copy of itself, never had the chance.
        let is_witness = |node: usize| {
            let report = self.view.homes[node].as_ref().map(|home| &home.report);
            report.is_some_and(|report| report.born < commit && report.epoch >= commit.epoch())
        };
        commit > self.live.horizon && lacking.iter().any(is_witness)
    }

    /// The commit that the volume's history ends with, or `NONE` for a new volume.
    pub(super) fn head(&self, racks: &Racks) -> Result<StripeId> {
        let newest = self.newest();
        if newest == StripeId::NONE {
            return Ok(newest);
        }
        let (manifest, link) = commit_manifest(racks, newest)?;
        let good = self.holders(newest).len();
        if good >= racks.layout().data() {
            return Ok(newest);
        }
        let absent = link.writers - self.nodes();
        // Blocks that are damaged in different pages may still be enough.
        match read_whole(racks, &manifest) {
            Ok(_) => Ok(newest),
            Err(Error::Lost { .. }) if self.disproves(newest, &link) => {
                tracing::info!("dropping commit {newest}, which a crash cut short");
                Ok(link.previous)
            }
            Err(Error::Lost { .. }) if newest > self.live.horizon && !absent.is_empty() => {
                let absent = self.view.describe(racks.layout(), absent);
                Err(Error::Unproven { stripe: newest, absent })
            }
            Err(error) => Err(error),
        }
    }
}

/// Whether the nodes that are online prove that a commit was never acknowledged.
pub(crate) fn is_disproved(racks: &Racks, commit: StripeId) -> bool {
    let Ok(evidence) = Evidence::gather(racks, racks.view().online) else { return false };
    commit_manifest(racks, commit).is_ok_and(|(_, link)| evidence.disproves(commit, &link))
}

pub(super) fn commit_manifest(racks: &Racks, id: StripeId) -> Result<(Arc<Manifest>, CommitLink)> {
    let manifest = find_manifest(racks, id)?;
    let link =
        manifest.commit.ok_or(Error::Corrupt { what: format!("stripe {id} is no commit") })?;
    Ok((manifest, link))
}

pub(super) fn read_whole(racks: &Racks, manifest: &Manifest) -> Result<Bytes> {
    read_span(racks, Span { stripe: manifest.id, offset: 0, len: manifest.len }, manifest.len)
}

/// The commits from the one that holds the head's floor up to the head, oldest first.
pub(super) fn read_chain(racks: &Racks, head: StripeId) -> Result<Vec<(StripeId, Trailer)>> {
    let mut chain: Vec<(StripeId, Trailer)> = Vec::new();
    let mut id = head;
    // Ids fall along the chain, so it ends.
    while id != StripeId::NONE {
        let (manifest, link) = commit_manifest(racks, id)?;
        let span =
            Span { stripe: id, offset: manifest.len - link.trailer_len, len: link.trailer_len };
        let malformed = |why: String| Error::Corrupt { what: format!("commit {id}: {why}") };
        let trailer = Trailer::decode(&read_span(racks, span, manifest.len)?);
        let trailer = trailer.map_err(|error| malformed(error.message))?;
        if chain.last().is_some_and(|(_, later)| later.first != trailer.next()) {
            return Err(malformed("the next commit does not go on from it".into()));
        }
        let floor = chain.first().map_or(trailer.floor, |(_, head)| head.floor);
        let reaches_floor = trailer.first <= floor;
        if !reaches_floor && link.previous == StripeId::NONE {
            return Err(malformed("the log before it is missing".into()));
        }
        chain.push((id, trailer));
        id = if reaches_floor { StripeId::NONE } else { link.previous };
    }
    chain.reverse();
    Ok(chain)
}
