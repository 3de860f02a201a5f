//! Evaluates calls: of the builder's methods, of helpers that take or return `Sql`, of closures and of macros.

use std::mem;

use proc_macro2::TokenTree;
use syn::parse::{ParseStream, Parser};
use syn::spanned::Spanned;
use syn::visit::Visit;
use syn::{Expr, ExprCall, ExprMethodCall, FnArg, Macro};

use super::builder::{self, EXECUTE, TAKE_A_FRAGMENT};
use super::findings::Findings;
use super::interpreter::{Frame, Interpreter};
use super::source::{Function, Index, Location, mentions};
use super::value::{Closure, IS_POSTGRES, Texts, Value, Variables};

/// Every statement in this folder is for PostgreSQL.
const POSTGRES_FOLDER: &str = "base/db/postgres/";
/// What the hub calls its connections. They tell `query.run(tx)` from `next.run(request)`.
const CONNECTION_NAMES: [&str; 3] = ["conn", "tx", "db"];
/// Methods after which an array still has the same items.
const KEEP_ITEMS: [&str; 3] = ["iter", "into_iter", "copied"];

impl<'a> Interpreter<'a> {
    /// Evaluates every function that is not a helper, with unknown arguments.
    pub fn run(index: &'a Index<'a>) -> Findings {
        let frame = Frame { file: "", variables: Vec::new(), returned: Value::Never };
        let mut this = Self { index, frame, assumptions: Vec::new(), findings: Findings::default() };
        for function in index.functions().filter(|function| !function.is_helper) {
            this.call_function(function, Vec::new());
        }
        this.findings
    }

    pub fn in_frame(
        &mut self,
        file: &'a str,
        variables: Variables<'a>,
        work: impl FnOnce(&mut Self) -> Value<'a>,
    ) -> Value<'a> {
        let caller = mem::replace(&mut self.frame, Frame { file, variables, returned: Value::Never });
        let value = work(self);
        value.union(mem::replace(&mut self.frame, caller).returned)
    }

    fn call_function(&mut self, function: Function<'a>, arguments: Vec<Value<'a>>) -> Value<'a> {
        self.in_frame(function.file, Vec::new(), |this| {
            let mut arguments = arguments.into_iter();
            for parameter in &function.signature.inputs {
                if let FnArg::Typed(parameter) = parameter {
                    this.bind(&parameter.pat, arguments.next().unwrap_or(Value::Unknown));
                }
            }
            this.block(function.body)
        })
    }

    fn call_closure(&mut self, closure: &Closure<'a>, arguments: Vec<Value<'a>>) -> Value<'a> {
        self.in_frame(closure.file, closure.captured.clone(), |this| {
            let mut arguments = arguments.into_iter();
            for parameter in &closure.syntax.inputs {
                this.bind(parameter, arguments.next().unwrap_or(Value::Unknown));
            }
            this.eval(&closure.syntax.body)
        })
    }

    /// Gives up a value that goes where the interpreter cannot follow it. For a statement, that is a gap.
    pub fn discard(&mut self, value: Value<'a>, place: &impl Spanned) {
        match value {
            Value::Sql(_) => self.findings.gap(self.locate(place.span()), "the test loses a statement here"),
            Value::List(items) => items.into_iter().for_each(|item| self.discard(item, place)),
            Value::Closure(closure) => {
                let result = self.call_closure(&closure, Vec::new());
                self.discard(result, place);
            }
            _ => {}
        }
    }

    pub fn macro_call(&mut self, call: &Macro) -> Value<'a> {
        let arguments = call.parse_body_with(expressions_in).unwrap_or_default();
        let arguments = self.eval_all(&arguments);
        let name = &call.path.segments.last().unwrap().ident;
        if name == "sql" {
            let sql = self.start_statement(&arguments, self.locate(name.span()));
            return Value::Sql(arguments.iter().skip(1).fold(sql, |sql, _| builder::bind(&sql)));
        }
        self.discard(Value::List(arguments), name);
        Value::Unknown
    }

    pub fn function_call(&mut self, call: &ExprCall) -> Value<'a> {
        let arguments = self.eval_all(&call.args);
        if let Value::Closure(closure) = self.eval(&call.func) {
            return self.call_closure(&closure, arguments);
        }
        if let Expr::Path(callee) = &*call.func {
            let names: Vec<_> = callee.path.segments.iter().map(|segment| &segment.ident).collect();
            if let [.., owner, name] = names[..]
                && owner == "Sql"
                && name == "new"
            {
                return Value::Sql(self.start_statement(&arguments, self.locate(name.span())));
            }
            if let Some(helper) = self.index.helper(self.frame.file, &callee.path, arguments.len()) {
                return self.call_function(helper, arguments);
            }
        }
        self.discard(Value::List(arguments), &call.func);
        Value::Unknown
    }

    pub fn method_call(&mut self, call: &ExprMethodCall, is_awaited: bool) -> Value<'a> {
        let receiver = self.eval(&call.receiver);
        let arguments = self.eval_all(&call.args);
        let method = call.method.to_string();
        let location = self.locate(call.method.span());
        match (receiver, method.as_str(), &arguments[..]) {
            (Value::Sql(sql), "cached", _) => {
                self.findings.cached.extend(sql.iter().map(|text| text.sql));
                self.execute(&sql)
            }
            (Value::Sql(sql), name, _) if EXECUTE.contains(&name) => self.execute(&sql),
            (_, "execute", [Value::Sql(sql)]) => self.execute(sql),
            (Value::Sql(sql), "list", [_, Value::Closure(each)]) => {
                self.call_closure(each, vec![Value::Sql(sql)])
            }
            (Value::Sql(sql), name, _) => Value::Sql(self.build(&sql, name, &arguments, location)),
            (items, "fold", [Value::Sql(sql), Value::Closure(each)]) => self.fold(items, sql, each),
            (items @ Value::List(_), name, []) if KEEP_ITEMS.contains(&name) => items,
            (Value::Unknown, "enumerate", []) => {
                // Two items, since the first often differs from the rest.
                let item = |index| Value::List(vec![Value::Index(index), Value::Unknown]);
                Value::List(vec![item(0), item(1)])
            }
            (_, name, [_]) if is_awaited && EXECUTE.contains(&name) && is_connection(&call.args[0]) => {
                self.findings.gap(location, "the test cannot tell which statement runs here");
                Value::Unknown
            }
            (receiver, name, _) => {
                self.discard(receiver, &call.method);
                if let Some(helper) = self.index.helper_method(name, arguments.len()) {
                    return self.call_function(helper, arguments);
                }
                self.discard(Value::List(arguments), &call.method);
                Value::Unknown
            }
        }
    }

    fn eval_all<'s>(&mut self, arguments: impl IntoIterator<Item = &'s Expr>) -> Vec<Value<'a>> {
        arguments.into_iter().map(|argument| self.eval(argument)).collect()
    }

    fn start_statement(&mut self, arguments: &[Value], location: Location) -> Texts {
        Texts::literal("", Some(location.clone())).concat(&self.fragment(arguments, location))
    }

    /// The texts of a call's first argument. From now on, each must reach a prepared statement.
    fn fragment(&mut self, arguments: &[Value], location: Location) -> Texts {
        let Some(Value::Str(texts)) = arguments.first() else {
            self.findings.gap(location, "this fragment is chosen at run time");
            return Texts::default();
        };
        self.findings.expect(texts.iter().flat_map(|text| text.origins));
        texts.clone()
    }

    fn build(&mut self, sql: &Texts, method: &str, arguments: &[Value], location: Location) -> Texts {
        let fragment = match TAKE_A_FRAGMENT.contains(&method) {
            true => self.fragment(arguments, location.clone()),
            false => Texts::default(),
        };
        builder::apply(sql, method, &fragment).unwrap_or_else(|| {
            self.findings.gap(location, "the test has no model of this method of Sql");
            Texts::default()
        })
    }

    /// Folds over the items if they are known. Otherwise it tries one item, and none.
    fn fold(&mut self, items: Value<'a>, sql: &Texts, each: &Closure<'a>) -> Value<'a> {
        let start = Value::Sql(sql.clone());
        if let Value::List(items) = items {
            return items.into_iter().fold(start, |sql, item| self.call_closure(each, vec![sql, item]));
        }
        match self.call_closure(each, vec![start]) {
            Value::Sql(longer) => Value::Sql(builder::optional(&longer, sql)),
            _ => Value::Unknown,
        }
    }

    fn execute(&mut self, sql: &Texts) -> Value<'a> {
        let mut possible = sql.clone();
        for (condition, outcome) in &self.assumptions {
            possible = possible.assuming(condition, *outcome);
        }
        if self.frame.file.starts_with(POSTGRES_FOLDER) {
            possible = possible.assuming(IS_POSTGRES, true);
        }
        possible.iter().for_each(|text| self.findings.add_statement(text));
        Value::Unknown
    }
}

fn is_connection(argument: &Expr) -> bool {
    CONNECTION_NAMES.iter().any(|name| mentions(name, |search| search.visit_expr(argument)))
}

/// The expressions in a macro's body. It skips the tokens between them, such as the punctuation of `json!`.
fn expressions_in(body: ParseStream) -> syn::Result<Vec<Expr>> {
    let mut expressions = Vec::new();
    while !body.is_empty() {
        if body.fork().parse::<Expr>().is_ok() {
            expressions.push(body.parse()?);
        } else if let TokenTree::Group(group) = body.parse()? {
            expressions.extend(expressions_in.parse2(group.stream())?);
        }
    }
    Ok(expressions)
}
