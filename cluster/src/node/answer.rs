//! Answering calls, from other members or from this one.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt, join_all};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::Node;
use crate::catalog::Edit;
use crate::network::{self, Ask, Call, Greeting, Reply, Report};
use crate::shard::{Chore, Shard};
use crate::shards::Led;
use crate::state::Question;
use crate::{Catalog, ShardError, Shards, StoreOf, backup, search, snapshot};

const MAX_CONNECTIONS: usize = 1024;

/// How long a caller is kept waiting for a record that has not been written.
const LONG_POLL: Duration = Duration::from_secs(1);

/// A member that does not take a new catalog at once gets it with its next ping.
const NEWS_TIMEOUT: Duration = Duration::from_millis(500);

impl Node {
    pub(super) async fn listen(self: Arc<Self>, listener: TcpListener) {
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = room.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, address)) => {
                    let node = self.clone();
                    self.spawn(async move {
                        let ending = async {
                            let (_place, stream) = (place, node.peers.transport.accept(stream).await?);
                            network::accept(stream, |greeting| node.admit(greeting), |call| node.clone().answer(call))
                                .await
                        };
                        let ending = ending.await;
                        tracing::debug!(%address, ?ending, "a connection has ended");
                    });
                }
                Err(cause) => {
                    tracing::warn!("cannot accept a connection: {cause}");
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
            }
        }
    }

    fn admit(&self, greeting: &Greeting) -> Result<(), String> {
        let (site, founding) = (&self.surroundings.site, self.catalog().founding);
        if greeting.site != *site {
            return Err(format!("it is a member of site {site}"));
        } else if founding != 0 && greeting.founding != 0 && greeting.founding != founding {
            return Err(format!("its data folder is from another site named {site}; two sites cannot be joined"));
        }
        if let Some(search) = self.search.as_ref().filter(|_| founding == 0 && greeting.founding != 0) {
            search.hear_of_site(&greeting.address);
        }
        if greeting.to.is_some_and(|wanted| wanted != self.id()) {
            return Err("it is another member".into());
        }
        self.peers.found_at(greeting.from, &greeting.address);
        Ok(())
    }

    pub(crate) fn answer(self: Arc<Self>, call: Call) -> BoxFuture<'static, Result<Reply, ShardError>> {
        async move {
            match call {
                Call::Probe => Ok(Reply::Probe(self.probe().into())),
                Call::Ping(version) => {
                    let news = Some(self.catalog()).filter(|catalog| catalog.version > version);
                    Ok(Reply::Report(Report { catalog: news.as_deref().cloned(), ..self.report() }))
                }
                Call::Learn(catalog) => {
                    // A member joins a site by its own choice, after checking that it fits.
                    if self.catalog().is_founded() {
                        self.surroundings.learn(*catalog);
                    }
                    Ok(Reply::Done)
                }
                Call::Raft(shard, copy, call) => {
                    let shard = self.copy(shard).filter(|shard| shard.copy() == copy).ok_or(ShardError::Unreachable)?;
                    shard.answer_raft(call, &self.peers).await.map(Reply::Raft)
                }
                // A step must not be dropped halfway because its connection was.
                Call::Transfer(shard, copy, id, step) => {
                    match tokio::spawn(self.receive(shard, copy, id, step)).await {
                        Ok(taken) => taken.map(|()| Reply::Done),
                        Err(_) => Err(ShardError::Unreachable),
                    }
                }
                Call::Lead(shard, ask) => {
                    self.answer_as_leader(self.copy(shard).ok_or(ShardError::NotLeader)?, ask).await
                }
                Call::Function(commission) => self.run_here(commission).await.map(Reply::Verdict),
                Call::Page(handle) => self.views.next_page(handle).await,
                Call::Bulletins(read) => {
                    let (bulletins, read) = self.surroundings.bulletins.after(read).await;
                    Ok(Reply::Bulletins(bulletins, read))
                }
                Call::Streams(closes) => Ok(Reply::Streams(self.streams.answer(closes))),
                Call::CloseView(handle) => {
                    self.views.close(handle);
                    Ok(Reply::Done)
                }
            }
        }
        .boxed()
    }

    async fn answer_as_leader(self: &Arc<Self>, shard: Shard, ask: Ask) -> Result<Reply, ShardError> {
        // Writes and chores prove the leadership by committing, and any copy can tell of committed records.
        if !matches!(ask, Ask::Write(_) | Ask::Destroy(..) | Ask::Head(_) | Ask::Commits(_)) {
            shard.catch_up().await?;
        }
        if let Ask::Head(index) | Ask::Commits(index) = ask {
            tokio::time::timeout(LONG_POLL, shard.reaches(index)).await.unwrap_or(Ok(()))?;
        }
        let scanned = match &ask {
            Ask::OpenView(regions) => regions.clone(),
            Ask::Search(fragment) => fragment.region().parse().into_iter().collect(),
            Ask::Question(Question::Keys(region, ..) | Question::Peek(region, _)) => vec![region.clone()],
            _ => Vec::new(),
        };
        for region in scanned {
            Shards::new(self.clone()).expire_idle(&(Arc::new(shard.clone()) as _), &region).await;
        }
        Ok(match ask {
            Ask::Write(proposal) => Reply::Verdict(self.decide(shard, proposal).await?),
            Ask::Get(region, key) => Reply::Entry(self.read(&shard, &region, &key).await?),
            Ask::Load(region, keys, replaces) => {
                let store = self.catalog().store(&region)?.clone();
                Reply::Loaded(self.load(&shard, &StoreOf { region, store }, &keys, replaces).await?)
            }
            Ask::Locate(index) => {
                let head = shard.head();
                Reply::Head(head, shard.epoch_at(index.unwrap_or(head.0)))
            }
            Ask::Head(_) => Reply::Head(shard.head(), None),
            Ask::Commits(from) => Reply::Commits(shard.records(from).await),
            Ask::OpenView(regions) => self.views.open(move || Ok(snapshot::pager(shard.state(), &regions))).await?,
            Ask::Backup => {
                let pager = backup::pager(shard, &self.catalog());
                self.views.open(move || Ok(pager)).await?
            }
            Ask::Search(fragment) => self.views.open(move || search::pager(&shard.state().store, fragment)).await?,

            Ask::Question(question) => {
                let epoch = shard.epoch().ok_or(ShardError::NotLeader)?;
                Reply::Answer((&shard as &dyn Led).answer(epoch, question).await?)
            }
            Ask::Destroy(region, version) => {
                shard.record(Chore::Destroy(region, version)).await.map(|()| Reply::Done)?
            }
            Ask::Edit { edit, simulate } => self.make_edit(&shard, &edit, simulate).await?,
        })
    }

    async fn make_edit(&self, shard: &Shard, edit: &Edit, simulate: bool) -> Result<Reply, ShardError> {
        let current = self.catalog();
        let Some(next) = current.edited(edit, &self.outlook())? else {
            return Ok(Reply::Edited(Catalog::clone(&current), Vec::new()));
        };
        let moves = current.moves_to(&next);
        if simulate {
            return Ok(Reply::Edited(Catalog::clone(&current), moves));
        }
        shard.record(Chore::Catalog(next.clone().into())).await?;
        for step in &moves {
            let [from, to] = [&step.from, &step.to].map(|member| member.as_ref().map(ToString::to_string));
            tracing::info!(shard = %step.shard, from, to, "a copy is moving");
        }
        // Whoever asked may turn to any member next, and expects it to know.
        let news = Call::Learn(next.clone().into());
        let _ =
            tokio::time::timeout(NEWS_TIMEOUT, join_all(current.members.keys().map(|id| self.peers.call(*id, &news))))
                .await;
        Ok(Reply::Edited(next, moves))
    }
}
