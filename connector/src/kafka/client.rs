//! Setting librdkafka's clients up, and hearing what troubles them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rdkafka::client::Client;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{ClientConfig, ClientContext};
use tidegate_cluster::{KafkaDefinition, Secret};

use crate::is_secret_property;

/// For one answer of a broker, with connecting to it.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

/// The promises rest on these, whether a client produces or consumes.
const FIXED: [(&str, &[&str]); 9] = [
    ("enable.idempotence", &["true"]),
    ("enable.gapless.guarantee", &["true"]),
    ("acks", &["all", "-1"]),
    ("request.required.acks", &["all", "-1"]),
    ("delivery.report.only.error", &["false"]),
    ("isolation.level", &["read_committed"]),
    ("auto.offset.reset", &["error"]),
    ("enable.auto.commit", &["false"]),
    ("enable.partition.eof", &["false"]),
];
/// Other keys set these.
const TAKEN: [(&str, &str); 3] =
    [("bootstrap.servers", "brokers"), ("metadata.broker.list", "brokers"), ("transactional.id", "exactly-once")];
/// Settings can come in a request, which must not run code.
const CODE: [&str; 4] = ["plugin.library.paths", "ssl.engine.location", "ssl.providers", "sasl.kerberos.kinit.cmd"];

/// These begin the names of what replaces the brokers with a mock, or sends the process a signal.
const FOR_ITS_TESTS: [&str; 3] = ["test.", "internal.", "ut_"];

/// A bridge's settings for its clients.
#[derive(Clone)]
pub(super) struct Setup {
    config: ClientConfig,
    pub(super) watcher: Watcher,
}

/// Keeps the last error that a bridge's clients have told of.
#[derive(Clone, Default)]
pub(super) struct Watcher {
    trouble: Arc<Mutex<Option<String>>>,
    secrets: Arc<[String]>,
    is_debugging: bool,
}

impl Setup {
    /// Relative paths start at `folder`.
    pub(super) fn new(definition: &KafkaDefinition, folder: &Path) -> Result<Self, String> {
        // Left to start itself, OpenSSL frees its state at exit, under librdkafka's threads that are still ending.
        openssl_sys::init();
        let (mut config, properties) = (ClientConfig::new(), &definition.properties);
        config.set("bootstrap.servers", &definition.brokers).set("client.id", "tidegate");
        config.set("reconnect.backoff.max.ms", "2000").set("socket.keepalive.enable", "true");
        for (name, Secret(value)) in properties {
            check_property(name, value)?;
            config.set(
                name,
                if is_path(name, value) { folder.join(value).to_string_lossy().into() } else { value.clone() },
            );
        }
        // The OpenSSL that is built in does not know where this system keeps its certificates.
        if !properties.keys().any(|name| name.starts_with("ssl.ca.")) {
            config.set("ssl.ca.location", "probe");
        }
        let is_debugging = properties.contains_key("debug");
        config.set_log_level(if is_debugging { RDKafkaLogLevel::Debug } else { RDKafkaLogLevel::Warning });
        let secrets = properties.iter().filter(|(name, value)| is_secret_property(name) && !value.0.is_empty());
        let secrets = secrets.map(|(_, value)| value.0.clone()).collect();
        Ok(Self { config, watcher: Watcher { secrets, is_debugging, ..Watcher::default() } })
    }

    /// Sets what the user has not, under any of its names.
    pub(super) fn prefer(&mut self, names: &[&str], value: impl ToString) -> &mut Self {
        if names.iter().all(|name| self.config.get(name).or(self.config.get(&format!("topic.{name}"))).is_none()) {
            self.set(names[0], value);
        }
        self
    }

    pub(super) fn set(&mut self, name: &str, value: impl ToString) -> &mut Self {
        self.config.set(name, value.to_string());
        self
    }

    pub(super) fn number(&self, name: &str) -> Option<usize> {
        self.config.get(name)?.parse().ok()
    }

    /// When each file that it names was last changed. A client reads them only when it is created.
    pub(super) fn file_times(&self) -> Vec<Option<SystemTime>> {
        self.files().into_values().map(|file| std::fs::metadata(file).and_then(|file| file.modified()).ok()).collect()
    }

    pub(super) fn create<C: ClientContext, T: FromClientConfigAndContext<C>>(&self, context: C) -> Result<T, String> {
        self.config.create_with_context(context).map_err(|error| match error {
            KafkaError::ClientConfig(_, cause, name, _) => {
                format!("the property {name:?} is refused: {}", self.watcher.scrub(&cause))
            }
            KafkaError::ClientCreation(cause) => self
                .unreadable_file()
                .unwrap_or_else(|| format!("the properties are refused: {}", self.watcher.scrub(&cause))),
            error => self.watcher.scrub(&error.to_string()),
        })
    }

    /// OpenSSL's errors name no file.
    fn unreadable_file(&self) -> Option<String> {
        self.files()
            .into_iter()
            .find_map(|(name, file)| Some(format!("{name}: {file}: {}", std::fs::File::open(file).err()?)))
    }

    fn files(&self) -> BTreeMap<&str, &str> {
        self.config.config_map().into_iter().filter(|(name, value)| is_path(name, value)).collect()
    }

    /// Has librdkafka check the properties, and the files that they name, with a client that knows no broker.
    pub(super) fn check<C: ClientContext, T: FromClientConfigAndContext<C>>(
        mut self,
        context: C,
    ) -> Result<(), String> {
        self.config.remove("bootstrap.servers").remove("group.id");
        self.create::<C, T>(context).map(drop)
    }
}

fn is_path(property: &str, value: &str) -> bool {
    property.ends_with(".location") && value != "probe"
}

fn check_property(name: &str, value: &str) -> Result<(), String> {
    // librdkafka takes the properties of topics with this prefix too.
    let bare = name.strip_prefix("topic.").unwrap_or(name);
    if let Some((_, values)) = FIXED.iter().find(|(fixed, values)| *fixed == bare && !values.contains(&value)) {
        Err(format!("the property {name} can only be {}", values[0]))
    } else if let Some((_, key)) = TAKEN.iter().find(|(taken, _)| *taken == bare) {
        Err(format!("the property {name} is set by `{key}`"))
    } else if CODE.contains(&bare) || FOR_ITS_TESTS.iter().any(|prefix| bare.starts_with(prefix)) {
        Err(format!("the property {name} is not supported"))
    } else if bare == "partitioner" && value == "random" {
        Err("a random partitioner would lose the order of each key".into())
    } else {
        Ok(())
    }
}

impl Watcher {
    pub(super) fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    pub(super) fn calm(&self) {
        self.trouble.lock().take();
    }

    /// The failure of a call, or what has been heard of its cause.
    pub(super) fn explain(&self, error: &KafkaError) -> String {
        let told = || match error {
            KafkaError::Transaction(cause) => cause.string(),
            error => error.rdkafka_error_code().map_or_else(|| error.to_string(), |code| code.to_string()),
        };
        self.trouble().unwrap_or_else(|| self.scrub(&told()))
    }

    fn scrub(&self, text: &str) -> String {
        self.secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "(hidden)"))
    }
}

impl ClientContext for Watcher {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, text: &str) {
        match self.is_debugging {
            true => tracing::info!(facility, text = self.scrub(text), "librdkafka"),
            false => tracing::debug!(facility, text = self.scrub(text), "librdkafka"),
        }
    }

    fn stats_raw(&self, _: &[u8]) {}

    fn error(&self, error: KafkaError, reason: &str) {
        // It follows the error that says why.
        let is_vague = error.rdkafka_error_code() == Some(RDKafkaErrorCode::AllBrokersDown);
        let mut trouble = self.trouble.lock();
        if !(is_vague && trouble.is_some()) {
            *trouble = Some(self.scrub(reason));
        }
    }
}

impl ConsumerContext for Watcher {}

/// What keeps a client from a topic.
pub(super) enum Obstacle {
    Unreachable(KafkaError),
    Refused(String),
}

/// The id of the cluster, and the topic's partitions.
pub(super) fn survey<C: ClientContext>(
    client: &Client<C>,
    topic: &str,
    patience: Duration,
) -> Result<(String, Vec<i32>), Obstacle> {
    let metadata = client.fetch_metadata(Some(topic), patience).map_err(Obstacle::Unreachable)?;
    match metadata.topics().first().map(|found| (found.error().map(RDKafkaErrorCode::from), found.partitions())) {
        Some((None, partitions @ [_, ..])) => {
            let cluster = client.fetch_cluster_id(Duration::ZERO).unwrap_or_default();
            Ok((cluster, partitions.iter().map(|partition| partition.id()).collect()))
        }
        None | Some((None | Some(RDKafkaErrorCode::UnknownTopicOrPartition), _)) => {
            Err(Obstacle::Refused(format!("the brokers have no topic {topic}; create it")))
        }
        Some((Some(code), _)) => Err(Obstacle::Refused(format!("topic {topic}: {code}"))),
    }
}
