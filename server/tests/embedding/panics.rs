//! A member one of whose own tasks panics.

use std::time::Duration;

use tidegate_server::{Config, Member};
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// A log that panics in whichever task reports that a listener is in trouble.
struct BrokenLog;

impl<S: Subscriber> Layer<S> for BrokenLog {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        assert!(!format!("{event:?}").contains("not a regular file"), "the log is broken");
    }
}

// The runtime has one thread, so the broken log is that of the member's tasks, and of no other test.
#[tokio::test]
async fn a_member_whose_task_panics_stops_serving_tells_its_program_and_can_start_again() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("folder.ndjson")).unwrap();
    let text = "site = { name = 'a', shards = 1 }\napi.listen = '127.0.0.1:0'\nregion.r = {}\n\
                listener.l.file = 'folder.ndjson'";
    let config = Config::parse(text, folder.path().join("tidegate.toml")).unwrap();
    let log = tracing::subscriber::set_default(tracing_subscriber::registry().with(BrokenLog));
    let member = Member::start(config.clone()).await.unwrap();
    let client = member.client().unwrap();
    client.put("r", "k", &1).await.unwrap();

    let refusal = tokio::time::timeout(Duration::from_secs(60), member.refusal()).await.unwrap();
    assert_eq!(refusal.to_string(), "a task of the member has panicked: the log is broken");
    assert!(member.ready().await.is_err());
    assert!(client.status().await.unwrap_err().to_string().contains("must be restarted (503)"));
    member.stop().await;

    drop(log);
    let member = Member::start(config).await.unwrap();
    assert_eq!(member.client().unwrap().get("r", "k").await.unwrap(), Some(1));
    member.stop().await;
}
