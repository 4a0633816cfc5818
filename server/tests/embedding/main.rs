//! Members inside a program.
#![cfg(test)]

mod panics;
mod stores;

use std::error::Error;
use std::time::Duration;

use futures_util::TryStreamExt;
use tidegate_client::{Client, FunctionTarget, Lock, Queue, Transaction};
use tidegate_server::{
    Call, Config, Conflict, Event, Filter, Function, Listener, ListenerError, Member, PendingWrite, Resolution,
    Resolve, Subject, Substitute, Writer,
};
use tokio::sync::mpsc;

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
        let config = Config::parse(&text, folder.path().join("tidegate.toml")).unwrap().with_resolver("sum", Sum);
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

/// It panics at its first call, and rejects the key `bad`.
struct Collector(mpsc::UnboundedSender<Event>);

impl Listener for Collector {
    async fn on_events(&self, events: Vec<Event>) -> Result<(), ListenerError> {
        assert!(events[0].possible_duplicate || events[0].key.as_deref() != Some("first"));
        if events.iter().any(|event| event.key.as_deref() == Some("bad")) {
            return Err(ListenerError::rejected("it is bad"));
        }
        Ok(events.into_iter().try_for_each(|event| self.0.send(event).map_err(Box::new))?)
    }
}

struct Public;

impl Filter for Public {
    fn keeps(&self, subject: &Subject<'_>) -> bool {
        subject.key != "private"
    }
}

impl Substitute for Public {
    fn substitute(&self, subject: &Subject<'_>) -> Result<String, Box<dyn Error + Send + Sync>> {
        Ok(format!("[ {} ]", subject.value))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_registered_listener_and_a_remote_site_get_what_a_registered_filter_and_substitution_make() {
    let (folder, (collector, mut events)) = (tempfile::tempdir().unwrap(), mpsc::unbounded_channel());
    let config = |name: &str, rest: &str| {
        let text = format!(
            "site = {{ name = '{name}', data-dir = '{name}', shards = 1 }}\napi.listen = '127.0.0.1:0'\nreceiver.listen = '127.0.0.1:0'\nregion.r = {{}}\n{rest}"
        );
        Config::parse(&text, folder.path().join("tidegate.toml")).unwrap()
    };
    let (b, lens) = (Member::start(config("b", "")).await.unwrap(), "filter = 'public', substitute = 'public'");
    let config = config(
        "a",
        &format!(
            "listener.l = {{ custom = 'c', {lens} }}\nsender.b = {{ addresses = ['{}'], {lens} }}",
            b.receiver_address().unwrap()
        ),
    );
    assert!(Member::start(config.clone()).await.unwrap_err().to_string().starts_with("sender b: no filter named"));
    let config =
        config.with_listener("c", Collector(collector)).with_filter("public", Public).with_substitute("public", Public);
    let a = Member::start(config).await.unwrap();
    let [at_a, at_b] = [&a, &b].map(|member| Client::new(&format!("http://{}", member.api_address())).unwrap());
    for key in ["first", "private", "bad", "last"] {
        at_a.put("r", key, &1).await.unwrap();
    }
    at_a.drain(&Queue::Sender("b".into()), Duration::from_secs(60)).await.unwrap();
    let drained = at_a.drain(&Queue::Listener("l".into()), Duration::from_secs(60)).await;
    assert!(matches!(drained, Err(tidegate_client::Error::Undelivered { dead_letters: 1, .. })), "{drained:?}");
    let taken = std::iter::from_fn(|| events.try_recv().ok())
        .map(|event| format!("{} {}", event.key.unwrap(), event.value.unwrap()));
    assert_eq!(taken.collect::<Vec<_>>(), ["first [1]", "last [1]"]);
    assert_eq!(at_a.status().await.unwrap().listeners["l"].dead_letters, 1);
    assert_eq!([at_b.get("r", "private").await.unwrap(), at_b.get("r", "last").await.unwrap()], [None, Some([1])]);
    a.stop().await;
    b.stop().await;
}

struct Ceiling;

impl Writer for Ceiling {
    fn before_write(&self, write: &mut PendingWrite) -> Result<(), Box<dyn Error + Send + Sync>> {
        let number: u64 = write.value().ok_or("nothing is destroyed here")?.parse()?;
        assert_ne!(number, 13);
        write.amend(&number.min(100).to_string())
    }
}

struct Add;

impl Function for Add {
    fn run(&self, call: &mut Call<'_>) -> Result<(), Box<dyn Error + Send + Sync>> {
        for key in call.keys() {
            let sum = call.get("r", key)?.ok_or("it is absent")?.parse::<u64>()? + call.args().parse::<u64>()?;
            call.put("r", key, &sum.to_string())?;
        }
        call.emit(&format!("{:?}", call.member()))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_program_has_its_own_writer_and_function_and_uses_its_member_through_a_client() {
    let folder = tempfile::tempdir().unwrap();
    let text =
        "site.name = 'a'\napi.listen = '127.0.0.1:0'\nregion.r.writer.custom = 'ceiling'\nfunction.add.custom = 'add'";
    let config = Config::parse(text, folder.path().join("tidegate.toml")).unwrap().with_writer("ceiling", Ceiling);
    assert!(Member::start(config.clone()).await.unwrap_err().to_string().contains("no function named"));
    let member = Member::start(config.with_function("add", Add)).await.unwrap();
    let (client, hour) = (member.client().unwrap(), Duration::from_secs(3600));
    let lease = client.lock(Lock::Key("r", "k"), hour, hour).await.unwrap();
    let holder = client.with_fence(lease.token);
    holder.commit(Transaction::new().require("r", "k", None).put_for("r", "k", &90, hour).unwrap()).await.unwrap();
    assert!(client.version("r", "k").await.unwrap().unwrap().expires.is_some());
    for venue in [FunctionTarget::Keys("r", &["k"]), FunctionTarget::Members(&[])] {
        let line = holder.run_function("add", venue, &20).await.unwrap().try_next().await.unwrap().unwrap();
        assert_eq!(line.result.unwrap().get(), "\"a\"");
    }
    assert!(client.put("r", "k", &13).await.unwrap_err().to_string().contains("it panicked"));
    assert!(client.invalidate("r", "k").await.unwrap_err().to_string().contains("nothing is destroyed here"));
    client.unlock(lease.token).await.unwrap();
    assert!(holder.put("r", "k", &1).await.unwrap_err().to_string().contains("fenced off"));
    assert_eq!(client.get("r", "k").await.unwrap(), Some(100));
    member.stop().await;
}
