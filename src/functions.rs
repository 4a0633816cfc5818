//! `function`.

use std::path::PathBuf;

use anyhow::ensure;
use futures_util::TryStreamExt;
use serde_json::json;
use tidegate_client::{Client, FunctionCode, FunctionLine, FunctionTarget, OnFailover};

use crate::output::{Output, plain, say, table};
use crate::{entries, input};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the site's functions
    List,
    /// Add a function at this site, or replace one
    Add {
        name: String,
        /// A Rhai script that defines `fn run(keys, args)`
        #[arg(required_unless_present = "custom", conflicts_with = "custom")]
        file: Option<PathBuf>,
        /// One that the embedding program has registered
        #[arg(long, value_name = "NAME")]
        custom: Option<String>,
        /// Its calls may be made again after a failover
        #[arg(long)]
        idempotent: bool,
    },
    /// Print a function's script
    Show { name: String },
    /// Remove a function
    Remove { name: String },
    /// Run a function where the data is, and print its results
    Run(Run),
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("venue").required(true).args(["region", "member", "group", "all_members"])))]
pub(crate) struct Run {
    name: String,
    /// On all of this region's keys, unless some are given
    #[arg(long)]
    region: Option<String>,
    /// On this key; repeat it for more
    #[arg(long, requires = "region", conflicts_with_all = ["member", "group", "all_members"])]
    key: Vec<String>,
    /// On these members
    #[arg(long, value_delimiter = ',')]
    member: Vec<String>,
    /// On the members of these groups
    #[arg(long, value_delimiter = ',')]
    group: Vec<String>,
    /// On every member
    #[arg(long)]
    all_members: bool,
    /// Its arguments, or - to read them from standard input
    #[arg(long, value_name = "JSON", default_value = "null", allow_hyphen_values = true)]
    args: String,
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List if output == Output::Json => say(json!({ "functions": client.functions().await? }))?,
        Command::List => {
            let rows = client
                .functions()
                .await?
                .into_iter()
                .map(|function| [function.name, function.kind, function.idempotent.to_string()]);
            table([["FUNCTION", "KIND", "IDEMPOTENT"].map(String::from)].into_iter().chain(rows))?;
        }
        Command::Add { name, file, custom, idempotent } => {
            let script = file.map(|file| input::text(&file)).transpose()?;
            let code = script.map_or(FunctionCode::Custom(custom.unwrap_or_default()), FunctionCode::Rhai);
            client.set_function(&name, &code, if idempotent { OnFailover::Repeat } else { OnFailover::Fail }).await?;
            output.either(format!("The site has the function {name}."), &json!({ "added": name }))?;
        }
        Command::Show { name } => match client.function(&name).await? {
            FunctionCode::Rhai(source) if output == Output::Tables => {
                source.lines().try_for_each(|line| say(plain(&line.replace('\t', "    "))))?
            }
            code => say(json!(code))?,
        },
        Command::Remove { name } => {
            client.remove_function(&name).await?;
            output.either(format!("The function {name} is removed."), &json!({ "removed": name }))?;
        }
        Command::Run(run) => call(client, output, &run).await?,
    }
    Ok(())
}

async fn call(client: &Client, output: Output, run: &Run) -> anyhow::Result<()> {
    let [keys, members, groups] =
        [&run.key, &run.member, &run.group].map(|names| Vec::from_iter(names.iter().map(String::as_str)));
    let venue = match &run.region {
        Some(region) if keys.is_empty() => FunctionTarget::Region(region),
        Some(region) => FunctionTarget::Keys(region, &keys),
        None if groups.is_empty() => FunctionTarget::Members(&members),
        None => FunctionTarget::Groups(&groups),
    };
    let mut lines = client.run_function(&run.name, venue, &entries::value(&run.args)?).await?;
    while let Some(line) = lines.try_next().await? {
        let FunctionLine { result, error, member, keys, calls, failed, .. } = &line;
        let place = member.as_ref().or(keys.first()).map(|place| format!("{}: ", plain(place))).unwrap_or_default();
        match (result, error) {
            (None, None) => {
                ensure!(failed.unwrap_or(0) == 0, "{} of {} calls have failed", failed.unwrap_or(0), calls.unwrap_or(0))
            }
            _ if output == Output::Json => say(serde_json::to_string(&line)?)?,
            (Some(result), _) => say(format_args!("{place}{}", plain(result.get())))?,
            (_, Some(error)) => eprintln!("{place}{}", plain(error)),
        }
    }
    Ok(())
}
