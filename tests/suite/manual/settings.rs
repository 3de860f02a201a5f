//! The settings in the manual, against the file that `fieldpass init` writes.

use fieldpass::Settings;
use fieldpass_tests::processes::fieldpass;

use super::Page;
use crate::prelude::*;

async fn generated_file() -> String {
    let folder = scratch();
    let init = ["init", "--owner", "you@example.com", "--public-url", "https://id.example.com"];
    fieldpass(&init, folder.path(), &Db::Sqlite).await.says("Set up a hub");
    std::fs::read_to_string(folder.path().join("fieldpass.toml")).unwrap()
}

/// Edits `file` as a reader would: each `+` line takes the place of the `-` line above it.
fn edited(file: &str, diff: &str) -> String {
    let mut lines: Vec<&str> = file.lines().collect();
    let mut at = 0;
    for line in diff.lines().filter(|line| !line.is_empty()) {
        match line.split_at(1) {
            ("+", new) => lines[at] = new,
            (_, old) => {
                let further = lines[at..].iter().position(|line| *line == old);
                at += further.unwrap_or_else(|| panic!("the generated file has no line {old:?} there"));
            }
        }
    }
    lines.join("\n")
}

/// The manual shows an addition to the file as `toml`, and a change to its lines as a `diff`.
#[tokio::test]
async fn each_snippet_works_in_the_generated_file() {
    let generated = generated_file().await;
    let mut tried = Vec::new();
    for page in Page::manual().iter().filter(|page| page.prose.contains("fieldpass.toml")) {
        for block in &page.blocks {
            let file = match block.language.as_str() {
                "toml" => format!("{generated}{}", block.text),
                "diff" => edited(&generated, &block.text),
                _ => continue,
            };
            if let Err(error) = Settings::parse(&file, std::iter::empty()) {
                panic!("{}: {error}\n{}", page.name(), block.text);
            }
            tried.push(page.name());
        }
    }
    for page in ["docs/backups.md", "docs/deploy.md", "docs/hub.md", "docs/providers.md"] {
        assert!(tried.iter().any(|name| name == page), "no settings were found in {page}");
    }
}

#[tokio::test]
async fn the_reference_names_every_setting_of_the_generated_file() {
    let generated = generated_file().await;
    let reference = Page::read("docs/settings.md").prose;
    let assignments = generated.lines().filter_map(|line| line.trim_start_matches('#').split_once(" = "));
    let names: Vec<&str> = assignments.map(|(name, _)| name).filter(|name| !name.contains(' ')).collect();
    assert!(names.contains(&"trusted_proxies"));
    let is_named = |name: &str| ["`", "."].iter().any(|start| reference.contains(&format!("{start}{name}`")));
    let missing: Vec<&str> = names.into_iter().filter(|name| !is_named(name)).collect();
    assert!(missing.is_empty(), "add these to docs/settings.md: {missing:?}");
}
