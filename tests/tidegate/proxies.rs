//! Long answers behind a proxy that speaks HTTP/1.0 to the member, where a broken connection looks like an end.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use tidegate_client::Client;

use crate::harness::{Member, bulk, linked_pair, outcome, tidegate};

/// What a proxy passes on of an answer's body.
type Cut = fn(&[u8]) -> &[u8];

const NO_CUT: Cut = |body| body;
/// Loses the closing line and the line before it.
const LAST_LINES: Cut = |body| &body[..memchr::memrchr_iter(b'\n', body).nth(2).map_or(0, |end| end + 1)];

/// The URL of a proxy for one request.
fn proxy(member: &Member, cut: Cut) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let mut upstream = TcpStream::connect(member.url.trim_start_matches("http://")).unwrap();
    std::thread::spawn(move || {
        let mut caller = BufReader::new(listener.accept().unwrap().0);
        let head: Vec<_> = caller.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut request = (head.join("\r\n").replacen("HTTP/1.1", "HTTP/1.0", 1) + "\r\n\r\n").into_bytes();
        caller.by_ref().take(length.unwrap_or(0)).read_to_end(&mut request).unwrap();
        upstream.write_all(&request).unwrap();
        let mut answer = Vec::new();
        upstream.read_to_end(&mut answer).unwrap();
        let (head, body) = answer.split_at(memchr::memmem::find(&answer, b"\r\n\r\n").unwrap() + 4);
        caller.get_mut().write_all(&[head, cut(body)].concat()).unwrap();
    });
    url
}

fn run(member: &Member, cut: Cut, arguments: &[&str]) -> Result<String, String> {
    outcome(tidegate().args(arguments).args(["--url", &proxy(member, cut)]))
}

#[test]
fn every_command_that_reads_a_long_answer_fails_if_it_is_cut_between_two_lines() {
    let (a, _b) = linked_pair("shards = 2");
    a.load(bulk(0..100, 10));
    a.drain();
    let function = serde_json::json!({ "rhai": "fn run(keys, args) { 1 }" });
    assert!(a.call("PUT", "/v1/functions/f", &[], function.to_string()).status < 300);
    for arguments in [
        &["dump", "r"][..],
        &["get", "r", "k1", "k2"],
        &["conflicts", "r"],
        &["query", "SELECT * FROM /r"],
        &["function", "run", "f", "--region", "r"],
        &["sender", "verify", "b"],
        &["sender", "sync", "b"],
    ] {
        let whole = run(&a, NO_CUT, arguments).unwrap();
        assert!(!whole.contains("\"end\""), "{whole}");
        let error = run(&a, LAST_LINES, arguments).unwrap_err();
        assert!(error.contains("was cut off"), "{arguments:?}: {error}");
    }
    assert_eq!(run(&a, NO_CUT, &["dump", "r"]).unwrap().lines().count(), 100);
}

#[test]
fn only_a_caller_that_asks_gets_the_closing_line() {
    let a = Member::new("a", "shards = 1").started();
    a.put("k", 1);
    let dump = |headers| a.call("GET", "/v1/regions/r/entries", headers, "").body;
    assert_eq!(dump(&[]), "{\"key\":\"k\",\"value\":1}\n");
    assert_eq!(dump(&[("tidegate-closing-line", "true")]), "{\"key\":\"k\",\"value\":1}\n{\"end\":true}\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_takes_neither_a_cut_backup_nor_cut_dead_letters_for_whole() {
    let (a, _b) = linked_pair("shards = 1");
    let backup = async |cut| {
        let mut backup = Client::new(&proxy(&a, cut))?.backup().await?;
        let mut file = Vec::new();
        while let Some(piece) = backup.next_piece().await? {
            file.extend(piece);
        }
        Ok::<_, tidegate_client::Error>(file)
    };
    let whole = backup(NO_CUT).await.unwrap();
    std::fs::write(a.path("whole"), &whole).unwrap();
    assert_eq!(a.command("restore whole --check")[0]["bytes"], whole.len());
    assert!(backup(|body| &body[..body.len() / 2]).await.unwrap_err().to_string().contains("was cut off"));

    let client = Client::new(&proxy(&a, LAST_LINES)).unwrap();
    let mut letters =
        client.dead_letters(&tidegate_client::Queue::Sender("b".into()), &Default::default()).await.unwrap();
    let error = futures_util::TryStreamExt::try_next(&mut letters).await.unwrap_err();
    assert!(error.to_string().contains("was cut off"), "{error}");
}
