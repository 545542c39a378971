//! What a name is: a file, a collection, a directory that only its files make, or nothing.

use drover_catalog::{Collection, ids::CollectionId};
use drover_proto::{Fault, Result};
use drover_values::Name;

use super::Base;

pub fn no_such_name(name: &Name) -> Fault {
    let scope = name.scope();
    Fault::not_found(format!("there is no file, dataset or container {name}; `drover ls {scope}:` lists the scope"))
}

impl Base {
    pub fn collection(&self, name: &Name) -> Result<&Collection> {
        self.catalog.collections().get(name.as_bytes()).ok_or_else(|| {
            if self.catalog.has_file(name.as_bytes()) {
                Fault::refused(format!("{name} is a file, not a dataset or container"))
            } else {
                no_such_name(name)
            }
        })
    }

    /// The collections that a file or a collection is in.
    pub fn parents_of(&self, name: &Name) -> Result<Vec<CollectionId>> {
        if let Some(file) = self.catalog.file(name.as_bytes()) {
            return Ok(file.version().datasets().into());
        }
        Ok(self.collection(name)?.parents().into())
    }

    /// Whether any file's name begins with `name/`.
    pub fn has_files_below(&self, name: &Name) -> bool {
        self.catalog.files_below(&name.prefix(), b"").next().is_some()
    }
}
