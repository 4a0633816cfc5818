//! An event as a Kafka record.

use std::borrow::Cow;
use std::io::Write;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tidegate_avro::Schema;
use tidegate_cluster::KafkaFormat;
use tidegate_event::json;

use crate::kafka::{fingerprint, header, registry};

/// The fields of a listener's event, each as JSON.
#[derive(Default)]
pub(super) struct Event<'a> {
    line: &'a [u8],
    id: &'a [u8],
    op: &'a [u8],
    region: Option<&'a [u8]>,
    key: Option<&'a [u8]>,
    value: Option<&'a [u8]>,
    old: Option<&'a [u8]>,
    site: Option<&'a [u8]>,
    time: Option<&'a [u8]>,
    client: Option<&'a [u8]>,
    meta: Option<&'a [u8]>,
}

pub(super) struct Record<'a> {
    pub(super) event: Event<'a>,
    /// Empty for a `clear` or a `reset`, which goes to every partition.
    pub(super) key: Cow<'a, str>,
    pub(super) value: Option<Cow<'a, [u8]>>,
}

/// How values become Avro.
pub(super) struct Framing {
    schema: Arc<Schema>,
    prefix: Vec<u8>,
    fingerprint: String,
}

pub(super) struct Encoder {
    pub(super) format: KafkaFormat,
    pub(super) framing: Option<Arc<Framing>>,
}

/// Of a JSON string that has no escapes, as names and ids have none.
fn inside(quoted: &[u8]) -> &[u8] {
    quoted.get(1..quoted.len().saturating_sub(1)).unwrap_or_default()
}

impl<'a> Event<'a> {
    pub(super) fn read(line: &'a [u8]) -> Self {
        let mut event = Self { line, ..Self::default() };
        for (name, value) in json::members(line) {
            match inside(name) {
                b"id" => event.id = value,
                b"op" => event.op = value,
                b"region" => event.region = Some(value),
                b"key" => event.key = Some(value),
                b"value" => event.value = Some(value),
                b"old" => event.old = Some(value),
                b"site" => event.site = Some(value),
                b"time" => event.time = Some(value),
                b"client" => event.client = Some(value),
                b"meta" => event.meta = Some(value),
                _ => {}
            }
        }
        event
    }

    pub(super) fn id(&self) -> &'a [u8] {
        inside(self.id)
    }

    pub(super) fn is_by(&self, client: &str) -> bool {
        self.client.is_some_and(|own| inside(own) == client.as_bytes())
    }

    /// The region of an `expire` event.
    pub(super) fn expired_in(&self) -> Option<&'a [u8]> {
        self.region.filter(|_| inside(self.op) == b"expire").map(inside)
    }

    fn debezium(&self) -> Vec<u8> {
        let op = match inside(self.op) {
            b"create" => "c",
            b"update" => "u",
            b"snapshot" => "r",
            b"clear" | b"reset" => "t",
            _ => "d",
        };
        let time = self.time.and_then(|time| humantime::parse_rfc3339(str::from_utf8(inside(time)).ok()?).ok());
        let millis = time
            .and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok())
            .map(|time| time.as_millis().to_string());
        let mut out = Vec::with_capacity(self.line.len() + 128);
        for (start, json) in [
            ("{\"before\":", self.old),
            (",\"after\":", self.value),
            (",\"source\":{\"connector\":\"tidegate\",\"site\":", self.site),
            (",\"region\":", self.region),
            (",\"key\":", self.key),
            (",\"id\":", Some(self.id)),
            (",\"ts_ms\":", millis.as_ref().map(String::as_bytes)),
        ] {
            out.extend_from_slice(start.as_bytes());
            out.extend_from_slice(json.unwrap_or(b"null"));
        }
        let _ = write!(out, "}},\"op\":\"{op}\",\"ts_ms\":{}}}", tidegate_event::Time::now().millis());
        out
    }
}

impl Framing {
    /// With its id at a registry, or bare.
    pub(super) fn new(schema: Arc<Schema>, id: Option<u32>) -> Self {
        Self { prefix: id.map(registry::frame).unwrap_or_default(), fingerprint: fingerprint(&schema), schema }
    }
}

impl Encoder {
    /// The error says why the event can never be a record.
    pub(super) fn encode<'a>(&self, event: Event<'a>) -> Result<Record<'a>, String> {
        let value = match (self.format, event.value, &self.framing) {
            (KafkaFormat::Event, ..) => Some(event.line.into()),
            (KafkaFormat::Debezium, ..) => Some(event.debezium().into()),
            (_, None, _) => None,
            (KafkaFormat::Json, Some(value), _) => Some(value.into()),
            (KafkaFormat::Bytes, Some(value), _) => {
                let bytes = json::unquote(value).and_then(|text| STANDARD.decode(&*text).ok());
                Some(bytes.ok_or("in the format `bytes`, a value must be a string of base64")?.into())
            }
            (KafkaFormat::Avro, Some(value), framing) => {
                let Framing { schema, prefix, .. } = &**framing.as_ref().ok_or("there is no schema")?;
                let mut out = Vec::with_capacity(prefix.len() + value.len());
                out.extend_from_slice(prefix);
                schema.encode(value, &mut out).map_err(|misfit| format!("it does not fit the schema: {misfit}"))?;
                Some(out.into())
            }
        };
        Ok(Record { key: event.key.and_then(json::unquote).unwrap_or_default(), value, event })
    }

    pub(super) fn headers<'a>(
        &'a self,
        record: &Record<'a>,
        via: &'a str,
    ) -> impl Iterator<Item = (&'static str, &'a [u8])> {
        let Event { id, op, region, site, meta, .. } = record.event;
        let schema = self.framing.as_ref().filter(|_| record.value.is_some());
        let headers = [
            (header::OP, Some(inside(op))),
            (header::ID, Some(inside(id))),
            (header::REGION, region.map(inside)),
            (header::SITE, site.map(inside)),
            (header::VIA, Some(via.as_bytes())),
            (header::META, meta),
            (header::SCHEMA, schema.map(|framing| framing.fingerprint.as_bytes())),
        ];
        headers.into_iter().filter_map(|(name, value)| Some((name, value?)))
    }
}
