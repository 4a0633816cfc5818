//! More clients than a member has room for.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::{Member, agent, bulk, wait_for};

fn connect(member: &Member, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(member.url.trim_start_matches("http://")).unwrap();
    stream.write_all(start.as_bytes()).unwrap();
    stream
}

/// On a new connection: the status, and whether it says when to try again.
fn ask(member: &Member, path: &str) -> (u16, bool) {
    let answer = agent().get(format!("{}{path}", member.url)).call().unwrap();
    (answer.status().as_u16(), answer.headers().contains_key("retry-after"))
}

#[test]
fn connections_past_the_limit_get_503_until_the_silent_ones_are_closed() {
    let mut a = Member::new("a", "");
    a.add_keys("api", "max-connections = 8");
    a.start();
    let silent = [(); 8].map(|()| connect(&a, "GET /v1/sta"));
    assert_eq!([ask(&a, "/v1/status"), ask(&a, "/healthz")], [(503, true), (200, false)]);
    silent.iter().for_each(|mut stream| _ = stream.read_to_end(&mut Vec::new()));
    wait_for("there is room", || ask(&a, "/v1/status").0 == 200);
}

#[test]
fn unfinished_uploads_fill_their_room_and_no_more() {
    let a = Member::new("a", "memory = '16MiB'").started();
    let start = format!(
        "PUT /v1/regions/r/entries/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 8000000\r\n\r\n\"{}",
        "x".repeat(7_900_000)
    );
    let (mut stalled, value) =
        (Vec::from([(); 8].map(|()| connect(&a, &start))), format!("\"{}\"", "x".repeat(7_900_000)));
    wait_for("another is refused", || {
        let is_refused = a.entry("PUT", "other", &[], &value).headers.contains_key("retry-after");
        // It may have overtaken the last of the others, which is then the one refused.
        stalled.extend((!is_refused).then(|| connect(&a, &start)));
        assert!(stalled.len() < 16);
        is_refused
    });
    drop(stalled);
    wait_for("there is room", || a.entry("PUT", "other", &[], &value).status / 100 == 2);
}

#[test]
fn readers_that_take_nothing_are_cut_off_when_others_need_their_room() {
    let a = Member::new("a", "memory = '16MiB'").started();
    a.load(bulk(0..1, 8_000_000));
    let (path, mut stalled) = ("/v1/regions/r/entries/k0", Vec::new());
    wait_for("one is refused", || {
        stalled.push(connect(&a, &format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n")));
        let mut start = [0; 12];
        stalled.last().unwrap().read_exact(&mut start).unwrap();
        assert!(stalled.len() < 100);
        start.ends_with(b"503")
    });
    a.put("small", 1);
    wait_for("there is room", || ask(&a, path).0 == 200);
}
