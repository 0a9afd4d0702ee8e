//! The relayer of a rack whose disks are on this machine.

use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::exchange::Exchange;
use super::{BlockRange, Job, NodeResults, Pool, Rebuilt, Relayer, Share, Survey, Synced, Traffic};
use crate::code::{Codec, NodeSet};
use crate::store::{
    Block, Checked, Epoch, Error, Fault, Inventory, LiveSet, Manifest, Node, NodeState, RackSite,
    RackStore, Result, StripeId,
};

/// Gives the relayer of another rack of the volume.
pub(crate) type Peers = Arc<dyn Fn(usize) -> Result<Arc<dyn Relayer>> + Send + Sync>;

pub(crate) struct LocalRack {
    pub(super) rack: usize,
    pub(super) store: Arc<RackStore>,
    pub(super) codec: Codec,
    pub(super) peers: Peers,
    pub(super) pool: Pool,
    pub(super) traffic: Mutex<Traffic>,
    pub(super) exchange: Exchange,
}

impl LocalRack {
    /// Writes nothing. Dropping the rack closes its segments and its index, and unlocks its nodes.
    pub(crate) fn open(site: RackSite, peers: Peers, pool: Pool) -> Result<Self> {
        Ok(Self {
            rack: site.rack,
            codec: Codec::new(site.layout.clone()),
            store: Arc::new(RackStore::open(site)?),
            peers,
            pool,
            traffic: Mutex::default(),
            exchange: Exchange::new(),
        })
    }

    /// Opens all the racks of a volume in this process, as each other's peers.
    pub(crate) fn open_all(sites: Vec<RackSite>, pool: Pool) -> Result<Vec<Arc<dyn Relayer>>> {
        let all: Arc<OnceLock<Vec<Weak<dyn Relayer>>>> = Arc::default();
        let known = all.clone();
        let peers: Peers = Arc::new(move |rack| {
            let peer = known.get().and_then(|racks| racks.get(rack)?.upgrade());
            peer.ok_or_else(|| Error::new(Fault::Unreachable, format!("rack-{rack} is closed")))
        });
        let open = |site| Ok(Arc::new(Self::open(site, peers.clone(), pool)?) as Arc<dyn Relayer>);
        let racks = sites.into_iter().map(open).collect::<Result<Vec<_>>>()?;
        all.get_or_init(|| racks.iter().map(Arc::downgrade).collect());
        Ok(racks)
    }

    /// Does `work` on the nodes side by side, so that their disks sync together.
    fn each_node<T: Send + 'static>(
        &self,
        nodes: NodeSet,
        work: impl Fn(&Node) -> Result<T> + Send + Sync + 'static,
    ) -> NodeResults<T> {
        let store = self.store.clone();
        self.pool.map(nodes.iter(), move |node| work(&*store.node(node)?))
    }
}

fn admit(node: &Node, epoch: Option<Epoch>) -> Result<()> {
    epoch.map_or(Ok(()), |epoch| node.admit(epoch))
}

impl Relayer for LocalRack {
    fn survey(&self) -> Result<Survey> {
        Ok(Survey {
            slots: self.store.survey(),
            index_needs_mend: self.store.index_needs_mend(),
            traffic: *self.traffic.lock(),
        })
    }

    fn inventory(&self, node: usize) -> Result<Inventory> {
        Ok(self.store.node(node)?.inventory())
    }

    fn live_set(&self, node: usize) -> Result<LiveSet> {
        Ok(self.store.node(node)?.state().live.clone())
    }

    fn lengths(&self, node: usize, after: StripeId, limit: usize) -> Result<Vec<(StripeId, u32)>> {
        Ok(self.store.node(node)?.lengths(after, limit))
    }

    fn manifest(&self, node: usize, stripe: StripeId) -> Result<Arc<Manifest>> {
        self.store.node(node)?.manifest(stripe)
    }

    fn read(&self, stripe: StripeId, ranges: &[BlockRange]) -> Result<Vec<Result<Bytes>>> {
        let read = |range: &BlockRange| {
            let start = range.offset as usize;
            let bytes =
                self.store.node(range.node)?.read(stripe, start..start + range.len as usize)?;
            self.traffic.lock().served_bytes += bytes.len() as u64;
            Ok(bytes)
        };
        Ok(ranges.iter().map(read).collect())
    }

    fn fence(&self, nodes: NodeSet, epoch: Epoch) -> Result<NodeResults> {
        Ok(self.each_node(nodes, move |node| node.fence(epoch)))
    }

    fn put(&self, epoch: Option<Epoch>, blocks: &[Block]) -> Result<Vec<Result<()>>> {
        let put = |block: &Block| {
            let node = self.store.node(block.node)?;
            admit(&node, epoch)?;
            if epoch.is_none() {
                node.require_room_for_repair(block)?;
            }
            node.put(block)?;
            self.traffic.lock().stored_bytes += block.data.len() as u64;
            Ok(())
        };
        Ok(blocks.iter().map(put).collect())
    }

    fn sync(
        &self,
        epoch: Option<Epoch>,
        nodes: NodeSet,
        stripes: &[StripeId],
    ) -> Result<NodeResults<Synced>> {
        let stripes = stripes.to_vec();
        Ok(self.each_node(nodes, move |node| {
            admit(node, epoch)?;
            node.sync()?;
            if stripes.is_empty() {
                node.probe()?;
            }
            let held = stripes.iter().map(|&stripe| node.holds(stripe)).collect();
            // Checked again: a writer that fences from here on finds these in the inventory.
            admit(node, epoch).map(|()| held)
        }))
    }

    fn publish(&self, epoch: Epoch, nodes: NodeSet, live: &LiveSet) -> Result<NodeResults> {
        let live = live.clone();
        let outcomes = self.each_node(nodes, move |node| {
            node.admit(epoch)?;
            node.publish(&live)
        });
        self.store.save_index();
        Ok(outcomes)
    }

    fn reclaim(&self, nodes: NodeSet, max_dead_bytes: u64) -> Result<bool> {
        let reclaim = |node| {
            // A node that cannot be cleaned now is asked again, and must not hold up the others.
            let step = self.store.node(node).and_then(|node| node.reclaim(max_dead_bytes));
            step.inspect_err(|error| tracing::debug!("cannot reclaim: {error}")).unwrap_or(false)
        };
        let more = nodes.iter().map(reclaim).filter(|&tried| tried).count() > 0;
        if !more {
            self.store.save_index();
        }
        Ok(more)
    }

    fn adopt(&self, slot: usize, node: usize, seed: &NodeState, replace: bool) -> Result<()> {
        self.store.adopt(slot, node, seed, replace)
    }

    fn mend(&self, nodes: NodeSet, seed: &NodeState) -> Result<NodeResults> {
        let seed = seed.clone();
        let outcomes = self.each_node(nodes, move |node| node.mend(&seed));
        self.store.mend_index()?;
        Ok(outcomes)
    }

    fn verify(&self, node: usize, after: StripeId, budget_bytes: u64) -> Result<Checked> {
        self.store.node(node)?.verify(after, budget_bytes)
    }

    fn note(&self, name: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.store.note(name))
    }

    fn set_note(&self, name: &str, note: &[u8]) -> Result<()> {
        self.store.set_note(name, note);
        Ok(())
    }

    fn receive(&self, job: &Job, rack: usize, round: usize) -> Result<()> {
        self.receive_round(job, rack, round)
    }

    fn share(&self, job: &Job, message: usize, with_manifests: bool) -> Result<Vec<Result<Share>>> {
        self.compute_shares(job, message, with_manifests)
    }

    fn rebuild(&self, job: &Job, rack: usize) -> Result<Rebuilt> {
        self.rebuild_blocks(job, rack)
    }
}
