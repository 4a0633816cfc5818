//! Backups and configuration.

use hyper::Method;

use super::Client;
use crate::{Backup, ConfigChange, Error, OnDataLoss};

impl Client {
    /// A copy of the whole site as of now.
    pub async fn backup(&self) -> Result<Backup, Error> {
        self.call(Method::GET, "/v1/backup", None).await.map(Backup::new)
    }

    /// Brings the site into line with a configuration in TOML, which can name no variable, script or schema file.
    pub async fn apply(&self, configuration: &str, on_data_loss: OnDataLoss) -> Result<Vec<ConfigChange>, Error> {
        self.configure(configuration, on_data_loss, false).await
    }

    /// What [`apply`](Self::apply) would do.
    pub async fn plan(&self, configuration: &str, on_data_loss: OnDataLoss) -> Result<Vec<ConfigChange>, Error> {
        self.configure(configuration, on_data_loss, true).await
    }

    async fn configure(&self, text: &str, on_data_loss: OnDataLoss, dry_run: bool) -> Result<Vec<ConfigChange>, Error> {
        let force = on_data_loss == OnDataLoss::Force;
        let path = format!("/v1/configuration?force={force}&dry-run={dry_run}");
        self.field(Method::POST, &path, Some(("application/toml", text.into())), "changes").await
    }
}
