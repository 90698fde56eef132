//! The KV cache's bookkeeping. The keys and values themselves live on the device.
//!
//! - An *entry* is one token's keys and values in all the layers of one stage or loop, and a *slot*
//!   is the place that holds an entry.
//! - A *page* is a run of slots, and the unit of allocation (vLLM's physical block).
//! - A *plane* is a sequence's block table for one stage, or for one loop of the core. A plain
//!   transformer has one plane.
//! - A *block* is a run of tokens in the prefix cache, with their slots in every plane.

mod block_pool;
mod cache_key;
mod loop_planes;
mod plane;
mod policy;
mod prefault;
mod prefix_cache;
mod reservation;

pub(crate) use self::cache_key::{EntrySettings, PrefixKey, ScoreKey};
pub(crate) use self::loop_planes::LoopPlanes;
pub(crate) use self::plane::{PageSource, Plane, SlotStore};
pub(crate) use self::policy::{KvPolicy, MAX_BACKFILL_LAG, OwedAfterExit, PlaneSharing};
pub(crate) use self::prefault::Prefaulter;
pub(crate) use self::prefix_cache::{CacheablePrompt, TokenSlots};
pub(crate) use self::reservation::{DeviceState, KvPage, MemoryPool, Reservation};
