//! What reading the source yields: the statements to prepare, and the gaps where SQL could not be followed.

use std::collections::{BTreeMap, BTreeSet};

use super::interpreter::Interpreter;
use super::source::{Index, Location, SourceFile};
use super::value::{IS_POSTGRES, Text};

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Statement {
    /// Its `sql!` or `Sql::new`.
    pub location: Location,
    pub sql: String,
    /// How many values are bound.
    pub arguments: usize,
    pub on_sqlite: bool,
    pub on_postgres: bool,
}

#[derive(Default)]
pub struct Findings {
    pub statements: BTreeSet<Statement>,
    /// The statements whose results go in the cache.
    pub cached: BTreeSet<String>,
    /// Each place where SQL escapes the test, with the reason.
    pub gaps: BTreeMap<Location, &'static str>,
    /// Where SQL is written.
    expected: BTreeSet<Location>,
    /// Those of `expected` that are part of a statement.
    reached: BTreeSet<Location>,
}

impl Findings {
    pub fn of(files: &[SourceFile]) -> Self {
        let mut findings = Interpreter::run(&Index::new(files));
        findings.expect(files.iter().flat_map(|file| file.starts.clone()));
        for location in &findings.expected - &findings.reached {
            findings.gap(location, "this SQL reaches no prepared statement");
        }
        findings
    }

    pub fn expect(&mut self, locations: impl Iterator<Item = Location>) {
        self.expected.extend(locations);
    }

    pub fn gap(&mut self, location: Location, reason: &'static str) {
        self.gaps.entry(location).or_insert(reason);
    }

    pub fn add_statement(&mut self, text: Text) {
        let is_postgres = text.conditions.get(IS_POSTGRES).copied();
        self.statements.insert(Statement {
            location: text.origins[0].clone(),
            sql: text.sql,
            arguments: text.arguments,
            on_sqlite: is_postgres != Some(true),
            on_postgres: is_postgres != Some(false),
        });
        self.reached.extend(text.origins);
    }
}
