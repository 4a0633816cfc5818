//! What the commands that change a site's definitions share: their two flags, and the table of changes.

use std::io;

use serde_json::json;
use tidegate_client::{ConfigChange, FilterCounts};

use crate::output::{Output, count, say, table};

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct ChangeFlags {
    /// Only show what would change, with counts of the entries concerned
    #[arg(long)]
    pub(crate) dry_run: bool,
    /// Also make a change that can lose data, send it somewhere new or take protection away
    #[arg(long)]
    pub(crate) force: bool,
}

pub(crate) fn print(output: Output, changes: &[ConfigChange], flags: ChangeFlags) -> io::Result<()> {
    if output == Output::Json {
        return say(json!({ "changes": changes, "dry_run": flags.dry_run }));
    } else if changes.is_empty() {
        return say("The site already has these settings.");
    }
    let row = |change: &ConfigChange| {
        let made = if flags.dry_run { "would be made" } else { "made" };
        let outcome = match (&change.held, &change.danger) {
            (Some(why), _) => format!("held back: {why}"),
            (None, Some(harm)) => format!("{made} by force: {harm}"),
            (None, None) => made.into(),
        };
        [change.action.clone(), change.kind.clone(), change.name.clone(), change.keys.join(", "), outcome]
    };
    let heading = ["CHANGE", "OF", "NAME", "KEYS", "OUTCOME"].map(String::from);
    table([heading].into_iter().chain(changes.iter().map(row)))?;

    let counts: Vec<_> =
        changes.iter().flat_map(|change| change.counts.iter().map(|counts| counts_row(change, counts))).collect();
    if counts.is_empty() {
        return Ok(());
    }
    say("")?;
    table([["QUEUE", "REGION", "ENTRIES", "ADDED", "WITHDRAWN", "ALTERED"].map(String::from)].into_iter().chain(counts))
}

fn counts_row(change: &ConfigChange, counts: &FilterCounts) -> [String; 6] {
    let entries = if counts.complete { count(counts.entries) } else { format!("the first {}", count(counts.entries)) };
    let queue = format!("{} {}", change.kind, change.name);
    [queue, counts.region.clone(), entries, count(counts.added), count(counts.withdrawn), count(counts.altered)]
}
