//! A consumer of a listener, whose answers the test chooses.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

use serde_json::Value;

use super::{self_signed, wait_for};

#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) at: Instant,
    /// By their names in lower case.
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) body: String,
    pub(crate) events: Vec<Value>,
    is_taken: bool,
}

/// Gives a status, and perhaps headers after it. With none, the call hangs.
type Rule = Box<dyn FnMut(&Call) -> Option<&'static str> + Send>;

struct State {
    calls: Vec<Call>,
    rule: Rule,
}

pub(crate) struct Webhook {
    pub(crate) url: String,
    state: Arc<Mutex<State>>,
}

impl Webhook {
    pub(crate) fn new() -> Self {
        Self::serve(None)
    }

    /// One that speaks https, and its certificate.
    pub(crate) fn secure() -> (Self, String) {
        let (tls, certificate) = self_signed();
        (Self::serve(Some(tls)), certificate)
    }

    fn serve(tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http{}://{}/events", if tls.is_some() { "s" } else { "" }, listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State { calls: Vec::new(), rule: Box::new(|_| Some("200 OK")) }));
        let weak = Arc::downgrade(&state);
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| weak.strong_count() > 0) {
                let (state, tls) = (weak.clone(), tls.clone());
                std::thread::spawn(move || match tls.map(|tls| rustls::ServerConnection::new(tls).unwrap()) {
                    Some(tls) => converse(rustls::StreamOwned::new(tls, stream), &state),
                    None => converse(stream, &state),
                });
            }
        });
        Self { url, state }
    }

    /// The table of a listener that feeds it.
    pub(crate) fn table(&self, name: &str, keys: &str) -> String {
        format!("[listener.{name}]\nwebhook = '{}'\n{keys}\n", self.url)
    }

    pub(crate) fn answer(&self, rule: impl FnMut(&Call) -> Option<&'static str> + Send + 'static) {
        self.state.lock().unwrap().rule = Box::new(rule);
    }

    pub(crate) fn accept(&self) {
        self.answer(|_| Some("200 OK"));
    }

    pub(crate) fn calls(&self) -> Vec<Call> {
        self.state.lock().unwrap().calls.clone()
    }

    /// Those that it has acknowledged.
    pub(crate) fn events(&self) -> Vec<Value> {
        self.calls().into_iter().filter(|call| call.is_taken).flat_map(|call| call.events).collect()
    }

    /// Gives the calls that it has acknowledged, and forgets all.
    pub(crate) fn take_acknowledged(&self) -> Vec<Call> {
        std::mem::take(&mut self.state.lock().unwrap().calls).into_iter().filter(|call| call.is_taken).collect()
    }

    #[track_caller]
    pub(crate) fn wait_for_calls(&self, count: usize) {
        wait_for("the webhook is called", || self.calls().len() >= count);
    }
}

fn converse(stream: impl Read + Write, state: &Weak<Mutex<State>>) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let lines = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let header = |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()));
        let headers: BTreeMap<_, _> = lines.filter_map(header).collect();
        let mut body = vec![0; headers.get("content-length").ok_or(io::ErrorKind::UnexpectedEof)?.parse().unwrap()];
        stream.read_exact(&mut body)?;
        let (events, body) = (serde_json::from_slice(&body).unwrap(), String::from_utf8(body).unwrap());
        let call = Call { at: Instant::now(), headers, body, events, is_taken: false };
        let status = {
            let state = state.upgrade().ok_or(io::ErrorKind::NotConnected)?;
            let mut state = state.lock().unwrap();
            let status = (state.rule)(&call);
            state.calls.push(Call { is_taken: status.is_some_and(|status| status.starts_with('2')), ..call });
            status
        };
        if let Some(status) = status {
            stream.get_mut().write_all(format!("HTTP/1.1 {status}\r\ncontent-length: 6\r\n\r\nreason").as_bytes())?;
        }
    }
}
