//! Finds the paths that a file of the hub names, in its imports, its code and its macros.

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A path from the root of a crate, such as `crate::base::db::Tx` or `axum::Json`.
pub type RustPath = Vec<String>;

/// `module` is the file's own path below `crate`. It gives `super` its meaning.
pub fn paths_in(source: &str, module: &[String]) -> Vec<RustPath> {
    let mut found = Vec::new();
    scan(source.parse().unwrap(), module, &mut found);
    found
}

fn scan(tokens: TokenStream, module: &[String], found: &mut Vec<RustPath>) {
    let tokens = Vec::from_iter(tokens);
    let mut rest = &tokens[..];
    while !rest.is_empty() {
        rest = match rest {
            [TokenTree::Ident(keyword), TokenTree::Ident(name), TokenTree::Group(body), after @ ..]
                if keyword == "mod" =>
            {
                scan(body.stream(), &[module, &[name.to_string()]].concat(), found);
                after
            }
            [TokenTree::Ident(_), ..] => {
                let mut written = Vec::new();
                let after = read_path(rest, Vec::new(), &mut written);
                found.extend(written.into_iter().map(|path| absolute(path, module)));
                after
            }
            [TokenTree::Group(group), after @ ..] => {
                scan(group.stream(), module, found);
                after
            }
            _ => &rest[1..],
        };
    }
}

/// Reads `a::b` or `a::{b, c::d}`, and returns the tokens after it.
fn read_path<'a>(tokens: &'a [TokenTree], mut path: RustPath, found: &mut Vec<RustPath>) -> &'a [TokenTree] {
    let is = |token: &TokenTree, mark| matches!(token, TokenTree::Punct(punct) if punct.as_char() == mark);
    match tokens {
        [TokenTree::Ident(name), first, second, after @ ..] if is(first, ':') && is(second, ':') => {
            path.push(name.to_string());
            read_path(after, path, found)
        }
        [TokenTree::Ident(name), after @ ..] => {
            path.push(name.to_string());
            found.push(path);
            after
        }
        [TokenTree::Group(list), after @ ..] if list.delimiter() == Delimiter::Brace => {
            for branch in Vec::from_iter(list.stream()).split(|token| is(token, ',')) {
                read_path(branch, path.clone(), found);
            }
            after
        }
        _ => {
            found.push(path);
            tokens
        }
    }
}

fn absolute(path: RustPath, module: &[String]) -> RustPath {
    let steps_up = path.iter().take_while(|part| *part == "super").count();
    // Alone, it is the `super` of `pub(super)`.
    if steps_up == 0 || path.len() == 1 {
        return path;
    }
    [&["crate".into()], &module[..module.len() - steps_up], &path[steps_up..]].concat()
}
