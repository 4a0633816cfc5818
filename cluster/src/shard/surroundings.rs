//! What all of a member's copies share.

use std::sync::Arc;

use tidegate_event::{Clock, SiteName};
use tidegate_queue::disk::Folder;
use tokio::sync::watch;

use crate::Catalog;
use crate::id::MemberId;
use crate::room::Room;

#[derive(Debug)]
pub(crate) struct Surroundings {
    pub(crate) site: SiteName,
    pub(crate) member: MemberId,
    pub(crate) clock: Clock,
    pub(crate) room: Room,
    /// The latest catalog known. Every version here has been committed, or founded the site.
    pub(crate) catalogs: watch::Sender<Arc<Catalog>>,
    /// Changes with the catalog, and whenever this member begins or ceases to lead a shard.
    pub(crate) duties: watch::Sender<()>,
}

impl Surroundings {
    pub(crate) fn new(site: SiteName, member: MemberId, folder: Folder, catalog: Catalog) -> Self {
        let (clock, duties) = Default::default();
        Self { site, member, clock, room: Room::new(folder), catalogs: watch::Sender::new(catalog.into()), duties }
    }

    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.catalogs.borrow().clone()
    }

    /// Takes a catalog if it is a later one of this site, or the first that the member hears of.
    pub(crate) fn learn(&self, catalog: Catalog) {
        let is_news = self.catalogs.send_if_modified(|known| {
            let is_news =
                catalog.version > known.version && (!known.is_founded() || known.founding == catalog.founding);
            if is_news {
                *known = catalog.into();
            }
            is_news
        });
        if is_news {
            self.duties.send_replace(());
        }
    }
}
