//! A continuous query as requests spell it.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tidegate_cluster::Catalog;
use tidegate_event::RegionName;
use tidegate_query::{Predicate, Watch, WatchDefinition};

use crate::api::guard::Pass;
use crate::api::problem::Problem;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case", expecting = "an object")]
pub(super) struct Asked {
    pub(super) region: Option<RegionName>,
    pub(super) r#where: Option<String>,
    pub(super) params: Vec<Box<RawValue>>,
    pub(super) keys: Option<BTreeSet<String>>,
    pub(super) prefix: Option<String>,
    pub(super) regex: Option<String>,
    pub(super) except_client: Option<String>,
    pub(super) keys_only: bool,
    pub(super) patches: bool,
}

impl Asked {
    /// A whole SELECT names its own region.
    pub(super) fn check(self, catalog: &Catalog, pass: &Pass) -> Result<Watch, Problem> {
        let Self { region, r#where: condition, params, keys, prefix, regex, except_client, keys_only, patches } = self;
        let parameters: Vec<_> = params.iter().map(|json| json.get().to_owned()).collect();
        let selected =
            condition.as_deref().filter(|_| region.is_none()).map(|text| Predicate::with_parameters(text, &parameters));
        let selected = selected
            .transpose()
            .map_err(|cause| Problem::from(cause).within("`where`"))?
            .and_then(|predicate| predicate.region);
        let region = region.or(selected.map(|name| name.parse()).transpose().map_err(Problem::malformed)?);
        let region = region.ok_or_else(|| Problem::malformed("give a `region`, or a whole SELECT as `where`"))?;
        pass.read(region.as_str())?;
        catalog.kind_of(region.as_str())?;
        if keys_only && patches {
            return Err(Problem::malformed("`keys-only` leaves nothing to make `patches` of"));
        }
        Ok(Watch::new(WatchDefinition {
            region,
            condition,
            parameters,
            keys,
            prefix,
            regex,
            except_client,
            is_keys_only: keys_only,
            has_patches: patches,
        })?)
    }
}

/// What is not set is left out.
pub(super) fn describe(definition: &WatchDefinition) -> Value {
    let WatchDefinition {
        region,
        condition,
        parameters,
        keys,
        prefix,
        regex,
        except_client,
        is_keys_only,
        has_patches,
    } = definition;
    let parameters: Vec<Value> = parameters.iter().map(|json| serde_json::from_str(json).unwrap_or_default()).collect();
    let fields = [
        ("region", json!(region)),
        ("where", json!(condition)),
        ("params", json!(Some(parameters).filter(|parameters| !parameters.is_empty()))),
        ("keys", json!(keys)),
        ("prefix", json!(prefix)),
        ("regex", json!(regex)),
        ("except-client", json!(except_client)),
        ("keys-only", json!(is_keys_only.then_some(true))),
        ("patches", json!(has_patches.then_some(true))),
    ];
    fields.into_iter().filter(|(_, value)| !value.is_null()).collect()
}
