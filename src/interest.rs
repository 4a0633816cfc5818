//! The options that spell a continuous query.

use serde::de::DeserializeOwned;
use serde_json::Value;
use tidegate_client::Interest;

#[derive(clap::Args)]
#[group(id = "interest")]
#[command(next_help_heading = "Query options")]
pub(crate) struct Options {
    /// Only the entries for which this holds: a condition, or SELECT * FROM /REGION WHERE …
    #[arg(long = "where", value_name = "OQL", allow_hyphen_values = true)]
    condition: Option<String>,
    /// The value of the next parameter, from $1 on
    #[arg(long = "param", value_name = "JSON", value_parser = json::<Value>, requires = "condition", allow_hyphen_values = true)]
    params: Vec<Value>,
    /// Only this key. It can be repeated, and adds to --prefix and --regex
    #[arg(long = "key", value_name = "KEY")]
    keys: Vec<String>,
    /// Only the keys that begin so
    #[arg(long)]
    prefix: Option<String>,
    /// Only the keys that match this as a whole
    #[arg(long)]
    regex: Option<String>,
    /// Leave out the changes of the writer with this name
    #[arg(long, value_name = "NAME")]
    except_client: Option<String>,
    /// Leave out the values
    #[arg(long)]
    keys_only: bool,
    /// Give updates as merge patches
    #[arg(long, conflicts_with = "keys_only")]
    patches: bool,
}

impl Options {
    pub(crate) fn of(self, region: Option<String>) -> Interest {
        let mut interest = Interest::default();
        (interest.region, interest.condition, interest.params) = (region, self.condition, self.params);
        (interest.keys, interest.prefix, interest.regex) =
            (Some(self.keys).filter(|keys| !keys.is_empty()), self.prefix, self.regex);
        (interest.except_client, interest.keys_only, interest.patches) =
            (self.except_client, self.keys_only, self.patches);
        interest
    }
}

pub(crate) fn json<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    serde_json::from_str(text).map_err(|cause| format!("{cause}; a text needs its double quotes, as in '\"abc\"'"))
}

/// In a few words, for a table.
pub(crate) fn describe(interest: &Interest) -> String {
    let Interest { region, condition, keys, prefix, regex, .. } = interest;
    let parts = [
        region.clone(),
        keys.as_ref().map(|keys| format!("keys {}", keys.join(", "))),
        prefix.as_ref().map(|prefix| format!("prefix {prefix}")),
        regex.as_ref().map(|regex| format!("regex {regex}")),
        condition.as_ref().map(|condition| format!("where {condition}")),
    ];
    format!("{:.100}", parts.into_iter().flatten().collect::<Vec<_>>().join(" "))
}
