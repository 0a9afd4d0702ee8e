//! The entries of one directory, found by name or listed by position.
//!
//! An entry keeps its position for as long as it exists. A listing that resumes from a position
//! therefore meets every entry that stayed exactly once, whatever happened to the others. New
//! entries mostly go last, so a listing meets files in the order in which their data was written.

use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;

use super::Ino;

/// A name and the inode that it refers to.
#[derive(Debug)]
pub(crate) struct Entry {
    pub name: Box<[u8]>,
    pub ino: Ino,
}

/// A directory's entries, without `.` and `..`.
#[derive(Debug)]
pub(crate) struct Directory {
    /// The directory that has an entry for this one. The root is its own parent.
    pub parent: Ino,
    slots: Vec<Option<Entry>>,
    vacant: Vec<usize>,
    /// Positions in `slots`. Never iterated, so its random order shows nowhere.
    by_name: HashTable<usize>,
    hasher: RandomState,
}

fn name_at(slots: &[Option<Entry>], position: usize) -> &[u8] {
    slots[position].as_ref().map_or(&[], |entry| &entry.name)
}

impl Directory {
    pub(super) fn new(parent: Ino) -> Directory {
        let (by_name, hasher) = Default::default();
        Directory { parent, slots: Vec::new(), vacant: Vec::new(), by_name, hasher }
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn get(&self, name: &[u8]) -> Option<Ino> {
        let hash = self.hasher.hash_one(name);
        let &position = self.by_name.find(hash, |&at| name_at(&self.slots, at) == name)?;
        self.slots[position].as_ref().map(|entry| entry.ino)
    }

    /// The entries from `position` on, each with its own position.
    pub fn entries(&self, position: u64) -> impl Iterator<Item = (u64, &Entry)> {
        let rest = usize::try_from(position).ok().and_then(|at| self.slots.get(at..));
        (rest.unwrap_or_default().iter().enumerate())
            .filter_map(move |(index, slot)| Some((position + index as u64, slot.as_ref()?)))
    }

    pub(super) fn insert(&mut self, name: &[u8], ino: Ino) {
        let Directory { slots, vacant, by_name, hasher, .. } = self;
        let position = *by_name
            .entry(
                hasher.hash_one(name),
                |&at| name_at(slots, at) == name,
                |&at| hasher.hash_one(name_at(slots, at)),
            )
            .or_insert_with(|| vacant.pop().unwrap_or(slots.len()))
            .get();
        if position == slots.len() {
            slots.push(None);
        }
        slots[position] = Some(Entry { name: name.into(), ino });
    }

    pub(super) fn remove(&mut self, name: &[u8]) {
        let hash = self.hasher.hash_one(name);
        if let Ok(found) = self.by_name.find_entry(hash, |&at| name_at(&self.slots, at) == name) {
            let (position, _) = found.remove();
            self.slots[position] = None;
            self.vacant.push(position);
        }
        if self.is_empty() {
            *self = Directory::new(self.parent);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_keep_their_positions_while_others_come_and_go() {
        let mut directory = Directory::new(Ino::ROOT);
        for (ino, name) in (2..).zip([b"a", b"b", b"c", b"d"]) {
            directory.insert(name, Ino(ino));
        }
        directory.remove(b"a");
        directory.insert(b"c", Ino(9));
        directory.insert(b"e", Ino(6));
        directory.insert(b"f", Ino(7));
        let rest: Vec<_> = directory.entries(2).map(|(at, e)| (at, e.name[0], e.ino.0)).collect();
        assert_eq!(rest, [(2, b'c', 9), (3, b'd', 5), (4, b'f', 7)]);
        assert_eq!((directory.get(b"a"), directory.get(b"e")), (None, Some(Ino(6))));
        assert_eq!(directory.entries(u64::MAX).count(), 0);
    }
}
