//! Opening a volume's stripes, and becoming its one writer.
//!
//! A writer first fences a write quorum with a new epoch, so that no earlier writer can have
//! another commit acknowledged. It then finds the head, completes it on every node, and commits on
//! top of it. That commit records the choice: whatever a returning node holds is older.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::log::{Log, Trailer};
use super::pack::Sealed;
use super::read::find_manifest;
use super::tail::{Evidence, commit_manifest, read_chain, read_whole};
use super::write::encode;
use super::{Error, Options, Result, StripeId, Stripes};
use crate::code::{Layout, NodeSet};
use crate::rack::{Racks, View};
use crate::store::{Block, Epoch, Inventory, StripeSet};

/// Each attempt to become the writer uses up an epoch, and one a second would use up all of them in
/// half a year. So after this many calls of `promote`, only one in as many makes an attempt.
const EAGER_PROMOTIONS: u64 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    /// Serves reads, and becomes the writer when there are enough nodes.
    Waiting,
    Active,
    /// Another writer has taken over, for good.
    Deposed,
}

pub(super) struct Writer {
    role: Role,
    pub(super) epoch: Epoch,
    /// The calls of `promote` that found enough nodes to try.
    promotions: u64,
}

impl Writer {
    fn may_try_promotion(&mut self) -> bool {
        self.promotions += 1;
        self.promotions < EAGER_PROMOTIONS || self.promotions.is_multiple_of(EAGER_PROMOTIONS)
    }

    pub(super) fn check_active(&self) -> Result<()> {
        match self.role {
            Role::Active => Ok(()),
            Role::Deposed => Err(Error::Fenced),
            Role::Waiting => Err(Error::ReadOnly { reason: "it is not open for writing".into() }),
        }
    }
}

/// How many nodes a write needs: one more than k, and enough that any k nodes include one of them.
pub(crate) fn write_quorum(layout: &Layout) -> usize {
    layout.data().max(layout.nodes() - layout.data()) + 1
}

/// Refuses a volume that has fewer than k nodes, or that a later version wrote.
pub(crate) fn require_readable(layout: &Layout, view: &View) -> Result<()> {
    if let Some(error) = view.newer_format() {
        return Err(error.clone().into());
    }
    require_nodes(layout, view, view.online)
}

fn require_nodes(layout: &Layout, view: &View, usable: NodeSet) -> Result<()> {
    if usable.len() >= layout.data() {
        return Ok(());
    }
    let missing = view.describe(layout, layout.all_nodes() - usable);
    Err(Error::Unavailable { present: usable.len(), needed: layout.data(), missing })
}

/// If a crash cut the last commit short, completes it or records that it is dropped, while the
/// nodes that prove it are still there.
/// Only for a caller that knows that no writer is running.
pub(crate) fn settle(racks: &Arc<Racks>) -> Result<()> {
    let evidence = Evidence::gather(racks, racks.view().online)?;
    require_nodes(racks.layout(), &evidence.view, evidence.nodes())?;
    let newest = evidence.newest();
    if newest > evidence.live.horizon && evidence.holders(newest).len() < racks.layout().data() {
        Stripes::open(racks.clone(), Options::default())?;
    }
    Ok(())
}

impl Stripes {
    /// Finds the log's head and, where enough nodes allow, becomes the writer. A volume that is
    /// refused is left as it was.
    pub(crate) fn open(racks: Arc<Racks>, options: Options) -> Result<Arc<Self>> {
        let (layout, view) = (racks.layout(), racks.refresh_all());
        require_readable(layout, &view)?;
        let mut evidence = Evidence::gather(&racks, view.online)?;
        require_nodes(layout, &evidence.view, evidence.nodes())?;
        let mut head = evidence.head(&racks)?;
        let mut chain = read_chain(&racks, head)?;

        let may_write = !options.read_only && evidence.nodes().len() >= write_quorum(layout);
        let fenced = if may_write { fence(&racks, &evidence)? } else { None };
        let epoch = fenced.as_ref().map(|(epoch, _)| *epoch);
        if let Some((_, last_word)) = fenced {
            // Until the fence, an earlier writer may have been at work.
            evidence = last_word;
            let earlier = std::mem::replace(&mut head, evidence.head(&racks)?);
            if head != earlier {
                chain = read_chain(&racks, head)?;
            }
        }
        let stripes = Self::assemble(&racks, options, chain, &evidence.inventories);
        stripes.measure_space(&evidence.view, 0);
        if let Some(epoch) = epoch {
            let _syncing = stripes.syncing.lock();
            match stripes.take_over(epoch, &evidence) {
                Err(error @ (Error::NoSpace | Error::Unavailable { .. })) => {
                    tracing::warn!("the volume is read-only for now: {error}");
                }
                outcome => outcome?,
            }
        }
        Ok(stripes)
    }

    /// Stripes whose log is `chain`, and that are not yet the writer.
    pub(super) fn assemble(
        racks: &Arc<Racks>,
        options: Options,
        chain: Vec<(StripeId, Trailer)>,
        inventories: &BTreeMap<usize, Inventory>,
    ) -> Arc<Self> {
        let held = inventories.values().fold(StripeSet::new(), |all, has| all | &has.held);
        let lengths = RwLock::new(racks.lengths(inventories, &held));
        Arc::new_cyclic(|this| Self {
            racks: racks.clone(),
            options,
            this: this.clone(),
            syncing: Mutex::default(),
            publishing: Mutex::default(),
            packer: Mutex::default(),
            log: Mutex::new(Log::recovered(chain)),
            liveness: Mutex::default(),
            lengths,
            writer: RwLock::new(Writer {
                role: Role::Waiting,
                epoch: Epoch::default(),
                promotions: 0,
            }),
            budget: Mutex::default(),
            flush_is_queued: false.into(),
        })
    }

    /// Whether changes may be made now. It does no I/O.
    pub(crate) fn writable(&self) -> Result<()> {
        let role = self.writer.read().role;
        let (layout, view) = (self.racks.layout(), self.racks.view());
        let (present, needed) = (view.online.len(), write_quorum(layout));
        let reason = match role {
            Role::Deposed => return Err(Error::Fenced),
            Role::Active if present >= needed => return Ok(()),
            _ if self.options.read_only => "it was opened that way".into(),
            _ if present >= needed => "its nodes do not take writes".into(),
            _ => {
                require_nodes(layout, &view, view.online)?;
                let missing = view.describe(layout, layout.all_nodes() - view.online);
                format!("writes need {needed} nodes; repair or bring back {missing}")
            }
        };
        Err(Error::ReadOnly { reason })
    }

    /// Whether what is written now misses some nodes.
    pub(crate) fn is_degraded(&self) -> bool {
        self.racks.view().online.len() < self.racks.layout().nodes()
    }

    /// Becomes the writer, if it was too few nodes that stood in the way and they are back.
    pub(super) fn promote(&self) -> Result<()> {
        let has_quorum = self.racks.view().online.len() >= write_quorum(self.racks.layout());
        if self.options.read_only || !has_quorum || self.writer.read().role != Role::Waiting {
            return Ok(());
        }
        let _syncing = self.syncing.lock();
        if self.packer.lock().id != StripeId::NONE {
            return self.record_head();
        }
        if !self.writer.write().may_try_promotion() {
            return Ok(());
        }
        // Looking before fencing leaves a writer that took over in the meantime alone.
        let before = Evidence::gather(&self.racks, self.racks.view().online)?;
        self.check_head(&before)?;
        let Some((epoch, evidence)) = fence(&self.racks, &before)? else { return Ok(()) };
        self.check_head(&evidence)?;
        self.take_over(epoch, &evidence)
    }

    /// Makes sure that nothing was acknowledged after the head that has been served.
    fn check_head(&self, evidence: &Evidence) -> Result<()> {
        require_nodes(self.racks.layout(), &evidence.view, evidence.nodes())?;
        let (served, newest) = (self.log.lock().head(), evidence.newest());
        if newest == served {
            return Ok(());
        }
        if newest < served {
            return Err(self.shortfall(evidence.holders(served), false));
        }
        let (_, link) = commit_manifest(&self.racks, newest)?;
        if link.previous == served && evidence.disproves(newest, &link) {
            return Ok(());
        }
        Err(self.depose())
    }

    fn take_over(&self, epoch: Epoch, evidence: &Evidence) -> Result<()> {
        self.writer.write().epoch = epoch;
        let head = self.log.lock().head();
        let lacking = evidence.nodes() - evidence.holders(head);
        // A crash may have left it on just k nodes, and all that follows will rest on it.
        if head != StripeId::NONE && !lacking.is_empty() {
            self.complete(head, lacking)?;
        }
        self.packer.lock().id = StripeId::first_of(epoch);
        // With nodes out, a new head would be on fewer nodes than the old one. If no commit was
        // dropped there is no choice to record, so that waits for a real change.
        if self.is_degraded() && head != StripeId::NONE && head == evidence.newest() {
            self.writer.write().role = Role::Active;
            return Ok(());
        }
        self.record_head()
    }

    fn record_head(&self) -> Result<()> {
        self.write_commit()?;
        self.writer.write().role = Role::Active;
        Ok(())
    }

    /// Writes a commit's blocks to the nodes that lack them, unless a live set
    /// shows that it was complete once: what has happened to it since is repair's to mend.
    fn complete(&self, head: StripeId, lacking: NodeSet) -> Result<()> {
        if self.racks.view().reports().any(|report| report.live_version.0 >= head) {
            return Ok(());
        }
        let blocks = read_blocks(&self.racks, head)?;
        self.put_blocks(&blocks, lacking);
        self.make_durable(&[blocks]).map(drop)
    }

    pub(super) fn depose(&self) -> Error {
        if std::mem::replace(&mut self.writer.write().role, Role::Deposed) != Role::Deposed {
            tracing::error!("{}", Error::Fenced);
        }
        Error::Fenced
    }
}

/// All n blocks of a stripe, encoded again from a read that goes around every bad page.
pub(crate) fn read_blocks(racks: &Racks, id: StripeId) -> Result<Arc<[Block]>> {
    let manifest = find_manifest(racks, id)?;
    let mut data = read_whole(racks, &manifest)?.to_vec();
    data.resize(manifest.block_len as usize * racks.layout().data(), 0);
    let (len, commit) = (manifest.len, manifest.commit);
    let sealed = Sealed { id, len, data: data.into(), commit, sent: Mutex::default() };
    let blocks = encode(racks.codec(), &sealed);
    if blocks[0].manifest != manifest {
        return Err(Error::Corrupt { what: format!("stripe {id} does not match its hashes") });
    }
    Ok(blocks)
}

/// Takes a new epoch on a write quorum, and asks those nodes what they hold. `None` if too few
/// take it.
fn fence(racks: &Racks, before: &Evidence) -> Result<Option<(Epoch, Evidence)>> {
    let (view, highest) = (racks.view(), before.highest_epoch());
    if highest >= Epoch::MAX {
        let reason = "it has been mounted for writing as often as its format allows".into();
        return Err(Error::ReadOnly { reason });
    }
    let epoch = Epoch(highest.0 + 1);
    let outcomes = racks.call_each(view.online, move |relayer, nodes| relayer.fence(nodes, epoch));
    let mut fenced = NodeSet::EMPTY;
    for (node, outcome) in outcomes {
        match outcome {
            Ok(()) => fenced.insert(node),
            Err(error) => tracing::debug!("cannot fence: {error}"),
        }
    }
    let quorum = write_quorum(racks.layout());
    if fenced.len() < quorum {
        return Ok(None);
    }
    let evidence = Evidence::gather(racks, fenced)?;
    Ok((evidence.nodes().len() >= quorum).then_some((epoch, evidence)))
}
