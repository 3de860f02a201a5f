//! Limits the size and depth of policy text, because Cedar's parser and validator recurse.

use fieldpass_protocol::limits::{KIB, MIB};

const MAX_TEXT_BYTES: usize = 32 * KIB;
/// The most brackets and `if`s that may be open at once.
const MAX_NESTING: usize = 10;
/// The most operators in one policy. Each makes its expression one level deeper.
const MAX_OPERATORS: usize = 100;

/// Runs `work` with a guaranteed amount of stack.
///
/// Cedar gives up when its stack runs low, and an answer must not depend on which thread asks.
pub fn with_large_stack<T>(work: impl FnOnce() -> T) -> T {
    const STACK_BYTES: usize = if cfg!(debug_assertions) { 16 * MIB } else { MIB };
    stacker::maybe_grow(STACK_BYTES, STACK_BYTES, work)
}

pub fn check(text: &str) -> Result<(), String> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(format!("the policies are longer than the limit of {} KiB", MAX_TEXT_BYTES / KIB));
    }
    let mut characters = text.chars().peekable();
    let mut word = String::new();
    let mut brackets = 0_usize;
    let mut ifs = 0;
    let mut operators = 0;
    while let Some(character) = characters.next() {
        if character.is_ascii_alphabetic() || character == '_' {
            word.push(character);
            continue;
        }
        match std::mem::take(&mut word).as_str() {
            "if" => ifs += 1,
            "when" | "unless" | "has" | "like" | "is" | "in" => operators += 1,
            _ => {}
        }
        match character {
            '"' => {
                while let Some(inner) = characters.next().filter(|inner| *inner != '"') {
                    characters.next_if(|_| inner == '\\');
                }
            }
            '/' if characters.peek() == Some(&'/') => drop(characters.find(|end| matches!(end, '\n' | '\r'))),
            ';' if brackets == 0 => {
                ifs = 0;
                operators = 0;
            }
            '(' | '[' | '{' => {
                brackets += 1;
                operators += usize::from(character == '[');
            }
            ')' | ']' | '}' => brackets = brackets.saturating_sub(1),
            '&' | '|' | '=' | '<' | '>' | '!' | '+' | '-' | '*' | '/' | '%' | '.' => {
                characters
                    .next_if(|second| matches!((character, second), ('&', '&') | ('|', '|') | (_, '=')));
                operators += 1;
            }
            _ => {}
        }
        if brackets + ifs > MAX_NESTING {
            return Err(format!("a policy nests deeper than the limit of {MAX_NESTING}"));
        } else if operators > MAX_OPERATORS {
            return Err(format!("a policy has more than {MAX_OPERATORS} operators; split it into several"));
        }
    }
    Ok(())
}
