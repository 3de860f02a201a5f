//! Evaluates a function's expressions and control flow. It takes every branch, and keeps the union of the results.

use std::collections::BTreeSet;
use std::mem;
use std::rc::Rc;

use proc_macro2::Span;
use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{BinOp, Block, Expr, ExprIf, ExprLit, ExprMatch, Lit, Pat, PatIdent, Stmt, UnOp};

use super::findings::Findings;
use super::source::{Index, Location, mentions};
use super::value::{Closure, IS_POSTGRES, Texts, Value, Variables};

/// Methods that give one answer throughout a statement, even when several functions ask.
const STABLE_METHODS: [&str; 2] = [IS_POSTGRES, "is_it_admin"];

/// A condition's name, and its outcome in one branch.
type Assumption = (String, bool);

/// The state of one call of a function or a closure.
pub struct Frame<'a> {
    pub file: &'a str,
    pub variables: Variables<'a>,
    /// The union of the `return` expressions so far.
    pub returned: Value<'a>,
}

pub struct Interpreter<'a> {
    pub index: &'a Index<'a>,
    pub frame: Frame<'a>,
    /// Those of the branches that enclose the current expression.
    pub assumptions: Vec<Assumption>,
    pub findings: Findings,
}

struct Branch<'s> {
    assumption: Option<Assumption>,
    pattern: Option<&'s Pat>,
    body: Body<'s>,
}

enum Body<'s> {
    Block(&'s Block),
    Expr(&'s Expr),
    Empty,
}

impl<'a> Interpreter<'a> {
    pub fn locate(&self, span: Span) -> Location {
        Location::new(self.frame.file, span)
    }

    pub fn eval(&mut self, expr: &Expr) -> Value<'a> {
        match expr {
            Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => {
                Value::Str(Texts::literal(&text.value(), Some(self.locate(text.span()))))
            }
            Expr::Path(path) => self.look_up(&path.path),
            Expr::Paren(inner) => self.eval(&inner.expr),
            Expr::Reference(inner) => self.eval(&inner.expr),
            Expr::Unary(inner) if matches!(inner.op, UnOp::Deref(_)) => self.eval(&inner.expr),
            Expr::Try(inner) => self.eval(&inner.expr),
            Expr::Await(inner) => match &*inner.base {
                Expr::MethodCall(call) => self.method_call(call, true),
                other => self.eval(other),
            },
            Expr::MethodCall(call) => self.method_call(call, false),
            Expr::Call(call) => self.function_call(call),
            Expr::Macro(inner) => self.macro_call(&inner.mac),
            Expr::Tuple(tuple) => Value::List(tuple.elems.iter().map(|item| self.eval(item)).collect()),
            Expr::Array(array) => Value::List(array.elems.iter().map(|item| self.eval(item)).collect()),
            Expr::Closure(closure) => Value::Closure(Rc::new(Closure {
                file: self.frame.file,
                syntax: closure.clone(),
                captured: self.frame.variables.clone(),
            })),
            Expr::Block(inner) => self.block(&inner.block),
            Expr::Async(inner) => self.block(&inner.block),
            Expr::If(branching) => self.if_else(branching),
            Expr::Match(branching) => self.match_arms(branching),
            Expr::Loop(repeat) => self.at_most_once(&repeat.body),
            Expr::While(repeat) => self.scoped(|this| {
                this.eval(&repeat.cond);
                this.at_most_once(&repeat.body)
            }),
            Expr::ForLoop(repeat) => {
                if let Value::List(items) = self.eval(&repeat.expr) {
                    for item in items {
                        self.scoped(|this| {
                            this.bind(&repeat.pat, item);
                            this.block(&repeat.body)
                        });
                    }
                } else {
                    self.scoped(|this| {
                        this.bind(&repeat.pat, Value::Unknown);
                        this.at_most_once(&repeat.body)
                    });
                }
                Value::Unknown
            }
            Expr::Let(binding) => {
                let value = self.eval(&binding.expr);
                self.bind(&binding.pat, value);
                Value::Unknown
            }
            Expr::Assign(assignment) => {
                let value = self.eval(&assignment.right);
                self.assign(&assignment.left, value);
                Value::Unknown
            }
            Expr::Return(exit) => {
                let value = exit.expr.as_ref().map_or(Value::Unknown, |value| self.eval(value));
                self.frame.returned = self.frame.returned.clone().union(value);
                Value::Never
            }
            Expr::Break(syn::ExprBreak { expr: None, .. }) | Expr::Continue(_) => Value::Never,
            Expr::Binary(test) if matches!(test.op, BinOp::Gt(_)) && is_zero(&test.right) => {
                match self.eval(&test.left) {
                    Value::Index(index) => Value::Bool(index > 0),
                    _ => Value::Unknown,
                }
            }
            Expr::Struct(literal) if literal.path.is_ident("Sql") => {
                self.findings.gap(self.locate(literal.path.span()), "this text is made at run time");
                Value::Sql(Texts::default())
            }
            other => {
                let mut children = Children::default();
                visit::visit_expr(&mut children, other);
                for child in children.0 {
                    let value = self.eval(child);
                    self.discard(value, child);
                }
                Value::Unknown
            }
        }
    }

    pub fn block(&mut self, block: &Block) -> Value<'a> {
        self.scoped(|this| {
            let mut last = Value::Unknown;
            for statement in &block.stmts {
                last = this.statement(statement);
            }
            last
        })
    }

    fn statement(&mut self, statement: &Stmt) -> Value<'a> {
        match statement {
            Stmt::Expr(expr, _) => return self.eval(expr),
            Stmt::Macro(inner) => return self.macro_call(&inner.mac),
            Stmt::Local(local) => {
                let value = local.init.as_ref().map_or(Value::Never, |init| self.eval(&init.expr));
                if let Some((_, otherwise)) = local.init.as_ref().and_then(|init| init.diverge.as_ref()) {
                    self.eval(otherwise);
                }
                self.bind(&local.pat, value);
            }
            Stmt::Item(_) => {}
        }
        Value::Unknown
    }

    fn scoped(&mut self, work: impl FnOnce(&mut Self) -> Value<'a>) -> Value<'a> {
        let outer_count = self.frame.variables.len();
        let value = work(self);
        self.frame.variables.truncate(outer_count);
        value
    }

    fn variable(&mut self, path: &syn::Path) -> Option<&mut Value<'a>> {
        let wanted = path.get_ident()?;
        self.frame.variables.iter_mut().rev().find(|(name, _)| wanted == name).map(|(_, value)| value)
    }

    fn look_up(&mut self, path: &syn::Path) -> Value<'a> {
        if let Some(value) = self.variable(path) {
            return value.clone();
        }
        match self.index.constant(self.frame.file, &last_name(path)) {
            Some((file, expr @ (Expr::Lit(_) | Expr::Array(_)))) => {
                self.in_frame(file, Vec::new(), |this| this.eval(expr))
            }
            _ => Value::Unknown,
        }
    }

    fn assign(&mut self, target: &Expr, value: Value<'a>) {
        if let Expr::Path(path) = target
            && let Some(variable) = self.variable(&path.path)
        {
            *variable = value;
        } else {
            self.discard(value, target);
        }
    }

    pub fn bind(&mut self, pattern: &Pat, value: Value<'a>) {
        match (pattern, value) {
            (Pat::Ident(name), value) => self.frame.variables.push((name.ident.to_string(), value)),
            (Pat::Type(typed), value) => self.bind(&typed.pat, value),
            (Pat::Tuple(tuple), Value::List(items)) if tuple.elems.len() == items.len() => {
                tuple.elems.iter().zip(items).for_each(|(pattern, item)| self.bind(pattern, item));
            }
            (other, value) => {
                self.discard(value, other);
                let mut names = BoundNames::default();
                names.visit_pat(other);
                self.frame.variables.extend(names.0.into_iter().map(|name| (name, Value::Unknown)));
            }
        }
    }

    fn if_else(&mut self, branching: &ExprIf) -> Value<'a> {
        let otherwise = branching.else_branch.as_ref().map_or(Body::Empty, |(_, expr)| Body::Expr(expr));
        let branch =
            |outcome, body| Branch { assumption: assumption(&branching.cond, outcome), pattern: None, body };
        let then = branch(true, Body::Block(&branching.then_branch));
        let otherwise = branch(false, otherwise);
        self.scoped(|this| match this.eval(&branching.cond) {
            Value::Bool(true) => this.branches(vec![then]),
            Value::Bool(false) => this.branches(vec![otherwise]),
            _ => this.branches(vec![then, otherwise]),
        })
    }

    fn match_arms(&mut self, branching: &ExprMatch) -> Value<'a> {
        let subject = self.eval(&branching.expr);
        self.discard(subject, &branching.expr);
        let mut branches = Vec::new();
        for arm in &branching.arms {
            if let Some((_, guard)) = &arm.guard {
                self.scoped(|this| this.eval(guard));
            }
            let assumption = match &arm.pat {
                Pat::Lit(ExprLit { lit: Lit::Bool(outcome), .. }) => {
                    assumption(&branching.expr, outcome.value)
                }
                pattern => engine_assumption(pattern),
            };
            branches.push(Branch { assumption, pattern: Some(&arm.pat), body: Body::Expr(&arm.body) });
        }
        self.branches(branches)
    }

    fn at_most_once(&mut self, body: &Block) -> Value<'a> {
        let branch = |body| Branch { assumption: None, pattern: None, body };
        self.branches(vec![branch(Body::Block(body)), branch(Body::Empty)])
    }

    /// Starts each branch from the same variables. Afterwards a variable has any value that a branch left in it.
    fn branches(&mut self, branches: Vec<Branch>) -> Value<'a> {
        let before = self.frame.variables.clone();
        let mut result = Value::Never;
        let mut outcomes = Vec::new();
        for branch in branches {
            let value = self.branch(&branch);
            let variables = mem::replace(&mut self.frame.variables, before.clone());
            result = result.union(assume(value, &branch.assumption));
            outcomes.push((branch.assumption, variables));
        }
        for (place, (_, variable)) in self.frame.variables.iter_mut().enumerate() {
            if outcomes.iter().any(|(_, variables)| !variables[place].1.is_same(variable)) {
                let values = outcomes.iter().map(|(assumed, after)| assume(after[place].1.clone(), assumed));
                *variable = values.fold(Value::Never, Value::union);
            }
        }
        result
    }

    fn branch(&mut self, branch: &Branch) -> Value<'a> {
        let outer_count = self.assumptions.len();
        self.assumptions.extend(branch.assumption.clone());
        let value = self.scoped(|this| {
            if let Some(pattern) = branch.pattern {
                this.bind(pattern, Value::Unknown);
            }
            match branch.body {
                Body::Block(block) => this.block(block),
                Body::Expr(expr) => this.eval(expr),
                Body::Empty => Value::Unknown,
            }
        });
        self.assumptions.truncate(outer_count);
        value
    }
}

fn assume<'a>(value: Value<'a>, assumption: &Option<Assumption>) -> Value<'a> {
    match assumption {
        Some((condition, outcome)) => value.assuming(condition, *outcome),
        None => value,
    }
}

/// Names a condition that may be tested again while the statement is built: a variable, or a stable method.
fn assumption(condition: &Expr, outcome: bool) -> Option<Assumption> {
    match condition {
        Expr::Unary(negation) if matches!(negation.op, UnOp::Not(_)) => assumption(&negation.expr, !outcome),
        Expr::Path(variable) => Some((last_name(&variable.path), outcome)),
        Expr::MethodCall(call) if STABLE_METHODS.iter().any(|name| call.method == name) => {
            Some((call.method.to_string(), outcome))
        }
        _ => None,
    }
}

/// An arm such as `Engine::Sqlite(_)` is for one database.
fn engine_assumption(pattern: &Pat) -> Option<Assumption> {
    let is_postgres = mentions("Postgres", |search| search.visit_pat(pattern));
    let is_sqlite = mentions("Sqlite", |search| search.visit_pat(pattern));
    (is_postgres != is_sqlite).then(|| (IS_POSTGRES.to_owned(), is_postgres))
}

fn is_zero(expr: &Expr) -> bool {
    matches!(expr, Expr::Lit(ExprLit { lit: Lit::Int(number), .. }) if number.base10_digits() == "0")
}

fn last_name(path: &syn::Path) -> String {
    path.segments.last().unwrap().ident.to_string()
}

/// The expressions directly inside another.
#[derive(Default)]
struct Children<'s>(Vec<&'s Expr>);

impl<'s> Visit<'s> for Children<'s> {
    fn visit_expr(&mut self, expr: &'s Expr) {
        self.0.push(expr);
    }
}

/// The variables that a pattern introduces.
#[derive(Default)]
struct BoundNames(BTreeSet<String>);

impl Visit<'_> for BoundNames {
    fn visit_pat_ident(&mut self, pattern: &PatIdent) {
        self.0.insert(pattern.ident.to_string());
        visit::visit_pat_ident(self, pattern);
    }
}
