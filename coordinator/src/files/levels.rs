//! Lists the first levels below a name. It jumps over what lies deeper, so its time does not depend on that.

use bytes::Bytes;
use drover_catalog::File;
use drover_values::NAME_BYTES;

use super::Files;

pub enum Listed {
    File(Box<File>),
    /// A directory that has names below it, and no record of its own.
    BareDirectory(Bytes),
}

pub struct Levels {
    /// What the names of the listed collection's or directory's own files begin with.
    pub prefixes: Vec<Vec<u8>>,
    /// At least 1.
    pub depth: u32,
}

impl Levels {
    /// The directory of the last level that `name` is or lies in. A member from elsewhere is counted from its scope.
    fn last_directory<'n>(&self, name: &'n [u8]) -> Option<&'n [u8]> {
        let own_start = self.prefixes.iter().find(|prefix| name.starts_with(prefix)).map(Vec::len);
        let mut slashes = (own_start.unwrap_or(0)..name.len()).filter(|at| name[*at] == b'/');
        slashes.nth(self.depth as usize - 1).map(|slash| &name[..=slash])
    }

    /// Where the list goes on once `name` is in it.
    fn resume_after(&self, name: &[u8]) -> Vec<u8> {
        match self.last_directory(name) {
            // No name in the directory comes after this.
            Some(directory) => [directory, &[u8::MAX; NAME_BYTES]].concat(),
            None => name.into(),
        }
    }

    /// What comes after the name `after`. `files_after` gives the files of all levels that come after a name.
    pub fn list<'a>(
        self,
        after: &[u8],
        files_after: impl Fn(&[u8]) -> Files<'a> + 'a,
    ) -> impl Iterator<Item = Listed> + 'a {
        let mut files = files_after(&self.resume_after(after));
        std::iter::from_fn(move || {
            let is_the_top = |file: &File| self.prefixes.iter().any(|prefix| prefix == file.name().as_bytes());
            let file = files.find(|file| !(file.is_directory() && is_the_top(file)))?;
            let Some(directory) = self.last_directory(file.name().as_bytes()) else {
                return Some(Listed::File(Box::new(file)));
            };
            files = files_after(&self.resume_after(directory));
            if directory == file.name().as_bytes() {
                return Some(Listed::File(Box::new(file)));
            }
            Some(Listed::BareDirectory(Bytes::copy_from_slice(directory)))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, ops::Bound::Excluded};

    use drover_catalog::{Attributes, Catalog, Entry, Filter, Moment, Version, ids::ContentId};
    use drover_values::Name;

    use super::*;

    #[test]
    fn one_level_reads_one_name_for_each_that_it_lists_however_much_lies_below() {
        let mut catalog = Catalog::default();
        let deep = (0..3000).map(|number| format!("s:top/{}/{number}", number % 3).into_bytes());
        for name in deep.chain([b"s:top/1.txt".into(), b"s:top/1/\xff\xff".into(), b"s:top/10".into()]) {
            let mut entry = Entry::new(Name::parse(&name).unwrap());
            entry.begin_version(Version::new(Moment::default(), "", Attributes::default(), ContentId(1)));
            catalog.put(&entry);
        }
        let reads = Cell::new(0);
        let files_after = |after: &[u8]| -> Files<'_> {
            Box::new(catalog.files(Filter::Live, Excluded(after)).inspect(|_| reads.set(reads.get() + 1)))
        };
        let name = |listed| match listed {
            Listed::File(file) => file.name().to_wire(),
            Listed::BareDirectory(name) => name,
        };
        let listed: Vec<_> =
            Levels { prefixes: vec![b"s:top/".into()], depth: 1 }.list(b"", files_after).map(name).collect();
        assert_eq!(listed, ["s:top/0/", "s:top/1.txt", "s:top/1/", "s:top/10", "s:top/2/"]);
        assert_eq!(reads.get(), 5);
    }
}
