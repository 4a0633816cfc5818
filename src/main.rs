//! The `tidegate` command.

mod apply;
mod arguments;
#[cfg(feature = "kafka")]
mod avro;
mod backup;
mod bench;
mod certs;
mod changes;
mod cluster;
mod conflicts;
mod demo;
mod dump;
mod entries;
mod functions;
mod import;
mod indexes;
mod input;
mod interest;
mod letters;
mod load;
mod locks;
mod logging;
mod manual;
mod output;
mod partial;
mod query;
mod queues;
mod regions;
mod sandbox;
mod senders;
mod serve;
mod sites;
mod status;
mod stores;
mod streams;
mod subscriptions;
mod watch;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::Parser;
use tidegate_client::Queue;

use self::arguments::{Arguments, Command};
use self::logging::Log;
use self::output::Output;
use crate::arguments::LogFormat;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let is_member = matches!(arguments.command, Command::Serve { .. });
    let log = match arguments.command {
        Command::Serve { log_format, .. } => Log::start("info", log_format),
        _ => Log::start("error", LogFormat::Text),
    };
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(arguments));
        // A thread may be waiting for standard input, which nothing can interrupt.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader of the output, such as `head`, has had enough.
        Err(error) if error.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        // A member must exit even if no one reads why, so that its supervisor can start it again.
        Err(error) if is_member => {
            log.write_line(&format!("error: {error:#}"));
            ExitCode::FAILURE
        }
        Err(error) => {
            drop(log);
            let _ = writeln!(std::io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(Arguments { command, connection, json }: Arguments) -> anyhow::Result<()> {
    let output = Output::new(json);
    match command {
        Command::Serve { config, .. } => serve::serve(config.as_deref()).await,
        Command::Check { file } => serve::check(&file, json),
        Command::Apply(options) => apply::run(&connection.client()?, output, options).await,
        Command::Import { file, site } => import::run(&file, site),
        Command::Schema => manual::schema(),
        Command::Backup { file } => backup::take(&connection.client()?, output, &file).await,
        Command::Restore(options) => backup::restore(output, &options),
        Command::Recover(options) => backup::recover(output, &options),
        Command::CheckData { folder } => backup::check_data(output, &folder),
        Command::Certs(options) => certs::run(output, &options),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { folder } => manual::pages(&folder),
        Command::Demo { keep } => demo::run(keep).await,
        Command::Put { region, key, value, ttl } => {
            entries::put(&ttl.apply(connection.client()?), output, &region, &key, &value).await
        }
        Command::Get { region, keys, local } => {
            entries::get(&connection.client()?, output, &region, &keys, local).await
        }
        Command::Invalidate { region, key } => entries::invalidate(&connection.client()?, output, &region, &key).await,
        Command::Describe { region, key } => entries::describe(&connection.client()?, output, &region, &key).await,
        Command::Keys(listing) => entries::keys(&connection.client()?, output, listing).await,
        Command::Transact { file } => entries::transact(&connection.client()?, output, &file).await,
        Command::Lock(command) => locks::run(&connection.client()?, output, command).await,
        Command::Function(command) => functions::run(&connection.client()?, output, command).await,
        Command::Delete { region, key } => entries::delete(&connection.client()?, output, &region, &key).await,
        Command::Dump(options) => dump::run(&connection.client()?, output, options).await,
        Command::Load(options) => load::run(&options.ttl.apply(connection.client()?), output, options).await,
        Command::Watch(options) => watch::run(&connection.client()?, output, options).await,
        Command::Query(options) => query::run(&connection.client()?, output, options).await,
        Command::Index(command) => indexes::run(&connection.client()?, output, command).await,
        Command::Stream(command) => streams::run(&connection.client()?, output, command).await,
        Command::Subscription(command) => subscriptions::run(&connection.client()?, output, command).await,
        Command::Status(options) => status::run(&connection.client()?, output, options).await,
        Command::Sender(command) => senders::run(&connection.client()?, output, command).await,
        Command::Listener(command) => queues::run(&connection.client()?, output, Queue::Listener, command).await,
        Command::Source(command) => queues::run(&connection.client()?, output, Queue::Source, command).await,
        Command::Conflicts { region } => conflicts::run(&connection.client()?, output, &region).await,
        Command::DeadLetters(command) => letters::run(&connection.client()?, output, command).await,
        Command::Site(command) => sites::run(&connection.client()?, output, command).await,
        Command::Region(command) => regions::run(&connection.client()?, output, command).await,
        Command::Store(command) => stores::run(&connection.client()?, output, command).await,
        Command::Cluster(command) => cluster::run(&connection.client()?, output, command).await,
        Command::Bench(options) => bench::run(&connection, output, options).await,
    }
}
