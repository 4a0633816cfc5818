//! Every entry of a region, streamed.

use axum::http::header;
use axum::response::IntoResponse;
use tidegate_event::json;

use super::extract::{Nothing, Parameters, Target};
use super::{NDJSON, Problem};
use crate::stream::{Interruption, Outlet};

pub(super) async fn dump(target: Target, _: Parameters<Nothing>) -> Result<impl IntoResponse, Problem> {
    let Target { site, region, .. } = target;
    let cluster = site.cluster.clone();
    let shards = cluster.shards_of(&region).await?;
    let body = Outlet::spawn(&site.tasks, async move |outlet| {
        for shard in shards {
            let (mut snapshot, mut page) = (cluster.snapshot(shard, vec![region.clone()]).await?, Vec::new());
            while snapshot.next_page(|_, key, value| line(&mut page, key, value)).await? {
                Outlet::unless_stalled(outlet.send(std::mem::take(&mut page))).await?;
            }
        }
        Ok::<_, Interruption>(())
    });
    Ok(([(header::CONTENT_TYPE, NDJSON)], body))
}

fn line(out: &mut Vec<u8>, key: &str, value: &[u8]) {
    out.extend_from_slice(b"{\"key\":");
    json::append_string(out, key);
    out.extend_from_slice(b",\"value\":");
    out.extend_from_slice(value);
    out.extend_from_slice(b"}\n");
}
