//! The log on standard error. A thread of its own writes it, so no other ever waits for the log's reader.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{OnceLock, mpsc};
use std::time::Duration;

use tracing_appender::non_blocking::{ErrorCounter, NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

use crate::arguments::LogFormat;

/// How many lines may wait for the reader. Further ones are dropped.
const WAITING_LINES: usize = 2048;
/// A longer line is cut, so that the waiting lines take 32 MiB at most.
const MAX_LINE_BYTES: usize = 16 << 10;
/// How long the program's exit waits for the reader.
const FLUSH_LIMIT: Duration = Duration::from_secs(2);

/// Counts the lines that found the queue full.
static OVERFLOWED_LINES: OnceLock<ErrorCounter> = OnceLock::new();
/// Counts the lines that standard error refused, as when it is closed or its disk is full.
static REFUSED_LINES: AtomicU64 = AtomicU64::new(0);

/// How many lines have been lost since the program started.
pub(crate) fn dropped_lines() -> u64 {
    OVERFLOWED_LINES.get().map_or(0, ErrorCounter::dropped_lines) as u64 + REFUSED_LINES.load(Ordering::Relaxed)
}

/// The program's log. Dropping it writes the lines that still wait, if the reader takes them soon.
pub(crate) struct Log {
    queue: LineQueue,
    worker: Option<WorkerGuard>,
}

impl Log {
    /// Sends tracing's events and the messages of panics to the log.
    pub(crate) fn start(default_level: &str, format: LogFormat) -> Self {
        let builder = NonBlockingBuilder::default().lossy(true).buffered_lines_limit(WAITING_LINES);
        let (lines, worker) = builder.thread_name("stderr").finish(CountingStderr);
        OVERFLOWED_LINES.get_or_init(|| lines.error_counter());
        let queue = LineQueue(lines);

        // openraft and the HTTP libraries log their inner steps, so they stay quiet unless `RUST_LOG` names them.
        let wanted = std::env::var("RUST_LOG").ok().filter(|wanted| !wanted.is_empty());
        let levels = format!("openraft=off,hyper_util=warn,sqlx=error,{}", wanted.as_deref().unwrap_or(default_level));
        let events = queue.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_env_filter(EnvFilter::new(levels))
            .with_writer(move || events.clone())
            // It would print those straight to standard error.
            .log_internal_errors(false);
        match format {
            LogFormat::Text => subscriber.with_ansi(io::stderr().is_terminal()).init(),
            LogFormat::Json => subscriber.json().flatten_event(true).init(),
        }

        let panics = queue.clone();
        std::panic::set_hook(Box::new(move |panic| {
            panics.push(&format!("thread '{}' {panic}", std::thread::current().name().unwrap_or("<unnamed>")));
            let backtrace = Backtrace::capture();
            if backtrace.status() == BacktraceStatus::Captured {
                backtrace.to_string().lines().for_each(|line| panics.push(line));
            }
        }));
        Self { queue, worker: Some(worker) }
    }

    /// Logs a line as it is, whatever the level and the format.
    pub(crate) fn write_line(&self, line: &str) {
        self.queue.push(line);
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        // The guard flushes when it is dropped. If the queue is full it prints to standard output, which may be just as
        // stuck, so another thread drops it.
        let worker = self.worker.take();
        let (flushing, flushed) = mpsc::channel::<()>();
        let _ = std::thread::Builder::new().spawn(move || drop((worker, flushing)));
        let _ = flushed.recv_timeout(FLUSH_LIMIT);
    }
}

/// The way into the queue. Each write is one line, and never waits or fails.
#[derive(Clone)]
struct LineQueue(NonBlocking);

impl LineQueue {
    fn push(&self, line: &str) {
        let _ = self.clone().write_all(format!("{line}\n").as_bytes());
    }
}

impl Write for LineQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if line.len() <= MAX_LINE_BYTES {
            return self.0.write(line);
        }
        let cut = format!("{}…\n", String::from_utf8_lossy(&line[..MAX_LINE_BYTES]));
        self.0.write_all(cut.as_bytes()).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Standard error, which counts the lines that it fails to write.
struct CountingStderr;

impl Write for CountingStderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if io::stderr().write_all(line).is_err() {
            REFUSED_LINES.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
