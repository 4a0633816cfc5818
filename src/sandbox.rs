//! Two real sites in a temporary folder, on loopback, for `demo` and `bench`.

mod relay;

use std::net::SocketAddr;
use std::path::Path;

use tempfile::TempDir;
use tidegate_client::Client;
use tidegate_server::{Config, Member};

pub(crate) use self::relay::Relay;

pub(crate) const REGION: &str = "orders";

/// A folder for sites, removed when it is dropped.
pub(crate) struct Sandbox(TempDir);

pub(crate) struct Site {
    pub(crate) client: Client,
    pub(crate) url: String,
    pub(crate) receiver: SocketAddr,
    member: Member,
}

impl Sandbox {
    pub(crate) fn new() -> std::io::Result<Self> {
        tempfile::Builder::new().prefix("tidegate-").tempdir().map(Self)
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    /// Starts a site that has [`REGION`] and a receiver, and perhaps a sender.
    pub(crate) async fn start(&self, name: &str, sends_to: Option<(&str, SocketAddr)>) -> anyhow::Result<Site> {
        let mut text = format!(
            "site = {{ name = '{name}', data-dir = '{name}' }}\nregion.{REGION} = {{}}\n\
             api.listen = '127.0.0.1:0'\nreceiver.listen = '127.0.0.1:0'\n"
        );
        text.extend(sends_to.map(|(site, address)| format!("sender.{site}.addresses = ['{address}']\n")));
        let member = Member::start(Config::parse(&text, self.path().join(format!("{name}.toml")))?).await?;
        let (url, receiver) = (format!("http://{}", member.api_address()), member.receiver_address());
        Ok(Site { client: Client::new(&url)?, url, receiver: receiver.expect("it has a [receiver]"), member })
    }
}

impl Site {
    pub(crate) async fn stop(self) {
        self.member.stop().await;
    }
}
