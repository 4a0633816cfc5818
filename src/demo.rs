//! `demo`: two real sites replicate, lose their link, and agree again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use futures_util::TryStreamExt;
use serde_json::json;
use tidegate_client::{Batch, Event, Op, SenderStatus, Start};

use crate::output::{count, say};
use crate::sandbox::{REGION, Relay, Sandbox, Site};
use crate::serve::stop_signal;

const TIME_LIMIT: Duration = Duration::from_secs(25);
const WRITES_WHILE_CUT: u64 = 20_000;

struct Stage {
    london: Site,
    tokyo: Site,
    to_london: Relay,
    to_tokyo: Relay,
}

pub(crate) async fn run(keep: bool) -> anyhow::Result<()> {
    let (mut stop, sandbox) = (std::pin::pin!(stop_signal()?), Sandbox::new()?);
    let (to_london, to_tokyo) = (Relay::new().await?, Relay::new().await?);
    let london = sandbox.start("london", Some(("tokyo", to_tokyo.address))).await?;
    let tokyo = sandbox.start("tokyo", Some(("london", to_london.address))).await?;
    let stage = Stage { london, tokyo, to_london, to_tokyo };
    stage.heal();
    say(format!("Two sites are running, with their data in {}:", sandbox.path().display()))?;
    say(format!("  london  {}\n  tokyo   {}", stage.london.url, stage.tokyo.url))?;
    let show = async {
        tokio::time::timeout(TIME_LIMIT, stage.play()).await.context("the demo did not finish in time")??;
        stage.suggest(keep)?;
        if keep { stage.trade().await } else { Ok(()) }
    };
    let outcome = tokio::select! {
        outcome = show => outcome,
        () = &mut stop => Ok(()),
    };
    tokio::join!(stage.london.stop(), stage.tokyo.stop());
    outcome
}

impl Stage {
    async fn play(&self) -> anyhow::Result<()> {
        let Self { london, tokyo, .. } = self;
        say("\n1. A write at either site becomes an event at the other.")?;
        self.wait_until(|links| Ok(links.iter().all(|link| link.state == "connected"))).await?;
        show_write(london, tokyo, "o-1", json!({ "item": "tea", "quantity": 2 })).await?;
        show_write(tokyo, london, "o-2", json!({ "item": "rice", "quantity": 5 })).await?;

        say("\n2. The link is cut. Both sites go on taking writes, and queue them on disk.")?;
        self.wait_until(|links| Ok(links.iter().all(|link| link.pending == Some(0)))).await?;
        self.to_london.cut();
        self.to_tokyo.cut();
        self.wait_until(|links| Ok(links.iter().all(|link| link.state != "connected"))).await?;
        for (site, name, quantity) in [(london, "london", 3), (tokyo, "tokyo", 9)] {
            let mut batch = Batch::new();
            (0..WRITES_WHILE_CUT)
                .try_for_each(|n| batch.put(&format!("{name}-{n}"), &json!({ "item": n })).map(drop))?;
            site.client.write(REGION, batch).await?;
            site.client.patch(REGION, "o-1", &json!({ "quantity": quantity })).await?;
            say(format!(
                "   {name} takes {} new orders, and sets the quantity of o-1 to {quantity}",
                count(WRITES_WHILE_CUT)
            ))?;
        }
        show_links(&self.links().await?)?;

        say("\n3. The link is back, and the backlog drains.")?;
        self.heal();
        let mut shown = u64::MAX;
        self.wait_until(|links| {
            let pending = links.iter().filter_map(|link| link.pending).sum();
            if pending == 0 || pending + WRITES_WHILE_CUT / 2 <= shown {
                shown = pending;
                show_links(links)?;
            }
            Ok(pending == 0)
        })
        .await?;

        let (at_london, at_tokyo) = (entries(london).await?, entries(tokyo).await?);
        ensure!(at_london == at_tokyo, "the sites differ");
        say(format!("\n4. The sites agree: each holds the same {} entries.", count(at_london.len() as u64)))?;
        let disputed = at_london.get("o-1").context("o-1 is gone")?;
        Ok(say(format!("   Both changed o-1, and both chose the later write: {disputed}"))?)
    }

    /// Keeps orders coming at both sites, in waves. A few are for the same key, and so can conflict.
    async fn trade(&self) -> anyhow::Result<()> {
        let write = async |site: &Site, name: &str, orders: f64| {
            let mut batch = Batch::new();
            for _ in 0..orders as usize {
                let key = if fastrand::u8(..50) == 0 {
                    format!("shared-{}", fastrand::u8(..5))
                } else {
                    format!("{name}-{}", fastrand::u64(..WRITES_WHILE_CUT))
                };
                batch.put(&key, &json!({ "item": fastrand::choice(["tea", "rice", "jam", "salt"]), "quantity": fastrand::u8(1..10) }))?;
            }
            site.client.write(REGION, batch).await
        };
        let began = Instant::now();
        loop {
            let wave = (began.elapsed().as_secs_f64() / 6.0).sin();
            tokio::try_join!(
                write(&self.london, "london", 30.0 + 18.0 * wave),
                write(&self.tokyo, "tokyo", 20.0 - 12.0 * wave)
            )?;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    fn suggest(&self, keep: bool) -> std::io::Result<()> {
        let program = std::env::args().next().unwrap_or_else(|| "tidegate".into());
        let (london, tokyo) = (&self.london.url, &self.tokyo.url);
        say(match keep {
            true => format!(
                "\nThe sites stay up, and take orders, until Ctrl-C. The console is at {london}/\n\
                 Try next, in other terminals:\n  \
                 {program} watch {REGION} --url {tokyo}\n  \
                 {program} put {REGION} o-3 '{{\"item\":\"jam\"}}' --url {london}\n  \
                 {program} status --watch --url {london}\n  \
                 curl {tokyo}/v1/regions/{REGION}/entries/o-1"
            ),
            false => format!(
                "\nTry next:\n  \
                 {program} demo --keep   the same, and then the sites stay up for you\n  \
                 {program} bench         how fast this machine replicates\n  \
                 {program} serve         a site of your own; the README links two"
            ),
        })
    }

    fn heal(&self) {
        self.to_london.lead_to(self.london.receiver);
        self.to_tokyo.lead_to(self.tokyo.receiver);
    }

    async fn links(&self) -> anyhow::Result<Vec<SenderStatus>> {
        let (london, tokyo) = tokio::try_join!(self.london.client.status(), self.tokyo.client.status())?;
        Ok(london.senders.into_values().chain(tokyo.senders.into_values()).collect())
    }

    async fn wait_until(&self, mut done: impl FnMut(&[SenderStatus]) -> anyhow::Result<bool>) -> anyhow::Result<()> {
        while !done(&self.links().await?)? {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        Ok(())
    }
}

async fn show_write(from: &Site, to: &Site, key: &str, value: serde_json::Value) -> anyhow::Result<()> {
    let (events, began) = (to.client.events(REGION, Start::Now).await?, Instant::now());
    from.client.put(REGION, key, &value).await?;
    let event = events.try_filter(|event| std::future::ready(event.op == Op::Create)).try_next().await?;
    let Some(Event { site: Some(site), value: Some(value), .. }) = event else { anyhow::bail!("no event came") };
    Ok(say(format!("   {key} = {value}, written at {site}, arrives in {:.1?}", began.elapsed()))?)
}

fn show_links(links: &[SenderStatus]) -> std::io::Result<()> {
    let describe =
        |link: &SenderStatus| format!("to {}: {:>6} pending", link.site, count(link.pending.unwrap_or_default()));
    say(format!("   {}", links.iter().map(describe).collect::<Vec<_>>().join("   |   ")))
}

async fn entries(site: &Site) -> anyhow::Result<BTreeMap<String, String>> {
    Ok(site.client.dump(REGION).await?.map_ok(|entry| (entry.key, entry.value.to_string())).try_collect().await?)
}
