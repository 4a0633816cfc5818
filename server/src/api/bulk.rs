//! Bulk writes: NDJSON of any length, written a piece at a time while the next piece is read.

use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, header};
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_cluster::Writes;
use tidegate_event::TextDecoder;
use tidegate_event::json::{JsonError, MAX_VALUE_BYTES};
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
        partial: Vec::new(),
        line: 1,
        ttl: ttl.map(|ttl| ttl.0),
        writes,
        room: 0,
        last_piece_bytes: 0,
    };
    let (mut written, mut refused, mut more) = (0, Vec::new(), reader.read_piece().await);
    loop {
        // The lines before a bad one are written too, so that the answer can say where to go on from.
        let piece = reader.writes.take();
        (reader.room, reader.last_piece_bytes) = (0, piece.bytes());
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
    partial: Vec<u8>,
    /// The number of that line.
    line: u64,
    /// For lines that have none.
    ttl: Option<Ttl>,
    writes: Writes,
    /// What has been set aside for the first piece.
    room: usize,
    last_piece_bytes: usize,
}

impl Reader {
    /// Gathers writes. False at the end of the body.
    async fn read_piece(&mut self) -> Result<bool, Problem> {
        while self.writes.bytes() < PIECE_BYTES {
            // The piece before may still be on its way to the disk.
            let held = self.partial.len() + self.writes.bytes().max(self.room) + self.last_piece_bytes;
            let chunk = tokio::select! {
                biased;
                chunk = self.body.next_chunk(held) => chunk,
                () = tokio::time::sleep(PAUSE), if self.writes.count() > 0 => break,
            };
            let taken = chunk.and_then(|chunk| self.take_chunk(chunk.as_deref()).map(|()| chunk.is_some()));
            if !taken.map_err(|problem| problem.at_line(self.line))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn take_chunk(&mut self, chunk: Option<&[u8]>) -> Result<(), Problem> {
        let (bytes, mut copy, mut decoded) = (chunk.unwrap_or_default(), Vec::new(), Ok(()));
        if self.line == 1 {
            // A declared length is believed only as far as what has come bears it out.
            self.room = self.body.declared().saturating_add(bytes.len()).min(4 * bytes.len()).min(PIECE_BYTES);
            self.writes.expect(self.room);
        }
        let text = if self.decoder.passes(bytes) {
            bytes
        } else {
            decoded = self.decoder.decode(bytes, chunk.is_none(), &mut copy);
            &copy
        };
        self.take_text(text)?;
        decoded.map_err(Problem::malformed)?;
        if chunk.is_none() { self.take_text(b"\n") } else { Ok(()) }
    }

    fn take_text(&mut self, text: &[u8]) -> Result<(), Problem> {
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', text) {
            if self.partial.is_empty() {
                self.take_line(&text[start..end])?;
            } else {
                let mut line = std::mem::take(&mut self.partial);
                line.extend_from_slice(&text[..end]);
                self.take_line(&line)?;
            }
            (start, self.line) = (end + 1, self.line + 1);
        }
        self.partial.extend_from_slice(&text[start..]);
        if self.partial.len() > MAX_LINE_BYTES { Err(JsonError::TooLarge.into()) } else { Ok(()) }
    }

    fn take_line(&mut self, text: &[u8]) -> Result<(), Problem> {
        if !text.trim_ascii_start().is_empty() {
            let Line { key, value, invalidates, ttl } = Line::parse(text)?;
            let ending = if invalidates { Action::Invalidate } else { Action::Destroy };
            let write = Write::new(&key, value.as_deref().map_or(ending, Action::Put));
            self.writes.push(&Write { ttl: ttl.or(self.ttl), ..write });
        }
        Ok(())
    }
}
