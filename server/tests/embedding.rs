//! Members inside a program.
#![cfg(test)]

use std::error::Error;
use std::time::Duration;

use tidegate_client::Client;
use tidegate_server::{Config, Conflict, Member, Resolution, Resolve};

struct Sum;

impl Resolve for Sum {
    fn resolve(&self, conflict: &Conflict<'_>) -> Result<Resolution, Box<dyn Error + Send + Sync>> {
        let numbers = conflict.candidates.iter().filter_map(|candidate| candidate.value).map(str::parse::<u64>);
        Ok(Resolution::Value(numbers.sum::<Result<u64, _>>()?.to_string()))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_registered_resolver_decides_conflicts() {
    let folder = tempfile::tempdir().unwrap();
    let start = async |name: &str, rest: &str| {
        let text = format!(
            "site = {{ name = '{name}', data-dir = '{name}' }}\napi.listen = '127.0.0.1:0'\n\
             receiver.listen = '127.0.0.1:0'\nregion.r.resolver.custom = 'sum'\n{rest}"
        );
        let config = Config::parse(&text, &folder.path().join("tidegate.toml")).unwrap().with_resolver("sum", Sum);
        let member = Member::start(config).await.unwrap();
        let client = Client::new(&format!("http://{}", member.api_address())).unwrap();
        (member, client)
    };
    let (b, at_b) = start("b", "").await;
    let (a, at_a) = start("a", &format!("sender.b.addresses = ['{}']", b.receiver_address().unwrap())).await;
    at_b.put("r", "k", &2).await.unwrap();
    at_a.put("r", "k", &40).await.unwrap();
    let resolved = async {
        while at_b.get("r", "k").await.unwrap() != Some(42) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), resolved).await.unwrap();
    a.stop().await;
    b.stop().await;
}
