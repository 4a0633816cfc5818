//! Routing, failing over, batching and typed updates.

use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tidegate_client::{Client, Error, Lock};
use tidegate_event::Bucket;

use super::{client_of, door, requests, until};
use crate::harness::{Member, Site};

#[tokio::test(flavor = "multi_thread")]
async fn a_key_goes_to_its_leader_and_calls_go_on_when_that_dies() {
    let mut site = Site::of_three("shards = 3");
    site.start();
    site.wait_until_whole();
    let (client, keys) =
        (Client::of_members([&site[0].url]).unwrap(), Vec::from_iter((0..30).map(|number| format!("k{number}"))));
    let reads = |site: &Site| Vec::from_iter(site.running().map(|member| requests(member, "GET", "{key}")));
    until("each read is made at its leader", async || {
        let mut expected = reads(&site);
        for key in &keys {
            assert_eq!(client.get::<Value>("r", key).await.unwrap(), None);
            expected[site.leader(usize::from(Bucket::of(key).number() % 3))] += 1;
        }
        reads(&site) == expected && expected[1..] != [0, 0]
    })
    .await;
    let (balanced, before) = (client.clone().with_single_hop(false), reads(&site));
    join_all(keys.iter().map(|key| balanced.get::<Value>("r", key))).await;
    assert_eq!(reads(&site)[1..], before[1..]);

    site[0].kill();
    for key in &keys {
        assert_eq!(client.get::<Value>("r", key).await.unwrap(), None);
        client.put("r", key, &1).await.unwrap();
    }
    assert!(balanced.with_retry_time(Duration::ZERO).get::<Value>("r", "k").await.unwrap_err().is_transient());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_may_have_arrived_is_not_made_again_and_a_read_is() {
    let a = Member::new("a", "").started();
    let client = Client::of_members([door(&a)]).unwrap().with_single_hop(false).with_timeout(Duration::from_secs(1));
    a.door.silence("PUT");
    assert!(matches!(client.put("r", "k", &1).await, Err(Error::Connection(_))));
    assert_eq!(a.door.connections(), 1);
    a.door.silence("GET");
    let heal = async {
        until("the read is made again", async || a.door.connections() > 2).await;
        a.door.heal();
    };
    assert!(tokio::join!(client.get::<u8>("r", "other"), heal).0.is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn puts_of_many_tasks_share_requests_and_each_has_its_own_outcome() {
    let mut a = Member::new("a", "");
    a.config +=
        "scope = 'global'\nwriter.rhai = 'fn before_write(write) { if write.value == 13 { throw \"unlucky\"; } }'";
    let a = a.started();
    let client = client_of(&a);
    let lease = client.lock(Lock::Key("r", "k500"), Duration::from_secs(600), Duration::ZERO).await.unwrap();
    let put = |number: usize| {
        let (client, key) = (client.clone(), if number == 77 { "x".repeat(2000) } else { format!("k{number}") });
        tokio::spawn(async move { client.put("r", &key, &(number % 100)).await })
    };
    let mut puts = Vec::from_iter((0..600).map(put));
    let locked = puts.remove(500);
    let failures = join_all(puts)
        .await
        .into_iter()
        .enumerate()
        .filter_map(|(at, put)| Some((at, put.unwrap().err()?.to_string())));
    let (places, causes): (Vec<_>, Vec<_>) = failures.unzip();
    assert_eq!(places, [13, 77, 113, 213, 313, 413, 512]);
    assert!(causes[1].contains("limit of 1 KiB") && causes[2].contains("\"k113\" is refused: unlucky"), "{causes:?}");
    assert!(!locked.is_finished() && requests(&a, "PUT", "{key}") + requests(&a, "POST", "entries") < 300);
    client.unlock(lease.token).await.unwrap();
    locked.await.unwrap().unwrap();
    assert_eq!((a.keys().len(), a.metric("region_changes_total{origin=\"local\",region=\"r\"}")), (593, Some(593.0)));
    assert!(
        join_all((0..20).map(|_| client.put("none", "k", &1)))
            .await
            .iter()
            .all(|put| put.as_ref().is_err_and(|cause| cause.to_string().contains("404")))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_typed_updates_all_count_and_keep_what_the_type_does_not_know() {
    #[derive(Serialize, Deserialize)]
    struct Counter {
        n: u64,
    }
    let a = Member::new("a", "").started();
    a.put("k?ttl=1h", r#"{"z":1.10,"n":0,"big":12345678901234567890123}"#);
    let deadline = || a.call("GET", "/v1/regions/r/versions/k", &[], "").json()["expires"].as_str().map(String::from);
    let first_deadline = deadline().unwrap();
    let client = client_of(&a);
    let add = |key| client.update("r", key, |old: Option<Counter>| Counter { n: old.map_or(0, |old| old.n) + 1 });
    assert!(join_all(["k", "new"].repeat(10).into_iter().map(add)).await.iter().all(Result::is_ok));
    assert_eq!(a.get("k").unwrap(), r#"{"z":1.10,"n":10,"big":12345678901234567890123}"#);
    assert_eq!(a.dump()["new"], json!({ "n": 10 }));
    assert_eq!(deadline(), Some(first_deadline));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_describes_a_client_and_its_mistakes_are_placed() {
    let a = Member::new("a", "").started();
    let open = |rest: &str| {
        let text = format!("\u{feff}members = ['{}']\r\n\r\n{rest}", a.url);
        std::fs::write(a.path("client.toml"), Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
        Client::from_file(a.path("client.toml"))
    };
    a.put("k", 1);
    let client = open("near-cache.'*'.ttl = '1h'\r\nquery-cache.all.region = 'r'").unwrap();
    assert_eq!((client.get("r", "k").await.unwrap(), client.query_cache("all").await.unwrap().len()), (Some(1), 1));
    assert_eq!(client.near_cache_stats("r").unwrap().misses, 1);
    for (rest, cause) in [
        ("near-cache.r.tll = '1h'", "line 3: unknown field `tll`"),
        ("near-cache.r.ttl = 'soon'", "line 3: \"soon\" is not a duration"),
        ("near-cache.r.max-silence = '1ms'", "near cache \"r\": `max-silence`"),
        ("query-cache.q.where = 'true'", "query cache \"q\": a query cache needs a `region`"),
    ] {
        let error = open(rest).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn puts_outlast_an_outage_and_those_that_are_given_up_in_it_are_not_made() {
    let (a, port) = (Member::new("a", "").started(), tokio::net::TcpSocket::new_v4().unwrap());
    // Bound, the port refuses connections and stays ours.
    port.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = port.local_addr().unwrap().to_string();

    let client = Client::new(&format!("http://{address}")).unwrap().with_retry_time(Duration::from_secs(60));
    let put = |number: u32| {
        let (client, patience) =
            (client.clone(), Duration::from_millis(if number.is_multiple_of(2) { 60_000 } else { 300 }));
        tokio::spawn(async move { tokio::time::timeout(patience, client.put("r", &number.to_string(), &1)).await })
    };
    let (patient, hasty): (Vec<_>, Vec<_>) = (0..20).map(|pair| (put(2 * pair), put(2 * pair + 1))).unzip();
    assert!(futures_util::future::join_all(hasty).await.into_iter().all(|outcome| outcome.unwrap().is_err()));
    // A batch that one has joined just before it was given up must still meet the closed port, even after a stall.
    for _ in 0..5 {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let (port, door) = (port.listen(64).unwrap(), a.door.address);
    tokio::spawn(async move {
        while let Ok((mut near, _)) = port.accept().await {
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(&mut near, &mut tokio::net::TcpStream::connect(door).await?).await
            });
        }
    });
    futures_util::future::join_all(patient).await.into_iter().for_each(|outcome| outcome.unwrap().unwrap().unwrap());
    assert_eq!(a.keys().len(), 20);
}
