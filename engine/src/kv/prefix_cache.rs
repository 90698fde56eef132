//! The prefix cache: a trie of token blocks, and the KV slots that hold them.
//!
//! A slot never changes once its token is done, so a hit just names the same slots, even in a page
//! that its first owner is still filling. Nothing is copied.
//!
//! A page that no request holds is *idle*, and a block with an idle page is *evictable*. The pool
//! tells the cache whenever a page becomes idle or is held again, so the evictable blocks are
//! always in a list, oldest first, and an eviction never searches.

use std::collections::HashMap;
use std::rc::Rc;

use gyre_kernels::{KvLayout, KvSlot};
use hashlink::LinkedHashSet;

use super::{PrefixKey, ScoreKey};
use crate::Score;

/// The most memory in cached scores. They are in no page, and may be far larger than a page is.
const MAX_SCORE_BYTES: usize = 16 << 20;

/// One token's slots, one in each plane. Only the decoder knows their order.
pub(crate) type TokenSlots = Vec<KvSlot>;

/// A prompt whose cache entries depend on nothing but its tokens and `key`.
#[derive(Clone, Copy)]
pub(crate) struct CacheablePrompt<'a> {
    pub(crate) key: &'a PrefixKey,
    pub(crate) tokens: &'a [u32],
    /// The most tokens that the request may skip.
    pub(crate) reusable: usize,
    /// Tokens are shared only in aligned runs of this length, within which an entry may depend on
    /// later tokens too. It is 1 on a left-to-right model.
    pub(crate) stride: usize,
    /// Present if the request scores its prompt: what the scores depend on besides `key`. Such a
    /// request can skip only the blocks whose scores are cached under the same `score_key`.
    pub(crate) score_key: Option<ScoreKey>,
}

impl CacheablePrompt<'_> {
    /// Tokens in one cached block: a page's worth, rounded up to whole strides.
    pub(crate) fn block_len(&self) -> usize {
        KvLayout::PAGE_SLOTS.next_multiple_of(self.stride)
    }

    /// The parent in the trie of the block that follows the blocks in `path`.
    pub(super) fn parent(&self, path: &[BlockId]) -> BlockParent {
        path.last()
            .map_or_else(|| BlockParent::Root(self.key.clone()), |&id| BlockParent::Block(id))
    }
}

/// An id is never reused, so the children of an evicted block cannot be found under another block.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct BlockId(u64);

#[derive(PartialEq, Eq, Hash)]
pub(super) enum BlockParent {
    /// The block begins a prompt with this [`CacheablePrompt::key`].
    Root(PrefixKey),
    Block(BlockId),
}

/// A block's place in the trie. Keys are compared whole, so no hash collision can leak a prompt.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct BlockKey {
    pub(super) parent: BlockParent,
    pub(super) tokens: Vec<u32>,
}

/// The scores of a block's tokens. A prompt's first token has none.
pub(super) struct BlockScores {
    pub(super) score_key: ScoreKey,
    pub(super) scores: Vec<Score>,
}

impl BlockScores {
    fn bytes(&self) -> usize {
        self.scores.iter().map(|score| size_of::<Score>() + size_of_val(&score.top[..])).sum()
    }
}

struct CachedBlock {
    key: Rc<BlockKey>,
    entries: Vec<TokenSlots>,
    /// The distinct pages of `entries`, and how many of them are idle.
    pages: Vec<u32>,
    num_idle_pages: usize,
    scores: Option<BlockScores>,
}

/// What a request takes from the cache in place of running its prompt's first tokens.
#[derive(Default)]
pub(super) struct CacheHit {
    pub(super) blocks: Vec<BlockId>,
    /// For a request that scores its prompt: the scores that the skipped rows would have given,
    /// which are those of the tokens from the second to the first one that is not skipped.
    pub(super) scores: Vec<Score>,
}

#[derive(Default)]
pub(super) struct PrefixCache {
    ids: HashMap<Rc<BlockKey>, BlockId>,
    blocks: HashMap<BlockId, CachedBlock>,
    /// The blocks that refer to each page. A slot is in one block at most, so these lists are
    /// short.
    blocks_of_page: HashMap<u32, Vec<BlockId>>,
    /// The evictable blocks, least recently used first.
    evictable: LinkedHashSet<BlockId>,
    /// The blocks that have scores, oldest scores first, and the bytes of all those scores.
    scored: LinkedHashSet<BlockId>,
    score_bytes: usize,
    num_created: u64,
}

impl PrefixCache {
    /// The prompt's longest run of cached blocks, with their scores if it needs those.
    pub(super) fn matching_blocks(&self, prompt: &CacheablePrompt) -> Vec<BlockId> {
        let mut path = Vec::new();
        for tokens in prompt.tokens.chunks_exact(prompt.block_len()) {
            let key = BlockKey { parent: prompt.parent(&path), tokens: tokens.to_vec() };
            let Some(&id) = self.ids.get(&key) else { break };
            let cached_score_key = self.blocks[&id].scores.as_ref().map(|cached| cached.score_key);
            if prompt.score_key.is_some() && prompt.score_key != cached_score_key {
                break;
            }
            path.push(id);
        }
        path
    }

    pub(super) fn look_up(&self, prompt: &CacheablePrompt) -> CacheHit {
        let matching = self.matching_blocks(prompt);
        let mut count = matching.len().min(prompt.reusable / prompt.block_len());
        let mut scores = Vec::new();
        if prompt.score_key.is_some() {
            // A block's last row scores the next block's first token, so the last block runs again.
            count = count.min(matching.len().saturating_sub(1));
            let cached = matching.iter().filter_map(|id| self.blocks[id].scores.as_ref());
            scores.extend(
                cached.flat_map(|block| &block.scores).take(count * prompt.block_len()).cloned(),
            );
        }
        CacheHit { blocks: matching[..count].to_vec(), scores }
    }

    /// The slots of these blocks, token by token.
    pub(super) fn entries(&self, blocks: &[BlockId]) -> Vec<TokenSlots> {
        blocks.iter().flat_map(|id| &self.blocks[id].entries).cloned().collect()
    }

    /// The distinct pages of these blocks.
    pub(super) fn pages(&self, blocks: &[BlockId]) -> Vec<u32> {
        distinct(blocks.iter().flat_map(|id| &self.blocks[id].pages).copied())
    }

    pub(super) fn refers_to(&self, page: u32) -> bool {
        self.blocks_of_page.contains_key(&page)
    }

    /// Adds a block, all of whose pages the caller holds. Returns its id, and the pages that the
    /// cache has stopped referring to.
    ///
    /// A block that is cached already has the same values in other slots. If that copy is evictable
    /// the caller's replaces it, so that the blocks that the caller adds next cannot lose their
    /// parent.
    pub(super) fn insert(
        &mut self,
        key: BlockKey,
        entries: &[TokenSlots],
        scores: Option<BlockScores>,
    ) -> (BlockId, Vec<u32>) {
        let id = self.ids.get(&key).copied().unwrap_or_else(|| self.create(key));
        let mut forgotten = Vec::new();
        if self.evictable.remove(&id) || self.blocks[&id].entries.is_empty() {
            forgotten = self.replace_entries(id, entries);
        }
        if let Some(scores) = scores {
            self.keep_scores(id, scores);
        }
        (id, forgotten)
    }

    /// Gives a block its scores. If there are then too many, the oldest are forgotten.
    fn keep_scores(&mut self, id: BlockId, scores: BlockScores) {
        self.forget_scores(id);
        self.score_bytes += scores.bytes();
        self.block_mut(id).scores = Some(scores);
        self.scored.insert(id);
        while self.score_bytes > MAX_SCORE_BYTES
            && let Some(&oldest) = self.scored.front()
        {
            self.forget_scores(oldest);
        }
    }

    fn forget_scores(&mut self, id: BlockId) {
        if let Some(scores) = self.block_mut(id).scores.take() {
            self.score_bytes -= scores.bytes();
            self.scored.remove(&id);
        }
    }

    /// Forgets the least recently used evictable block. Returns the pages that the cache has
    /// stopped referring to, or `None` if no block is evictable.
    pub(super) fn evict(&mut self) -> Option<Vec<u32>> {
        let id = self.evictable.pop_front()?;
        let forgotten = self.replace_entries(id, &[]);
        self.forget_scores(id);
        let block = self.blocks.remove(&id)?;
        self.ids.remove(&block.key);
        Some(forgotten)
    }

    /// Marks a request's blocks as just used. The last is evicted first, since a block is of no use
    /// without those before it.
    pub(super) fn touch(&mut self, path: &[BlockId]) {
        for id in path.iter().rev() {
            self.evictable.to_back(id);
        }
    }

    /// Records that the last request which held this page has released it.
    pub(super) fn page_became_idle(&mut self, page: u32) {
        for id in self.blocks_of_page.get(&page).into_iter().flatten() {
            if let Some(block) = self.blocks.get_mut(id) {
                block.num_idle_pages += 1;
                self.evictable.insert(*id);
            }
        }
    }

    /// Records that a request now holds this page, which was idle.
    pub(super) fn page_became_held(&mut self, page: u32) {
        for id in self.blocks_of_page.get(&page).into_iter().flatten() {
            if let Some(block) = self.blocks.get_mut(id) {
                block.num_idle_pages -= 1;
                if block.num_idle_pages == 0 {
                    self.evictable.remove(id);
                }
            }
        }
    }

    /// Adds a block that has no entries yet.
    fn create(&mut self, key: BlockKey) -> BlockId {
        let id = BlockId(self.num_created);
        let key = Rc::new(key);
        self.num_created += 1;
        self.ids.insert(Rc::clone(&key), id);
        let block = CachedBlock {
            key,
            entries: Vec::new(),
            pages: Vec::new(),
            num_idle_pages: 0,
            scores: None,
        };
        self.blocks.insert(id, block);
        id
    }

    /// Points a block at entries whose pages are all held. Returns the pages that no block refers
    /// to any longer.
    fn replace_entries(&mut self, id: BlockId, entries: &[TokenSlots]) -> Vec<u32> {
        let pages = distinct(entries.iter().flatten().map(|slot| slot.page()));
        for &page in &pages {
            self.blocks_of_page.entry(page).or_default().push(id);
        }
        let block = self.block_mut(id);
        block.entries = entries.to_vec();
        block.num_idle_pages = 0;
        let mut old_pages = std::mem::replace(&mut block.pages, pages);
        old_pages.retain(|&page| self.drop_reference(page, id));
        old_pages
    }

    /// Removes one reference of a block to a page. Returns whether it was the page's last.
    fn drop_reference(&mut self, page: u32, id: BlockId) -> bool {
        let blocks = self.blocks_of_page.entry(page).or_default();
        if let Some(index) = blocks.iter().position(|&other| other == id) {
            blocks.swap_remove(index);
        }
        let was_last = blocks.is_empty();
        if was_last {
            self.blocks_of_page.remove(&page);
        }
        was_last
    }

    fn block_mut(&mut self, id: BlockId) -> &mut CachedBlock {
        self.blocks.get_mut(&id).expect("the block was just found or created")
    }
}

fn distinct(pages: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut pages: Vec<_> = pages.collect();
    pages.sort_unstable();
    pages.dedup();
    pages
}
