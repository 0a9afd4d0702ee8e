//! Remembers which filesystem each of a rack's node directories was on.
//!
//! An unmounted disk looks like a deleted directory. Only this memory tells them apart, so it is
//! kept outside the rack's directory, and without it the answer is the cautious one.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Disk, Error, Result, SlotState};

const DIRECTORY: &str = "mounts";
/// Stands for the filesystem of the volume's directory, wherever that is moved.
const SHARED: &str = ".";
/// Ends the reason why a slot of which nothing is remembered is offline.
const NEVER_USED: &str = "holds no node, and may be an unmounted disk";

impl SlotState {
    /// Why a node may be here unseen, unless the slot is in view or is not known to have had one.
    pub(crate) fn hides_node(&self) -> Option<&str> {
        match self {
            Self::Offline(reason) if !reason.ends_with(NEVER_USED) => Some(reason),
            _ => None,
        }
    }
}

pub(super) struct Mounts {
    disk: Arc<dyn Disk>,
    volume_dir: PathBuf,
    file: String,
    /// Mount points by position in the rack, relative to the volume's directory if inside it.
    known: Mutex<BTreeMap<usize, String>>,
}

impl Mounts {
    pub(super) fn read(disk: Arc<dyn Disk>, volume_dir: &Path, rack: usize) -> Self {
        let file = format!("rack-{rack}");
        let dir = disk.open_dir(&volume_dir.join(DIRECTORY)).ok();
        let text = dir.and_then(|dir| dir.read_file(&file, 1 << 20).ok());
        let known = text.and_then(|text| serde_json::from_slice(&text).ok()).unwrap_or_default();
        Self { disk, volume_dir: volume_dir.to_owned(), file, known: Mutex::new(known) }
    }

    /// The mount point under `path`, and whether `path` is inside the volume's directory.
    fn find(&self, path: &Path) -> Result<(String, bool)> {
        let locate = |path| self.disk.locate(path).map_err(|cause| Error::io("find", path, &cause));
        let (node, volume) = (locate(path)?, locate(&self.volume_dir)?);
        let mount_point = if node.mount_point == volume.mount_point {
            Path::new(SHARED)
        } else {
            node.mount_point.strip_prefix(&volume.resolved).unwrap_or(&node.mount_point)
        };
        Ok((mount_point.to_string_lossy().into(), node.resolved.starts_with(&volume.resolved)))
    }

    /// Records where the node directory at `position` is now.
    pub(super) fn learn(&self, position: usize, path: &Path) -> Result<()> {
        let (mount_point, _) = self.find(path)?;
        let mut known = self.known.lock();
        if known.insert(position, mount_point.clone()) == Some(mount_point) {
            return Ok(());
        }
        let path = self.volume_dir.join(DIRECTORY);
        let dir = self.disk.create_dir(&path).and_then(|()| self.disk.open_dir(&path));
        let dir = dir.map_err(|cause| Error::io("create", &path, &cause))?;
        dir.replace_file(&self.file, format!("{}\n", serde_json::json!(*known)).as_bytes())
    }

    /// Succeeds if a node that is not at `path` was deleted, and not just unmounted.
    pub(super) fn check_mounted(&self, position: usize, path: &Path, exists: bool) -> Result<()> {
        let (now, inside) = self.find(path)?;
        let reason = match self.known.lock().get(&position) {
            Some(before) if *before == now || before == SHARED => return Ok(()),
            None if inside && !exists => return Ok(()),
            Some(before) => format!("{} is not mounted", self.volume_dir.join(before).display()),
            None => format!("{} {NEVER_USED}", path.display()),
        };
        Err(Error::refused(reason))
    }
}
