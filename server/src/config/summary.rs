//! A configuration as `check` shows it to people, one part to a line.

use std::fmt;

use tidegate_cluster::{Definitions, SenderDefinition};
use tidegate_conflict::Rule;
use tidegate_event::RegionName;
use tidegate_queue::{QueueDefinition, Regions};

use super::{ClusterPort, Config, settings, store};

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn list<'a>(regions: impl IntoIterator<Item = &'a RegionName>) -> String {
            regions.into_iter().map(RegionName::as_str).collect::<Vec<_>>().join(", ")
        }
        let Definitions { regions, senders, listeners, sources, functions, tokens, .. } = &self.profile.definitions;
        writeln!(f, "site      {}", self.site())?;
        if let Some(ClusterPort { listen, members }) = &self.cluster {
            writeln!(f, "member    {} on {listen}, with the site at {}", self.profile.name, members.join(", "))?;
        }
        let manner = |has_tls| if has_tls { ", with TLS" } else { "" };
        writeln!(f, "api       {}{}", self.api.listen, manner(self.api.certificate.is_some()))?;
        if !tokens.is_empty() {
            writeln!(f, "tokens    {}", Vec::from_iter(tokens.keys().map(String::as_str)).join(", "))?;
        }
        writeln!(
            f,
            "receiver  {}{}",
            self.receiver.as_deref().unwrap_or("none"),
            manner(self.receiver.is_some() && self.tls.is_some())
        )?;
        write!(f, "regions   {}", if regions.is_empty() { "none".into() } else { list(regions.keys()) })?;
        for (name, region) in regions.iter().filter(|(_, region)| region.resolver != Rule::default()) {
            write!(f, "\nresolver  {name}: {}", region.resolver)?;
        }
        for (name, store) in self.profile.definitions.stores() {
            write!(f, "\nstore     {name}: {} {}", store::manner(store), settings::place_of(name, store))?;
        }
        if !functions.is_empty() {
            write!(f, "\nfunctions {}", Vec::from_iter(functions.keys().map(String::as_str)).join(", "))?;
        }
        let carried = |queue: &QueueDefinition| {
            let regions =
                if let Regions::Only(regions) = &queue.regions { list(regions) } else { "all regions".into() };
            if queue.lens.is_clear() { regions } else { format!("part of {regions}") }
        };
        for (name, SenderDefinition { site, addresses, queue, .. }) in senders {
            write!(f, "\nsender    {name}: sends {} to site {site} at {}", carried(queue), addresses.join(", "))?;
        }
        for (name, source) in sources {
            write!(f, "\nsource    {name}: fills {} from {}", source.region, settings::topic(&source.kafka))?;
        }
        listeners.iter().try_for_each(|(name, listener)| {
            write!(
                f,
                "\nlistener  {name}: sends {} to {}",
                carried(&listener.queue),
                settings::destination(&listener.sink)
            )
        })
    }
}
