//! Links between the Markdown files, as GitHub resolves them.

use std::path::PathBuf;
use std::process::Command;

use super::{Page, is_markdown, repository};

/// The targets of a page's links and images, other than those on another site.
fn relative_links(prose: &str) -> Vec<String> {
    let outside_code: String = prose.split('`').step_by(2).collect();
    let mut links = Vec::new();
    for (before, after) in [("](", ')'), ("src=\"", '"')] {
        let targets = outside_code.split(before).skip(1).map(|rest| rest.split(after).next().unwrap());
        links.extend(targets.filter(|target| !target.contains(':')).map(String::from));
    }
    links
}

/// A heading's anchor is its text in lower case, with hyphens for spaces and no other punctuation.
fn anchors(prose: &str) -> Vec<String> {
    let headings = prose.lines().filter_map(|line| line.strip_prefix('#'));
    let titles = headings.filter_map(|heading| heading.trim_start_matches('#').strip_prefix(' '));
    let is_kept = |letter: &char| letter.is_alphanumeric() || "-_".contains(*letter);
    titles.map(|title| title.to_lowercase().replace(' ', "-").chars().filter(is_kept).collect()).collect()
}

fn destination(page: &Page, link: &str) -> Option<PathBuf> {
    match link.split('#').next().unwrap() {
        "" => Some(page.path.clone()),
        file => page.path.parent().unwrap().join(file).canonicalize().ok(),
    }
}

fn resolves(page: &Page, link: &str) -> bool {
    let Some(file) = destination(page, link) else { return false };
    match link.split_once('#') {
        Some((_, wanted)) if is_markdown(&file) => {
            anchors(&Page::read(file).prose).iter().any(|anchor| anchor == wanted)
        }
        _ => true,
    }
}

/// Git knows which files are the project's, and which came with a build or a dependency.
fn every_page() -> Vec<Page> {
    let mut git = Command::new("git");
    git.args(["ls-files", "--cached", "--others", "--exclude-standard", "--", "*.md"]);
    let listed = git.current_dir(repository()).output().unwrap();
    assert!(listed.status.success(), "{listed:?}");
    let names = String::from_utf8(listed.stdout).unwrap();
    names.lines().filter(|name| repository().join(name).exists()).map(Page::read).collect()
}

#[test]
fn every_relative_link_leads_to_a_file_and_its_heading() {
    let pages = every_page();
    assert!(pages.len() > Page::manual().len());
    let mut broken = Vec::new();
    for page in &pages {
        let links = relative_links(&page.prose).into_iter().filter(|link| !resolves(page, link));
        broken.extend(links.map(|link| format!("{}: {link}", page.name())));
    }
    assert!(broken.is_empty(), "these links lead nowhere: {broken:#?}");
}

#[test]
fn the_readme_lists_every_page_of_the_manual() {
    let readme = Page::read("README.md");
    let (_, contents) = readme.prose.split_once("\n## Manual\n").unwrap();
    let rows: Vec<&str> = contents.lines().filter(|line| line.starts_with('|')).collect();
    let listed: Vec<PathBuf> =
        relative_links(&rows.concat()).iter().filter_map(|link| destination(&readme, link)).collect();
    let missing: Vec<String> =
        Page::manual().iter().filter(|page| !listed.contains(&page.path)).map(Page::name).collect();
    assert!(missing.is_empty(), "add these to a table under \"Manual\" in the README: {missing:?}");
}

#[test]
fn a_link_to_a_missing_file_or_heading_is_noticed() {
    let prose = "[a](api.md#an-apps-rules) [b](api.md#no-such-heading) [c](gone.md) [d](#nor-this) \
                 `[e](in-code.md)` [f](https://example.com/) <img src=\"images/gone.png\">";
    let page = Page::read("docs/tutorial.md");
    let broken: Vec<String> =
        relative_links(prose).into_iter().filter(|link| !resolves(&page, link)).collect();
    assert_eq!(broken, ["api.md#no-such-heading", "gone.md", "#nor-this", "images/gone.png"]);
}
