//! A source's dead letters, and reading them again.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tidegate_cluster::{Arrival, ShardError, SourceDefinition};
use tidegate_event::{Context, RegionName, Time, json};
use tidegate_queue::Letter;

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
    /// When the record was rejected. The letters of release 0.1.0 have none.
    time: Option<String>,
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
        let time = Some(Time::now().to_string());
        let body = serde_json::to_vec(&Body { id, region, time, client: self.client.clone(), ..body })
            .expect("a body is JSON");
        Letter::new(format!("{:04}-{partition}-{offset:019}", self.lap), Some(self.region.clone()), reason, body.into())
    }
}

/// The partition and the offset of a letter's record.
pub(super) fn place_of(letter: &Letter) -> Option<(i32, i64)> {
    let id = letter.text("id")?;
    let mut parts = id.rsplit('/');
    let offset = parts.next()?.parse().ok()?;
    Some((parts.next()?.parse().ok()?, offset))
}

/// The write that a letter stands for.
pub(super) struct Reread {
    pub(super) key: String,
    /// None destroys.
    pub(super) value: Option<Vec<u8>>,
    pub(super) client: Option<String>,
    pub(super) meta: Option<String>,
    /// Whether the site has kept the tombstone of the key ever since the letter was made. Release 0.1.0 did not.
    pub(super) has_kept_tombstone: bool,
}

/// Decodes a letter by the source's present settings. The inner error says why it is still no write.
pub(super) async fn reread(decoder: &mut Decoder, letter: &Letter) -> Result<Result<Reread, String>, ShardError> {
    let body: Body = serde_json::from_slice(&letter.body).map_err(|cause| ShardError::Fault(cause.to_string()))?;
    match decode(decoder, &body, letter).await {
        Ok((key, value, meta)) => {
            Ok(Ok(Reread { key, value, client: body.client, meta, has_kept_tombstone: body.time.is_some() }))
        }
        Err(Failure::Rejected(reason)) => Ok(Err(reason)),
        Err(Failure::Busy(cause, _) | Failure::Unreachable(cause)) => Err(ShardError::NotServing(cause)),
    }
}

async fn decode(decoder: &mut Decoder, body: &Body, letter: &Letter) -> Result<Decoded, Failure> {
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
