//! A schema registry that speaks Confluent's protocol.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use hyper::{Method, Request};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::json;
use tidegate_avro::{MAX_SCHEMA_BYTES, Schema};
use tidegate_cluster::RegistryDefinition;

use super::client::TIMEOUT;
use crate::Failure;
use crate::web::{self, Web};

const MEDIA_TYPE: &str = "application/vnd.schemaregistry.v1+json";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
/// The registry's codes for a subject, and for a schema, that it does not have.
const NO_SUBJECT: u32 = 40401;
const NO_SCHEMA: u32 = 40403;
const MAX_REFERENCES: usize = 100;
const KEPT_SCHEMAS: usize = 256;
/// How long it is remembered that an id is of no use.
const REFUSAL_LIFE: Duration = Duration::from_secs(5);

pub(super) struct Registry {
    web: Web,
    url: String,
    authorization: Option<String>,
    by_id: BTreeMap<u32, (Result<Arc<Schema>, String>, Instant)>,
}

/// Any of the registry's answers.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Answer {
    id: Option<u32>,
    schema: Option<String>,
    #[serde(rename = "schemaType")]
    kind: Option<String>,
    references: Option<Vec<Reference>>,
    error_code: Option<u32>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
struct Reference {
    subject: String,
    version: i64,
}

/// The id of the schema, and the rest of a value in the registry's framing.
pub(super) fn unframe(value: &[u8]) -> Option<(u32, &[u8])> {
    let (id, rest) = value.strip_prefix(&[0])?.split_first_chunk()?;
    Some((u32::from_be_bytes(*id), rest))
}

pub(super) fn frame(id: u32) -> Vec<u8> {
    [0].into_iter().chain(id.to_be_bytes()).collect()
}

impl Registry {
    pub(super) fn new(definition: &RegistryDefinition, folder: &Path) -> Result<Self, String> {
        let RegistryDefinition { url, username, password, ca_file, .. } = definition;
        let checked = web::check_url(url, "registry", "`registry-username` and `registry-password`")?;
        let web = Web::new(&checked, ca_file.as_ref().map(|file| folder.join(file)).as_deref());
        let basic = |name| STANDARD.encode(format!("{name}:{}", password.as_ref().map_or("", |password| &password.0)));
        Ok(Self {
            web: web.map_err(|cause| format!("`registry-ca-file`: {cause}"))?,
            url: url.trim_end_matches('/').into(),
            authorization: username.as_ref().map(|name| format!("Basic {}", basic(name))),
            by_id: BTreeMap::new(),
        })
    }

    pub(super) fn known(&self, id: u32) -> Option<&Schema> {
        self.by_id.get(&id)?.0.as_deref().ok()
    }

    /// Makes a schema [`known`](Self::known). It is [`Failure::Rejected`] if the registry has no Avro schema of this id.
    pub(super) async fn fetch(&mut self, id: u32) -> Result<(), Failure> {
        if !self.by_id.get(&id).is_some_and(|(known, since)| known.is_ok() || since.elapsed() < REFUSAL_LIFE) {
            let answer = self.ask(&format!("/schemas/ids/{id}"), None, &[NO_SCHEMA]).await?;
            let found = match answer.error_code {
                Some(_) => Err(format!("the registry has no schema with the id {id}")),
                None => self.assemble(answer).await?.map_err(|cause| format!("the registry's schema {id}: {cause}")),
            };
            let stalest = self.by_id.iter().min_by_key(|(_, (_, since))| *since).map(|(id, _)| *id);
            if let Some(stalest) = stalest.filter(|_| self.by_id.len() >= KEPT_SCHEMAS) {
                self.by_id.remove(&stalest);
            }
            self.by_id.insert(id, (found, Instant::now()));
        }
        match self.by_id.get_mut(&id) {
            Some((Err(cause), _)) => Err(Failure::Rejected(cause.clone())),
            // A record's key and value can each have a schema, and fetching one must not put the other out.
            known => {
                known.into_iter().for_each(|(_, since)| *since = Instant::now());
                Ok(())
            }
        }
    }

    pub(super) async fn latest(&self, subject: &str) -> Result<(u32, Arc<Schema>), Failure> {
        let answer = self.ask(&format!("{}/versions/latest", path_of(subject)), None, &[NO_SUBJECT]).await?;
        let refused = |cause| Failure::Busy(format!("the registry's subject {subject}: {cause}"), None);
        let id = answer.id.ok_or_else(|| refused("there is none; register one, or give a `schema`".into()))?;
        Ok((id, self.assemble(answer).await?.map_err(refused)?))
    }

    /// It is looked up first, for a user who may not register.
    pub(super) async fn register(&self, subject: &str, schema: &Schema) -> Result<u32, Failure> {
        let (path, body) = (path_of(subject), json!({ "schema": schema.text() }).to_string());
        let id = match self.ask(&path, Some(body.clone()), &[NO_SUBJECT, NO_SCHEMA]).await?.id {
            None => self.ask(&format!("{path}/versions"), Some(body), &[]).await?.id,
            id => id,
        };
        id.ok_or_else(|| Failure::Busy("the registry has answered with no id".into(), None))
    }

    /// The schema of an answer, with those that it refers to. The inner error is the schema's own fault.
    async fn assemble(&self, answer: Answer) -> Result<Result<Arc<Schema>, String>, Failure> {
        let text = |answer: Answer| {
            answer.schema.ok_or(Failure::Busy("the registry has answered with no schema".into(), None))
        };
        if let Some(kind) = answer.kind.as_ref().filter(|kind| *kind != "AVRO") {
            return Ok(Err(format!("it is {kind:.20}, not Avro")));
        }
        let (mut wanted, mut seen, mut others) =
            (answer.references.clone().unwrap_or_default(), BTreeSet::new(), Vec::new());
        while let Some(reference) = wanted.pop() {
            if others.len() == MAX_REFERENCES {
                return Ok(Err("it refers to over 100 others".into()));
            } else if seen.insert(reference.clone()) {
                let path = format!("{}/versions/{}", path_of(&reference.subject), reference.version);
                let mut other = self.ask(&path, None, &[]).await?;
                wanted.extend(other.references.take().into_iter().flatten());
                others.push(text(other)?);
            }
        }
        Ok(Schema::parse_with(&text(answer)?, &others).map(Arc::new))
    }

    /// An error of the registry's is an answer only if its code is `expected`.
    async fn ask(&self, path: &str, body: Option<String>, expected: &[u32]) -> Result<Answer, Failure> {
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request = request.header(ACCEPT, MEDIA_TYPE).header(CONTENT_TYPE, MEDIA_TYPE);
        let request = self.authorization.iter().fold(request, |request, value| request.header(AUTHORIZATION, value));
        let unreachable = |cause: String| Failure::Unreachable(format!("the registry at {cause}"));
        let request = request.body(body.unwrap_or_default().into()).map_err(|cause| unreachable(cause.to_string()))?;
        let (head, body) = self.web.send(request, TIMEOUT).await.map_err(unreachable)?.into_parts();
        let text = web::read(body, 4 * MAX_SCHEMA_BYTES, TIMEOUT).await;
        let is_usable =
            |answer: &Answer| answer.error_code.map_or(head.status.is_success(), |code| expected.contains(&code));
        let answer = serde_json::from_slice(&text).ok().filter(is_usable);
        answer.ok_or_else(|| Failure::Busy(format!("the registry at {}", self.web.describe(head.status, &text)), None))
    }
}

fn path_of(subject: &str) -> String {
    format!("/subjects/{}", utf8_percent_encode(subject, ESCAPED))
}
