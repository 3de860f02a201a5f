//! Parses the hub's source, and finds its functions, its constants and the places where a statement starts.

use std::collections::HashMap;
use std::fmt;
use std::path::Path;

use proc_macro2::{Span, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Block, Expr, Ident, ImplItemFn, ItemConst, ItemFn, ItemImpl, Signature, TraitItemFn};

/// It defines `sql!`, and holds no statement.
const BUILDER_FILE: &str = "base/db/statement.rs";
/// A file of this name is not part of the hub.
const UNIT_TESTS: &str = "tests.rs";

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    /// Relative to `server/src`.
    pub file: String,
    line: usize,
    column: usize,
}

impl Location {
    pub fn new(file: &str, span: Span) -> Self {
        let start = span.start();
        Self { file: file.to_owned(), line: start.line, column: start.column }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "server/src/{}:{}", self.file, self.line)
    }
}

pub struct SourceFile {
    path: String,
    syntax: syn::File,
    /// Each `sql!` and `Sql::new`.
    pub starts: Vec<Location>,
}

impl SourceFile {
    pub fn parse(path: &str, text: &str) -> Self {
        let tokens: TokenStream = text.parse().unwrap();
        let mut starts = Vec::new();
        find_starts(path, tokens.clone(), &mut starts);
        Self { path: path.to_owned(), syntax: syn::parse2(tokens).unwrap(), starts }
    }

    pub fn parse_all(root: &Path) -> Vec<Self> {
        let mut files = Vec::new();
        let mut pending = vec![root.to_owned()];
        while let Some(path) = pending.pop() {
            let relative = path.strip_prefix(root).unwrap().to_str().unwrap();
            if path.is_dir() {
                pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            } else if relative.ends_with(".rs") && relative != BUILDER_FILE && !path.ends_with(UNIT_TESTS) {
                files.push(Self::parse(relative, &std::fs::read_to_string(&path).unwrap()));
            }
        }
        files
    }
}

/// It searches tokens and not the syntax tree, so that a statement inside any macro is found too.
fn find_starts(file: &str, tokens: TokenStream, starts: &mut Vec<Location>) {
    use TokenTree::{Group, Ident, Punct};
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    for index in 0..tokens.len() {
        match &tokens[index..] {
            [Group(group), ..] => find_starts(file, group.stream(), starts),
            [Ident(name), Punct(mark), Group(_), ..] if name == "sql" && mark.as_char() == '!' => {
                starts.push(Location::new(file, name.span()));
            }
            [Ident(name), Punct(_), Punct(_), Ident(new), ..] if name == "Sql" && new == "new" => {
                starts.push(Location::new(file, new.span()));
            }
            _ => {}
        }
    }
}

#[derive(Clone, Copy)]
pub struct Function<'a> {
    pub file: &'a str,
    pub signature: &'a Signature,
    pub body: &'a Block,
    /// Its signature names `Sql`, so it is evaluated at each call, with the caller's arguments.
    pub is_helper: bool,
}

impl Function<'_> {
    fn is_in_module(&self, name: &str) -> bool {
        let module = self.file.trim_end_matches(".rs").trim_end_matches("/mod");
        module.rsplit('/').next() == Some(name)
    }
}

/// Finds functions and constants by name. It reads no imports and knows no types.
#[derive(Default)]
pub struct Index<'a> {
    functions: HashMap<String, Vec<Function<'a>>>,
    constants: HashMap<String, Vec<(&'a str, &'a Expr)>>,
    current_file: &'a str,
}

impl<'a> Index<'a> {
    pub fn new(files: &'a [SourceFile]) -> Self {
        let mut index = Self::default();
        for file in files {
            index.current_file = &file.path;
            index.visit_file(&file.syntax);
        }
        index
    }

    pub fn functions(&self) -> impl Iterator<Item = Function<'a>> {
        self.functions.values().flatten().copied()
    }

    /// The helper that `path` means in `file`, when it is called with this many arguments.
    pub fn helper(&self, file: &str, path: &syn::Path, arguments: usize) -> Option<Function<'a>> {
        let mut names = path.segments.iter().rev().map(|segment| segment.ident.to_string());
        let named = self.functions.get(&names.next()?)?.iter().copied();
        let named = named.filter(|function| function.signature.receiver().is_none());
        let named = named.filter(|function| function.signature.inputs.len() == arguments);
        let found = match names.next().filter(|module| module != "super" && module != "Self") {
            Some(module) => only(named.filter(|function| function.is_in_module(&module))),
            None => {
                let local = named.clone().find(|function| function.file == file);
                local.or_else(|| only(named.filter(|function| function.is_helper)))
            }
        };
        found.filter(|function| function.is_helper)
    }

    /// The helper that is a method of this name, with this many arguments after `self`.
    pub fn helper_method(&self, name: &str, arguments: usize) -> Option<Function<'a>> {
        only(self.functions.get(name)?.iter().copied().filter(|function| {
            let signature = function.signature;
            function.is_helper && signature.receiver().is_some() && signature.inputs.len() == arguments + 1
        }))
    }

    /// The constant that `name` means in `file`, and the file that defines it.
    pub fn constant(&self, file: &str, name: &str) -> Option<(&'a str, &'a Expr)> {
        let named = self.constants.get(name)?.iter().copied();
        only(named.clone().filter(|(defined_in, _)| *defined_in == file)).or_else(|| only(named))
    }

    fn add_function(&mut self, signature: &'a Signature, body: &'a Block) {
        let is_helper = mentions("Sql", |search| search.visit_signature(signature));
        let function = Function { file: self.current_file, signature, body, is_helper };
        self.functions.entry(signature.ident.to_string()).or_default().push(function);
    }
}

impl<'a> Visit<'a> for Index<'a> {
    fn visit_item_fn(&mut self, item: &'a ItemFn) {
        self.add_function(&item.sig, &item.block);
        visit::visit_item_fn(self, item);
    }

    fn visit_impl_item_fn(&mut self, item: &'a ImplItemFn) {
        self.add_function(&item.sig, &item.block);
        visit::visit_impl_item_fn(self, item);
    }

    fn visit_trait_item_fn(&mut self, item: &'a TraitItemFn) {
        if let Some(body) = &item.default {
            self.add_function(&item.sig, body);
        }
    }

    fn visit_item_impl(&mut self, item: &'a ItemImpl) {
        // The builder's own methods are modelled, not evaluated.
        if !mentions("Sql", |search| search.visit_type(&item.self_ty)) {
            visit::visit_item_impl(self, item);
        }
    }

    fn visit_item_const(&mut self, item: &'a ItemConst) {
        self.constants.entry(item.ident.to_string()).or_default().push((self.current_file, &item.expr));
    }
}

/// `None` if there are none, or several.
fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    let first = items.next()?;
    items.next().is_none().then_some(first)
}

pub struct NameSearch {
    name: &'static str,
    is_found: bool,
}

impl Visit<'_> for NameSearch {
    fn visit_ident(&mut self, ident: &Ident) {
        self.is_found |= ident == self.name;
    }
}

/// Whether the identifier `name` is in the syntax that `walk` visits.
pub fn mentions(name: &'static str, walk: impl FnOnce(&mut NameSearch)) -> bool {
    let mut search = NameSearch { name, is_found: false };
    walk(&mut search);
    search.is_found
}
