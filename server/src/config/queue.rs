//! The `[sender]` and `[listener]` tables.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use tidegate_cluster::{
    FileDefinition, ListenerDefinition, RegionDefinition, Secret, SenderDefinition, SinkDefinition, WebhookDefinition,
};
use tidegate_connector::{Sinks, check_header, check_url};
use tidegate_event::{RegionName, SiteName};
use tidegate_query::{LensDefinition, Predicate, Projection};
use tidegate_queue::{Lanes, Mode, Order, QueueDefinition, Regions};
use toml::Spanned;

use super::address::check_addresses;
use super::bridge::{Origin, check_sink};
use super::error::{Fault, nearest};
use super::file::{Fields, ListenerTable, QueueTable, SenderTable};
use super::within;

const HOUR: Duration = Duration::from_secs(3600);
/// Less would leave too little for heartbeats.
const LEAST_BANDWIDTH: u64 = 4 << 10;

pub(super) type KnownRegions = BTreeMap<RegionName, RegionDefinition>;

pub(super) fn check_sender(
    name: &Spanned<SiteName>,
    mut table: SenderTable,
    here: &SiteName,
    regions: &KnownRegions,
) -> Result<SenderDefinition, Fault> {
    let queue = table.take_queue();
    let site = table.site.as_ref().unwrap_or(name);
    if site.get_ref() == here {
        return Err(Fault::new(site.span(), format!("this is site {here}, and a site cannot send to itself")));
    }
    let usual = SenderDefinition::new(site.get_ref().clone(), check_addresses(&table.addresses, "addresses")?);
    let repair_interval =
        duration(table.repair_interval, "repair-interval", Duration::from_secs(1)..=100 * 365 * 24 * HOUR)?;
    Ok(SenderDefinition {
        queue: check_queue(queue, regions)?,
        repair_interval: repair_interval.unwrap_or(usual.repair_interval),
        sends_deltas: table.deltas.unwrap_or(usual.sends_deltas),
        bandwidth: table.bandwidth.as_ref().map(bandwidth).transpose()?,
        ..usual
    })
}

/// `name` is where the table begins.
pub(super) fn check_listener(
    name: Range<usize>,
    mut table: ListenerTable,
    origin: Origin<'_>,
    regions: &KnownRegions,
) -> Result<ListenerDefinition, Fault> {
    let queue = check_queue(table.take_queue(), regions)?;
    let sink = match (table.webhook.take(), table.file.take(), table.kafka.take(), table.custom.take()) {
        (Some(url), None, None, None) => SinkDefinition::Webhook(check_webhook(url, &mut table, origin.folder())?),
        (None, Some(path), None, None) => SinkDefinition::File(check_file(path, &mut table)?),
        (None, None, Some(kafka), None) => check_sink(kafka, origin)?,
        (None, None, None, Some(name)) => SinkDefinition::Custom(name.into_inner()),
        _ => {
            return Err(Fault::new(
                name,
                "a listener needs exactly one of `webhook`, `file`, `kafka` and `custom`; to change its kind, unset \
                 the other",
            ));
        }
    };
    let left_over = [
        ("timeout", "webhook", table.timeout.map(|key| key.span())),
        ("headers", "webhook", table.headers.map(|key| key.span())),
        ("secret", "webhook", table.secret.map(|key| key.span())),
        ("ca-file", "webhook", table.ca_file.map(|key| key.span())),
        ("rotate-size", "file", table.rotate_size.map(|key| key.span())),
        ("keep-files", "file", table.keep_files.map(|key| key.span())),
    ];
    match left_over.into_iter().find_map(|(key, kind, span)| Some((key, kind, span?))) {
        Some((key, kind, span)) => Err(Fault::new(span, format!("`{key}` is only for a listener that has a `{kind}`"))),
        None => Ok(ListenerDefinition {
            sink,
            queue,
            start: table.start.unwrap_or_default(),
            takes_expiry: table.expiry_events.unwrap_or(true),
        }),
    }
}

fn check_webhook(url: Spanned<String>, table: &mut ListenerTable, folder: &Path) -> Result<WebhookDefinition, Fault> {
    check_url(url.get_ref()).map_err(|cause| Fault::new(url.span(), cause))?;
    let header = |(name, value): (String, Spanned<String>)| match check_header(&name, value.get_ref()) {
        Ok(_) => Ok((name, Secret(value.into_inner()))),
        Err(cause) => Err(Fault::new(value.span(), cause)),
    };
    if let Some(secret) = table.secret.as_ref().filter(|secret| secret.get_ref().is_empty()) {
        return Err(Fault::new(secret.span(), "`secret` is empty"));
    }
    let ca_file = table.ca_file.take();
    let webhook = WebhookDefinition {
        url: Secret(url.into_inner()),
        timeout: duration(table.timeout.take(), "timeout", Duration::from_millis(1)..=HOUR)?
            .unwrap_or(Duration::from_secs(10)),
        headers: table
            .headers
            .take()
            .into_iter()
            .flat_map(Spanned::into_inner)
            .map(header)
            .collect::<Result<_, _>>()?,
        secret: table.secret.take().map(|secret| Secret(secret.into_inner())),
        ca_file: ca_file.as_ref().map(|file| file.get_ref().clone()),
    };
    if let Some(file) = ca_file {
        let sinks = Sinks::new(folder.into());
        sinks.check(&SinkDefinition::Webhook(webhook.clone())).map_err(|cause| Fault::new(file.span(), cause))?;
    }
    Ok(webhook)
}

fn check_file(path: Spanned<PathBuf>, table: &mut ListenerTable) -> Result<FileDefinition, Fault> {
    match (table.rotate_size.take(), table.keep_files.take()) {
        _ if path.get_ref().file_name().is_none() || path.get_ref().to_string_lossy().ends_with('/') => {
            Err(Fault::new(path.span(), "`file` must name a file"))
        }
        (Some(size), _) if size.get_ref().0 == 0 => Err(Fault::new(size.span(), "`rotate-size` must be more than 0")),
        (None, Some(kept)) => Err(Fault::new(kept.span(), "`keep-files` needs a `rotate-size`")),
        (size, kept) => Ok(FileDefinition {
            path: path.into_inner(),
            rotate_bytes: size.map(|size| size.get_ref().0),
            kept_files: kept.map(|kept| within(&kept, "keep-files", 1, 1_000_000)).transpose()?.map(|kept| kept as u32),
        }),
    }
}

fn check_queue(table: QueueTable, known: &KnownRegions) -> Result<QueueDefinition, Fault> {
    let (usual, mode) = (QueueDefinition::default(), table.mode.unwrap_or_default());
    if let Some(order) = table.order.as_ref().filter(|order| mode == Mode::Parallel && *order.get_ref() != Order::Key) {
        return Err(Fault::new(
            order.span(),
            "this `order` needs `mode = \"serial\"`; a parallel queue keeps the order of each key",
        ));
    }
    let order = table.order.map(Spanned::into_inner).unwrap_or_default();
    let count = match table.dispatchers {
        Some(count) if order == Order::Total && *count.get_ref() != 1 => {
            return Err(Fault::new(count.span(), "`dispatchers` must be 1 for `order = \"total\"`"));
        }
        count => count.map_or(Ok(1), |count| within(&count, "dispatchers", 1, 64))? as usize,
    };
    let regions = table.regions.map_or(Ok(Regions::All), |regions| check_regions(regions, known))?;
    if let Some(condition) = &table.r#where {
        check_where(condition, &regions, known)?;
    }
    let (condition, select) = (table.r#where.map(Spanned::into_inner), table.select.map(check_select).transpose()?);
    let batch_size = table.batch_size.map(|size| within(&size, "batch-size", 1, 1_000_000)).transpose()?;
    Ok(QueueDefinition {
        is_for_store: false,
        regions,
        mode,
        lanes: Lanes { order, count },
        batch_size: batch_size.map_or(usual.batch_size, |size| size as usize),
        batch_delay: duration(table.batch_delay, "batch-delay", Duration::ZERO..=HOUR)?.unwrap_or(usual.batch_delay),
        conflates: table.conflate == Some(true),
        lens: LensDefinition { condition, select, filter: table.filter, substitute: table.substitute },
        is_paused: table.paused == Some(true),
    })
}

/// A filter that named the wrong region would let all entries of the right one through.
fn check_where(condition: &Spanned<String>, carried: &Regions, known: &KnownRegions) -> Result<(), Fault> {
    let fault = |cause: String| Fault::new(condition.span(), format!("`where`: {cause}"));
    let predicate = Predicate::parse(condition.get_ref()).map_err(|cause| fault(cause.to_string()))?;
    let Some(named) = predicate.region else { return Ok(()) };
    let region = named.parse::<RegionName>().map_err(|cause| fault(cause.to_string()))?;
    let region = check_region(Spanned::new(condition.span(), region), known)?;
    match carried.contains(&region) {
        true => Ok(()),
        false => Err(fault(format!("it names region {region}, which is not in `regions`"))),
    }
}

fn check_regions(regions: Spanned<Vec<Spanned<RegionName>>>, known: &KnownRegions) -> Result<Regions, Fault> {
    if regions.get_ref().is_empty() {
        return Err(Fault::new(regions.span(), "`regions` is empty; leave it out to take every region"));
    }
    regions
        .into_inner()
        .into_iter()
        .map(|region| check_region(region, known))
        .collect::<Result<_, _>>()
        .map(Regions::Only)
}

pub(super) fn check_region(region: Spanned<RegionName>, known: &KnownRegions) -> Result<RegionName, Fault> {
    if known.contains_key(region.get_ref()) {
        return Ok(region.into_inner());
    }
    let hint = nearest(region.get_ref().as_str(), known.keys().map(RegionName::as_str));
    Err(Fault::new(region.span(), format!("there is no [region.{}]{hint}", region.get_ref())))
}

/// In a list, a name such as `first-name` needs no quotes of its own.
fn check_select(fields: Spanned<Fields>) -> Result<String, Fault> {
    let quoted = |name: &str| match name.is_empty() || (Projection::parse(name).is_ok() && !name.contains([',', '-'])) {
        true => name.to_owned(),
        false => format!("\"{name}\""),
    };
    let path = |path: &String| {
        if path.contains('"') { path.clone() } else { path.split('.').map(quoted).collect::<Vec<_>>().join(".") }
    };
    let text = match fields.get_ref() {
        Fields::Text(text) => text.clone(),
        Fields::List(paths) => paths.iter().map(path).collect::<Vec<_>>().join(", "),
    };
    Projection::parse(&text).map(|_| text).map_err(|cause| Fault::new(fields.span(), format!("`select`: {cause}")))
}

fn duration(
    text: Option<Spanned<String>>,
    key: &str,
    range: RangeInclusive<Duration>,
) -> Result<Option<Duration>, Fault> {
    let Some(text) = text else { return Ok(None) };
    let fault = |what: &str, limit: &Duration| {
        Err(Fault::new(text.span(), format!("`{key}` must be {what} {}", humantime::format_duration(*limit))))
    };
    match humantime::parse_duration(text.get_ref()) {
        Ok(duration) if duration < *range.start() => fault("at least", range.start()),
        Ok(duration) if duration > *range.end() => fault("at most", range.end()),
        Ok(duration) => Ok(Some(duration)),
        Err(_) => Err(Fault::new(text.span(), format!("`{key}` must be a duration, like \"250ms\" or \"10s\""))),
    }
}

/// Bytes a second. A rate in bits is refused, since it would be read as eight times as much.
fn bandwidth(text: &Spanned<String>) -> Result<u64, Fault> {
    let size = text.get_ref().strip_suffix("/s").unwrap_or(text.get_ref());
    let rate = size.parse::<ByteSize>().ok().filter(|rate| rate.0 >= LEAST_BANDWIDTH && size.ends_with('B'));
    rate.map(|rate| rate.0).ok_or_else(|| {
        Fault::new(text.span(), "`bandwidth` must be bytes a second, like \"10MiB/s\", and at least 4KiB/s")
    })
}
