//! The core's cache: a plane for each loop, and every rule for what a loop reads.
//!
//! A rule answers two questions. Where does a token's loop write ([`Sharing`])? And which slot, if
//! any, do later tokens see for it in a loop that it may not have run ([`Planes::entry`])? Entries
//! are named, never copied, so memory follows the loops that really ran.

use gyre_kernels::KvSlot;

use super::{PageSource, Plane};
use crate::KvRule;
use crate::validate::DepthSettings;

/// Which loops of a token share a slot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sharing {
    None,
    /// Loops take turns in this many planes.
    Ring(usize),
    /// Loops after this many share one plane.
    Anchor(usize),
    /// Each loop attends to its own entry, and one entry is kept for all.
    Summary,
    /// One plane, in the prompt too.
    Always,
}

impl Sharing {
    /// The plane that stores a loop's entry. Where loops overwrite each other it is the last one's,
    /// so that collapsing the prompt is just to drop the others.
    pub(crate) fn home(self, lap: usize, loops: usize) -> usize {
        match self {
            Self::Ring(planes) => lap + (loops - 1 - lap) / planes * planes,
            Self::Anchor(planes) if lap >= planes => loops - 1,
            Self::None | Self::Anchor(_) => lap,
            Self::Summary | Self::Always => 0,
        }
    }

    /// Slots that a token needs only while it is in flight.
    pub(crate) fn scratch(self, loops: usize) -> usize {
        if self == Self::Summary { loops - 1 } else { 0 }
    }
}

pub(crate) struct Planes {
    kv: KvRule,
    sharing: Sharing,
    /// Off while the prompt is computed exactly.
    shared: bool,
    planes: Vec<Plane>,
    scratch: Plane,
}

impl Planes {
    pub(crate) fn new(rules: &DepthSettings, slots_per_page: usize) -> Self {
        Self {
            kv: rules.kv,
            sharing: rules.sharing,
            shared: rules.sharing == Sharing::Always,
            planes: (0..rules.loops).map(|_| Plane::new(slots_per_page)).collect(),
            scratch: Plane::new(slots_per_page),
        }
    }

    fn home(&self, lap: usize) -> usize {
        if self.shared { self.sharing.home(lap, self.planes.len()) } else { lap }
    }

    /// Of a token's `entries`, one for each loop that it ran, the first that `lap` shares.
    fn shared_entry(&self, entries: &[KvSlot], lap: usize) -> Option<KvSlot> {
        let own = entries.get(lap).filter(|_| !self.shared || self.sharing == Sharing::None);
        own.copied().or_else(|| {
            (0..entries.len()).find(|&ran| self.home(ran) == self.home(lap)).map(|ran| entries[ran])
        })
    }

    /// What `lap` sees of the finished tokens.
    pub(crate) fn keys(&self, lap: usize) -> &[KvSlot] {
        &self.planes[lap].kv_slots
    }

    /// Adds a token's entry for its next loop. Returns the slot to write, if the loop writes.
    pub(crate) async fn open(
        &mut self,
        entries: &mut Vec<KvSlot>,
        context: &impl PageSource,
    ) -> Option<KvSlot> {
        let (lap, home) = (entries.len(), self.home(entries.len()));
        let slot = match self.shared_entry(entries, lap) {
            None => self.planes[home].store.push(context).await,
            Some(_) if self.sharing == Sharing::Summary => {
                self.scratch.extend_to(lap, context).await;
                self.scratch.kv_slots[lap - 1]
            }
            Some(slot) => slot,
        };
        entries.push(slot);
        (lap == 0 || self.kv != KvRule::Recursive).then_some(slot)
    }

    /// What later tokens see in `lap` of a token that has left with these `entries`.
    pub(crate) fn entry(&self, entries: &[KvSlot], lap: usize) -> Option<KvSlot> {
        self.shared_entry(entries, lap).or_else(|| match self.kv {
            KvRule::Skip => None,
            KvRule::Hybrid => entries.first().copied(),
            _ => entries.last().copied(),
        })
    }

    /// Makes the next token of the sequence visible for good.
    pub(crate) fn commit(&mut self, entries: &[KvSlot]) {
        for lap in 0..self.planes.len() {
            let entry = self.entry(entries, lap);
            self.planes[lap].kv_slots.extend(entry);
        }
    }

    /// Commits a prompt token whose entries are in the prefix cache.
    pub(crate) fn adopt(&mut self, entries: &[KvSlot], context: &impl PageSource) {
        for (lap, &slot) in entries.iter().enumerate() {
            if self.home(lap) == lap {
                self.planes[lap].store.adopt(slot, context);
            }
        }
        self.commit(entries);
    }

    /// Takes back the latest token's entries, where each loop has its own.
    pub(crate) fn withdraw(&mut self, entries: &[KvSlot]) {
        for Plane { store, .. } in &mut self.planes[..entries.len()] {
            store.truncate(store.len() - 1);
        }
    }

    pub(crate) fn pages(&self) -> usize {
        self.planes.iter().chain([&self.scratch]).map(|plane| plane.store.pages()).sum()
    }

    /// Starts sharing, and with `collapse` gives up the prompt's planes that are not shared.
    pub(crate) fn end_prompt(&mut self, collapse: bool) {
        self.shared = true;
        for lap in (0..self.planes.len()).filter(|_| collapse) {
            let home = self.home(lap);
            if home != lap {
                self.planes[lap].kv_slots = self.planes[home].kv_slots.clone();
                self.planes[lap].store.truncate(0);
            }
        }
    }
}
