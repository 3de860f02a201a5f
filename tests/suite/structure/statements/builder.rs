//! A model of the methods of `Sql` that add to a statement. It mirrors `server/src/base/db/statement.rs`.

use super::value::{Text, Texts};

/// Optional parts are tried all present and all absent, since every mixture would be too many.
const HAS_OPTIONAL_PARTS: &str = "optional parts";
const USES_INDEX: &str = "equal() leads";

/// The methods whose first argument is a fragment of SQL.
pub const TAKE_A_FRAGMENT: [&str; 3] = ["push", "filter", "equal"];
/// The methods that send a statement to the database.
pub const EXECUTE: [&str; 7] = ["run", "all", "one", "optional", "cached", "append_at_commit", "hold_access"];

pub fn bind(sql: &Texts) -> Texts {
    sql.iter().map(|text| Text { arguments: text.arguments + 1, ..text }).collect()
}

fn push(sql: &Texts, fragment: &str) -> Texts {
    sql.concat(&Texts::literal(fragment, None))
}

fn value(sql: &Texts) -> Texts {
    let add_placeholder = |text: Text| Text { sql: format!("{}${}", text.sql, text.arguments + 1), ..text };
    bind(&sql.iter().map(add_placeholder).collect())
}

fn either(condition: &str, if_true: &Texts, if_false: &Texts) -> Texts {
    if_true.assuming(condition, true).union(&if_false.assuming(condition, false))
}

pub fn optional(with: &Texts, without: &Texts) -> Texts {
    either(HAS_OPTIONAL_PARTS, with, without)
}

/// The texts after a call of `method`, or `None` if the model lacks that method.
pub fn apply(sql: &Texts, method: &str, fragment: &Texts) -> Option<Texts> {
    Some(match method {
        "bind" => bind(sql),
        "push" => sql.concat(fragment),
        "value" => value(sql),
        "and" => value(&push(sql, ", ")),
        "filter" => optional(&value(&sql.concat(fragment)), sql),
        "equal" => {
            let column = push(sql, " AND (").concat(fragment);
            let comparison = push(&value(&push(&column, " = ")), ")");
            optional(&either(USES_INDEX, &comparison, &push(&comparison, " = TRUE")), sql)
        }
        "within" => push(&value(&push(sql, " IN (")), ")"),
        _ => return None,
    })
}
