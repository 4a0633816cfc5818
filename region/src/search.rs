//! Finding the entries that a query needs, at one point in time: all of them, some keys, or what an index leads to.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::{Bound, ControlFlow};

use tidegate_event::codec::Malformed;
use tidegate_event::{Entry, RegionName, Time};
use tidegate_query::{Access, Ranges};

use crate::postings::{Filing, Posting};
use crate::view::{PAGE_BYTES, Pin};
use crate::{Checkpoint, Row, Store, StoreError, Table, View};

/// A glance holds writers up, so it follows no more leads than this.
const GLANCED: usize = if cfg!(test) { 3 } else { 256 };

/// Takes an entry's key in the index if it comes from one, its own key, and its value.
type Visit<'a> = &'a mut dyn FnMut(Option<&[u8]>, &str, &[u8]);

#[derive(Debug)]
pub struct Search {
    way: Way,
    /// What has expired by then is left out.
    now: Time,
}

#[derive(Debug)]
enum Way {
    Scan(View),
    Rows {
        table: Table,
        pin: Pin,
        /// The rows that hide the checkpoint's, as far as any lead can come to them.
        unsaved: HashMap<Vec<u8>, Row>,
        /// The next postings. Without an index, only their second halves count.
        leads: VecDeque<Posting>,
        trail: Option<Box<Trail>>,
    },
}

/// A way through an index.
#[derive(Debug)]
struct Trail {
    filing: Filing,
    ranges: Ranges,
    descends: bool,
    /// The spans that are left, the next one last.
    spans: Vec<(Bound<Posting>, Bound<Posting>)>,
    /// The postings in them that the checkpoint lacks.
    recent: BTreeMap<Posting, u64>,
}

impl Store {
    /// A region's entries as they are now: at least those that `access` finds. With `glances`, it may end early. That
    /// saves setting the unsaved rows aside, which takes far longer than a short search.
    pub fn search(&self, region: &RegionName, access: &Access, glances: bool, now: Time) -> Result<Search, StoreError> {
        self.way(region, access, glances, now).map(|way| Search { way, now })
    }

    fn way(&self, region: &RegionName, access: &Access, glances: bool, now: Time) -> Result<Way, StoreError> {
        let (memory, table) = (self.memory(), Table::entries(region));
        let (pin, ready) = (self.pin(&memory), |id| {
            memory.ready().find(|postings| postings.filing.id == id && postings.filing.region == *region)
        });
        let (leads, trail): (VecDeque<_>, _) = match access {
            Access::Keys(keys) => (keys.iter().map(|key| (Vec::new(), key.clone().into())).collect(), None),
            Access::Index { id, ranges, descends, .. } if let Some(postings) = ready(*id) => {
                let mut trail = Trail::new(postings.filing.clone(), ranges, *descends == Some(true));
                if !glances {
                    let spans = trail.spans.iter().flat_map(|span| postings.recent.range(span.clone()));
                    trail.recent = spans.map(|(posting, record)| (posting.clone(), *record)).collect();
                    let unsaved = memory.unsaved_rows(&table, |_| true);
                    drop(memory);
                    let unsaved = unsaved.into_iter().map(|row| (row.key().into(), row)).collect();
                    return Ok(Way::Rows { table, pin, unsaved, leads: VecDeque::new(), trail: Some(trail.into()) });
                }
                (trail.follow(&pin.saved, &postings.recent)?.into(), Some(trail.into()))
            }
            Access::Prefix(prefix) => return Ok(Way::Scan(View::new(&memory, pin, region, prefix, now))),
            _ => return Ok(Way::Scan(View::new(&memory, pin, region, "", now))),
        };
        let unsaved = leads
            .iter()
            .filter_map(|(_, key)| Some((key.clone(), memory.unsaved_row(&table, str::from_utf8(key).ok()?)?)));
        Ok(Way::Rows { unsaved: unsaved.collect(), table, pin, leads, trail })
    }
}

impl Search {
    pub fn is_indexed(&self) -> bool {
        matches!(self.way, Way::Rows { trail: Some(_), .. })
    }

    /// Whether its index has more than the leads in hand. Once a glance has given those, it cannot go on.
    pub fn has_further_leads(&self) -> bool {
        matches!(&self.way, Way::Rows { trail: Some(trail), .. } if !trail.spans.is_empty())
    }

    /// Takes more leads from the index, if this is no glance.
    pub fn look_further(&mut self) -> Result<(), StoreError> {
        if let Way::Rows { pin, leads, trail: Some(trail), .. } = &mut self.way {
            let recent = std::mem::take(&mut trail.recent);
            leads.extend(trail.follow(&pin.saved, &recent)?);
            trail.recent = recent;
        }
        Ok(())
    }

    /// Gives `visit` the next entries. False once the scan, or the leads in hand, are at their end.
    pub fn next_page(&mut self, visit: Visit<'_>) -> Result<bool, StoreError> {
        let (table, pin, unsaved, leads, trail) = match &mut self.way {
            Way::Scan(view) => return view.next_page(|key, value| visit(None, key, value)),
            Way::Rows { table, pin, unsaved, leads, trail } => (table, pin, unsaved, leads, trail),
        };
        pin.check()?;
        let mut bytes = 0;
        while bytes < PAGE_BYTES
            && let Some((posting, key)) = leads.pop_front()
        {
            let name = str::from_utf8(&key).map_err(|cause| Malformed(cause.to_string()))?;
            let mut show = |entry: &[u8]| {
                bytes += entry.len();
                match (Entry::live_value_of(entry, self.now)?, &trail) {
                    (Some(value), None) => visit(None, name, value),
                    // The lead may be out of date, and of an entry's several keys only one may count.
                    (Some(value), Some(trail))
                        if trail.filing.index.keys(name, value).iter().find(|key| trail.ranges.contains(key))
                            == Some(&posting) =>
                    {
                        visit(Some(&posting), name, value);
                    }
                    _ => {}
                }
                Ok::<_, Malformed>(())
            };
            match unsaved.get(&key) {
                Some(row) => show(row.contents())?,
                None => pin.saved.get(table, name, |_, entry| show(entry))?.unwrap_or(Ok(()))?,
            }
        }
        Ok(!leads.is_empty())
    }
}

impl Trail {
    fn new(filing: Filing, ranges: &Ranges, descends: bool) -> Self {
        let span = |(start, end): &(Vec<u8>, Vec<u8>)| {
            (Bound::Included((start.clone(), Vec::new())), Bound::Excluded((end.clone(), Vec::new())))
        };
        let mut spans: Vec<_> = ranges.spans().iter().map(span).collect();
        if !descends {
            spans.reverse();
        }
        Self { filing, ranges: ranges.clone(), descends, spans, recent: BTreeMap::new() }
    }

    /// The next postings, saved or `recent`, in order.
    fn follow(&mut self, saved: &Checkpoint, recent: &BTreeMap<Posting, u64>) -> Result<Vec<Posting>, StoreError> {
        let (mut leads, mut searched) = (Vec::new(), 0);
        while leads.len() < GLANCED
            && searched < 4 * GLANCED
            && let Some((start, end)) = self.spans.last_mut()
        {
            let (bounds, room) = ((start.as_ref(), end.as_ref()), GLANCED - leads.len());
            let postings = recent.range(bounds).map(|(posting, _)| posting.clone());
            let mut found: Vec<_> =
                if self.descends { postings.rev().take(room).collect() } else { postings.take(room).collect() };
            let most = found.len() + room;
            let _ = saved.postings(&self.filing, bounds, self.descends, |posting| {
                found.push(posting);
                Ok(if found.len() == most { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
            found.sort_unstable_by(|a, b| if self.descends { b.cmp(a) } else { a.cmp(b) });
            found.dedup();
            found.truncate(room);
            match found.get(room - 1) {
                Some(last) => *(if self.descends { end } else { start }) = Bound::Excluded(last.clone()),
                None => drop(self.spans.pop()),
            }
            leads.extend(found);
            searched += 1;
        }
        Ok(leads)
    }
}
