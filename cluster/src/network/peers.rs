//! The other members: a connection to each, and what each last reported.
//!
//! Who is up decides only where requests and new copies go. Who leads is for Raft alone.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tidegate_wire::Transport;
use tokio_util::task::AbortOnDropHandle;

use super::{Call, Connection, CopyReport, Greeting, Reply, Report};
use crate::id::MemberId;
use crate::shard::LogEnds;
use crate::state::Surroundings;
use crate::{Catalog, Definitions, ShardError, ShardId};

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
    /// Whether the last attempt to connect was turned away. A member that is only silent may be slow, and still running.
    is_turned_away: bool,
    /// Where its copies' logs were last heard to stand. What was committed stays known after the member has gone.
    logs: BTreeMap<ShardId, LogEnds>,
    /// What its configuration file defines, once it has been asked.
    file: Option<Arc<Definitions>>,
}

impl Contact {
    fn new(address: &str) -> Self {
        Self {
            address: address.into(),
            listed_address: address.into(),
            link: None,
            since: Instant::now(),
            is_turned_away: false,
            logs: BTreeMap::new(),
            file: None,
        }
    }

    fn note_logs(&mut self, report: &Report) {
        for (shard, ends) in report.copies.iter().filter_map(|copy| Some((copy.shard, copy.log_ends?))) {
            let committed = ends.committed.max(self.logs.get(&shard).and_then(|known| known.committed));
            self.logs.insert(shard, LogEnds { committed, ..ends });
        }
    }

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
                let contact = Arc::new(Mutex::new(Contact::new(listed)));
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

    /// Whether nothing takes calls for the member at its address.
    pub(crate) fn is_known_to_be_down(&self, id: MemberId) -> bool {
        self.with(id, |contact| contact.is_turned_away).unwrap_or(false)
    }

    /// Where the member's copy of the shard last stood, if it has said so since this member started.
    pub(crate) fn log_ends(&self, id: MemberId, shard: ShardId) -> Option<LogEnds> {
        self.with(id, |contact| contact.logs.get(&shard).copied()).flatten()
    }

    /// What the member's file defined when it was last reached.
    pub(crate) fn file_of(&self, id: MemberId) -> Option<Arc<Definitions>> {
        self.with(id, |contact| contact.file.clone()).flatten()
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
        let opened = Connection::open(&transport, &address, &greeting).await.map(Arc::new);
        contact.lock().is_turned_away = opened.as_ref().is_err_and(|cause| cause.kind() != ErrorKind::TimedOut);
        if let Ok(connection) = opened
            && let Ok(Reply::Probe(probe)) = connection.call_while_heard(&Call::Probe, PING_TIMEOUT).await
        {
            contact.lock().file = Some(probe.profile.definitions.into());
            while let Ok(Reply::Report(mut report)) =
                connection.call_while_heard(&Call::Ping(surroundings.catalog().version), PING_TIMEOUT).await
            {
                report.catalog.take().into_iter().for_each(|catalog| surroundings.learn(catalog));
                contact.lock().note_logs(&report);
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
