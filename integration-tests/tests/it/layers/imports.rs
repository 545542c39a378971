//! Which top-level modules of a crate name which others, and the circles among them.
//!
//! A name that the root takes from a module with `use` counts as that module. An item that the root defines counts as
//! [`ROOT`], which imports every module. So a module that uses such an item is always in a circle.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use drover_integration_tests::process::repository;
use syn::Item;

use super::source::Module;

const ROOT: &str = "(root)";

/// Where a name in the crate's root comes from.
#[derive(Clone)]
enum Origin {
    Module(String),
    OtherCrate,
}

pub struct Imports {
    /// For each module, the modules that it imports, each with one place where it does.
    edges: BTreeMap<String, BTreeMap<String, String>>,
}

impl Imports {
    pub fn of(root: &Module) -> Self {
        let origins = origins(root);
        let mut imports = Self { edges: BTreeMap::new() };
        for top in &root.children {
            let importer = &top.path[0];
            imports.add(ROOT, importer, "the root imports every module".into());
            for module in top.with_descendants() {
                let file = module.file.strip_prefix(repository()).unwrap_or(&module.file);
                for path in module.outward_paths() {
                    let absolute = absolute(&module.path, &path.segments);
                    let imported = match absolute.first().and_then(|name| origins.get(name)) {
                        Some(Origin::Module(name)) => name,
                        Some(Origin::OtherCrate) => continue,
                        None => ROOT,
                    };
                    imports.add(importer, imported, format!("{} names {}", file.display(), path.segments.join("::")));
                }
            }
        }
        imports
    }

    fn add(&mut self, importer: &str, imported: &str, place: String) {
        if importer != imported {
            self.edges.entry(importer.into()).or_default().entry(imported.into()).or_insert(place);
        }
    }

    /// The shortest circle through each module that is in one. A circle ends with the module that it starts with.
    pub fn circles(&self) -> Vec<Vec<&str>> {
        let mut circles = BTreeSet::new();
        for module in self.edges.keys() {
            let Some(mut circle) = self.shortest_circle(module) else { continue };
            // Starting at the least name makes a circle the same, whichever of its modules it was found from.
            let least = (0..circle.len()).min_by_key(|index| circle[*index]).unwrap();
            circle.rotate_left(least);
            circle.push(circle[0]);
            circles.insert(circle);
        }
        circles.into_iter().collect()
    }

    /// The modules on the shortest way from `start` back to itself, each once.
    fn shortest_circle<'a>(&'a self, start: &'a str) -> Option<Vec<&'a str>> {
        let mut seen = BTreeSet::new();
        let mut chains = VecDeque::from([vec![start]]);
        while let Some(chain) = chains.pop_front() {
            let Some(imported) = self.edges.get(*chain.last().unwrap()) else { continue };
            for next in imported.keys() {
                if next == start {
                    return Some(chain);
                }
                if seen.insert(next) {
                    chains.push_back([&chain[..], &[next.as_str()]].concat());
                }
            }
        }
        None
    }

    /// The circle, and then a line for each of its imports.
    pub fn explain(&self, circle: &[&str]) -> String {
        let mut text = format!("{}\n", circle.join(" -> "));
        for [importer, imported] in circle.array_windows() {
            text += &format!("    {}\n", self.edges[*importer][*imported]);
        }
        text
    }
}

/// The path below the crate that `segments` mean in `module`.
fn absolute(module: &[String], segments: &[String]) -> Vec<String> {
    let mut path = module.to_vec();
    for segment in segments {
        match segment.as_str() {
            "crate" => path.clear(),
            "super" => {
                path.pop();
            }
            _ => path.push(segment.clone()),
        }
    }
    path
}

/// The names in the root that the root does not define itself.
fn origins(root: &Module) -> BTreeMap<String, Origin> {
    let modules = root.with_descendants();
    let mut origins = BTreeMap::new();
    for used in root.uses() {
        let path = absolute(&[], &used.segments);
        let origin = match root.children.iter().find(|top| path.starts_with(&top.path)) {
            Some(top) => Origin::Module(top.path[0].clone()),
            None => Origin::OtherCrate,
        };
        if used.name != "*" {
            origins.insert(used.name, origin);
        } else if let Some(globbed) = modules.iter().find(|module| module.path == path[..path.len() - 1]) {
            for name in names_in(globbed) {
                origins.insert(name, origin.clone());
            }
        }
    }
    for top in &root.children {
        let origin = Origin::Module(top.path[0].clone());
        for module in top.with_descendants() {
            for name in module.items.iter().filter_map(exported_macro) {
                origins.insert(name, origin.clone());
            }
        }
        origins.insert(top.path[0].clone(), origin);
    }
    origins
}

/// The names that a glob of this module may bring in.
fn names_in(module: &Module) -> Vec<String> {
    let mut names = Vec::new();
    for item in &module.items {
        let name = match item {
            Item::Const(item) => &item.ident,
            Item::Enum(item) => &item.ident,
            Item::Fn(item) => &item.sig.ident,
            Item::Static(item) => &item.ident,
            Item::Struct(item) => &item.ident,
            Item::Trait(item) => &item.ident,
            Item::Type(item) => &item.ident,
            _ => continue,
        };
        names.push(name.to_string());
    }
    names
}

/// The name of a macro that `#[macro_export]` puts in the root.
fn exported_macro(item: &Item) -> Option<String> {
    let Item::Macro(definition) = item else { return None };
    let name = definition.ident.as_ref()?;
    let is_exported = definition.attrs.iter().any(|attribute| attribute.path().is_ident("macro_export"));
    is_exported.then(|| name.to_string())
}
