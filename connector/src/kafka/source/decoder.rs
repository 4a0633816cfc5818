//! A Kafka record as a write.

use std::borrow::Cow;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tidegate_avro::Schema;
use tidegate_cluster::{KafkaFormat, SourceDefinition};
use tidegate_event::json::{self, MAX_VALUE_BYTES};
use tidegate_event::{MAX_META_BYTES, RegionName, check_key, decode_text};

use crate::Failure;
use crate::kafka::registry::{Registry, unframe};
use crate::kafka::{fingerprint, header};

/// How Avro's single-object encoding begins, before the fingerprint.
const SINGLE_OBJECT: [u8; 2] = [0xc3, 1];

/// A record, with those of its headers that mean something here.
#[derive(Clone, Copy, Default)]
pub(super) struct Incoming<'a> {
    pub(super) key: Option<&'a [u8]>,
    pub(super) value: Option<&'a [u8]>,
    pub(super) op: Option<&'a [u8]>,
    pub(super) meta: Option<&'a [u8]>,
    pub(super) schema: Option<&'a [u8]>,
    region: Option<&'a [u8]>,
    site: Option<&'a [u8]>,
    via: Option<&'a [u8]>,
}

/// A key, a value or none for a destroy, and `meta`.
pub(super) type Decoded = (String, Option<Vec<u8>>, Option<String>);

pub(super) struct Decoder {
    format: KafkaFormat,
    key_field: Option<String>,
    region: RegionName,
    /// This site, as its own listeners name it.
    via: String,
    /// With its fingerprint. Beside a registry it is the reader's schema, and otherwise the writer's too.
    schema: Option<(Schema, String)>,
    registry: Option<Registry>,
}

/// What a record's value says.
#[derive(Default)]
struct Content<'a> {
    value: Option<Cow<'a, [u8]>>,
    /// The value that it replaces, which may hold the key's field.
    old: Option<Vec<u8>>,
    /// The key, as JSON.
    key: Option<Vec<u8>>,
}

impl<'a> Incoming<'a> {
    pub(super) fn note(&mut self, name: &str, value: Option<&'a [u8]>) {
        match name {
            header::OP => self.op = value,
            header::META => self.meta = value,
            header::SCHEMA => self.schema = value,
            header::REGION => self.region = value,
            header::SITE => self.site = value,
            header::VIA => self.via = value,
            _ => {}
        }
    }
}

impl Decoder {
    pub(super) fn new(definition: &SourceDefinition, folder: &Path, via: String) -> Result<Self, String> {
        let SourceDefinition { region, kafka, key, .. } = definition;
        let schema = kafka.schema.as_deref().map(Schema::parse).transpose()?;
        Ok(Self {
            format: kafka.format,
            key_field: key.clone(),
            region: region.clone(),
            via,
            schema: schema
                .map(|schema| (fingerprint(&schema), schema))
                .map(|(fingerprint, schema)| (schema, fingerprint)),
            registry: kafka.registry.as_ref().map(|registry| Registry::new(registry, folder)).transpose()?,
        })
    }

    /// Whether the region has the change already: this site has published it, or has made it and another has.
    pub(super) fn is_echo(&self, record: &Incoming<'_>) -> bool {
        let site_of = |via| <[u8]>::split(via, |byte| *byte == b'/').next();
        let (own, Some(via)) = (self.via.as_bytes(), record.via) else { return false };
        record.region.is_none_or(|region| region == self.region.as_str().as_bytes())
            && (via == own || (record.site == site_of(own) && site_of(via) != site_of(own)))
    }

    /// Whether [`fetch_schemas`](Self::fetch_schemas) must come before [`decode`](Self::decode).
    pub(super) fn lacks_schemas(&self, record: &Incoming<'_>) -> bool {
        self.registry.as_ref().is_some_and(|registry| self.ids(record).any(|id| registry.known(id).is_none()))
    }

    pub(super) async fn fetch_schemas(&mut self, record: &Incoming<'_>) -> Result<(), Failure> {
        let (ids, Some(registry)) = (Vec::from_iter(self.ids(record)), &mut self.registry) else { return Ok(()) };
        for id in ids {
            registry.fetch(id).await?;
        }
        Ok(())
    }

    /// The error says why the record can be no write.
    pub(super) fn decode(&self, record: &Incoming<'_>) -> Result<Decoded, String> {
        if let Some(op @ (b"clear" | b"reset")) = record.op {
            return Err(unapplied(&String::from_utf8_lossy(op)));
        }
        let content = record.value.map_or_else(|| Ok(Content::default()), |value| self.read(value, record))?;
        let holder = content.value.as_deref().or(content.old.as_deref());
        let key = match (self.key_field.as_deref().zip(holder), &content.key) {
            (Some((field, holder)), _) => {
                let found = json::find(holder, field).ok_or_else(|| format!("its value has no field {field:?}"))?;
                json::key_text(found).ok_or_else(|| format!("the field {field:?} must be a string or a number"))?
            }
            (None, Some(key)) => json::key_text(key).ok_or("the event's key must be a string")?,
            (None, None) => self.read_key(record)?,
        };
        check_key(&key).map_err(|cause| cause.to_string())?;
        let meta = record.meta.map(|meta| {
            let compact =
                Some(meta).filter(|meta| meta.len() <= MAX_META_BYTES).and_then(|meta| json::compact(meta).ok());
            compact
                .map(|meta| String::from_utf8_lossy(&meta).into())
                .ok_or("the header tidegate-meta must be JSON of at most 1 KiB")
        });
        Ok((key, content.value.map(Cow::into_owned), meta.transpose()?))
    }

    fn ids(&self, record: &Incoming<'_>) -> impl Iterator<Item = u32> + use<> {
        let key = record.key.filter(|_| self.key_field.is_none() || record.value.is_none());
        [key, record.value].map(|bytes| bytes.and_then(unframe).map(|(id, _)| id)).into_iter().flatten()
    }

    fn read<'a>(&self, value: &'a [u8], record: &Incoming<'_>) -> Result<Content<'a>, String> {
        let whole = |value| Ok(Content { value: Some(value), ..Content::default() });
        let text = || {
            match decode_text(value) {
                Ok(Cow::Owned(text)) => json::compact(&text).map(|json| json.into_owned().into()),
                _ => json::compact(value),
            }
            .map_err(|cause| format!("its value is refused: {cause}"))
        };
        match self.format {
            KafkaFormat::Json => whole(text()?),
            KafkaFormat::Avro => whole(self.read_avro(value, record)?.into()),
            KafkaFormat::Bytes if value.len().div_ceil(3) * 4 + 2 > MAX_VALUE_BYTES => {
                Err("its value is over the limit of 8 MiB as base64".into())
            }
            KafkaFormat::Bytes => whole(format!("\"{}\"", STANDARD.encode(value)).into_bytes().into()),
            KafkaFormat::Event => read_event(&text()?),
            KafkaFormat::Debezium => read_debezium(payload(&text()?)),
        }
    }

    fn read_avro(&self, value: &[u8], record: &Incoming<'_>) -> Result<Vec<u8>, String> {
        let reader = self.schema.as_ref().map(|(schema, _)| schema);
        let (writer, datum) = match (&self.registry, &self.schema) {
            (Some(registry), _) => framed(registry, value).ok_or("its value is not in a schema registry's framing")?,
            (None, Some((_, own))) if record.schema.is_some_and(|other| other != own.as_bytes()) => {
                return Err(format!("it was written with another schema than the one whose fingerprint is {own}"));
            }
            (None, schema) => {
                let (schema, _) = schema.as_ref().ok_or("there is no schema")?;
                let single =
                    value.strip_prefix(&SINGLE_OBJECT).and_then(|rest| rest.strip_prefix(&schema.fingerprint()));
                (schema, single.unwrap_or(value))
            }
        };
        writer.decode(datum, reader).map_err(|misfit| misfit.to_string())
    }

    /// A key that is a record of one field, as Kafka Connect writes them, stands for that field.
    fn read_key(&self, record: &Incoming<'_>) -> Result<String, String> {
        let key = record.key.ok_or(match record.value {
            Some(_) => "the record has no key; name a field of its value with `key`",
            None => "the tombstone has no key",
        })?;
        let structured = match self.registry.as_ref().and_then(|registry| framed(registry, key)) {
            Some((schema, datum)) => {
                Some(schema.decode(datum, None).map_err(|misfit| format!("in its key, {misfit}"))?)
            }
            None if self.format == KafkaFormat::Debezium && record.op.is_none() && key.starts_with(b"{") => {
                json::compact(key).ok().map(|key| payload(&key).into())
            }
            None => None,
        };
        let Some(json) = structured else {
            return String::from_utf8(key.into())
                .map_err(|_| "its key is not UTF-8; name a field of its value with `key`".into());
        };
        let fields = if json.starts_with(b"{") { json::members(&json).collect() } else { Vec::new() };
        let sole = if let [(_, sole)] = fields[..] { sole } else { &json };
        Ok(json::key_text(sole).unwrap_or_else(|| String::from_utf8_lossy(&json).into()))
    }
}

fn framed<'a, 'b>(registry: &'a Registry, bytes: &'b [u8]) -> Option<(&'a Schema, &'b [u8])> {
    unframe(bytes).and_then(|(id, datum)| Some((registry.known(id)?, datum)))
}

/// Clearing a region on a topic's word could remove what never came from it.
fn unapplied(op: &str) -> String {
    format!(
        "it tells of a {op} at its origin, which a source does not apply; the region may hold entries that are gone there"
    )
}

/// Without the schema that Kafka Connect can wrap it in.
fn payload(json: &[u8]) -> &[u8] {
    json::find(json, "schema").and(json::find(json, "payload")).unwrap_or(json)
}

fn read_event(event: &[u8]) -> Result<Content<'static>, String> {
    let field = |name| json::find(event, name).map(<[u8]>::to_vec);
    let value = match json::find(event, "op").and_then(json::unquote).as_deref() {
        Some("create" | "update" | "snapshot") => Some(field("value").ok_or("the event has no `value`")?.into()),
        Some("destroy" | "expire" | "invalidate") => None,
        Some(op @ ("clear" | "reset")) => return Err(unapplied(op)),
        _ => return Err("its value is not an event: it has no known `op`".into()),
    };
    Ok(Content { value, old: field("old"), key: field("key") })
}

fn read_debezium(change: &[u8]) -> Result<Content<'static>, String> {
    let field = |name| json::find(change, name).map(<[u8]>::to_vec);
    let value = match json::find(change, "op").and_then(json::unquote).as_deref() {
        // Kafka Connect can spell a tombstone as a payload of null.
        _ if change == b"null" => None,
        Some("c" | "u" | "r") => Some(field("after").ok_or("the change has no `after`")?.into()),
        Some("d") => None,
        Some("t") => return Err(unapplied("truncation")),
        _ => return Err("its value is not a change of Debezium's: it has no known `op`".into()),
    };
    Ok(Content { value, old: field("before").filter(|old| old != b"null"), key: None })
}
