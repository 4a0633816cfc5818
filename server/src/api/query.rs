//! The route of queries. Each runs on a thread of its own, and its rows are streamed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;
use tidegate_cluster::Searcher;
use tidegate_query::{Access, Fragment, Index, Limits, Page, Query, QueryError, Source, Summary};
use tokio::sync::mpsc;

use super::NDJSON;
use super::guard::Pass;
use super::upload::Upload;
use crate::api::extract::{Nothing, Parameters, Running};
use crate::api::problem::Problem;
use crate::stream::{Interruption, Outlet};

/// Until this much is ready, an error can still be answered with its status.
const FIRST_PIECE_BYTES: usize = 1 << 20;
const PIECE_BYTES: usize = 64 << 10;
/// Lines wait no longer than this for the next row to join them.
const LINE_DELAY: Duration = Duration::from_millis(100);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Asked {
    query: String,
    #[serde(default)]
    params: Vec<Box<RawValue>>,
    timeout: Option<String>,
    #[serde(default)]
    explain: bool,
}

/// A piece of the answer and whether it is the last; or, in place of the first, an error.
type Piece = Result<(Vec<u8>, bool), QueryError>;

struct Answer {
    has_lines: bool,
    piece: Vec<u8>,
    pieces: mpsc::Sender<Piece>,
    rows: u64,
    began: Instant,
    timeout: Duration,
    sent_at: Option<Instant>,
}

pub(super) async fn run(
    Running(site): Running,
    pass: Pass,
    _: Parameters<Nothing>,
    headers: HeaderMap,
    mut body: Upload,
) -> Result<Response, Problem> {
    let (asked, has_lines): (Asked, _) = (body.arguments().await?, super::accepts(&headers, NDJSON));
    let timeout = asked.timeout.as_deref().map_or(Some(site.queries.limits.timeout), |text| {
        humantime::parse_duration(text).ok().filter(|timeout| *timeout <= LONGEST_TIMEOUT)
    });
    let timeout = timeout.ok_or_else(|| Problem::malformed("`timeout` must be a duration of up to 1h, like 10s"))?;
    let (stop, (pieces, mut answer), began) = (site.tasks.stop.child_token(), mpsc::channel(1), Instant::now());
    let (searcher, stop_on_drop, turn) =
        (site.cluster.searcher(stop.clone())?, stop.drop_guard(), site.queries.turn(timeout).await?);
    let runner = site.clone();
    tokio::task::spawn_blocking(move || {
        let mut answer = Answer { has_lines, piece: Vec::new(), pieces, rows: 0, began, timeout, sent_at: None };
        let outcome = answer.fill(
            &asked,
            &Permitted { searcher, pass },
            Limits { timeout, spent: began.elapsed(), ..runner.queries.limits },
        );
        runner.queries.count(&outcome, began.elapsed());
        drop(turn);
        answer.end(outcome.err());
    });
    let first = site.tasks.unless_stopped(answer.recv()).await.flatten();
    let body = match first.ok_or_else(|| Problem::unavailable("the query has been given up"))?? {
        (whole, true) => whole.into(),
        mut next => Outlet::spawn(&site.tasks, async move |outlet| {
            let _running = stop_on_drop;
            loop {
                Outlet::unless_stalled(outlet.send(next.0)).await?;
                if next.1 {
                    return Ok(());
                }
                next = answer.recv().await.and_then(Result::ok).ok_or(Interruption::Closed)?;
            }
        }),
    };
    Ok(([(header::CONTENT_TYPE, if has_lines { NDJSON } else { "application/json" })], body).into_response())
}

/// The regions that a token may read.
struct Permitted {
    searcher: Searcher,
    pass: Pass,
}

impl Permitted {
    fn check(&self, region: &str) -> Result<(), QueryError> {
        self.pass.read(region).map_err(|problem| QueryError::Forbidden(problem.into_detail()))
    }
}

impl Source for Permitted {
    fn indexes(&self, region: &str) -> Result<Vec<(String, Arc<Index>)>, QueryError> {
        self.check(region).and_then(|()| self.searcher.indexes(region))
    }

    fn scan(&self, fragment: Arc<Fragment>) -> Box<dyn Iterator<Item = Result<Page, QueryError>> + '_> {
        match self.check(fragment.region()) {
            Ok(()) => self.searcher.scan(fragment),
            Err(refusal) => Box::new(std::iter::once(Err(refusal))),
        }
    }

    fn shards(&self, region: &str, access: &Access) -> usize {
        self.searcher.shards(region, access)
    }
}

impl Answer {
    fn fill(&mut self, asked: &Asked, searcher: &Permitted, limits: Limits) -> Result<Summary, QueryError> {
        let query = Query::parse(&asked.query, &Vec::from_iter(asked.params.iter().map(|json| json.get())))?;
        if asked.explain {
            self.write(&format!("{}\n", json!({ "plan": query.explain(searcher)? })));
            return Ok(Summary::default());
        }
        self.write(&if self.has_lines {
            format!("{}\n", json!({ "columns": query.columns() }))
        } else {
            "{\"rows\":[".into()
        });
        let (is_traced, summary) = (query.is_traced, query.run(searcher, limits, |row| self.row(row))?);
        let (Summary { rows, examined, indexes }, seconds) = (&summary, self.began.elapsed().as_secs_f64());
        let trace = json!({ "rows": rows, "examined": examined, "indexes": indexes, "seconds": seconds });
        if is_traced {
            tracing::info!(query = ?asked.query, %trace, "a query has been traced");
        }
        self.write(&match (self.has_lines, is_traced) {
            (true, _) => format!("{{\"trace\":{trace}}}\n"),
            (false, true) => format!("],\"trace\":{trace}}}\n"),
            (false, false) => "]}\n".into(),
        });
        Ok(summary)
    }

    fn row(&mut self, row: &[u8]) -> Result<(), QueryError> {
        let (before, after) =
            if self.has_lines { ("{\"row\":", "}\n") } else { (if self.rows > 0 { "," } else { "" }, "") };
        [before.as_bytes(), row, after.as_bytes()].iter().for_each(|part| self.piece.extend_from_slice(part));
        self.rows += 1;
        let is_full = self.piece.len() >= if self.sent_at.is_some() { PIECE_BYTES } else { FIRST_PIECE_BYTES };
        if is_full || (self.has_lines && self.sent_at.unwrap_or(self.began).elapsed() >= LINE_DELAY) {
            let room = tokio::runtime::Handle::current().block_on(async {
                tokio::time::timeout_at((self.began + self.timeout).into(), self.pieces.reserve()).await
            });
            let room = room
                .map_err(|_| QueryError::Timeout(self.timeout))?
                .map_err(|_| QueryError::Unavailable("the reader has gone".into()))?;
            room.send(Ok((std::mem::take(&mut self.piece), false)));
            self.sent_at = Some(Instant::now());
        }
        Ok(())
    }

    /// A document that an error cuts short is left open, so that no parser takes its rows for all.
    fn end(mut self, error: Option<QueryError>) {
        match error.as_ref().map(|error| json!(error.to_string())) {
            Some(detail) if self.has_lines => self.write(&format!("{{\"error\":{detail}}}\n")),
            Some(detail) => self.write(&format!("],\n\"error\":{detail}\n")),
            None => {}
        }
        let _ = self.pieces.blocking_send(error.filter(|_| self.sent_at.is_none()).map_or(Ok((self.piece, true)), Err));
    }

    fn write(&mut self, text: &str) {
        self.piece.extend_from_slice(text.as_bytes());
    }
}
