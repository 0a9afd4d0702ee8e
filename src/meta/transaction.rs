//! The one way to change the namespace: read rows, stage changes, and have all or none applied.

use super::{Attributes, Change, Ino, Tables};

/// A transaction. It runs alone, and its reads do not see what it has staged.
pub(crate) struct Transaction<'t, 'a> {
    tables: &'t Tables,
    changes: Vec<Change<'a>>,
    next_ino: u64,
}

impl<'t, 'a> Transaction<'t, 'a> {
    pub(super) fn new(tables: &'t Tables) -> Self {
        Transaction { tables, changes: Vec::new(), next_ino: tables.next_ino }
    }

    pub(super) fn into_changes(self) -> Vec<Change<'a>> {
        self.changes
    }

    /// The rows as they were when the transaction began.
    pub fn tables(&self) -> &'t Tables {
        self.tables
    }

    pub fn stage(&mut self, change: Change<'a>) {
        self.changes.push(change);
    }

    /// Stages a new inode. Its other rows must be staged after it.
    pub fn create(&mut self, attributes: Attributes) -> Ino {
        let ino = Ino(self.next_ino);
        self.next_ino += 1;
        self.stage(Change::Inode { ino, attributes });
        ino
    }

    /// Edits an inode's attributes, on top of any earlier edit in this transaction.
    pub fn update(&mut self, ino: Ino, edit: impl FnOnce(&mut Attributes)) {
        for change in &mut self.changes {
            if let Change::Inode { ino: staged, attributes } = change
                && *staged == ino
            {
                return edit(attributes);
            }
        }
        if let Some(inode) = self.tables.inode(ino) {
            let mut attributes = inode.attributes;
            edit(&mut attributes);
            if attributes != inode.attributes {
                self.stage(Change::Inode { ino, attributes });
            }
        }
    }
}
