//! One line of a bulk write.

use std::borrow::Cow;

use tidegate_event::check_key;
use tidegate_event::json::{self, Scanner};
use tidegate_region::Ttl;

use super::Problem;
use super::extract::Lifetime;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Line<'a> {
    pub(super) key: Cow<'a, str>,
    /// None destroys, unless it `invalidates`.
    pub(super) value: Option<Cow<'a, [u8]>>,
    pub(super) invalidates: bool,
    pub(super) ttl: Option<Ttl>,
}

impl<'a> Line<'a> {
    pub(super) fn parse(text: &'a [u8]) -> Result<Self, Problem> {
        let (mut key, mut value, mut op, mut ttl) = (None, None, None, None);
        let mut scanner = Scanner::new(text);
        scanner.object(|scanner, quoted| {
            let name = match quoted {
                b"\"key\"" => "key".into(),
                b"\"value\"" => "value".into(),
                _ => json::unquote(quoted).unwrap_or_default(),
            };
            let field = match &*name {
                "key" => &mut key,
                "value" => &mut value,
                "op" => &mut op,
                "ttl" => &mut ttl,
                _ => {
                    return Err(Problem::malformed(format!(
                        "unknown field \"{name:.80}\"; a line has \"key\", and \"value\" or \"op\""
                    )));
                }
            };
            match field.replace(scanner.value()?) {
                Some(_) => Err(Problem::malformed(format!("the field {name:?} is given twice"))),
                None => Ok(()),
            }
        })?;
        scanner.end()?;
        let key = match key.ok_or_else(|| Problem::malformed("the field \"key\" is missing"))? {
            Cow::Borrowed(quoted) => json::unquote(quoted),
            // Only an object or an array has white space to drop.
            Cow::Owned(_) => None,
        };
        let key = key.ok_or_else(|| Problem::malformed("\"key\" must be a string of valid Unicode"))?;
        check_key(&key)?;
        let ttl = ttl.map(|ttl| {
            Lifetime::try_from(
                json::unquote(&ttl).map_or_else(|| String::from_utf8_lossy(&ttl).into(), Cow::into_owned),
            )
        });
        let ttl = ttl.transpose().map_err(|cause| Problem::malformed(cause).within("\"ttl\""))?.map(|ttl| ttl.0);
        match (op.as_deref(), &value) {
            (None, Some(_)) => Ok(Self { key, value, invalidates: false, ttl }),
            (Some(op @ (b"\"destroy\"" | b"\"invalidate\"")), None) if ttl.is_none() => {
                Ok(Self { key, value, invalidates: op != b"\"destroy\"", ttl })
            }
            (None, None) => {
                Err(Problem::malformed("the field \"value\" is missing; to destroy, give \"op\":\"destroy\""))
            }
            (Some(b"\"destroy\"" | b"\"invalidate\""), _) => {
                Err(Problem::malformed("a destroy or an invalidation takes no \"value\" and no \"ttl\""))
            }
            (Some(_), _) => {
                Err(Problem::malformed("\"op\" is \"destroy\" or \"invalidate\"; to write, give just a \"value\""))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_come_in_any_order_with_any_spacing_and_null_is_a_value() {
        let line = Line::parse(b" { \"value\" : [ 1.0 ], \"key\": \"a\\u00e9\\n\" }\r").unwrap();
        assert_eq!(line, Line { key: "aé\n".into(), value: Some(b"[1.0]".into()), invalidates: false, ttl: None });
        assert_eq!(Line::parse(br#"{"key":"k","value":null}"#).unwrap().value, Some(b"null".into()));
        assert_eq!(Line::parse(br#"{"op":"destroy","key":"k"}"#).unwrap().value, None);
    }

    #[test]
    fn a_line_that_could_mean_two_things_is_refused() {
        for line in [
            r#"{"key":"k"}"#,
            r#"{"value":1}"#,
            r#"{"key":7,"value":1}"#,
            r#"{"key":"","value":1}"#,
            r#"{"key":"\ud800","value":1}"#,
            r#"{"key":"k","value":1,"value":2}"#,
            r#"{"key":"k","value":1,"op":"destroy"}"#,
            r#"{"key":"k","op":"delete"}"#,
            r#"{"key":"k","value":1,"ttl":5}"#,
            r#"{"key":"k","value":1} {"key":"l","value":2}"#,
        ] {
            assert!(Line::parse(line.as_bytes()).is_err(), "{line}");
        }
    }
}
