//! Bulk writes: NDJSON of any length, written a piece at a time while the next piece is read.

use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, header};
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_cluster::Writes;
use tidegate_event::json::{JsonError, MAX_VALUE_BYTES};
use tidegate_event::{Buffer, TextDecoder};
use tidegate_region::{Action, Ttl, Verdict, Write};

use super::Problem;
use super::extract::{Lifetime, Parameters, Target};
use super::line::Line;
use super::upload::Upload;

const PIECE_BYTES: usize = 1 << 20;

/// What has been read is written when the client pauses for this long.
const PAUSE: Duration = Duration::from_millis(50);

/// Room around a value of the largest size for a key written wholly in escapes.
const MAX_LINE_BYTES: usize = MAX_VALUE_BYTES + (8 << 10);

/// Of one request under `skip-refused`.
const MAX_REFUSED: usize = 10_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Options {
    ttl: Option<Lifetime>,
    #[serde(default)]
    skip_refused: bool,
}

pub(super) async fn write(
    target: Target,
    Parameters(Options { ttl, skip_refused }): Parameters<Options>,
    headers: HeaderMap,
    body: Upload,
) -> Result<Json<Value>, Problem> {
    if [header::IF_MATCH, header::IF_NONE_MATCH].iter().any(|name| headers.contains_key(name)) {
        return Err(Problem::malformed("a bulk write takes no If-Match or If-None-Match").after_writing(0));
    }
    let writes = target.writes(&headers)?;
    let mut reader = Reader {
        body,
        decoder: TextDecoder::default(),
        text: Buffer::default(),
        line: 1,
        ttl: ttl.map(|ttl| ttl.0),
        writes,
        last_piece_bytes: 0,
    };
    let (mut written, mut refused, mut more) = (0, Vec::new(), reader.read_piece().await);
    loop {
        // The lines before a bad one are written too, so that the answer can say where to go on from.
        let piece = reader.writes.take();
        reader.last_piece_bytes = piece.bytes();
        let count = piece.count() as u64;
        let read_on = async { if matches!(more, Ok(true)) { Some(reader.read_piece().await) } else { None } };
        let write = async {
            if skip_refused {
                return Ok(target.site.cluster.shards().write_each(piece).await?);
            }
            match target.site.cluster.write(piece).await? {
                Verdict::Refused(refusal) => Err(Problem::from(refusal)),
                _ => Ok(Vec::new()),
            }
        };
        let (outcome, next) = tokio::join!(write, read_on);
        let keys = outcome.map_err(|problem| problem.after_writing(written))?;
        written += count - keys.len() as u64;
        refused.extend(keys);
        if refused.len() > MAX_REFUSED {
            return Err(Problem::too_large("more writes are refused than the limit of 10,000").after_writing(written));
        }
        let Some(next) = next else {
            more.map_err(|bad| bad.after_writing(written))?;
            return Ok(Json(if skip_refused {
                json!({ "written": written, "refused": refused })
            } else {
                json!({ "written": written })
            }));
        };
        more = next;
    }
}

struct Reader {
    body: Upload,
    decoder: TextDecoder,
    /// The start of a line whose end has not arrived.
    text: Buffer,
    /// The number of that line.
    line: u64,
    /// For lines that have none.
    ttl: Option<Ttl>,
    writes: Writes,
    last_piece_bytes: usize,
}

impl Reader {
    /// Gathers writes. False at the end of the body.
    async fn read_piece(&mut self) -> Result<bool, Problem> {
        while self.writes.bytes() < PIECE_BYTES {
            // The piece before may still be on its way to the disk.
            let held = self.text.len() + self.writes.bytes() + self.last_piece_bytes;
            let chunk = tokio::select! {
                biased;
                chunk = self.body.next_chunk(held) => chunk,
                () = tokio::time::sleep(PAUSE), if self.writes.count() > 0 => break,
            };
            let taken = chunk.and_then(|chunk| self.take_lines(chunk.as_deref()).map(|()| chunk.is_some()));
            if !taken.map_err(|problem| problem.at_line(self.line))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn take_lines(&mut self, chunk: Option<&[u8]>) -> Result<(), Problem> {
        // Room is made by what has come, and not by the length that is declared, since only that is charged for.
        let (searched, length) = (self.text.len(), chunk.map_or(0, <[u8]>::len));
        if self.text.capacity() <= searched + length {
            self.text.refit(2 * searched + length + 1);
        }
        if self.writes.count() == 0 {
            self.writes.expect(length);
        }
        let decoded = self.decoder.decode(chunk.unwrap_or_default(), chunk.is_none(), &mut self.text);
        if chunk.is_none() && decoded.is_ok() {
            self.text.push(b'\n');
        }
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', &self.text[searched..]).map(|at| searched + at) {
            let text = &self.text[start..end];
            if !text.trim_ascii_start().is_empty() {
                let Line { key, value, invalidates, ttl } = Line::parse(text)?;
                let action = value
                    .as_deref()
                    .map_or(if invalidates { Action::Invalidate } else { Action::Destroy }, Action::Put);
                self.writes.push(&Write { ttl: ttl.or(self.ttl), ..Write::new(&key, action) });
            }
            (start, self.line) = (end + 1, self.line + 1);
        }
        self.text.drain(..start);
        decoded.map_err(Problem::malformed)?;
        if self.text.len() > MAX_LINE_BYTES { Err(JsonError::TooLarge.into()) } else { Ok(()) }
    }
}
