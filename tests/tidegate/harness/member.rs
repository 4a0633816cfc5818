//! One `tidegate serve` process with the region `r`, and calls to it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use ureq::http::{HeaderMap, Request, Response};

use super::{Link, Stream, wait_for};

/// `TEST_BINARY` can name another build, such as a release.
pub(crate) fn tidegate() -> Command {
    let mut command = Command::new(std::env::var("TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_tidegate").into()));
    command.env_remove("RUST_LOG").env_remove("TIDEGATE_URL").env_remove("TIDEGATE_TOKEN").env_remove("TIDEGATE_CA");
    command
}

/// The output of a command that succeeds, or the errors of one that fails.
pub(crate) fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

pub(crate) fn agent() -> ureq::Agent {
    let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
    config.timeout_global(Some(Duration::from_secs(120))).build().into()
}

/// Running sites `a`, `b` and so on, with these keys for the region `r`, and links written like `"ab ba"`.
pub(crate) fn linked<const N: usize>(region_keys: &str, links: &str) -> [Member; N] {
    let mut sites: [_; N] =
        std::array::from_fn(|at| Member::new(&char::from(b'a' + at as u8).to_string(), "shards = 2"));
    sites.iter_mut().for_each(|site| site.config += &format!("{region_keys}\n"));
    for link in links.split_whitespace() {
        let [from, to] = sites.get_disjoint_mut([0, 1].map(|end| usize::from(link.as_bytes()[end] - b'a'))).unwrap();
        from.send_to(to, "");
    }
    sites.map(Member::started)
}

/// Sites `a` and `b`, running, each sending to the other.
pub(crate) fn linked_pair(site_keys: &str) -> (Member, Member) {
    let (mut a, mut b) = (Member::new("a", site_keys), Member::new("b", site_keys));
    a.send_to(&b, "");
    b.send_to(&a, "");
    (a.started(), b.started())
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: String,
}

impl Answer {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    pub(crate) fn lines(&self) -> Vec<Value> {
        self.body.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    pub(crate) fn assert_problem(&self, status: u16, cause: &str) {
        assert_eq!((self.status, self.header("content-type")), (status, "application/problem+json"), "{}", self.body);
        assert!(self.json()["detail"].as_str().unwrap().contains(cause), "{}", self.body);
    }
}

pub(crate) struct Member {
    pub(crate) site: String,
    pub(crate) config: String,
    pub(crate) environment: Vec<(&'static str, String)>,
    pub(crate) url: String,
    /// Sent with each call that brings no other.
    pub(crate) token: Option<&'static str>,
    /// Leads to the member's receiver.
    pub(crate) inbound: Link,
    /// Leads to its cluster port.
    pub(crate) front: Link,
    /// Leads to its API, for callers that outlast a restart.
    pub(crate) door: Link,
    pub(crate) folder: tempfile::TempDir,
    process: Option<Child>,
    agent: ureq::Agent,
}

impl Member {
    pub(crate) fn new(site: &str, site_keys: &str) -> Self {
        let config = format!(
            "[site]\nname = '{site}'\n{site_keys}\n[api]\nlisten = '127.0.0.1:0'\n\
             [receiver]\nlisten = '127.0.0.1:0'\n[region.r]\n"
        );
        let (url, inbound, folder) = (String::new(), Link::new(), tempfile::tempdir().unwrap());
        Self {
            site: site.into(),
            config,
            environment: Vec::new(),
            url,
            token: None,
            inbound,
            front: Link::new(),
            door: Link::new(),
            folder,
            process: None,
            agent: agent(),
        }
    }

    pub(crate) fn send_to(&mut self, remote: &Self, keys: &str) {
        self.config += &format!("[sender.{}]\naddresses = ['{}']\n{keys}\n", remote.site, remote.inbound.address);
    }

    /// Adds keys to `[api]` or `[receiver]`.
    pub(crate) fn add_keys(&mut self, table: &str, keys: &str) {
        self.config = self.config.replace(&format!("[{table}]\n"), &format!("[{table}]\n{keys}\n"));
    }

    /// The administrator `root`.
    pub(crate) fn require_token(&mut self) {
        self.config += "[token.root]\nsecret = 'root-secret'\nadmin = true\n";
        self.token = Some("root-secret");
    }

    /// TLS for links and members, with a certificate of the authority in `folder`.
    pub(crate) fn certify(&mut self, folder: &Path) {
        if !folder.join(format!("{}.pem", self.site)).exists() {
            outcome(tidegate().args(["certs", &self.site, "--dir"]).arg(folder)).unwrap();
        }
        let [cert, key, ca] =
            [format!("{}.pem", self.site), format!("{}.key", self.site), "ca.pem".into()].map(|file| folder.join(file));
        self.config += &format!("[tls]\ncert = {cert:?}\nkey = {key:?}\nca = {ca:?}\n");
        self.add_keys("api", "tls = false");
    }

    /// Runs a command that finds the member's configuration in `tidegate.toml`.
    pub(crate) fn run_with_config(&self, line: &str) -> Result<String, String> {
        fs::write(self.path("tidegate.toml"), &self.config).unwrap();
        self.run(&line.split(' ').collect::<Vec<_>>())
    }

    pub(crate) fn started(mut self) -> Self {
        self.start();
        self
    }

    pub(crate) fn start(&mut self) {
        self.try_start().unwrap();
    }

    /// The error is the member's log.
    pub(crate) fn try_start(&mut self) -> Result<(), String> {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut process = self.serve().stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let mut ready = String::new();
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut ready).unwrap();
        let [api, receiver, ref cluster @ ..] =
            ready.split([' ', ';', '\n']).filter(|word| word.contains("1:")).collect::<Vec<_>>()[..]
        else {
            assert_eq!(process.wait().unwrap().code(), Some(1), "{}", self.log());
            return Err(self.log());
        };
        self.url = api.into();
        self.door.lead_to(api.trim_start_matches("http://").parse().ok());
        self.inbound.lead_to(receiver.parse().ok());
        self.front.lead_to(cluster.first().map(|address| address.parse().unwrap()));
        self.process = Some(process);
        Ok(())
    }

    pub(crate) fn serve(&self) -> Command {
        fs::write(self.path("tidegate.toml"), &self.config).unwrap();
        let mut command = tidegate();
        command.arg("serve").arg("--config").arg(self.path("tidegate.toml")).envs(self.environment.clone());
        command
    }

    /// Runs a client command against this member.
    pub(crate) fn run(&self, arguments: &[&str]) -> Result<String, String> {
        outcome(
            tidegate()
                .env("TIDEGATE_URL", &self.url)
                .envs(self.token.map(|token| ("TIDEGATE_TOKEN", token)))
                .current_dir(self.path(""))
                .args(arguments),
        )
    }

    pub(crate) fn is_running(&self) -> bool {
        self.process.is_some()
    }

    /// Waits for the member to end by itself with an error, and gives its log.
    pub(crate) fn failure(&mut self) -> String {
        wait_for("the member ends", || self.process.as_mut().unwrap().try_wait().unwrap().is_some());
        assert_eq!(self.process.take().unwrap().wait().unwrap().code(), Some(1));
        self.kill();
        self.log()
    }

    /// Of its memory, the bytes that no file backs.
    pub(crate) fn resident(&self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.as_ref()?.id())).ok()?;
        status
            .lines()
            .find_map(|line| line.strip_prefix("RssAnon:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok())
            .map(|size| size << 10)
    }

    pub(crate) fn has_thread(&self, name: &str) -> bool {
        let threads = fs::read_dir(format!("/proc/{}/task", self.process.as_ref().unwrap().id())).unwrap();
        threads
            .flatten()
            .any(|thread| fs::read_to_string(thread.path().join("comm")).is_ok_and(|own| own.trim() == name))
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().unwrap()), signal).unwrap();
    }

    pub(crate) fn kill(&mut self) {
        self.inbound.lead_to(None);
        self.door.lead_to(None);
        self.front.lead_to(None);
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub(crate) fn stop(&mut self) {
        self.inbound.lead_to(None);
        self.door.lead_to(None);
        self.signal(Signal::TERM);
        let end = self.process.take().unwrap().wait().unwrap();
        assert!(end.success(), "{end}");
        self.front.lead_to(None);
    }

    /// Kills the member, replaces the folder `to` with a copy of `from`, or with nothing, and starts it again.
    pub(crate) fn restart_after_copying(&mut self, from: Option<&str>, to: &str) {
        self.kill();
        let _ = fs::remove_dir_all(self.path(to));
        if let Some(from) = from {
            outcome(Command::new("cp").arg("-r").arg(self.path(from)).arg(self.path(to))).unwrap();
        }
        self.start();
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub(crate) fn request(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Response<ureq::Body>, ureq::Error> {
        let request = Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let own = self.token.filter(|_| headers.iter().all(|(name, _)| *name != "authorization"));
        let request =
            own.iter().fold(request, |request, token| request.header("authorization", format!("Bearer {token}")));
        match method {
            "GET" | "DELETE" => self.agent.run(request.body(())?),
            _ => self.agent.run(request.body(body)?),
        }
    }

    pub(crate) fn call(&self, method: &str, path: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Answer {
        let (parts, mut body) = self.request(method, path, headers, body.as_ref()).unwrap().into_parts();
        let body = body.with_config().limit(1 << 30).read_to_string().unwrap();
        Answer { status: parts.status.as_u16(), headers: parts.headers, body }
    }

    pub(crate) fn entry(&self, method: &str, key: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> Answer {
        self.call(method, &format!("/v1/regions/r/entries/{key}"), headers, body)
    }

    #[track_caller]
    pub(crate) fn put(&self, key: &str, value: impl ToString) {
        let answer = self.entry("PUT", key, &[], value.to_string());
        assert!(matches!(answer.status, 200 | 201), "{answer:?}");
    }

    #[track_caller]
    pub(crate) fn delete(&self, key: &str) {
        assert_eq!(self.entry("DELETE", key, &[], "").status, 204);
    }

    #[track_caller]
    pub(crate) fn get(&self, key: &str) -> Option<String> {
        let answer = self.entry("GET", key, &[], "");
        assert!(matches!(answer.status, 200 | 404), "{answer:?}");
        (answer.status == 200).then_some(answer.body)
    }

    /// Posts JSON to a path after `/v1/`.
    pub(crate) fn send(&self, path: &str, body: Value) -> Answer {
        self.call("POST", &format!("/v1/{path}"), &[], body.to_string())
    }

    pub(crate) fn post(&self, lines: impl AsRef<[u8]>) -> Answer {
        self.call("POST", "/v1/regions/r/entries", &[], lines)
    }

    #[track_caller]
    pub(crate) fn load(&self, lines: String) {
        assert_eq!(self.post(&lines).json(), serde_json::json!({ "written": lines.lines().count() }));
    }

    pub(crate) fn dump(&self) -> BTreeMap<String, Value> {
        let answer = self.call("GET", "/v1/regions/r/entries", &[], "");
        let lines = answer.body.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let entries: BTreeMap<_, _> =
            lines.map(|mut line| (line["key"].as_str().unwrap().into(), line["value"].take())).collect();
        assert_eq!(entries.len(), answer.body.lines().count(), "a key is dumped twice");
        entries
    }

    pub(crate) fn keys(&self) -> Vec<String> {
        self.dump().into_keys().collect()
    }

    pub(crate) fn watch(&self, query: &str) -> Stream {
        Stream::new(self.request("GET", &format!("/v1/regions/r/events?{query}"), &[], &[]).unwrap())
    }

    pub(crate) fn status(&self) -> Value {
        self.call("GET", "/v1/status", &[], "").json()
    }

    pub(crate) fn sender(&self, name: &str) -> Value {
        self.status()["senders"][name].take()
    }

    /// Waits for the sender's first repair. Writes made meanwhile would have it compare their keys.
    #[track_caller]
    pub(crate) fn wait_until_repaired(&self, sender: &str) {
        wait_for("the link is in step", || self.sender(sender)["repair"]["last_ended"].is_string());
    }

    pub(crate) fn listener(&self, name: &str) -> Value {
        self.status()["listeners"][name].take()
    }

    /// Changes the settings of a queue such as `senders/b`, by force if need be.
    #[track_caller]
    pub(crate) fn set(&self, queue: &str, settings: Value) {
        let answer = self.call("PATCH", &format!("/v1/{queue}?force=true"), &[], settings.to_string());
        assert_eq!(answer.status, 200, "{answer:?}");
    }

    /// Runs a client command that prints JSON, and gives its lines.
    #[track_caller]
    pub(crate) fn command(&self, line: &str) -> Vec<Value> {
        let output = self.run(&line.split(' ').collect::<Vec<_>>()).unwrap();
        output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The region `r`, as it is listed.
    pub(crate) fn region(&self) -> Value {
        let regions = self.call("GET", "/v1/regions", &[], "").json()["regions"].take();
        regions.as_array().unwrap().iter().find(|region| region["name"] == "r").unwrap().clone()
    }

    /// The value of a series, named without `tidegate_`.
    pub(crate) fn metric(&self, series: &str) -> Option<f64> {
        let page = self.call("GET", "/metrics", &[], "").body;
        page.lines().find_map(|line| line.strip_prefix(&format!("tidegate_{series} "))?.parse().ok())
    }

    pub(crate) fn has_problem(&self, text: &str) -> bool {
        self.status()["problems"].as_array().unwrap().iter().any(|problem| problem.as_str().unwrap().contains(text))
    }

    pub(crate) fn log_bytes(&self) -> u64 {
        self.status()["shards"].as_array().unwrap().iter().map(|shard| shard["log_bytes"].as_u64().unwrap()).sum()
    }

    #[track_caller]
    pub(crate) fn drain(&self) {
        wait_for("the queues drain", || {
            let status = self.status();
            ["senders", "listeners"]
                .iter()
                .flat_map(|kind| status[kind].as_object().unwrap().values())
                .all(|queue| queue["pending"] == 0)
        });
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let end = self.process.as_mut().and_then(|process| process.try_wait().ok()?);
        self.kill();
        if std::thread::panicking() {
            eprintln!(
                "the log of {}:\n{}{}",
                self.site,
                self.log(),
                end.map(|end| format!("it ended by itself: {end}")).unwrap_or_default()
            );
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
