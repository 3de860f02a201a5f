//! Cedar's parser and validator recurse, so a text's size and shape are bounded before they see it.

use fieldpass_protocol::limits::{KIB, MIB};

const TEXT_BYTES: usize = 32 * KIB;
/// Open brackets and `if`s.
const NESTING: usize = 10;
/// In one policy. Each makes its expression one deeper.
const OPERATORS: usize = 100;

/// Cedar gives up when its stack runs low, and an answer must not depend on the thread that asks for it.
pub fn with_room<T>(work: impl FnOnce() -> T) -> T {
    const ROOM: usize = if cfg!(debug_assertions) { 16 * MIB } else { MIB };
    stacker::maybe_grow(ROOM, ROOM, work)
}

pub fn check(text: &str) -> Result<(), String> {
    if text.len() > TEXT_BYTES {
        return Err(format!("the policies are longer than the limit of {} KiB", TEXT_BYTES / KIB));
    }
    let (mut letters, mut word) = (text.chars().peekable(), String::new());
    let (mut brackets, mut ifs, mut operators) = (0_usize, 0, 0);
    while let Some(letter) = letters.next() {
        if letter.is_ascii_alphabetic() || letter == '_' {
            word.push(letter);
            continue;
        }
        match std::mem::take(&mut word).as_str() {
            "if" => ifs += 1,
            "when" | "unless" | "has" | "like" | "is" | "in" => operators += 1,
            _ => {}
        }
        match letter {
            '"' => {
                while let Some(inner) = letters.next().filter(|inner| *inner != '"') {
                    letters.next_if(|_| inner == '\\');
                }
            }
            '/' if letters.peek() == Some(&'/') => drop(letters.find(|end| matches!(end, '\n' | '\r'))),
            ';' if brackets == 0 => (ifs, operators) = (0, 0),
            '(' | '[' | '{' => (brackets, operators) = (brackets + 1, operators + usize::from(letter == '[')),
            ')' | ']' | '}' => brackets = brackets.saturating_sub(1),
            '&' | '|' | '=' | '<' | '>' | '!' | '+' | '-' | '*' | '/' | '%' | '.' => {
                letters.next_if(|second| matches!((letter, second), ('&', '&') | ('|', '|') | (_, '=')));
                operators += 1;
            }
            _ => {}
        }
        if brackets + ifs > NESTING {
            return Err(format!("a policy nests deeper than the limit of {NESTING}"));
        } else if operators > OPERATORS {
            return Err(format!("a policy has more than {OPERATORS} operators; split it into several"));
        }
    }
    Ok(())
}
