//! `conflicts`.

use tidegate_client::{Candidate, Client, Conflict};

use crate::output::{Output, say};

/// A table shows this much of a value.
const VALUE_CHARS: usize = 24;

pub(crate) async fn run(client: &Client, output: Output, region: &str) -> anyhow::Result<()> {
    let heading = Some(["TIME", "KEY", "CANDIDATES", "OUTCOME", ""]);
    if output.lines(client.conflicts(region).await?, heading, row).await? == 0 && output == Output::Tables {
        say(format!("No conflict is logged for region {region}."))?;
    }
    Ok(())
}

fn row(Conflict { key, time, candidates, outcome, failure, .. }: Conflict) -> [String; 5] {
    let candidate = |write: &Candidate| {
        let [site, time] = [&write.site, &write.time].map(|field| field.as_deref().unwrap_or_default());
        format!("{site} at {}: {}", time.split_once('T').map_or(time, |(_, of_day)| of_day), value(write))
    };
    let outcome = outcome.site.as_ref().map_or_else(|| value(&outcome), |site| format!("{site} wins"));
    let failure = failure.map(|cause| format!("the resolver failed: {cause}")).unwrap_or_default();
    [time, key, candidates.iter().map(candidate).collect::<Vec<_>>().join("; "), outcome, failure]
}

fn value(write: &Candidate) -> String {
    match (write.value.as_ref().map(|value| value.get()), write.value_bytes) {
        (Some(value), _) if value.chars().count() > VALUE_CHARS => {
            value.chars().take(VALUE_CHARS).chain(['…']).collect()
        }
        (Some(value), _) => value.into(),
        (None, Some(bytes)) => format!("{bytes} bytes"),
        (None, None) => "destroyed".into(),
    }
}
