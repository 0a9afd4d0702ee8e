//! One rack's slots and its index: which nodes are here now, and making new ones.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::index::Index;
use super::mounts::Mounts;
use super::slot::{self, Found};
use super::{Disk, Error, Fault, Label, Node, NodeState, Result, SlotReport, SlotState, VolumeId};
use crate::code::Layout;

/// Gives the paths of a rack's slots, in order. It is asked again when a node is replaced.
pub(crate) type NodePaths = Box<dyn Fn() -> Result<Vec<PathBuf>> + Send + Sync>;

/// Which rack of which volume, and where it is.
pub(crate) struct RackSite {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) volume: VolumeId,
    pub(crate) layout: Layout,
    pub(crate) rack: usize,
    /// An absolute path.
    pub(crate) volume_dir: PathBuf,
    /// Where sled keeps the index, always on the real disk. With `None`, segments are scanned.
    pub(crate) index_dir: Option<PathBuf>,
    pub(crate) node_paths: NodePaths,
}

#[derive(Clone)]
struct Slot {
    path: PathBuf,
    node: Option<Arc<Node>>,
}

#[derive(Default)]
struct IndexState {
    /// The index is opened at first use, so that a volume that is refused stays unchanged.
    tried: bool,
    open: Option<Arc<Index>>,
}

pub(crate) struct RackStore {
    site: RackSite,
    slots: RwLock<Vec<Slot>>,
    /// Held while slots are examined or changed.
    surveying: Mutex<()>,
    index: Mutex<IndexState>,
    mounts: Mounts,
}

impl RackStore {
    /// Writes nothing, and finds no node before the first survey.
    pub(crate) fn open(site: RackSite) -> Result<Self> {
        let slots = slot_paths(&site)?.into_iter().map(|path| Slot { path, node: None }).collect();
        Ok(Self {
            mounts: Mounts::read(site.disk.clone(), &site.volume_dir, site.rack),
            site,
            slots: RwLock::new(slots),
            surveying: Mutex::new(()),
            index: Mutex::default(),
        })
    }

    fn label(&self, node: usize) -> Label {
        Label { volume: self.site.volume, node, layout: self.site.layout.clone() }
    }

    fn first_slot(&self) -> usize {
        self.site.rack * self.site.layout.nodes_per_rack()
    }

    fn open_nodes(&self) -> Vec<Arc<Node>> {
        self.slots.read().iter().filter_map(|slot| slot.node.clone()).collect()
    }

    /// The node with this number, ready for use, if the last survey found it here.
    pub(crate) fn node(&self, number: usize) -> Result<Arc<Node>> {
        let slots = self.slots.read();
        let found = slots.iter().enumerate().find_map(|(position, slot)| {
            let node = slot.node.as_ref().filter(|node| node.number() == number)?;
            Some((position, node.clone()))
        });
        drop(slots);
        let Some((position, node)) = found else {
            let name = Label::node_name(&self.site.layout, number);
            return Err(Error::new(Fault::Missing, format!("{name} is not present")));
        };
        node.load(|| {
            if !node.dir().is_frozen()
                && let Err(error) = self.mounts.learn(position, node.dir().path())
            {
                tracing::warn!("{error}");
            }
            self.index()
        })?;
        Ok(node)
    }

    /// Looks at every slot: lets go of nodes that have left, and opens those that have come.
    pub(crate) fn survey(&self) -> Vec<SlotReport> {
        let _surveying = self.surveying.lock();
        self.survey_locked()
    }

    fn survey_locked(&self) -> Vec<SlotReport> {
        let mut slots = self.slots.read().clone();
        let mut states: Vec<Option<SlotState>> = vec![None; slots.len()];
        for (slot, state) in slots.iter_mut().zip(&mut states) {
            *state =
                slot.node.as_ref().and_then(|node| node.load_error()).map(SlotState::of_failure);
            slot.node.take_if(|node| state.is_some() || !node.watch());
        }
        // The nodes that left must be unlocked before they can be found in other slots.
        self.slots.write().clone_from(&slots);
        for position in 0..slots.len() {
            if slots[position].node.is_none() && states[position].is_none() {
                match self.look(position, &slots[position].path) {
                    Ok(node) => slots[position].node = Some(node),
                    Err(state) => states[position] = Some(state),
                }
            }
        }
        self.refuse_duplicates(&mut slots, &mut states);
        self.slots.write().clone_from(&slots);
        let report = |(position, (slot, state)): (usize, (Slot, Option<SlotState>))| {
            let (state, space) = match (slot.node, state) {
                (Some(node), _) => (SlotState::Holds(node.report()), node.dir().space().ok()),
                (None, None | Some(SlotState::Vacant)) => {
                    (SlotState::Vacant, self.site.disk.locate(&slot.path).ok().map(|at| at.space))
                }
                (None, Some(state)) => (state, None),
            };
            let path = slot.path.display().to_string();
            SlotReport { slot: self.first_slot() + position, path, state, space }
        };
        slots.into_iter().zip(states).enumerate().map(report).collect()
    }

    fn look(&self, position: usize, path: &std::path::Path) -> Result<Arc<Node>, SlotState> {
        let expected = self.label(self.first_slot() + position);
        match slot::identify(&*self.site.disk, path, &expected).map_err(SlotState::of_failure)? {
            Found::Node(node) => Ok(Arc::from(node)),
            Found::Nothing { exists } => match self.mounts.check_mounted(position, path, exists) {
                Ok(()) => Err(SlotState::Vacant),
                Err(reason) => Err(SlotState::Offline(reason.message)),
            },
        }
    }

    /// Of two copies of a node, the one in use stays; else the one in its own slot, else the first.
    fn refuse_duplicates(&self, slots: &mut [Slot], states: &mut [Option<SlotState>]) {
        let nodes = slots.iter().enumerate();
        let mut ranked: Vec<_> = nodes
            .filter_map(|(position, slot)| {
                let node = slot.node.as_ref()?;
                let displaced = node.number() != self.first_slot() + position;
                Some((node.number(), !node.is_loaded(), displaced, position))
            })
            .collect();
        ranked.sort_unstable();
        for pair in ranked.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
            let (number, _, _, position) = pair[1];
            let name = Label::node_name(&self.site.layout, number);
            let message = format!("{} is a duplicate of {name}", slots[position].path.display());
            states[position] = Some(SlotState::Refused(Error::refused(message)));
            slots[position].node = None;
        }
    }

    /// Makes `node` anew in a vacant slot. With `replace`, a person has said that the slot's path,
    /// which is looked up again, is where it belongs, whatever was mounted there before.
    pub(crate) fn adopt(
        &self,
        slot: usize,
        node: usize,
        seed: &NodeState,
        replace: bool,
    ) -> Result<()> {
        let _surveying = self.surveying.lock();
        let layout = &self.site.layout;
        let position = slot.wrapping_sub(self.first_slot());
        if position >= layout.nodes_per_rack() || node >= layout.nodes() {
            return Err(Error::refused(format!("rack-{} has no such slot", self.site.rack)));
        }
        let old = self.slots.read()[position].clone();
        let path = if replace { slot_paths(&self.site)?.swap_remove(position) } else { old.path };
        let name = Label::node_name(layout, node);
        let elsewhere = |(at, slot): (usize, &Slot)| {
            at != position && slot.node.as_ref().is_some_and(|held| held.number() == node)
        };
        if self.slots.read().iter().enumerate().any(elsewhere) {
            return Err(Error::refused(format!("{name} is present at another path")));
        }
        let in_use = old.node.filter(|held| held.dir().path() == path && held.watch());
        let found = match in_use {
            Some(held) => Some(held.number()),
            None => match slot::identify(&*self.site.disk, &path, &self.label(slot))? {
                Found::Node(held) => Some(held.number()),
                Found::Nothing { .. } if replace => None,
                Found::Nothing { exists } => {
                    self.mounts.check_mounted(position, &path, exists).map(|()| None)?
                }
            },
        };
        match found {
            None => slot::create(&*self.site.disk, &path, &self.label(node), seed)?,
            Some(held) if held == node => {}
            Some(held) => {
                let held = Label::node_name(layout, held);
                return Err(Error::refused(format!("{} holds {held}, not {name}", path.display())));
            }
        }
        self.mounts.learn(position, &path)?;
        if self.slots.read()[position].path != path {
            self.slots.write()[position] = Slot { path, node: None };
        }
        self.survey_locked();
        Ok(())
    }

    fn index(&self) -> Option<Arc<Index>> {
        let mut index = self.index.lock();
        if !std::mem::replace(&mut index.tried, true) {
            let path = self.site.index_dir.as_ref().filter(|path| path.is_dir());
            index.open = path.and_then(|path| Index::open(path)).map(Arc::new);
        }
        index.open.clone().filter(|index| index.is_sound())
    }

    /// Whether [`RackStore::mend_index`] has work to do. Opens nothing.
    pub(crate) fn index_needs_mend(&self) -> bool {
        let index = self.index.lock();
        self.site.index_dir.as_ref().is_some_and(|path| match &index.open {
            Some(open) => !open.is_sound(),
            None => index.tried || !path.is_dir(),
        })
    }

    /// Makes a new index, if the old one is gone or has failed.
    pub(crate) fn mend_index(&self) -> Result<()> {
        let Some(path) = &self.site.index_dir else { return Ok(()) };
        // With no node present, the rack's own disk may be the one that is not mounted.
        if self.index().is_some() || self.open_nodes().is_empty() {
            return Ok(());
        }
        let mut state = self.index.lock();
        state.open = None;
        self.site.disk.create_dir(path).map_err(|cause| Error::io("create", path, &cause))?;
        let index = Index::open_empty(path).ok_or_else(|| {
            Error::new(Fault::Io, format!("cannot create an index in {}", path.display()))
        })?;
        self.open_nodes().iter().for_each(|node| node.save_listings(&index, true));
        state.open = Some(Arc::new(index));
        Ok(())
    }

    /// Tells the index about the segments that were closed or removed since the last call.
    pub(crate) fn save_index(&self) {
        let index = self.index.lock().open.clone();
        if let Some(index) = index.filter(|index| index.is_sound()) {
            self.open_nodes().iter().for_each(|node| node.save_listings(&index, false));
        }
    }

    /// A small value that survives restarts, unless the index is lost.
    pub(crate) fn note(&self, name: &str) -> Option<Vec<u8>> {
        self.index()?.note(name)
    }

    pub(crate) fn set_note(&self, name: &str, note: &[u8]) {
        if let Some(index) = self.index() {
            index.set_note(name, note);
        }
    }
}

impl Drop for RackStore {
    fn drop(&mut self) {
        self.open_nodes().iter().for_each(|node| node.close());
        self.save_index();
    }
}

fn slot_paths(site: &RackSite) -> Result<Vec<PathBuf>> {
    let (paths, wanted) = ((site.node_paths)()?, site.layout.nodes_per_rack());
    if paths.len() != wanted {
        let (rack, given) = (site.rack, paths.len());
        return Err(Error::refused(format!("rack-{rack} has {wanted} nodes, not {given}")));
    }
    Ok(paths)
}
