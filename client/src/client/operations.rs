//! Backups and configuration.

use hyper::Method;

use super::{Client, origin};
use crate::{Backup, ConfigChange, Error};

impl Client {
    /// A copy of the whole site as of now.
    pub async fn backup(&self) -> Result<Backup, Error> {
        let response = self.call(Method::GET, "/v1/backup", None).await?;
        Ok(Backup { url: origin(&response), body: response.into_body() })
    }

    /// Brings the site into line with a configuration in TOML, which can name no variable, script or schema file.
    /// Without `force`, changes that would drop data are [held back](ConfigChange::held).
    pub async fn apply(&self, configuration: &str, force: bool) -> Result<Vec<ConfigChange>, Error> {
        self.configure(configuration, force, false).await
    }

    /// What [`apply`](Self::apply) would do.
    pub async fn plan(&self, configuration: &str, force: bool) -> Result<Vec<ConfigChange>, Error> {
        self.configure(configuration, force, true).await
    }

    async fn configure(&self, text: &str, force: bool, dry_run: bool) -> Result<Vec<ConfigChange>, Error> {
        let path = format!("/v1/configuration?force={force}&dry-run={dry_run}");
        self.field(Method::POST, &path, Some(("application/toml", text.into())), "changes").await
    }
}
