//! LIKE: `%` is any text, `_` any one character, and a backslash makes the next character plain.

const MAX_STEPS: u32 = 200_000_000;

/// Only the latest `%` is ever tried again, so the work is at most the product of the two lengths. None if that is
/// still too much.
pub(crate) fn matches(text: &str, pattern: &str) -> Option<bool> {
    let (mut text, mut pattern, mut retry) = (text.chars(), pattern.chars(), None);
    for _ in 0..MAX_STEPS {
        let fits = match pattern.next() {
            Some('%') if pattern.as_str().is_empty() => return Some(true),
            Some('%') => {
                retry = Some((text.clone(), pattern.clone()));
                true
            }
            Some('_') => text.next().is_some(),
            Some('\\') => text.next() == pattern.next().or(Some('\\')),
            Some(wanted) => text.next() == Some(wanted),
            None if text.as_str().is_empty() => return Some(true),
            None => false,
        };
        if !fits {
            let Some((from, rest)) = &mut retry else { return Some(false) };
            if from.next().is_none() {
                return Some(false);
            }
            (text, pattern) = (from.clone(), rest.clone());
        }
    }
    None
}

/// The text that all matches begin with, and whether it is the whole pattern.
pub(crate) fn prefix(pattern: &str) -> (String, bool) {
    let (mut letters, mut prefix) = (pattern.chars(), String::new());
    while let Some(letter) = letters.next() {
        match letter {
            '%' | '_' => return (prefix, false),
            '\\' => prefix.push(letters.next().unwrap_or('\\')),
            letter => prefix.push(letter),
        }
    }
    (prefix, true)
}
