//! The hub's layers: each uses only those below it, and none holds a large cycle.

mod imports;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use self::imports::{RustPath, paths_in};
use crate::prelude::files_in;

const SOURCE: &str = "../server/src";
/// Lowest first.
const LAYERS: [&str; 8] =
    ["base", "platform", "directory", "access", "sign_in", "field", "workflows", "fronts"];
/// The crates that serve HTTP and draw pages.
const ONLY_FOR_FRONTS: [&str; 5] = ["axum", "askama", "hyper", "hyper_util", "tower"];
/// A module here is a file or a folder directly inside a layer.
const LARGEST_CYCLE: usize = 5;

struct SourceFile {
    /// Such as `access`, `gate`. It starts with the layer.
    module: Vec<String>,
    paths: Vec<RustPath>,
}

impl SourceFile {
    fn new(name: &str, source: &str) -> Self {
        let module: Vec<String> =
            name.trim_end_matches(".rs").trim_end_matches("/mod").split('/').map(Into::into).collect();
        Self { paths: paths_in(source, &module), module }
    }

    /// The paths below `crate` that it names.
    fn own_paths(&self) -> impl Iterator<Item = &[String]> {
        self.paths.iter().filter(|path| path.len() > 1 && path[0] == "crate").map(|path| &path[1..])
    }

    fn faults(&self) -> Vec<String> {
        let own_height = height(&self.module[0]);
        // Whatever else is at the crate's root is exported from a front.
        let upward = self.own_paths().filter(|path| height(&path[0]) > own_height);
        let is_for_fronts = |path: &&RustPath| path.len() > 1 && ONLY_FOR_FRONTS.contains(&path[0].as_str());
        let web = self.paths.iter().filter(is_for_fronts).filter(|_| self.module[0] != "fronts");
        let named = upward.chain(web.map(Vec::as_slice));
        named.map(|path| format!("{} uses {}", self.module.join("::"), path.join("::"))).collect()
    }
}

fn height(layer: &str) -> usize {
    LAYERS.iter().position(|known| *known == layer).unwrap_or(LAYERS.len() - 1)
}

fn hub_files() -> Vec<SourceFile> {
    let all = LAYERS.iter().flat_map(|layer| files_in(&Path::new(SOURCE).join(layer)));
    let rust = all.filter(|file| file.extension().is_some_and(|ending| ending == "rs"));
    let read = rust.map(|file| {
        let name = file.strip_prefix(SOURCE).unwrap().to_str().unwrap();
        SourceFile::new(name, &fs::read_to_string(&file).unwrap())
    });
    read.collect()
}

/// Each set of modules in one layer that all reach one another.
fn cycles(files: &[SourceFile]) -> BTreeSet<Vec<String>> {
    let mut uses = BTreeMap::<String, BTreeSet<String>>::new();
    for file in files.iter().filter(|file| file.module.len() > 1) {
        let neighbours = file.own_paths().filter(|path| path.len() > 1 && path[0] == file.module[0]);
        let used = uses.entry(file.module[..2].join("::")).or_default();
        used.extend(neighbours.map(|path| path[..2].join("::")));
    }
    let cycle_of = |module: &String| {
        let reached = reached_from(module, &uses).into_iter();
        reached.filter(|other| reached_from(other, &uses).contains(module)).collect::<Vec<_>>()
    };
    uses.keys().map(cycle_of).filter(|cycle| cycle.len() > 1).collect()
}

fn reached_from(start: &str, uses: &BTreeMap<String, BTreeSet<String>>) -> BTreeSet<String> {
    let mut reached = BTreeSet::new();
    let mut to_visit = vec![start];
    while let Some(module) = to_visit.pop() {
        let used = uses.get(module).into_iter().flatten();
        to_visit.extend(used.filter(|next| reached.insert(next.to_string())).map(String::as_str));
    }
    reached
}

#[test]
fn all_of_the_hub_is_in_a_layer() {
    let entries =
        fs::read_dir(SOURCE).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let expected = LAYERS.into_iter().chain(["lib.rs", "main.rs"]).map(String::from);
    assert_eq!(BTreeSet::from_iter(entries), BTreeSet::from_iter(expected));
}

#[test]
fn no_import_points_up() {
    let files = hub_files();
    assert!(files.iter().flat_map(SourceFile::own_paths).count() > 1000, "the imports were not found");
    assert_eq!(files.iter().flat_map(SourceFile::faults).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn no_layer_has_a_large_cycle() {
    let mut large = cycles(&hub_files());
    large.retain(|cycle| cycle.len() > LARGEST_CYCLE);
    assert_eq!(large, BTreeSet::new());
}

/// A re-export there would hide which module an import leads to.
#[test]
fn a_layers_first_lines_say_what_it_may_use_and_it_holds_only_modules() {
    for (height, layer) in LAYERS.into_iter().enumerate() {
        let source = fs::read_to_string(format!("{SOURCE}/{layer}/mod.rs")).unwrap();
        let (comment, code): (Vec<&str>, Vec<&str>) =
            source.lines().partition(|line| line.starts_with("//!"));
        let comment = comment.join(" ");
        let (_, allowed) = comment.split_once("It may use").unwrap_or_else(|| panic!("{layer} does not say"));
        let named = LAYERS.into_iter().filter(|other| allowed.contains(&format!("`{other}`")));
        assert_eq!(Vec::from_iter(named), LAYERS[..height], "{layer}");
        let is_module = |line: &str| line.trim_start_matches("pub ").starts_with("mod ");
        assert!(code.iter().all(|line| line.is_empty() || is_module(line)), "{layer}: {code:?}");
    }
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for (source, fault) in [
        ("use crate::fronts::hub::Hub;", Some("fronts::hub::Hub")),
        ("use crate::Hub;", Some("Hub")),
        ("use crate::{base::db, field::{sync}};", Some("field::sync")),
        ("use super::super::workflows::*;", Some("workflows")),
        ("fn f() { json!({ \"a\": crate::field::sync::A }); }", Some("field::sync::A")),
        ("macro_rules! m { () => { $crate::sign_in::f::<u8>() } }", Some("sign_in::f")),
        ("mod tests { use super::super::super::field::A; }", Some("field::A")),
        ("fn f() -> axum::Json<u8> {}", Some("axum::Json")),
        ("use crate::base::db; use super::grants; pub(super) fn f() {}", None),
        ("/// See crate::fronts::hub.\nconst A: &str = \"crate::fronts::hub\";", None),
    ] {
        let expected = Vec::from_iter(fault.map(|path| format!("access::gate uses {path}")));
        assert_eq!(SourceFile::new("access/gate.rs", source).faults(), expected, "{source}");
    }
}

#[test]
fn a_cycle_is_found_through_folders() {
    let files = [
        SourceFile::new("field/a.rs", "use crate::field::b::X;"),
        SourceFile::new("field/b/inner.rs", "use super::super::c;"),
        SourceFile::new("field/c/mod.rs", "use super::{a, d};"),
        SourceFile::new("field/d.rs", "use crate::base::a;"),
    ];
    assert_eq!(Vec::from_iter(cycles(&files)), [["field::a", "field::b", "field::c"]]);
}
