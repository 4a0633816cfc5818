//! An event stream that is read only when the test asks.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};

use serde_json::Value;
use ureq::http::Response;

pub(crate) struct Stream(BufReader<ureq::BodyReader<'static>>);

impl Stream {
    pub(crate) fn new(response: Response<ureq::Body>) -> Self {
        assert_eq!(response.status(), 200);
        Self(BufReader::new(response.into_body().into_reader()))
    }

    pub(crate) fn text_line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.0.read_line(&mut line).unwrap() > 0, "the stream has ended");
        line
    }

    /// The next line that is not a heartbeat.
    pub(crate) fn next(&mut self) -> Value {
        let mut lines = std::iter::repeat_with(|| serde_json::from_str::<Value>(&self.text_line()).unwrap());
        lines.find(|line| line["op"] != "heartbeat").unwrap()
    }

    pub(crate) fn take(&mut self, count: usize) -> Vec<Value> {
        std::iter::repeat_with(|| self.next()).take(count).collect()
    }

    /// The lines before the first whose `field` is `value`, which is read too.
    pub(crate) fn until(&mut self, field: &str, value: &str) -> Vec<Value> {
        std::iter::repeat_with(|| self.next()).take_while(|line| line[field] != value).collect()
    }

    pub(crate) fn live(mut self) -> Self {
        assert_eq!(self.next()["op"], "live");
        self
    }
}

/// Each line as its op and its key.
pub(crate) fn ops(lines: &[Value]) -> Vec<String> {
    let op = |line: &Value| ["op", "key"].iter().filter_map(|field| line[field].as_str()).collect::<Vec<_>>().join(" ");
    lines.iter().map(op).collect()
}

/// The state that a consumer of these lines ends with. Each event must fit the state before it.
pub(crate) fn fold(lines: &[Value]) -> BTreeMap<String, Value> {
    let mut state = BTreeMap::new();
    for line in lines {
        let key = line["key"].as_str().unwrap_or_default().to_owned();
        let old = match line["op"].as_str().unwrap() {
            "live" => continue,
            "reset" | "clear" => {
                state.clear();
                continue;
            }
            "destroy" => state.remove(&key),
            _ => state.insert(key, line["value"].clone()),
        };
        assert_eq!(old.as_ref(), line.get("old"), "a gap or an overlap before {line}");
    }
    state
}

/// As [`fold`], for a consumer that may get events twice, or be spared some.
pub(crate) fn fold_loosely(lines: &[Value]) -> BTreeMap<String, Value> {
    let mut state = BTreeMap::new();
    for line in lines {
        match (line["key"].as_str(), line.get("value")) {
            (None, _) => state.clear(),
            (Some(key), None) => drop(state.remove(key)),
            (Some(key), Some(value)) => drop(state.insert(key.to_owned(), value.clone())),
        }
    }
    state
}
