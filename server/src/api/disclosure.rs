//! Keeping stored data out of the errors that go to a token which may write a region and not read it.
//!
//! A writer's veto can quote the old value, and a database's complaint the whole row.

use axum::response::{IntoResponse, Response};
use tidegate_cluster::Catalog;
use tidegate_event::RegionName;
use tidegate_script::Code;

use super::Problem;
use super::guard::Pass;
use crate::status::viewer::withheld;

/// The error as the token may see it, if the request has written or loaded keys of these regions.
pub(super) fn screen(problem: Problem, pass: &Pass, catalog: &Catalog, is_concerned: impl Fn(&str) -> bool) -> Problem {
    let regions = || catalog.definitions().regions.iter().filter(|(name, _)| is_concerned(name.as_str()));
    let unreadable: Option<&RegionName> =
        regions().map(|(name, _)| name).find(|name| pass.read(name.as_str()).is_err());
    let (Some(cause), Some(unreadable)) = (problem.foreign_cause(), unreadable) else { return problem };
    // A veto that its script spells out in full holds no data.
    let literal = format!("throw \"{cause}\"");
    if regions()
        .any(|(_, region)| matches!(&region.charter.writer, Some(Code::Rhai(source)) if source.contains(&literal)))
    {
        return problem;
    }
    problem.with_cause(&withheld(unreadable))
}

/// As [`screen`], for the answer of a route that writes the region in its path.
pub(super) fn screen_response(mut response: Response, pass: &Pass, catalog: &Catalog, region: &str) -> Response {
    match response.extensions_mut().remove::<Problem>() {
        Some(problem) => screen(problem, pass, catalog, |own| own == region).into_response(),
        None => response,
    }
}
