//! A configuration on its way to a running member, which reads neither files nor its environment for it.

use std::path::Path;

use serde::Deserialize;
use tidegate_cluster::{Definitions, SinkDefinition};
use tidegate_conflict::Rule;
use tidegate_script::Code;
use toml::de::Deserializer;
use toml::{Table, Value};

use super::{Config, ConfigError, Fault, File, Origin};

impl Config {
    /// Checks a file, and gives the text that `POST /v1/configuration` takes for it: with its variables replaced, and
    /// the scripts and schemas that it names in place. So the text holds its secrets.
    pub fn portable(path: impl AsRef<Path>) -> Result<String, ConfigError> {
        let path = path.as_ref();
        let text = super::read(path)?;
        let (config, table) = Self::expanded(&text, path)?;
        let mut root = Value::Table(
            Table::deserialize(Deserializer::from(table)).map_err(|cause| ConfigError::whole(path, cause.message()))?,
        );
        let Definitions { regions, listeners, sources, functions, .. } = &config.profile.definitions;
        for (name, region) in regions {
            if let Rule::Script(source) = &region.resolver {
                root["region"][name.as_str()]["resolver"] =
                    Table::from_iter([("rhai".into(), source[..].into())]).into();
            }
            if let Some(Code::Rhai(source)) = &region.charter.writer {
                root["region"][name.as_str()]["writer"] = Table::from_iter([("rhai".into(), source[..].into())]).into();
            }
        }
        for (name, function) in functions {
            if let (Code::Rhai(source), Some(table)) = (&function.code, root["function"][name].as_table_mut()) {
                table.remove("script");
                table.insert("rhai".into(), source[..].into());
            }
        }
        let sinks = listeners.iter().filter_map(|(name, listener)| match &listener.sink {
            SinkDefinition::Kafka(kafka) => Some(("listener", name, kafka)),
            _ => None,
        });
        for (kind, name, kafka) in sinks.chain(sources.iter().map(|(name, source)| ("source", name, &source.kafka))) {
            if let Some(schema) = &kafka.schema {
                root[kind][name]["kafka"]["schema"] = schema[..].into();
            }
        }
        toml::to_string(&root).map_err(|cause| ConfigError::whole(path, cause))
    }

    /// Relative paths start at the member's own `folder`.
    pub(crate) fn of_request(text: &str, folder: &Path) -> Result<Self, ConfigError> {
        let checked = toml::from_str::<File>(text)
            .map_err(Fault::from)
            .and_then(|file| Self::check(file, Origin::Request(folder)));
        checked.map_err(|fault| fault.locate(Path::new("the configuration"), text.as_bytes()))
    }
}
