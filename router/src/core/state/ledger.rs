//! The slots that this router owes. Engines add and remove themselves, and the control loop makes etcd agree.

use std::collections::BTreeMap;

use cistern_servermap::SlotId;
use parking_lot::Mutex;

#[derive(Default)]
pub struct Ledger(Mutex<BTreeMap<SlotId, Debt>>);

#[derive(Default)]
struct Debt {
    engines: usize,
    /// The first world that shows the debt, once it is on record.
    recorded_in: Option<u64>,
}

impl Ledger {
    pub fn join(&self, slot: &SlotId) {
        self.0.lock().entry(slot.clone()).or_default().engines += 1;
    }

    /// When the last engine leaves, the debt stops counting as recorded, before its record is cleared.
    pub fn leave(&self, slot: &SlotId) {
        let mut debts = self.0.lock();
        if let Some(debt) = debts.get_mut(slot) {
            debt.engines -= 1;
            if debt.engines == 0 {
                debts.remove(slot);
            }
        }
    }

    /// Whether the debt is on record, as seen by an engine that has applied the world of this generation.
    pub fn is_recorded(&self, slot: &SlotId, generation: u64) -> bool {
        self.0.lock().get(slot).and_then(|debt| debt.recorded_in).is_some_and(|first| first <= generation)
    }

    pub fn slots(&self) -> Vec<SlotId> {
        self.0.lock().keys().cloned().collect()
    }

    /// Notes which debts the world of this generation has on record. Returns whether that is news.
    pub fn note_records(&self, generation: u64, on_record: impl Fn(&SlotId) -> bool) -> bool {
        let mut news = false;
        for (slot, debt) in self.0.lock().iter_mut() {
            let recorded_in = on_record(slot).then(|| debt.recorded_in.unwrap_or(generation));
            news |= std::mem::replace(&mut debt.recorded_in, recorded_in) != recorded_in;
        }
        news
    }
}
