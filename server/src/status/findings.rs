//! What keeps sites from agreeing, or soon will, in words.

use std::time::Duration;

use tidegate_cluster::{Board, Catalog, LinkNotice, Survey};
use tidegate_event::{SiteName, Time};
use tidegate_wire::CertificateState;

use super::viewer::Viewer;

const EXPIRY_WARNING: Duration = Duration::from_secs(14 * 24 * 3600);

/// Up to this, a site's clock follows a peer's, so the offset changes nothing.
const HARMLESS_OFFSET_MILLIS: i64 = 1000;

/// Each linked site that resolves a region otherwise, and a sentence about it.
pub(crate) fn disagreements(catalog: &Catalog, here: &SiteName, board: &Board) -> Vec<(SiteName, String)> {
    let (definitions, mut found) = (catalog.definitions(), Vec::new());
    for (site, notice) in board.atlas.0.iter().filter(|(site, _)| *site != here) {
        for (region, theirs) in &notice.regions {
            let Some(ours) = definitions.regions.get(region).map(|ours| ours.resolver.to_string()) else { continue };
            let is_sent = definitions.senders.values().any(|sender| sender.site == *site && sender.sends(region));
            if theirs.resolver != ours
                && (is_sent || (theirs.receivers().any(|site| site == here) && !board.atlas.is_retired(site)))
            {
                let sentence = format!(
                    "region {region} has the resolver {ours} here and {} at site {site}, so their conflicts can end \
                     differently",
                    theirs.resolver
                );
                found.push((site.clone(), sentence));
            }
        }
    }
    found
}

/// What is wrong with a link, apart from its state.
pub(super) fn of_link(site: &SiteName, notice: &LinkNotice) -> impl Iterator<Item = String> + use<> {
    let skew = notice.clock_offset_millis.filter(|offset| offset.abs() > HARMLESS_OFFSET_MILLIS).map(|offset| {
        let direction = if offset > 0 { "ahead of" } else { "behind" };
        format!("the clock of site {site} is {:.0} s {direction} this site's", offset.abs() as f64 / 1000.0)
    });
    skew.into_iter().chain(notice.problem.clone())
}

pub(super) fn of_regions(survey: &Survey, viewer: &Viewer<'_>) -> impl Iterator<Item = String> {
    survey.catalog().definitions().regions.keys().filter_map(|region| {
        let cause = viewer.of_region(region, &survey.counts(region).failure?);
        Some(format!("the resolver of region {region} has failed, so the last write won: {cause}"))
    })
}

pub(super) fn of_certificate((name, state): (&str, CertificateState)) -> impl Iterator<Item = String> + use<> {
    let expires = Time::from_millis(state.expires.max(0) as u64 * 1000);
    let is_near = expires.since(Time::now()) < EXPIRY_WARNING;
    is_near.then(|| format!("the {name} certificate is valid only until {expires}")).into_iter().chain(state.problem)
}
