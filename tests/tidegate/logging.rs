//! A member whose log or output is closed, or is not read.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Member, Running, Site, wait_for};

/// Starts the member with a pipe as its standard error, and gives the pipe's only reader.
fn start_with_pipe(member: &mut Member) -> File {
    let path = member.path("log");
    mknodat(CWD, &path, FileType::Fifo, Mode::RWXU, 0).unwrap();
    let reader = File::options().read(true).write(true).open(&path).unwrap();
    member.start();
    fs::remove_file(path).unwrap();
    reader
}

/// An output on which every write waits, and the reader that takes nothing from it.
fn stuck_output() -> (OwnedFd, UnixStream) {
    let (mut writer, reader) = UnixStream::pair().unwrap();
    writer.set_nonblocking(true).unwrap();
    while writer.write(&[0; 4096]).is_ok() {}
    writer.set_nonblocking(false).unwrap();
    (writer.into(), reader)
}

fn exit_code(process: &mut Running) -> Option<i32> {
    wait_for("the member exits", || process.0.try_wait().unwrap().is_some());
    process.0.wait().unwrap().code()
}

#[test]
fn a_site_whose_logs_are_closed_fails_over_and_counts_the_lines() {
    let mut site = Site::of_three("shards = 2");
    let readers: Vec<_> = site.members.iter_mut().map(start_with_pipe).collect();
    site.wait_until_ready();
    drop(readers);
    let leader = site.leader(0);
    site[leader].kill();
    let survivor = &site[(leader + 1) % 3];
    wait_for("every shard takes writes", || {
        (0..20).all(|n| survivor.entry("PUT", &format!("k{n}"), &[], "1").status < 300)
    });
    wait_for("the lines are counted", || survivor.metric("log_lines_dropped_total") > Some(0.0));
}

#[test]
fn a_member_whose_log_is_not_read_serves_counts_the_lines_and_stops() {
    let mut a = Member::new("a", "shards = 1");
    let _reader = start_with_pipe(&mut a);
    // Each administrative request is logged, even one that fails.
    for _ in 0..3500 {
        assert_eq!(a.call("POST", "/v1/senders/absent/pause", &[], "").status, 404);
    }
    a.put("k", 1);
    assert!(a.metric("log_lines_dropped_total") > Some(0.0));
    a.stop();
}

#[test]
fn a_member_whose_output_is_stuck_from_the_start_stops_when_it_is_told_to() {
    let a = Member::new("a", "shards = 1");
    let (output, _reader) = stuck_output();
    let mut process = Running(a.serve().stdout(output).stderr(File::create(a.path("log")).unwrap()).spawn().unwrap());
    wait_for("the member is ready", || a.log().contains("ready"));
    kill_process(Pid::from_child(&process.0), Signal::TERM).unwrap();
    assert_eq!(exit_code(&mut process), Some(0));
    assert!(a.log().contains("stopping"), "{}", a.log());
}

#[test]
fn a_member_that_cannot_start_exits_though_no_one_reads_why() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut a = Member::new("a", "shards = 1");
    a.config = a.config.replacen("127.0.0.1:0", &taken.local_addr().unwrap().to_string(), 1);
    let (errors, _reader) = stuck_output();
    assert_eq!(exit_code(&mut Running(a.serve().stderr(errors).spawn().unwrap())), Some(1));
}

#[test]
fn a_hangup_does_not_end_a_member() {
    let mut a = Member::new("a", "shards = 1").started();
    a.signal(Signal::HUP);
    a.put("k", 1);
    assert_eq!(a.get("k").as_deref(), Some("1"));
    a.stop();
}
