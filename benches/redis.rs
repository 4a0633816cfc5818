//! `tidegate bench` beside a Redis primary and replica, on the same writes in the same run.
//!
//! It needs `redis-server` on the path. Run it with `cargo bench --bench redis`.

#[path = "../src/bench/workload.rs"]
mod workload;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

const WRITES: usize = 400_000;
const KEYS: usize = 100_000;
const CONNECTIONS: usize = 8;
const SAMPLES: usize = 2_000;
const ROUNDS: usize = 5;

/// Writes a second until the second site holds them, then the p50 and p99 of one write until its event there.
type Figures = [f64; 3];

fn main() -> Result<()> {
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push([tidegate()?, redis("always")?, redis("everysec")?]);
    }
    let median = |figure: &dyn Fn(&[Figures; 3]) -> f64| {
        let mut figures: Vec<_> = rounds.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        figures[ROUNDS / 2]
    };
    println!("Medians of {ROUNDS} rounds      writes/s   p50 ms   p99 ms");
    for (system, name) in ["Tidegate", "Redis, always", "Redis, everysec"].into_iter().enumerate() {
        let [rate, p50, p99] = [0, 1, 2].map(|figure| median(&|round| round[system][figure]));
        println!("{name:22} {rate:10.0} {p50:8.2} {p99:8.2}");
    }
    for (peer, name) in [(1, "Tidegate / always"), (2, "Tidegate / everysec")] {
        let [rate, p50, p99] = [0, 1, 2].map(|figure| median(&|round| round[0][figure] / round[peer][figure]));
        println!("{name:22} {rate:9.2}x {p50:7.2}x {p99:7.2}x");
    }
    Ok(())
}

fn tidegate() -> Result<Figures> {
    let sizes = [("writes", WRITES), ("keys", KEYS), ("connections", CONNECTIONS), ("samples", SAMPLES)];
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidegate"));
    command
        .args(["bench", "--json"])
        .args(sizes.map(|(name, size)| format!("--{name}={size}")))
        .stderr(Stdio::inherit());
    let report: serde_json::Value = serde_json::from_slice(&command.output()?.stdout)?;
    let figure = |name: &str| report[name].as_f64().context("the report lacks a figure");
    Ok([figure("held_per_second")?, figure("p50_ms")?, figure("p99_ms")?])
}

fn redis(fsync: &str) -> Result<Figures> {
    let primary = Server::start(fsync, &[])?;
    let replica = Server::start(fsync, &["--replicaof", "127.0.0.1", &primary.port.to_string()])?;
    let (mut near, mut far) = (primary.connect()?, replica.connect()?);
    let mut caught_up = |mark: &str| {
        near.ask(&["SET", mark, "1"])?;
        wait_for(|| Ok(far.ask(&["EXISTS", mark])? == ":1"))
    };
    caught_up("start")?;

    let orders: Vec<_> = workload::orders(WRITES, KEYS).map(|(key, value)| encode(&["SET", &key, &value])).collect();
    let batches: Vec<_> = orders.chunks(workload::BATCH).map(<[String]>::concat).collect();
    let send_share = |first: usize| -> Result<()> {
        let (mut connection, mut replies) = (primary.connect()?, vec![0; 5 * workload::BATCH]);
        batches.iter().skip(first).step_by(CONNECTIONS).try_for_each(|batch| {
            connection.0.get_mut().write_all(batch.as_bytes())?;
            connection.0.read_exact(&mut replies)?;
            ensure!(replies.chunks(5).all(|reply| reply == b"+OK\r\n"), "Redis refused a write");
            Ok(())
        })
    };
    let began = Instant::now();
    std::thread::scope(|scope| {
        let senders: Vec<_> = (0..CONNECTIONS).map(|first| scope.spawn(move || send_share(first))).collect();
        senders.into_iter().try_for_each(|sender| sender.join().expect("a sender returns its errors"))
    })?;
    caught_up("end")?;
    let rate = WRITES as f64 / began.elapsed().as_secs_f64();

    far.ask(&["CONFIG", "SET", "notify-keyspace-events", "E$"])?;
    far.ask(&["SUBSCRIBE", "__keyevent@0__:set"])?;
    while far.line()? != ":1" {}
    let delays = workload::orders(SAMPLES, KEYS).map(|(key, value)| {
        let began = Instant::now();
        near.ask(&["SET", &key, &value])?;
        while far.line()? != key {}
        Ok(began.elapsed())
    });
    let [p50, p99] = workload::percentiles(delays.collect::<Result<_>>()?);
    Ok([rate, p50, p99])
}

struct Server {
    process: Child,
    port: u16,
    _folder: tempfile::TempDir,
}

impl Server {
    fn start(fsync: &str, role: &[&str]) -> Result<Self> {
        let (port, folder) = (TcpListener::bind("127.0.0.1:0")?.local_addr()?.port(), tempfile::tempdir()?);
        let process = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", "", "--repl-diskless-sync-delay", "0"])
            .args(["--appendonly", "yes", "--appendfsync", fsync, "--auto-aof-rewrite-percentage", "0"])
            .args(role)
            .current_dir(&folder)
            .stdout(Stdio::null())
            .spawn()
            .context("cannot start redis-server")?;
        let server = Self { process, port, _folder: folder };
        wait_for(|| Ok(server.connect().is_ok())).map(|()| server)
    }

    fn connect(&self) -> Result<Connection> {
        let stream = TcpStream::connect(("127.0.0.1", self.port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        Ok(Connection(BufReader::new(stream)))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

struct Connection(BufReader<TcpStream>);

impl Connection {
    /// The first line of the answer.
    fn ask(&mut self, words: &[&str]) -> Result<String> {
        self.0.get_mut().write_all(encode(words).as_bytes())?;
        self.line()
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        ensure!(self.0.read_line(&mut line)? > 0, "Redis closed the connection");
        Ok(line.trim_end().to_owned())
    }
}

fn encode(words: &[&str]) -> String {
    words.iter().fold(format!("*{}\r\n", words.len()), |text, word| text + &format!("${}\r\n{word}\r\n", word.len()))
}

fn wait_for(mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !condition()? {
        ensure!(began.elapsed() < Duration::from_secs(30), "Redis did not get there within 30 s");
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}
