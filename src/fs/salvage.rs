//! Opens a volume whose log or checkpoint is damaged, read-only, and names what that has cost.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::options::Clock;
use super::{Filesystem, Options, Result, new_root};
use crate::meta::{Ino, Losses, MAX_FILE_BYTES, Namespace};
use crate::rack::Racks;
use crate::stripe::{StripeId, Stripes};

/// What a salvaged filesystem lacks. Paths are sorted, and have `/` as the root.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Report {
    /// The commit that is served.
    pub commit: StripeId,
    /// Later commits, which cannot be read.
    pub newer_commits: u64,
    /// Log records and checkpoint chunks that the served state lacks.
    pub lost_records: u64,
    pub lost_chunks: u64,
    /// Files with bytes in stripes that are known to be lost, or whose place is not known.
    pub unreadable: Vec<PathBuf>,
    /// Files in which some bytes may be older than others.
    pub mixed: Vec<PathBuf>,
    /// Files and directories whose attributes are made up. Such a file may be cut short.
    pub placeholders: Vec<PathBuf>,
    /// Names of which nothing else is left. They are not in the filesystem.
    pub gone: Vec<PathBuf>,
    /// What has lost its name, and is now in `lost+found`.
    pub found: Vec<PathBuf>,
}

impl Report {
    /// Whether nothing is known to be missing.
    pub fn is_whole(&self) -> bool {
        *self == Report { commit: self.commit, ..Report::default() }
    }
}

impl Filesystem {
    /// Serves the newest state that can be read, and never writes. Frozen racks give the best
    /// result, since they also serve dead blocks.
    pub fn salvage(racks: Arc<Racks>, options: Options) -> Result<(Arc<Filesystem>, Report)> {
        let clock = Clock::new(&options);
        let (stripes, remains) = Stripes::salvage(racks)?;
        let (head, root) = (remains.head, new_root(&options, &clock));
        let (namespace, losses) =
            Namespace::salvage(stripes.clone(), remains, root, options.tiny_stripe_bytes)?;
        let filesystem = Filesystem::assemble(stripes, namespace, options, clock);
        let mut report = Report {
            commit: head.commit,
            newer_commits: head.newer_commits,
            lost_records: losses.records,
            lost_chunks: losses.chunks,
            ..Report::default()
        };
        filesystem.name_losses(&losses, &mut report);
        Ok((filesystem, report))
    }

    fn name_losses(&self, losses: &Losses, report: &mut Report) {
        let used: Vec<_> = self.namespace.read().usage().referenced().map(|(id, _)| id).collect();
        let lost = self.stripes.lost_among(used.into_iter());
        let mut gone: BTreeMap<Ino, Vec<&[u8]>> = BTreeMap::new();
        losses.entries.iter().for_each(|(ino, name)| gone.entry(*ino).or_default().push(name));

        let tables = self.namespace.read();
        let join = |path: &Path, name: &[u8]| path.join(OsStr::from_bytes(name));
        let mut pending = vec![(Ino::ROOT, Ino::ROOT, PathBuf::from("/"))];
        while let Some((parent, ino, path)) = pending.pop() {
            let mut extents = tables.extents().overlapping(ino, 0..MAX_FILE_BYTES);
            for (list, belongs) in [
                (&mut report.unreadable, extents.any(|it| lost.contains(it.span.stripe.0))),
                (&mut report.mixed, losses.mixed.contains(&ino)),
                (&mut report.placeholders, losses.placeholders.contains(&ino)),
                (&mut report.found, losses.lost_and_found == Some(parent)),
            ] {
                list.extend(belongs.then(|| path.clone()));
            }
            report.gone.extend(gone.get(&ino).into_iter().flatten().map(|name| join(&path, name)));
            let entries = tables.directory(ino).into_iter().flat_map(|found| found.entries(0));
            pending.extend(entries.map(|(_, entry)| (ino, entry.ino, join(&path, &entry.name))));
        }
        let Report { unreadable, mixed, placeholders, gone, found, .. } = report;
        [unreadable, mixed, placeholders, gone, found].into_iter().for_each(|list| list.sort());
    }
}
