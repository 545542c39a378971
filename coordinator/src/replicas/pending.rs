//! Where to look for pending replicas that have no task yet. Each location goes through the names in order, and starts
//! again if one has come up behind it.

use drover_catalog::ids::LocationId;
use drover_values::Name;
use imbl::OrdMap;

#[derive(Clone)]
struct Scan {
    from: Name,
    /// The first name that has got a pending replica after the scan had passed it.
    again_from: Option<Name>,
}

#[derive(Clone, Default)]
pub struct PendingScans(OrdMap<LocationId, Scan>);

impl PendingScans {
    /// There may be such replicas from this name on.
    pub fn note(&mut self, location: LocationId, name: &Name) {
        let scan = self.0.entry(location).or_insert_with(|| Scan { from: name.clone(), again_from: None });
        if *name < scan.from && scan.again_from.as_ref().is_none_or(|again| name < again) {
            scan.again_from = Some(name.clone());
        }
    }

    pub fn locations(&self) -> Vec<LocationId> {
        self.0.keys().copied().collect()
    }

    pub fn position(&self, location: LocationId) -> Option<Name> {
        self.0.get(&location).map(|scan| scan.from.clone())
    }

    /// Every such replica before `next` has a task now. `None` is the end of the catalogue.
    pub fn advance(&mut self, location: LocationId, next: Option<Name>) {
        let Some(mut scan) = self.0.remove(&location) else { return };
        if let Some(from) = next.or_else(|| scan.again_from.take()) {
            self.0.insert(location, Scan { from, ..scan });
        }
    }

    pub fn forget(&mut self, location: LocationId) {
        self.0.remove(&location);
    }
}
