//! `${NAME}` in the strings of a configuration. As in a shell, `${NAME:?text}` gives the error for an unset variable.
//!
//! It is replaced after parsing, so a comment is left alone and a variable's text can never become TOML.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::Fault;

type Lookup<'a> = &'a dyn Fn(&str) -> Option<String>;

pub(super) fn expand(table: &mut DeTable<'_>, lookup: Lookup<'_>) -> Result<(), Fault> {
    table.iter_mut().try_for_each(|(_, value)| expand_value(value, lookup))
}

fn expand_value(value: &mut Spanned<DeValue<'_>>, lookup: Lookup<'_>) -> Result<(), Fault> {
    let span = value.span();
    match value.get_mut() {
        DeValue::Table(table) => expand(table, lookup)?,
        DeValue::Array(items) => items.iter_mut().try_for_each(|item| expand_value(item, lookup))?,
        DeValue::String(text) => *text = expand_text(text, lookup).map_err(|cause| Fault::new(span, cause))?.into(),
        _ => {}
    }
    Ok(())
}

fn expand_text(mut text: &str, lookup: Lookup<'_>) -> Result<String, String> {
    let mut out = String::new();
    while let Some((before, after)) = text.split_once("${") {
        out += before;
        if before.ends_with('$') {
            out.push('{');
            text = after;
            continue;
        }
        let variable;
        (variable, text) =
            after.split_once('}').ok_or("a `${` has no closing brace; write `$${` for the text itself")?;
        let (name, advice) = variable.split_once(":?").unwrap_or((variable, ""));
        let separator = if advice.is_empty() { "" } else { ": " };
        let unset = || format!("the environment variable {name:?} is not set{separator}{advice}");
        out += &lookup(name).ok_or_else(unset)?;
    }
    Ok(out + text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_are_replaced_once_and_a_doubled_dollar_escapes() {
        let lookup = |name: &str| (name == "A").then(|| "${B}\"".to_owned());
        assert_eq!(expand_text("x${A}y$${A}$", &lookup).unwrap(), "x${B}\"y${A}$");
        assert!(expand_text("${B}", &lookup).unwrap_err().contains("\"B\" is not set"));
        assert!(expand_text("${A", &lookup).is_err());
    }
}
