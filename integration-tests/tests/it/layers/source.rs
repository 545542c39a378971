//! Reads a crate's modules, without the items that are under `#[cfg(test)]`, and finds the paths in their code.
//!
//! Paths are read from tokens, so that those in a macro's arguments are found in the same way as all others.

use std::{
    fs,
    path::{Path, PathBuf},
};

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use quote::ToTokens;
use syn::{
    Attribute, Item,
    parse::{ParseStream, Parser},
};

pub struct Module {
    /// Its path below the crate. The root's is empty.
    pub path: Vec<String>,
    pub file: PathBuf,
    /// Its items, except for its modules.
    pub items: Vec<Item>,
    pub children: Vec<Module>,
}

impl Module {
    /// The `lib.rs` and the `main.rs` of the package in `dir`. There are none if `dir` does not exist.
    pub fn roots(dir: &Path) -> Vec<Self> {
        let src = dir.join("src");
        let mut roots = Vec::new();
        for file in [src.join("lib.rs"), src.join("main.rs")] {
            if file.exists() {
                roots.push(Self::new(Vec::new(), &file, parse(&file), &src));
            }
        }
        assert_eq!(roots.is_empty(), !dir.exists(), "{} has no lib.rs or main.rs", src.display());
        roots
    }

    /// `dir` is where the files of its children are.
    fn new(path: Vec<String>, file: &Path, items: Vec<Item>, dir: &Path) -> Self {
        let mut module = Self { path, file: file.into(), items: Vec::new(), children: Vec::new() };
        for item in items {
            if is_test_only(&item) {
                continue;
            }
            match item {
                Item::Mod(child) => module.add_child(child, dir),
                Item::Impl(mut block) => {
                    block.items.retain(|item| !is_test_only(item));
                    module.items.push(Item::Impl(block));
                }
                other => module.items.push(other),
            }
        }
        module
    }

    fn add_child(&mut self, declaration: syn::ItemMod, dir: &Path) {
        let name = declaration.ident.to_string();
        let child_dir = dir.join(&name);
        let mut path = self.path.clone();
        path.push(name);
        let child = match declaration.content {
            Some((_, items)) => Self::new(path, &self.file, items, &child_dir),
            None => {
                let beside = child_dir.with_extension("rs");
                let file = if beside.exists() { beside } else { child_dir.join("mod.rs") };
                Self::new(path, &file, parse(&file), &child_dir)
            }
        };
        self.children.push(child);
    }

    pub fn with_descendants(&self) -> Vec<&Self> {
        let mut all = vec![self];
        for child in &self.children {
            all.extend(child.with_descendants());
        }
        all
    }

    pub fn code(&self) -> TokenStream {
        self.items.iter().map(Item::to_token_stream).collect()
    }

    /// What its own `use` items bring in.
    pub fn uses(&self) -> Vec<NamedPath> {
        let mut paths = Vec::new();
        for item in &self.items {
            if let Item::Use(item) = item {
                let tokens: Vec<_> = item.tree.to_token_stream().into_iter().collect();
                read_path(&tokens, Vec::new(), &mut paths);
            }
        }
        paths
    }

    /// Every path in its code that starts with `crate::` or `super::`.
    pub fn outward_paths(&self) -> Vec<NamedPath> {
        let mut paths = Vec::new();
        find_outward_paths(self.code(), &mut paths);
        paths
    }
}

fn parse(file: &Path) -> Vec<Item> {
    let text = fs::read_to_string(file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    syn::parse_file(&text).unwrap_or_else(|error| panic!("{}: {error}", file.display())).items
}

fn is_test_only(item: &impl ToTokens) -> bool {
    let leading_attributes = |input: ParseStream| {
        let attributes = Attribute::parse_outer(input)?;
        let _rest: TokenStream = input.parse()?;
        Ok(attributes)
    };
    let attributes = leading_attributes.parse2(item.to_token_stream()).unwrap();
    attributes.iter().any(|attribute| {
        attribute.path().is_ident("cfg") && attribute.parse_args::<syn::Ident>().is_ok_and(|name| name == "test")
    })
}

/// A path as it is written. A glob's last segment is `*`.
pub struct NamedPath {
    pub segments: Vec<String>,
    /// The name that a `use` of the path brings in: the one after `as`, or else the last segment.
    pub name: String,
}

fn find_outward_paths(code: TokenStream, found: &mut Vec<NamedPath>) {
    let tokens: Vec<_> = code.into_iter().collect();
    let mut remaining = &tokens[..];
    while let [first, rest @ ..] = remaining {
        remaining = match first {
            TokenTree::Ident(word) if (word == "crate" || word == "super") && after_separator(rest).is_some() => {
                read_path(remaining, Vec::new(), found)
            }
            TokenTree::Group(group) => {
                find_outward_paths(group.stream(), found);
                rest
            }
            _ => rest,
        };
    }
}

/// Reads the path or the `use` tree that `tokens` start with, and that goes on from `segments`. Returns what follows it.
fn read_path<'a>(tokens: &'a [TokenTree], mut segments: Vec<String>, found: &mut Vec<NamedPath>) -> &'a [TokenTree] {
    let rest = match tokens {
        [TokenTree::Group(group), rest @ ..] if group.delimiter() == Delimiter::Brace => {
            let inside: Vec<_> = group.stream().into_iter().collect();
            for branch in inside.split(|token| is_punctuation(token, ',')) {
                if !branch.is_empty() {
                    read_path(branch, segments.clone(), found);
                }
            }
            return rest;
        }
        [TokenTree::Ident(segment), rest @ ..] => {
            if segment != "self" {
                segments.push(segment.to_string());
            }
            if let Some(more) = after_separator(rest) {
                return read_path(more, segments, found);
            }
            rest
        }
        [star, rest @ ..] if is_punctuation(star, '*') => {
            segments.push("*".into());
            rest
        }
        generic_arguments => generic_arguments,
    };
    let name = match rest {
        [TokenTree::Ident(word), TokenTree::Ident(alias), ..] if word == "as" => alias.to_string(),
        _ => segments.last().cloned().unwrap_or_default(),
    };
    found.push(NamedPath { segments, name });
    rest
}

/// The tokens after `::`, if they start with that.
pub fn after_separator(tokens: &[TokenTree]) -> Option<&[TokenTree]> {
    match tokens {
        [first, second, rest @ ..] if is_punctuation(first, ':') && is_punctuation(second, ':') => Some(rest),
        _ => None,
    }
}

fn is_punctuation(token: &TokenTree, wanted: char) -> bool {
    matches!(token, TokenTree::Punct(punctuation) if punctuation.as_char() == wanted)
}
