//! The manual: its links lead somewhere, its settings load, and its tutorial works.

mod links;
mod settings;
mod tutorial;

use std::path::{Path, PathBuf};

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().canonicalize().unwrap()
}

/// A fenced block of code.
struct Block {
    language: String,
    text: String,
}

/// A Markdown file, with its fenced blocks taken out of its prose.
struct Page {
    path: PathBuf,
    prose: String,
    blocks: Vec<Block>,
}

impl Page {
    /// A relative path starts at the repository's root.
    fn read(path: impl AsRef<Path>) -> Self {
        let path = repository().join(path);
        let source = std::fs::read_to_string(&path).unwrap();
        let mut page = Self { path, prose: String::new(), blocks: Vec::new() };
        let mut open: Option<Block> = None;
        // A block in a list is indented as far as its fence.
        let mut indent = 0;
        for line in source.lines() {
            match (line.trim_start().strip_prefix("```"), &mut open) {
                (Some(language), None) => {
                    indent = line.len() - line.trim_start().len();
                    open = Some(Block { language: language.into(), text: String::new() });
                }
                (Some(_), Some(_)) => page.blocks.extend(open.take()),
                (None, Some(block)) => block.text.extend([line.get(indent..).unwrap_or_default(), "\n"]),
                (None, None) => page.prose.extend([line, "\n"]),
            }
        }
        assert!(open.is_none(), "{} has a block that never ends", page.name());
        page
    }

    /// Every page under `docs/`.
    fn manual() -> Vec<Self> {
        let files = fieldpass_tests::files_in(&repository().join("docs"));
        let pages: Vec<Self> = files.iter().filter(|file| is_markdown(file)).map(Self::read).collect();
        assert!(!pages.is_empty());
        pages
    }

    fn name(&self) -> String {
        self.path.strip_prefix(repository()).unwrap().display().to_string()
    }
}

fn is_markdown(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "md")
}
