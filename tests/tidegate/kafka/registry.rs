//! A schema registry that speaks as much of Confluent's protocol as its clients here need.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use serde_json::{Value, json};

/// For `kim` and `open sesame`.
const AUTHORIZATION: &str = "Basic a2ltOm9wZW4gc2VzYW1l";
const FIRST_ID: usize = 300;

#[derive(Default)]
pub(crate) struct State {
    /// With their subjects.
    schemas: Vec<(String, String)>,
    pub(crate) is_down: bool,
    pub(crate) requests: usize,
}

pub(crate) struct Registry {
    pub(crate) url: String,
    state: Arc<Mutex<State>>,
}

impl Registry {
    pub(crate) fn new() -> Self {
        let (listener, state) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::default());
        let (url, weak) = (format!("http://{}", listener.local_addr().unwrap()), Arc::downgrade(&state));
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| weak.strong_count() > 0) {
                let _ = converse(stream, &weak);
            }
        });
        Self { url, state }
    }

    pub(crate) fn keys(&self) -> String {
        format!(
            "format = 'avro'\nregistry = '{}'\nregistry-username = 'kim'\nregistry-password = 'open sesame'\n",
            self.url
        )
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Gives what a value of the schema begins with.
    pub(crate) fn add(&self, subject: &str, schema: &str) -> Vec<u8> {
        let id = self.state().answer(&format!("/subjects/{subject}/versions"), &json!(schema)).1["id"].take();
        [&[0][..], &(id.as_u64().unwrap() as u32).to_be_bytes()].concat()
    }
}

impl State {
    fn answer(&mut self, path: &str, schema: &Value) -> (u16, Value) {
        let path: Vec<_> = path.split('?').next().unwrap().split('/').skip(1).collect();
        let is_same = |(subject, own): &(String, String)| subject == path[1] && schema == own;
        if let ["subjects", subject, "versions"] = path[..]
            && !self.schemas.iter().any(is_same)
        {
            self.schemas.push((subject.into(), schema.as_str().unwrap().into()));
        }
        let (place, error_code) = match path[..] {
            ["schemas", "ids", id] => (id.parse::<usize>().unwrap().checked_sub(FIRST_ID), 40403),
            ["subjects", subject, "versions", "latest"] => {
                (self.schemas.iter().rposition(|own| own.0 == subject), 40401)
            }
            _ => (self.schemas.iter().position(is_same), 40401),
        };
        match place.and_then(|place| Some((place, self.schemas.get(place)?))) {
            Some((place, (subject, schema))) => {
                (200, json!({ "id": FIRST_ID + place, "subject": subject, "version": 1, "schema": schema }))
            }
            None => (404, json!({ "error_code": error_code, "message": "not found" })),
        }
    }
}

fn converse(stream: TcpStream, state: &Weak<Mutex<State>>) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    let head: Vec<_> = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let header = |name: &str| {
        head.iter()
            .filter_map(|line| line.split_once(": "))
            .find(|own| own.0.eq_ignore_ascii_case(name))
            .map(|own| own.1)
    };
    let mut body = vec![0; header("content-length").map_or(0, |length| length.parse().unwrap())];
    stream.read_exact(&mut body)?;
    let path = head.first().and_then(|line| line.split(' ').nth(1)).ok_or(io::ErrorKind::UnexpectedEof)?;
    let state = state.upgrade().ok_or(io::ErrorKind::NotConnected)?;
    let mut state = state.lock().unwrap();
    state.requests += 1;
    let (status, answer) = match header("authorization") {
        _ if state.is_down => return Ok(()),
        Some(AUTHORIZATION) => {
            state.answer(path, &serde_json::from_slice::<Value>(&body).unwrap_or_default()["schema"])
        }
        _ => (401, json!({ "error_code": 401, "message": "Unauthorized" })),
    };
    let answer = answer.to_string();
    write!(
        stream.get_mut(),
        "HTTP/1.1 {status} -\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{answer}",
        answer.len()
    )
}
