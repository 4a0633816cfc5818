//! Which sites are connected, so that a second site of the same name is turned away.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tidegate_event::SiteName;
use tidegate_wire::Founding;

#[derive(Debug, Default)]
pub(crate) struct Callers(Mutex<BTreeMap<SiteName, Weak<Founding>>>);

impl Callers {
    /// The name is the site's for as long as any of its connections holds the result. A site that has been wiped
    /// is another site, and gets the name once the old connections are over.
    pub(crate) fn admit(&self, site: &SiteName, founding: Founding) -> Option<Arc<Founding>> {
        let mut callers = self.0.lock();
        callers.retain(|_, claim| claim.strong_count() > 0);
        let claim = callers.get(site).and_then(Weak::upgrade).unwrap_or_else(|| Arc::new(founding));
        callers.insert(site.clone(), Arc::downgrade(&claim));
        (*claim == founding).then_some(claim)
    }
}
