//! A link's frames. An input is the length of a message, that message and its bulk, which are framed here, since no
//! guess would get past the checksum. It is also given as it is.

use std::time::Instant;

use tidegate_event::{Body, Delta, Group, Run, Version, codec};
use tidegate_wire::{Channel, Manifest, Message, Sequence};

use crate::changes::{VALUE, entry, runs, use_entry};

fn base() -> Vec<u8> {
    [b"[", VALUE, b",", VALUE, b",", VALUE, b"]"].concat()
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let (whole, mut runs) = (entry(&[("b", Body::Value(&base()))]), runs());
    for entry in [Some(whole.clone()), Delta::between(&base(), &whole)].iter().flatten() {
        runs.push(&Version { key: "k", entry, group: Group::Alone });
    }
    let manifest = Manifest { deltas: vec![1], ..Manifest::default() };
    let seed = |(message, bulk): (Message, Vec<u8>)| {
        let head = codec::encode(&message);
        [vec![head.len() as u8], head, bulk].concat()
    };
    [
        (Message::Batch(Sequence(1), manifest, Default::default()), runs.finish().into()),
        (Message::Refusal("no".into()), Vec::new()),
    ]
    .map(seed)
    .into()
}

pub(crate) fn run(input: &[u8]) -> Option<()> {
    let now = Instant::now();
    let receive = |bytes: &[u8]| {
        let (mut sender, mut receiver) = (Channel::new(now), Channel::new(now));
        sender.send(Message::Heartbeat, now);
        receiver.handle_bytes(&[sender.transmit(), bytes].concat(), now);
        receiver.poll_message().and_then(|_| receiver.poll_message()).ok()?
    };
    receive(input);
    let (length, rest) = input.split_first()?;
    let (head, bulk) = rest.split_at_checked(usize::from(*length))?;
    let body = [head, &lz4_flex::block::compress(bulk)].concat();
    let lengths = [body.len(), bulk.len()].map(|length| (length as u32).to_le_bytes()).concat();
    let sum = crc32fast::hash(&[&lengths[..], &body].concat()).to_le_bytes();
    let Message::Batch(_, manifest, bulk) = receive(&[&lengths[..], &sum, &body].concat())? else { return Some(()) };
    for run in Run::split(&bulk).ok()? {
        for (version, place) in run.items::<Version<'_>>().zip(0..) {
            match version.ok()?.entry {
                delta if manifest.deltas.contains(&place) => drop(Delta::decode(delta).ok()?.apply(&base())?),
                entry => use_entry(entry)?,
            }
        }
    }
    Some(())
}
