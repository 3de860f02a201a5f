//! The words by which a record is found. A search matches each of its own words to the start of one of them.

use std::collections::BTreeSet;

use super::answers::{Answers, Value};
use crate::base::search;
use crate::field::forms::FormVersions;

/// A record is found by its first so many different words.
const MOST_IN_A_RECORD: usize = 500;
const MOST_IN_A_SEARCH: usize = 8;
/// Only this much of a word counts.
const WORD_CHARS: usize = 24;

/// Scripts that are written with no spaces: Thai, Lao, Burmese, Khmer, Japanese and Chinese.
fn is_a_word_alone(c: char) -> bool {
    matches!(c, '\u{E00}'..='\u{EFF}' | '\u{1000}'..='\u{109F}' | '\u{1780}'..='\u{17FF}' | '\u{3040}'..='\u{9FFF}')
}

fn add(words: &mut BTreeSet<String>, text: &str, most: usize) {
    let mut spaced = String::with_capacity(text.len());
    for c in search::key(text).chars() {
        match c {
            c if !c.is_alphanumeric() => spaced.push(' '),
            c if is_a_word_alone(c) => spaced.extend([' ', c, ' ']),
            c => spaced.push(c),
        }
    }
    for word in spaced.split_whitespace() {
        if words.len() < most {
            words.insert(word.chars().take(WORD_CHARS).collect());
        }
    }
}

/// The words of its text answers, of their choices' labels, and of its work order.
pub fn of_record(answers: &Answers<'_>, form: &FormVersions) -> BTreeSet<String> {
    let mut words = BTreeSet::new();
    add(&mut words, answers.work_order.as_ref().map_or("", Value::text), MOST_IN_A_RECORD);
    for answer in answers.all() {
        for value in answer.value.each() {
            if let Value::Text(_) | Value::Json(_) = value {
                add(&mut words, value.text(), MOST_IN_A_RECORD);
                add(
                    &mut words,
                    form.choice(&answer.path, value.text()).unwrap_or_default(),
                    MOST_IN_A_RECORD,
                );
            }
        }
    }
    words
}

pub fn of_search(text: &str) -> BTreeSet<String> {
    let mut words = BTreeSet::new();
    add(&mut words, text, MOST_IN_A_SEARCH);
    words
}

/// As a record's row has them: each after a space.
pub fn joined(words: &BTreeSet<String>) -> String {
    words.iter().flat_map(|word| [" ", word]).collect()
}

/// The stored words that start with `word` are from the first of these, and before the second.
pub fn range_of(word: &str) -> (Vec<u8>, Vec<u8>) {
    // UTF-8 never has this byte.
    (word.into(), [word.as_bytes(), &[0xFF]].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_plain_letters_and_digits_in_any_script() {
        let payload =
            r#"{"asset":"feed_pump","note":"Café's 100%_leak 漏水\u0000x","tags":["Ölig",7],"kpa":55}"#;
        let words = of_record(&Answers::of(payload), &FormVersions::default());
        assert_eq!(joined(&words), " 100 cafes feed leak olig pump x 水 漏");
    }

    #[test]
    fn a_long_word_is_found_by_itself() {
        let long = "a".repeat(300);
        let words = of_record(&Answers::of(&format!("\"{long}\"")), &FormVersions::default());
        assert_eq!(words, of_search(&long));
    }
}
