//! Watches the stripes that a mount would need, which are worth more than any file.
//!
//! A writer has all that they say in memory. If it learns in time that one is lost, or nearly, it
//! can write all of it again.

use super::{Error, Result, StripeId, Stripes};
use crate::code::NodeSet;
use crate::store::{Inventory, StripeSet};

/// The nodes and their generations at the last audit that found nothing.
#[derive(Default)]
pub(super) struct Audit(Option<(NodeSet, Vec<u64>)>);

impl Stripes {
    /// Whether a stripe of the log, or one of `others`, is lost or has less than half of the spare
    /// blocks that a new one would have. It asks the nodes only if a survey has shown a change.
    pub(crate) fn is_at_risk(&self, others: impl IntoIterator<Item = StripeId>) -> bool {
        let (view, working) = (self.racks.view(), self.working_nodes());
        let state = Some((working, view.reports().map(|report| report.generation).collect()));
        let mut audit = self.audit.lock();
        if audit.0 == state {
            return false;
        }
        let needed = self.log_stripes(others);
        let (data, inventories) = (self.racks.layout().data(), self.racks.inventories(view.online));
        let best = (working & inventories.keys().copied().collect()).len().saturating_sub(data);
        let is_thin = |stripe: u64| {
            let spare = Inventory::holders(&inventories, StripeId(stripe)).len().checked_sub(data);
            spare.is_none_or(|spare| 2 * spare < best)
        };
        let is_at_risk = needed.iter().any(is_thin);
        audit.0 = state.filter(|_| !is_at_risk);
        is_at_risk
    }

    /// Fails if a stripe of the log, or one of `others`, cannot be read. Only a writer asks, and
    /// only while enough nodes are present to tell a loss from an absence.
    pub(crate) fn require_log(&self, others: impl IntoIterator<Item = StripeId>) -> Result<()> {
        let (view, needed) = (self.racks.refresh(), self.racks.layout().data());
        if self.options.read_only || view.online.len() < needed {
            return Ok(());
        }
        let (stripes, inventories) =
            (self.log_stripes(others), self.racks.inventories(view.online));
        stripes.iter().map(StripeId).try_for_each(|stripe| {
            match Inventory::holders(&inventories, stripe).len() {
                good if good >= needed => Ok(()),
                good => Err(Error::Lost { stripe, good, needed, cause: "it holds the log".into() }),
            }
        })
    }

    /// Those stripes of the log, and of `others`, that are committed.
    fn log_stripes(&self, others: impl IntoIterator<Item = StripeId>) -> StripeSet {
        let log = self.log.lock();
        let mut stripes = log.stripes();
        stripes.extend(others.into_iter().map(|stripe| stripe.0));
        stripes.remove_range(log.head().next().0..);
        stripes
    }
}
