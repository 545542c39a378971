//! Imports between a crate's top-level modules point one way, and the catalogue has no network, runtime or clock.
//!
//! These tests only read files. [`source`] parses a crate, and [`imports`] finds what its modules import.

mod imports;
mod source;

use std::{
    collections::{BTreeSet, VecDeque},
    fs,
};

use drover_integration_tests::{process::repository, trees};
use imports::Imports;
use proc_macro2::{TokenStream, TokenTree};
use source::Module;

const LAYERED_CRATES: [&str; 5] = ["agent", "catalog", "cli", "client", "coordinator"];

#[test]
fn no_crate_has_modules_that_import_each_other_in_a_circle() {
    let mut report = String::new();
    for name in LAYERED_CRATES {
        for root in Module::roots(&repository().join(name)) {
            let imports = Imports::of(&root);
            for circle in imports.circles() {
                report += &format!("{name}: {}", imports.explain(&circle));
            }
        }
    }
    assert!(report.is_empty(), "modules import each other in a circle:\n{report}");
}

#[test]
fn the_catalogue_depends_on_neither_tonic_nor_tokio() {
    if !repository().join("catalog").exists() {
        return;
    }
    let lock_file = fs::read_to_string(repository().join("Cargo.lock")).unwrap();
    for forbidden in ["tonic", "tokio"] {
        assert_eq!(dependency_chain(&lock_file, "drover-catalog", forbidden), None);
    }
}

#[test]
fn the_catalogue_reads_no_clock() {
    for root in Module::roots(&repository().join("catalog")) {
        for module in root.with_descendants() {
            assert!(!names_now(module.code()), "{} calls ::now()", module.file.display());
        }
    }
}

/// The shortest chain of dependencies from one package to another, such as `a -> b -> c`.
///
/// A lock file also lists the dev-dependencies of the workspace's own crates, so those count.
fn dependency_chain(lock_file: &str, from: &str, to: &str) -> Option<String> {
    let lock_file: toml::Table = lock_file.parse().unwrap();
    let packages = lock_file["package"].as_array().unwrap();
    // A dependency is `NAME`, or `NAME VERSION` if several versions are locked.
    let find = |dependency: &str| {
        let mut words = dependency.split(' ');
        let name = words.next();
        let version = words.next();
        let is_wanted = |package: &&toml::Value| {
            package["name"].as_str() == name && (version.is_none() || package["version"].as_str() == version)
        };
        packages.iter().find(is_wanted).unwrap_or_else(|| panic!("the lock file lacks {dependency}"))
    };

    let mut seen = BTreeSet::new();
    let mut chains = VecDeque::from([vec![from]]);
    while let Some(chain) = chains.pop_front() {
        let package = find(chain.last().unwrap());
        if package["name"].as_str() == Some(to) {
            return Some(chain.join(" -> "));
        }
        let Some(dependencies) = package.get("dependencies") else { continue };
        for dependency in dependencies.as_array().unwrap() {
            let dependency = dependency.as_str().unwrap();
            if seen.insert(dependency) {
                chains.push_back([&chain[..], &[dependency]].concat());
            }
        }
    }
    None
}

/// Whether the code has `::now` in it, as a call or as a function that is passed on.
fn names_now(code: TokenStream) -> bool {
    let tokens: Vec<_> = code.into_iter().collect();
    (0..tokens.len()).any(|start| match &tokens[start..] {
        [TokenTree::Group(group), ..] => names_now(group.stream()),
        rest => matches!(source::after_separator(rest), Some([TokenTree::Ident(name), ..]) if name == "now"),
    })
}

/// The circles in a crate that has these files in `src`.
fn circles_in(files: &[(&str, &str)]) -> Vec<String> {
    let dir = tempfile::tempdir().unwrap();
    for (path, text) in files {
        trees::write(&dir.path().join("src").join(path), text);
    }
    let root = Module::roots(dir.path()).remove(0);
    Imports::of(&root).circles().iter().map(|circle| circle.join(" -> ")).collect()
}

/// The circles in a crate where `a` imports `b`, and `b` has this code.
fn circles_with_b(code: &str) -> Vec<String> {
    let root = "mod a; mod b; mod c; pub use a::{Exported, Old as New, inner::*}; use std::fs; struct Own;";
    let a = "use crate::b::B; pub mod inner { pub struct Globbed; } #[macro_export] macro_rules! shout { () => {} }";
    circles_in(&[("lib.rs", root), ("a.rs", a), ("b.rs", code), ("c.rs", "")])
}

#[test]
fn the_checker_names_a_circle_through_several_files() {
    let circles = circles_in(&[
        ("main.rs", "mod a; mod b; mod c; mod outside;"),
        ("a/mod.rs", "mod deep;"),
        ("a/deep.rs", "use super::super::b::B;"),
        ("b.rs", "mod deep;"),
        ("b/deep.rs", "fn f() { crate::c::f() }"),
        ("c.rs", "struct C(super::a::A);"),
        ("outside.rs", "use crate::a::A;"),
    ]);
    assert_eq!(circles, ["a -> b -> c -> a"]);
}

#[test]
fn the_checker_sees_every_way_to_name_a_module() {
    for code in [
        "use crate::{c, a::{self, A}};",
        "use super::a::*;",
        "fn f() -> Vec<crate::a::A> {}",
        "fn f() { crate::c::f::<crate::a::A>() }",
        "impl B { fn f() { println!(\"{}\", crate::a::f()) } }",
        "macro_rules! m { () => { $crate::a::f() } }",
        "mod inner { use super::{super::a::A}; }",
        "use crate::Exported;",
        "use crate::New;",
        "use crate::Globbed;",
        "fn f() { crate::shout!() }",
    ] {
        assert_eq!(circles_with_b(code), ["a -> b -> a"], "{code}");
    }
}

#[test]
fn the_checker_takes_the_root_to_import_every_module() {
    for code in ["use crate::Own;", "use super::*;"] {
        assert!(circles_with_b(code).contains(&"(root) -> b -> (root)".to_owned()), "{code}");
    }
}

#[test]
fn the_checker_ignores_tests_comments_and_names_from_elsewhere() {
    for code in [
        "use crate::{b::B, c::C, fs};",
        "mod inner { use super::a; }",
        "#[cfg(test)] mod tests { use crate::a::A; }",
        "#[cfg(test)] mod tests;",
        "impl B { #[cfg(test)] fn f() { crate::a::f() } }",
        "/// See [`crate::a`].\npub(crate) const TEXT: &str = \"crate::a\";",
    ] {
        assert_eq!(circles_with_b(code), [""; 0], "{code}");
    }
}

#[test]
fn the_checker_finds_an_indirect_dependency() {
    let lock_file = r#"package = [
        { name = "top", version = "1", dependencies = ["middle 2"] },
        { name = "middle", version = "1", dependencies = ["tonic"] },
        { name = "middle", version = "2", dependencies = ["tokio"] },
        { name = "tokio", version = "1" },
        { name = "tonic", version = "1" },
    ]"#;
    assert_eq!(dependency_chain(lock_file, "top", "tokio").unwrap(), "top -> middle 2 -> tokio");
    assert_eq!(dependency_chain(lock_file, "top", "tonic"), None);
}

#[test]
fn the_checker_finds_a_clock() {
    assert!(names_now("fn f() { log!(Instant::now()) }".parse().unwrap()));
    assert!(!names_now("fn f(now: Time) { Age { at: now } }".parse().unwrap()));
}
