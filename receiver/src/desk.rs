//! Doing the work that one connection asks for.

use tidegate_cluster::{Comparison, ShardError, Shards, Sight};
use tidegate_event::{RegionName, SiteName, codec};
use tidegate_region::Verdict;
use tidegate_wire::{Atlas, MAX_ASKED, Message, Request, Response, Timing};

use crate::intake::Load;
use crate::session::Work;

pub(crate) struct Desk {
    shards: Shards,
    /// The site at the other end.
    pub(crate) peer: Option<SiteName>,
    /// The notices that both ends hold.
    shared: Atlas,
    comparing: Option<(RegionName, Comparison)>,
}

impl Desk {
    pub(crate) fn new(shards: Shards) -> Self {
        Self { shards, peer: None, shared: Atlas::default(), comparing: None }
    }

    /// Gives the answer to a request, and for a load none, unless it must be sent again.
    pub(crate) async fn work(&mut self, work: Work) -> Result<Option<Message>, ShardError> {
        match work {
            Work::Load(load) => {
                let Load { mut writes, clears, recast } = *load;
                if let Some(((region, recast), peer)) = recast.zip(self.peer.as_ref())
                    && self.shards.board().await?.atlas.is_sole_feeder(peer, self.shards.site(), &region)
                {
                    writes = recast;
                }
                if self.shards.write(writes).await? == Verdict::Mismatch {
                    return Ok(Some(Message::Resend));
                }
                if let Some(region) = clears {
                    self.shards.finish_clear(&region).await?;
                }
                Ok(None)
            }
            Work::Request(request) => {
                let (asked, response) = (self.shards.wall(), self.respond(request).await?);
                Ok(Some(Message::Response(Timing { asked, answered: self.shards.wall() }, response)))
            }
        }
    }

    async fn respond(&mut self, request: Request) -> Result<Response, ShardError> {
        let (catalog, peer) = (self.shards.catalog(), self.peer.clone());
        let peer = &peer.ok_or_else(|| ShardError::Conflict("a request is out of turn".into()))?;
        catalog.check_feeder(peer)?;
        Ok(match request {
            Request::Exchange(news) => {
                self.shared.hear(news);

                let news = self.shards.hear(peer, self.shared.clone()).await?.atlas.tell(&mut self.shared);
                Response::Exchange { news, epochs: self.shards.survey().await?.epochs() }
            }
            // To a site that may not write a region, this one does not have it.
            Request::Compare(region) if !catalog.may_feed(peer, &region) => Response::Compare(None),
            Request::Compare(region) => {
                let survey = self.shards.survey().await?;
                let sight = survey
                    .catalog()
                    .lens_for(peer, &region)
                    .map_or(Sight::All, |lens| Sight::Disclosed(lens.clone(), peer.clone()));
                self.comparing = match self.shards.compare(&survey, &region, sight).await {
                    Err(ShardError::Unknown(_)) => None,
                    comparison => Some((region.clone(), comparison?)),
                };
                Response::Compare(
                    self.comparing
                        .as_ref()
                        .map(|_| [survey.seen(&region), survey.cleared(&region), survey.gaps(&region)]),
                )
            }
            Request::Digests(region, branches) => {
                Response::Digests(self.comparison(&region, branches.len())?.digests(&branches).await?)
            }
            Request::Outlines(region, leaves) => {
                let (count, outlines) = self.comparison(&region, leaves.len())?.outlines(&leaves).await?;
                let mut bulk = Vec::new();
                outlines.iter().for_each(|outline| codec::append(&mut bulk, &(&outline.key, &outline.entry)));
                Response::Outlines(count as u32, bulk.into())
            }
            Request::Learn(epochs, mut lessons) => {
                lessons.retain(|lesson| catalog.may_feed(peer, &lesson.region));
                Response::Learn(self.shards.learn(epochs, lessons).await?)
            }
        })
    }

    fn comparison(&self, region: &RegionName, asked: usize) -> Result<&Comparison, ShardError> {
        let comparing = self.comparing.as_ref().filter(|(compared, _)| compared == region && asked <= MAX_ASKED);
        comparing
            .map(|(_, comparison)| comparison)
            .ok_or_else(|| ShardError::Conflict("a request is out of turn".into()))
    }
}
