//! Against programs that share no code with the bridges: the Tansu broker, confluent-kafka's serializers, and fastavro.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Command, Stdio};

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde_json::json;

use super::broker::{Brokers, PATIENCE};
use super::files::dump;
use super::registry::Registry;
use super::{bridged, gate, letters, source, take_in, wait_for_problem};
use crate::harness::{Member, Running, bulk, outcome, self_signed, wait_for};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/tidegate/kafka");
const ORDER: &str = concat!(
    r#"{"id":"123e4567-e89b-12d3-a456-426614174000","count":9007199254740993,"price":-12345678901234567890.10,"#,
    r#""placed":"2026-12-21T09:30:00.123456Z","due":"1969-12-31","state":"PAID","seal":"AP8=","notes":[null,"é",0.1],"#,
    r#""tags":{"gift":true},"parent":null}"#
);

struct Tansu {
    address: SocketAddr,
    _process: Running,
}

/// The other tests take their ports on another address, so none takes this one before it is bound again.
fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.2:0").unwrap().local_addr().unwrap()
}

impl Tansu {
    fn start() -> (Self, Brokers) {
        let address = free_address();
        (Self::start_at(address, address), Brokers(address.to_string()))
    }

    fn start_at(address: SocketAddr, advertised: SocketAddr) -> Self {
        let (mut command, [url, advertised]) =
            (Command::new("tansu"), [address, advertised].map(|at| format!("tcp://{at}")));
        command.args(["broker", "--silent", "--listener-url", &url, "--advertised-listener-url", &advertised]);
        let process = command.args(["--storage-engine", "memory://tansu/"]).stdout(Stdio::null()).spawn();
        let _process = Running(process.expect("tansu is on the path"));
        wait_for("Tansu listens", || TcpStream::connect(address).is_ok());
        Self { address, _process }
    }

    fn run(&self, line: &str) {
        outcome(Command::new("tansu").args(line.split(' ')).args(["--broker", &format!("tcp://{}", self.address)]))
            .unwrap();
    }
}

#[test]
#[ignore = "needs Tansu, and Python with requirements.txt"]
fn confluent_kafka_and_fastavro_read_what_we_write_and_we_read_what_they_write() {
    let ((tansu, kafka), registry) = (Tansu::start(), Registry::new());
    ["in", "out"].iter().for_each(|topic| tansu.run(&format!("topic create {topic} --partitions 1")));
    let schema = format!("{FOLDER}/order.avsc");
    let out = kafka.listener("out", "regions = ['r']", &format!("{}schema = '{schema}'", registry.keys()));
    let a = bridged(&(out + &kafka.source("in", "", &registry.keys()) + "[region.loaded]\n"));
    let peer = |action: &str| {
        let mut python = Command::new("python3");
        python.arg(format!("{FOLDER}/peer.py")).args([action, &kafka.0, &registry.url]).env("NO_PROXY", "127.0.0.1");
        outcome(python.current_dir(a.path(""))).unwrap()
    };
    peer("write");
    take_in(&a);
    assert_eq!((a.get("k").as_deref(), letters(&a)), (Some(ORDER), Vec::new()));
    a.command("load loaded theirs.avro --key state");
    assert_eq!(a.run(&["dump", "loaded"]).unwrap(), format!("{{\"key\":\"PAID\",\"value\":{ORDER}}}\n"));
    a.drain();
    dump(&a, &format!("--schema {schema}"), "ours.avro").unwrap();
    peer("read");
}

#[test]
#[ignore = "needs Tansu"]
fn a_region_passes_through_tansu_exactly_once_and_the_last_producer_is_fenced() {
    let (tansu, kafka) = Tansu::start();
    ["t", "tidegate-cursors"].iter().for_each(|topic| tansu.run(&format!("topic create {topic}")));
    let (mut a, mut b) = (bridged(&kafka.listener("t", "paused = true", "exactly-once = true")), Member::new("b", ""));
    b.config += &kafka.source("t", "", "");
    b.start();
    a.load(bulk(0..500, 10));
    a.delete("k7");
    a.restart_after_copying(Some("data"), "before");
    a.command("listener resume t");
    a.drain();

    a.kill();
    let cursors = kafka.records("tidegate-cursors");
    let id = &cursors.iter().find(|record| record.value.is_some()).unwrap().key;
    let rival: BaseProducer = kafka.config().set("transactional.id", id).create().unwrap();
    rival.init_transactions(PATIENCE).unwrap();
    a.restart_after_copying(Some("before"), "data");
    a.load(bulk(400..600, 20));
    a.command("listener resume t");
    a.drain();
    take_in(&b);
    assert_eq!((b.dump(), source(&b)["delivered"].take()), (a.dump(), json!(701)));

    rival.begin_transaction().unwrap();
    rival.send(BaseRecord::to("t").key("k0").payload("0")).unwrap();
    assert!(rival.commit_transaction(PATIENCE).is_err());
}

#[test]
#[ignore = "needs Tansu"]
fn a_topic_that_is_made_anew_with_more_partitions_is_reported() {
    let (tansu, kafka) = Tansu::start();
    tansu.run("topic create t --partitions 1");
    kafka.send("t", (0..50).map(|n| (format!("old{n}"), "1")));
    let a = bridged(&kafka.source("t", "", ""));
    take_in(&a);
    a.command("source pause s");
    let address = tansu.address;
    drop(tansu);
    let tansu = Tansu::start_at(address, address);
    tansu.run("topic create t --partitions 3");
    kafka.send("t", (0..30).map(|n| (format!("new{n}"), "1")));
    a.command("source resume s");
    wait_for("the new partitions are read", || a.dump().len() > 60);
    // Tansu does not refuse an offset past the end, as Apache Kafka does, so the source can only suspect it.
    wait_for_problem(|| source(&a), "made anew");
}

#[test]
#[ignore = "needs Tansu"]
fn the_bridges_speak_tls_with_plain_and_scram() {
    let (listener, (tls, certificate)) = (TcpListener::bind("127.0.0.1:0").unwrap(), self_signed());
    let kafka = Brokers(listener.local_addr().unwrap().to_string());
    let tansu = Tansu::start_at(free_address(), listener.local_addr().unwrap());
    gate::open(listener, tls, tansu.address);
    let login = |mechanism, password| {
        let properties = "security.protocol = 'sasl_ssl', sasl.username = 'kim'";
        format!("properties = {{ {properties}, sasl.mechanism = '{mechanism}', sasl.password = '{password}' }}")
    };
    let mut a = Member::new("a", "shards = 1");
    fs::write(a.path("ca.pem"), self_signed().1).unwrap();
    a.config += &(kafka.listener("t", "regions = ['out']", &login("PLAIN", "sesame")) + "[region.out]\n");
    a.config += &kafka.source("t", "", &login("SCRAM-SHA-512", "barley"));
    a.start();
    a.command("put out k 1");
    wait_for_problem(|| a.listener("t"), "certificate verify failed");
    ["listener set t", "source set s"]
        .iter()
        .for_each(|set| _ = a.command(&format!("{set} --property ssl.ca.location=ca.pem")));
    // The file holds the wrong authority at first.
    let failures = || {
        [a.listener("t"), source(&a)].map(|queue| queue["problem"].to_string().contains("certificate verify failed"))
    };
    wait_for("both are refused", || failures() == [true; 2]);
    fs::write(a.path("ca.pem"), certificate).unwrap();
    a.drain();
    wait_for_problem(|| source(&a), "SASL authentication error");
    a.command("source set s --property sasl.password=sesame");
    take_in(&a);
    assert!(a.get("k").is_some() && !a.log().contains("sesame") && !a.log().contains("barley"));
}
