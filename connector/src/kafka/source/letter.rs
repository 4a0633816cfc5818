//! A source's dead letters, and taking them in again.

use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tidegate_cluster::{Arrival, ShardError, Shards, SourceDefinition, Writes};
use tidegate_event::{Context, RegionName, Source, json};
use tidegate_queue::{Letter, QueueKind, Replayed};
use tidegate_region::{Action, Verdict, Write};

use super::decoder::{Decoded, Decoder, Incoming};
use crate::Failure;

/// A larger record is not kept, or it could take all of the room for dead letters.
const KEPT_BYTES: usize = 12 << 20;
const SHOWN_KEY_CHARS: usize = 1024;

/// A letter's body.
#[derive(Default, Serialize, Deserialize)]
struct Body {
    /// The topic, the partition and the offset.
    id: String,
    /// `record` if it was not decoded, `put` or `destroy` if it was, or `gap`.
    op: String,
    region: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    meta: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    record: Option<Record>,
}

/// In base64, with the headers that decoding needs.
#[derive(Serialize, Deserialize)]
struct Record {
    key: Option<String>,
    value: Option<String>,
    op: Option<String>,
    meta: Option<String>,
    schema: Option<String>,
}

/// Makes the letters of one lap of one source.
#[derive(Clone)]
pub(super) struct Sorter {
    topic: String,
    region: RegionName,
    client: Option<String>,
    lap: u64,
}

pub(super) fn of_gap(definition: &SourceDefinition, lap: u64, partition: i32, offset: i64, reason: &str) -> Letter {
    let sorter = Sorter { topic: definition.kafka.topic.clone(), region: definition.region.clone(), client: None, lap };
    let letter = sorter.letter(partition, offset, reason, Body { op: "gap".into(), ..Body::default() });
    Letter { id: format!("{}-gap", letter.id), ..letter }
}

impl Sorter {
    pub(super) fn new(definition: &SourceDefinition, context: &Context, lap: u64) -> Self {
        Self {
            topic: definition.kafka.topic.clone(),
            region: definition.region.clone(),
            client: context.client.clone(),
            lap,
        }
    }

    pub(super) fn topic(&self) -> &str {
        &self.topic
    }

    pub(super) fn of_record(&self, partition: i32, offset: i64, incoming: &Incoming<'_>, reason: &str) -> Letter {
        let parts = [incoming.key, incoming.value, incoming.op, incoming.meta, incoming.schema];
        let record = (parts.iter().flatten().map(|part| part.len()).sum::<usize>() <= KEPT_BYTES).then(|| {
            let [key, value, op, meta, schema] = parts.map(|part| part.map(|part| STANDARD.encode(part)));
            Record { key, value, op, meta, schema }
        });
        let key = incoming.key.map(|key| String::from_utf8_lossy(key).chars().take(SHOWN_KEY_CHARS).collect());
        self.letter(partition, offset, reason, Body { op: "record".into(), key, record, ..Body::default() })
    }

    pub(super) fn of_refused(&self, Arrival { partition, offset, key, value, meta }: &Arrival, reason: &str) -> Letter {
        let raw = |json: &[u8]| serde_json::from_slice(json).ok();
        let (op, key) = (if value.is_some() { "put" } else { "destroy" }.into(), Some(key.clone()));
        let (value, meta) = (value.as_deref().and_then(raw), meta.as_ref().and_then(|meta| raw(meta.as_bytes())));
        self.letter(*partition, *offset, reason, Body { op, key, value, meta, ..Body::default() })
    }

    /// Ids sort by offset, so that a replay keeps the order of each partition.
    fn letter(&self, partition: i32, offset: i64, reason: &str, body: Body) -> Letter {
        let (id, region) = (format!("{}/{partition}/{offset}", self.topic), self.region.to_string());
        let body =
            serde_json::to_vec(&Body { id, region, client: self.client.clone(), ..body }).expect("a body is JSON");
        Letter::new(format!("{:04}-{partition}-{offset:019}", self.lap), Some(self.region.clone()), reason, body.into())
    }
}

/// Decodes the chosen letters by the source's present settings, and removes those that are then written.
pub async fn replay_source(
    shards: &Shards,
    folder: &Path,
    name: &str,
    is_chosen: impl Fn(&Letter) -> bool,
) -> Result<Replayed, ShardError> {
    let catalog = shards.serving()?;
    let (definition, mut letters) =
        (catalog.source(name)?, shards.letters(&catalog.queue_name(QueueKind::Source, name)?)?);
    let (mut decoder, mut replayed) =
        (Decoder::new(definition, folder, String::new()).map_err(ShardError::Conflict)?, Replayed::default());
    let mut take = async |letter: &Letter| {
        let body: Body = serde_json::from_slice(&letter.body).map_err(|cause| ShardError::Fault(cause.to_string()))?;
        let (key, value, meta) = match reread(&mut decoder, &body, letter).await {
            Ok(decoded) => decoded,
            Err(Failure::Rejected(reason)) => return Ok(Some(reason)),
            Err(Failure::Busy(cause, _) | Failure::Unreachable(cause)) => return Err(ShardError::NotServing(cause)),
        };
        let mut writes = Writes::default();
        writes.enter(
            &catalog,
            Context { source: Source::at(shards.site(), &definition.region), client: body.client, meta },
        )?;
        writes.push(&Write::new(&key, value.as_deref().map_or(Action::Destroy, Action::Put)));
        Ok(if let Verdict::Refused(refusal) = shards.write(writes).await? { Some(refusal.to_string()) } else { None })
    };
    while let Some(page) = letters.next_page().await? {
        let (mut written, mut outcome) = (Vec::new(), Ok(()));
        for letter in page.into_iter().filter(&is_chosen) {
            match take(&letter).await {
                Ok(None) => written.push(letter.id),
                Ok(reason) => (replayed.rejected, replayed.reason) = (replayed.rejected + 1, reason),
                Err(cause) => {
                    outcome = Err(cause);
                    break;
                }
            }
        }
        replayed.delivered += written.len() as u64;
        letters.discard(written, true).await.and(outcome)?;
    }
    Ok(replayed)
}

async fn reread(decoder: &mut Decoder, body: &Body, letter: &Letter) -> Result<Decoded, Failure> {
    let field = |name| json::member(&letter.body, name).map(<[u8]>::to_vec);
    match (&body.op[..], &body.record, &body.key) {
        (_, Some(Record { key, value, op, meta, schema }), _) => {
            let parts =
                [key, value, op, meta, schema].map(|part| part.as_ref().and_then(|part| STANDARD.decode(part).ok()));
            let mut incoming = Incoming::default();
            [incoming.key, incoming.value, incoming.op, incoming.meta, incoming.schema] =
                parts.each_ref().map(Option::as_deref);
            decoder.fetch_schemas(&incoming).await?;
            decoder.decode(&incoming).map_err(Failure::Rejected)
        }
        ("put" | "destroy", _, Some(key)) => {
            Ok((key.clone(), field("value"), field("meta").map(|meta| String::from_utf8_lossy(&meta).into())))
        }
        _ => Err(Failure::Rejected("it holds no record, and can only be dropped".into())),
    }
}
