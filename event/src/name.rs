//! Names of sites, members, listeners and regions. They are checked once, so they are safe in paths, logs and labels.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

/// Why a text is not a name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name:?} is not a valid {kind} name: use 1 to {longest} bytes of letters, digits and any of {punctuation:?}")]
pub struct NameError {
    name: String,
    kind: &'static str,
    longest: usize,
    punctuation: &'static str,
}

#[inline]
fn check(name: &str, kind: &'static str, longest: usize, punctuation: &'static str) -> Result<(), NameError> {
    if (1..=longest).contains(&name.len()) && name.chars().all(|c| c.is_alphanumeric() || punctuation.contains(c)) {
        return Ok(());
    }
    Err(NameError { name: name.chars().take(80).collect(), kind, longest, punctuation })
}

macro_rules! name {
    ($(#[$doc:meta])* $type:ident, $kind:literal, $longest:literal, $punctuation:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "CompactString")]
        pub struct $type(CompactString);

        impl $type {
            /// Whether `name` would be accepted.
            #[inline]
            pub fn check(name: &str) -> Result<(), NameError> {
                check(name, $kind, $longest, $punctuation)
            }

            #[inline]
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<CompactString> for $type {
            type Error = NameError;

            fn try_from(name: CompactString) -> Result<Self, NameError> {
                Self::check(&name).map(|()| Self(name))
            }
        }

        impl FromStr for $type {
            type Err = NameError;

            fn from_str(name: &str) -> Result<Self, NameError> {
                CompactString::new(name).try_into()
            }
        }

        impl Borrow<str> for $type {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

name!(
    /// The name of a site. It identifies the site's writes everywhere, so it never changes.
    SiteName, "site", 64, "-_."
);
name!(
    /// The name of a member, unique within its site.
    MemberName, "member", 64, "-_."
);
name!(
    /// The name of a listener, unique within its site.
    ListenerName, "listener", 64, "-_."
);
name!(
    /// The name of a source, unique within its site.
    SourceName, "source", 64, "-_."
);
name!(
    /// The name of a token, unique within its site.
    TokenName, "token", 64, "-_."
);
name!(
    /// The name of a durable subscription, unique within its site.
    SubscriptionName, "subscription", 64, "-_."
);
name!(
    /// The name of one of a subscription's queries.
    QueryName, "query", 64, "-_."
);
name!(
/// The name of a function, unique within its site.
FunctionName, "function", 64, "-_."
);
name!(
    /// The name of an index, unique within its region.
    IndexName, "index", 64, "-_."
);
name!(
    /// The name of a region. Linked sites match regions by it.
    RegionName, "region", 255, "-_./"
);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec;

    #[test]
    fn names_take_any_script_but_no_quotes_spaces_or_control_characters() {
        assert!("東京-1".parse::<SiteName>().is_ok());
        assert!("sales/eu".parse::<RegionName>().is_ok());
        for bad in ["", "a b", "a\"b", "a\nb", "a/b", &"x".repeat(65)] {
            assert!(bad.parse::<SiteName>().is_err(), "{bad:?}");
        }
    }

    #[test]
    fn decoding_checks_the_name_too() {
        assert!(codec::decode::<RegionName>(&codec::encode("a\nb")).is_err());
    }
}
