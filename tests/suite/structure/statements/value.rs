//! What the interpreter knows about an expression: above all, the texts that it can have.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use syn::ExprClosure;

use super::source::Location;

/// The condition under which a statement is for PostgreSQL.
pub const IS_POSTGRES: &str = "is_postgres";

/// One text that a statement or a fragment can have.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Text {
    pub sql: String,
    /// How many values are bound.
    pub arguments: usize,
    /// Where each part of it was written, in order.
    pub origins: Vec<Location>,
    /// The outcome of each condition that leads to this text.
    pub conditions: BTreeMap<String, bool>,
}

/// Every text that an expression can have.
#[derive(Clone, Default, PartialEq)]
pub struct Texts(pub Rc<BTreeSet<Text>>);

impl FromIterator<Text> for Texts {
    fn from_iter<I: IntoIterator<Item = Text>>(texts: I) -> Self {
        Self(Rc::new(texts.into_iter().collect()))
    }
}

impl Texts {
    pub fn literal(sql: &str, origin: Option<Location>) -> Self {
        Self::from_iter([Text { sql: sql.into(), origins: Vec::from_iter(origin), ..Text::default() }])
    }

    pub fn iter(&self) -> impl Iterator<Item = Text> {
        self.0.iter().cloned()
    }

    pub fn union(&self, other: &Self) -> Self {
        self.iter().chain(other.iter()).collect()
    }

    /// Each of these followed by each of `endings`, except where their conditions contradict each other.
    pub fn concat(&self, endings: &Self) -> Self {
        let join = |mut text: Text, ending: Text| {
            for (condition, outcome) in ending.conditions {
                if *text.conditions.entry(condition).or_insert(outcome) != outcome {
                    return None;
                }
            }
            text.sql += &ending.sql;
            text.origins.extend(ending.origins);
            Some(text)
        };
        self.iter().flat_map(|text| endings.iter().filter_map(move |end| join(text.clone(), end))).collect()
    }

    /// Those that are possible when `condition` has this outcome.
    pub fn assuming(&self, condition: &str, outcome: bool) -> Self {
        let conditions = BTreeMap::from([(condition.to_owned(), outcome)]);
        self.concat(&Self::from_iter([Text { conditions, ..Text::default() }]))
    }
}

/// The variables in scope. A later one shadows an earlier one.
pub type Variables<'a> = Vec<(String, Value<'a>)>;

pub struct Closure<'a> {
    pub file: &'a str,
    pub syntax: ExprClosure,
    pub captured: Variables<'a>,
}

#[derive(Clone)]
pub enum Value<'a> {
    Unknown,
    /// The value of `return`, `break` and `continue`.
    Never,
    Bool(bool),
    /// An item's place in `enumerate()`.
    Index(usize),
    Str(Texts),
    Sql(Texts),
    /// A tuple or an array.
    List(Vec<Value<'a>>),
    Closure(Rc<Closure<'a>>),
}

impl Value<'_> {
    /// The value after two branches meet.
    pub fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::Never, value) | (value, Self::Never) => value,
            (Self::Str(left), Self::Str(right)) => Self::Str(left.union(&right)),
            (Self::Sql(left), Self::Sql(right)) => Self::Sql(left.union(&right)),
            (Self::List(left), Self::List(right)) if left.len() == right.len() => {
                Self::List(left.into_iter().zip(right).map(|(left, right)| left.union(right)).collect())
            }
            _ => Self::Unknown,
        }
    }

    /// Whether nothing was assigned between reading `self` and reading `other` from one variable.
    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Str(left), Self::Str(right)) | (Self::Sql(left), Self::Sql(right)) => left == right,
            (Self::Closure(left), Self::Closure(right)) => Rc::ptr_eq(left, right),
            (Self::List(left), Self::List(right)) => {
                left.len() == right.len() && left.iter().zip(right).all(|(left, right)| left.is_same(right))
            }
            (Self::Bool(left), Self::Bool(right)) => left == right,
            (Self::Index(left), Self::Index(right)) => left == right,
            (Self::Unknown, Self::Unknown) | (Self::Never, Self::Never) => true,
            _ => false,
        }
    }

    pub fn assuming(self, condition: &str, outcome: bool) -> Self {
        match self {
            Self::Str(texts) => Self::Str(texts.assuming(condition, outcome)),
            Self::Sql(texts) => Self::Sql(texts.assuming(condition, outcome)),
            other => other,
        }
    }
}
