//! What one member asks of another, or of itself, and the answers.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, RegionName, SiteName, Time};
use tidegate_query::{Fragment, QueryError};
use tidegate_queue::log::{Record, RecordId, Vote};
use tidegate_region::{Exported, Verdict};

use crate::catalog::Edit;
use crate::id::{CopyId, MemberId};
use crate::shard::LogEnds;
use crate::state::{Answer, Proposal, Question};
use crate::{Bulletin, Catalog, Commission, LoadProgress, Move, Profile, ShardId, StreamStatus, bulletins};

/// Opens a connection.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Greeting {
    pub(crate) site: SiteName,
    /// Zero from a member that belongs to no site yet.
    pub(crate) founding: u64,
    pub(crate) from: MemberId,
    /// Where the caller is reached now, which may be news.
    pub(crate) address: String,
    /// None when the caller knows only an address.
    pub(crate) to: Option<MemberId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Call {
    /// Who is at this address?
    Probe,
    /// Asks for a [`Report`], with the catalog if it is later than this version.
    Ping(u64),
    Learn(Box<Catalog>),
    Raft(ShardId, CopyId, RaftCall),
    /// A step of the transfer with this id.
    Transfer(ShardId, CopyId, u64, Step),
    /// For the shard's leader.
    Lead(ShardId, Ask),
    /// The next page of an open view.
    Page(u64),
    CloseView(u64),
    /// Lists the open streams, or closes the one with this id.
    Streams(Option<u64>),
    Bulletins(Option<bulletins::Read>),
    Function(Arc<Commission>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Ask {
    Write(Proposal),
    Get(RegionName, String),
    /// From the region's store, with whether values are replaced.
    Load(RegionName, Vec<String>, bool),
    /// The head, and the epoch of the record at this index or else at the head.
    Locate(Option<u64>),
    /// The head, once it reaches this index or a second has passed.
    Head(u64),
    Commits(u64),
    OpenView(Vec<RegionName>),
    Search(Arc<Fragment>),
    Backup,
    Question(Question),
    Destroy(RegionName, u64),
    Edit {
        edit: Box<Edit>,
        simulate: bool,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Probe(Box<Probe>),
    Report(Report),
    Raft(RaftReply),
    Verdict(Verdict),
    /// An encoded entry.
    Entry(Option<Bytes>),
    Loaded(LoadProgress),
    Head((u64, Time), Option<Epoch>),
    /// Data records by index; none if they are gone.
    Commits(Option<Vec<(u64, Bytes)>>),
    /// A page of a view, and its handle if more follow.
    Page(Box<Self>, Option<u64>),
    /// The last record that a snapshot shows.
    View(u64, Option<Epoch>),
    /// Keys and values of the snapshot's region at this place.
    Pairs(usize, Bytes),
    Found(Box<Result<tidegate_query::Page, QueryError>>),
    /// Of a backup.
    Step(Step),
    Streams(Vec<StreamStatus>),
    Bulletins(Vec<Bulletin>, bulletins::Read),
    Answer(Answer),
    Edited(Catalog, Vec<Move>),
}

/// Takes apart the one kind of reply that a call can have.
macro_rules! unpack {
    ($reply:expr, $pattern:pat => $result:expr) => {
        match $reply {
            $pattern => Ok($result),
            _ => Err($crate::ShardError::Fault("another member's answer does not fit the question".into())),
        }
    };
}
pub(crate) use unpack;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Probe {
    pub(crate) id: MemberId,
    pub(crate) profile: Profile,
    pub(crate) catalog: Catalog,
    /// Who is at the addresses in the member's `members`, once all of them have answered.
    pub(crate) listed: BTreeSet<MemberId>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) catalog: Option<Catalog>,
    pub(crate) is_stopping: bool,
    pub(crate) copies: Vec<CopyReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CopyReport {
    pub(crate) shard: ShardId,
    pub(crate) term: u64,
    /// Whether the copy leads, and a majority has lately answered it.
    pub(crate) is_leading: bool,
    /// The group's voters, as this copy knows them.
    pub(crate) voters: Vec<CopyId>,
    /// Of a leader: the other copies that are not known to be near the end of its log.
    pub(crate) behind: Vec<CopyId>,
    /// Whether it has, since it was opened, held all that a leader had committed.
    pub(crate) has_caught_up: bool,
    pub(crate) log_ends: Option<LogEnds>,
    /// Its log on disk, or what it has received of a transfer.
    pub(crate) bytes: u64,
    /// Why it has stopped.
    pub(crate) problem: Option<String>,
    /// Why it cannot give the shard to another copy.
    pub(crate) damage: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RaftCall {
    Append { vote: Vote, previous: Option<RecordId>, records: Vec<Record>, committed: Option<RecordId> },
    Vote { vote: Vote, last: Option<RecordId>, is_handover: bool, is_trial: bool },
    HandOver { vote: Vote, to: CopyId, last: Option<RecordId> },
}

impl RaftCall {
    /// Whether a copy that accepts it holds all that is committed. A leader knows what that is only once it has
    /// committed in its own term.
    pub(crate) fn reaches_commit(&self) -> bool {
        let Self::Append { vote, previous, records, committed: Some(committed) } = self else { return false };
        let last = records.last().map(|record| record.id).or(*previous);
        (committed.term, committed.leader) == (vote.term, vote.leader)
            && last.is_some_and(|last| last.index >= committed.index)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum RaftReply {
    Accepted,
    AcceptedThrough(Option<RecordId>),
    Conflict,
    HigherVote(Vote),
    Voted { vote: Vote, last: Option<RecordId>, is_granted: bool },
}

/// A backup holds these too, so they are part of its format. A transfer sends a shard's retained log, then its checkpoint.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Step {
    Begin,
    /// The log begins after this record.
    Skip(RecordId),
    Records(Vec<Record>),
    Rows(Exported),
    Finish {
        vote: Vote,
        index: u64,
        note: Vec<u8>,
    },
}

impl Step {
    /// The leader's vote, if this is the last step.
    pub(crate) fn final_vote(&self) -> Option<Vote> {
        if let Self::Finish { vote, .. } = self { Some(*vote) } else { None }
    }
}
