//! The other members: a connection to each, and what each last reported.
//!
//! Who is up decides only where requests and new copies go. Who leads is for Raft alone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tidegate_wire::Transport;
use tokio_util::task::AbortOnDropHandle;

use super::{Call, Connection, CopyReport, Greeting, Reply, Report};
use crate::id::MemberId;
use crate::state::Surroundings;
use crate::{Catalog, ShardError, ShardId};

const PING_INTERVAL: Duration = Duration::from_millis(200);
const PING_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
struct Contact {
    address: String,
    /// What the catalog last gave as the address. The member itself may have given a newer one.
    listed_address: String,
    /// Some while the member is up.
    link: Option<(Arc<Connection>, Report)>,
    /// When it last came up or went down.
    since: Instant,
}

impl Contact {
    fn copy(&self, shard: ShardId) -> Option<&CopyReport> {
        self.link.as_ref()?.1.copies.iter().find(|copy| copy.shard == shard)
    }
}

#[derive(Debug)]
struct Peer {
    contact: Arc<Mutex<Contact>>,
    _pinging: AbortOnDropHandle<()>,
}

#[derive(Debug)]
pub(crate) struct Peers {
    surroundings: Arc<Surroundings>,
    pub(crate) transport: Transport,
    address: String,
    peers: RwLock<BTreeMap<MemberId, Peer>>,
}

impl Peers {
    pub(crate) fn new(surroundings: Arc<Surroundings>, transport: Transport, address: String) -> Self {
        Self { surroundings, transport, address, peers: RwLock::default() }
    }

    pub(crate) fn greeting(&self, to: Option<MemberId>) -> Greeting {
        let Surroundings { site, member, .. } = &*self.surroundings;
        Greeting {
            site: site.clone(),
            founding: self.surroundings.catalog().founding,
            from: *member,
            address: self.address.clone(),
            to,
        }
    }

    /// Keeps in touch with exactly the other members of this catalog.
    pub(crate) fn follow(&self, catalog: &Catalog) {
        let mut peers = self.peers.write();
        for (_, gone) in peers.extract_if(.., |id, _| !catalog.members.contains_key(id)) {
            gone.contact.lock().link.take().inspect(|(connection, _)| connection.close());
        }
        for (id, member) in catalog.members.iter().filter(|(id, _)| **id != self.surroundings.member) {
            let listed = &member.profile.address;
            let peer = peers.entry(*id).or_insert_with(|| {
                let (address, listed_address) = (listed.clone(), listed.clone());
                let contact =
                    Arc::new(Mutex::new(Contact { address, listed_address, link: None, since: Instant::now() }));
                let pinging = ping(
                    *id,
                    self.transport.clone(),
                    self.greeting(Some(*id)),
                    contact.clone(),
                    self.surroundings.clone(),
                );
                Peer {
                    contact,
                    _pinging: AbortOnDropHandle::new(tokio::spawn(self.surroundings.panics.watch(pinging))),
                }
            });
            let mut contact = peer.contact.lock();
            if contact.listed_address != *listed {
                (contact.address, contact.listed_address) = (listed.clone(), listed.clone());
            }
        }
    }

    /// The catalog learns a new address only through a leader, whose election may need this member.
    pub(crate) fn found_at(&self, id: MemberId, address: &str) {
        self.with(id, |contact| address.clone_into(&mut contact.address));
    }

    pub(crate) async fn call(&self, id: MemberId, call: &Call) -> Result<Reply, ShardError> {
        let connection = self.with(id, |contact| contact.link.as_ref().map(|(connection, _)| connection.clone()));
        connection.flatten().ok_or(ShardError::Unreachable)?.call(call).await
    }

    /// What the member last reported, if it is up.
    pub(crate) fn report(&self, id: MemberId) -> Option<Report> {
        self.with(id, |contact| contact.link.as_ref().map(|(_, report)| report.clone())).flatten()
    }

    /// How long the member has been up and not stopping.
    pub(crate) fn up_for(&self, id: MemberId) -> Option<Duration> {
        let is_up = |contact: &Contact| contact.link.as_ref().is_some_and(|(_, report)| !report.is_stopping);
        self.with(id, |contact| is_up(contact).then(|| contact.since.elapsed())).flatten()
    }

    pub(crate) fn is_connected(&self, id: MemberId) -> bool {
        self.with(id, |contact| contact.link.is_some()).unwrap_or(false)
    }

    /// Whether the member has said that its copy of the shard is damaged.
    pub(crate) fn is_damaged(&self, id: MemberId, shard: ShardId) -> bool {
        self.with(id, |contact| contact.copy(shard).is_some_and(|copy| copy.damage.is_some())).unwrap_or(false)
    }

    /// The members that are down, and for how long each has been.
    pub(crate) fn down(&self) -> Vec<(MemberId, Duration)> {
        let down_for = |contact: &Contact| contact.link.is_none().then(|| contact.since.elapsed());
        self.peers.read().iter().filter_map(|(id, peer)| Some((*id, down_for(&peer.contact.lock())?))).collect()
    }

    /// The member that claims the shard's latest term.
    pub(crate) fn leader_of(&self, shard: ShardId) -> Option<MemberId> {
        let term = |contact: &Contact| contact.copy(shard).filter(|copy| copy.is_leading).map(|copy| copy.term);
        self.peers
            .read()
            .iter()
            .filter_map(|(id, peer)| Some((term(&peer.contact.lock())?, *id)))
            .max()
            .map(|(_, id)| id)
    }

    /// Whether a member that won this term is up, and has not since said that its majority is gone.
    pub(crate) fn still_leads(&self, id: MemberId, shard: ShardId, term: u64) -> bool {
        let denies_it =
            |contact: &Contact| contact.copy(shard).is_some_and(|copy| copy.term >= term && !copy.is_leading);
        self.with(id, |contact| contact.link.is_some() && !denies_it(contact)).unwrap_or(false)
    }

    fn with<T>(&self, id: MemberId, work: impl FnOnce(&mut Contact) -> T) -> Option<T> {
        self.peers.read().get(&id).map(|peer| work(&mut peer.contact.lock()))
    }
}

async fn ping(
    id: MemberId,
    transport: Transport,
    greeting: Greeting,
    contact: Arc<Mutex<Contact>>,
    surroundings: Arc<Surroundings>,
) {
    let name = || surroundings.catalog().name_of(id).map(ToString::to_string);
    loop {
        let address = contact.lock().address.clone();
        if let Ok(connection) = Connection::open(&transport, &address, &greeting).await.map(Arc::new) {
            while let Ok(Reply::Report(mut report)) =
                connection.call_while_heard(&Call::Ping(surroundings.catalog().version), PING_TIMEOUT).await
            {
                report.catalog.take().into_iter().for_each(|catalog| surroundings.learn(catalog));
                if contact.lock().link.replace((connection.clone(), report)).is_none() {
                    contact.lock().since = Instant::now();
                    tracing::info!(member = name(), "a member is up");
                    surroundings.bulletins.post("member", name().unwrap_or_default(), "up", None);
                }
                tokio::time::sleep(PING_INTERVAL).await;
            }
            connection.close();
            if contact.lock().link.take().is_some() {
                contact.lock().since = Instant::now();
                let cause = "it does not answer";
                tracing::warn!(member = name(), cause, "a member is down");
                surroundings.bulletins.post("member", name().unwrap_or_default(), "down", Some(cause.into()));
            }
        }
        tokio::time::sleep(PING_INTERVAL / 2).await;
    }
}
