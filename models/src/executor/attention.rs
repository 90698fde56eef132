//! Attention over a batch whose rows keep their keys and values in two ways.
//!
//! Most rows have a slot with room for every layer of the stage. A row of a
//! [transient](AttentionKind::Transient) pass has a slot of one layer, which each layer overwrites.
//! A kernel addresses slots in one way at a time, so a batch with both kinds attends in two calls.
//! The two kinds of row still share their matrix products.
//!
//! A back end's plan holds the rows' rotations, so a batch has one plan for each distinct RoPE
//! among the layers that it runs. In most models that is one plan.

use gyre_kernels::{AttentionMetadata, AttentionParams, AttentionSegment, Backend, KvLayer};

use crate::layers::{AttentionConfig, Block};
use crate::op::{AttentionKind, KvView, TokenRow};

/// Addresses a slot as that of a stage with a single layer, so that all layers take turns in it.
pub(super) const ONLY_LAYER: KvLayer = KvLayer { index: 0, num_layers: 1 };

/// The rows of one pass that are in a batch, and what they attend to.
pub(super) struct AttendingChunk<'a> {
    pub(super) rows: &'a [TokenRow],
    pub(super) kv: &'a KvView,
}

/// The rows of a batch that keep their KV entries in one way.
struct RowGroup<B: Backend> {
    /// The rows' indices in the batch.
    rows: Vec<u32>,
    /// A plan for each of [`BatchAttention::ropes`]. Any further ones are kept for their buffers.
    plans: Vec<B::AttentionPlan>,
}

/// Plans attention for a batch, and then runs it for one layer at a time.
pub(super) struct BatchAttention<B: Backend> {
    lasting: RowGroup<B>,
    transient: RowGroup<B>,
    /// For each distinct RoPE among the planned layers, the first layer that has it.
    ropes: Vec<AttentionConfig>,
    metadata: AttentionMetadata,
    /// In a batch with both groups, the queries, keys and values of the group that is attending.
    group_qkv: B::Rows,
    /// In a batch with both groups, the result of the group that is attending.
    group_out: B::Rows,
}

impl<B: Backend> BatchAttention<B> {
    pub(super) fn new() -> Self {
        let group = || RowGroup { rows: Vec::new(), plans: Vec::new() };
        Self {
            lasting: group(),
            transient: group(),
            ropes: Vec::new(),
            metadata: AttentionMetadata::default(),
            group_qkv: B::Rows::default(),
            group_out: B::Rows::default(),
        }
    }

    /// Prepares the rows of these passes for all of `blocks`.
    pub(super) fn plan_passes(
        &mut self,
        backend: &mut B,
        chunks: &[AttendingChunk],
        blocks: &[Block],
    ) {
        self.find_ropes(blocks);
        for (group, transient) in [(&mut self.lasting, false), (&mut self.transient, true)] {
            group.rows.clear();
            self.metadata.clear();
            let mut first_row = 0;
            for chunk in chunks {
                let rows = first_row..first_row + chunk.rows.len() as u32;
                first_row = rows.end;
                if (chunk.kv.kind == AttentionKind::Transient) == transient {
                    group.rows.extend(rows);
                    add_segments(chunk, &mut self.metadata);
                }
            }
            if !group.rows.is_empty() {
                group.plan(backend, &self.metadata, &self.ropes);
            }
        }
    }

    /// Prepares a batch that the caller has laid out, in the caller's own cache, for all of
    /// `blocks`.
    pub(super) fn plan<'a>(
        &mut self,
        backend: &mut B,
        metadata: &AttentionMetadata,
        blocks: impl IntoIterator<Item = &'a Block>,
    ) {
        self.find_ropes(blocks);
        self.transient.rows.clear();
        self.lasting.plan(backend, metadata, &self.ropes);
    }

    fn find_ropes<'a>(&mut self, blocks: impl IntoIterator<Item = &'a Block>) {
        self.ropes.clear();
        for config in blocks.into_iter().map(Block::attention_config) {
            if !self.ropes.iter().any(|known| known.has_same_rope(config)) {
                self.ropes.push(config.clone());
            }
        }
    }

    /// Which of a group's plans has this layer's RoPE.
    fn plan_index(&self, config: &AttentionConfig) -> usize {
        let index = self.ropes.iter().position(|known| known.has_same_rope(config));
        index.expect("a layer is planned before it runs")
    }

    /// Stores the rows' keys and values.
    pub(super) fn store(
        &mut self,
        backend: &mut B,
        qkv: &B::Rows,
        config: &AttentionConfig,
        params: AttentionParams<B::Rows>,
        cache: &mut B::KvCache,
    ) {
        let plan_index = self.plan_index(config);
        let Self { lasting, transient, group_qkv, .. } = self;
        let transient_params = AttentionParams { layer: ONLY_LAYER, ..params };
        if transient.rows.is_empty() {
            return backend.store_kv(qkv, &lasting.plans[plan_index], &params, cache);
        }
        if lasting.rows.is_empty() {
            return backend.store_kv(qkv, &transient.plans[plan_index], &transient_params, cache);
        }
        for (group, params) in [(lasting, params), (transient, transient_params)] {
            backend.gather(qkv, &group.rows, group_qkv);
            backend.store_kv(group_qkv, &group.plans[plan_index], &params, cache);
        }
    }

    /// Attends to the cache, which must hold the keys and values of the batch's own rows too.
    pub(super) fn attend(
        &mut self,
        backend: &mut B,
        qkv: &B::Rows,
        config: &AttentionConfig,
        params: AttentionParams<B::Rows>,
        cache: &B::KvCache,
        out: &mut B::Rows,
    ) {
        let plan_index = self.plan_index(config);
        let Self { lasting, transient, group_qkv, group_out, .. } = self;
        let transient_params = AttentionParams { layer: ONLY_LAYER, ..params };
        if transient.rows.is_empty() {
            return backend.attend(qkv, &lasting.plans[plan_index], &params, cache, out);
        }
        if lasting.rows.is_empty() {
            return backend.attend(
                qkv,
                &transient.plans[plan_index],
                &transient_params,
                cache,
                out,
            );
        }
        backend.zeros(lasting.rows.len() + transient.rows.len(), config.output_size(), out);
        for (group, params) in [(lasting, params), (transient, transient_params)] {
            backend.gather(qkv, &group.rows, group_qkv);
            backend.attend(group_qkv, &group.plans[plan_index], &params, cache, group_out);
            backend.scatter(group_out, &group.rows, out);
        }
    }
}

impl<B: Backend> RowGroup<B> {
    fn plan(&mut self, backend: &mut B, metadata: &AttentionMetadata, ropes: &[AttentionConfig]) {
        if self.plans.len() < ropes.len() {
            self.plans.resize_with(ropes.len(), B::AttentionPlan::default);
        }
        for (config, plan) in ropes.iter().zip(&mut self.plans) {
            backend.plan_attention(metadata, config.rope.as_deref(), plan);
        }
    }
}

/// Adds a segment for each run of rows that share a list of keys. A row that sees its own entry has
/// a list that no other row has, so it is a segment by itself.
fn add_segments(chunk: &AttendingChunk, metadata: &mut AttentionMetadata) {
    for rows in chunk.rows.chunk_by(|a, b| !a.sees_own_entry && !b.sees_own_entry) {
        let first_row = metadata.positions.len();
        let first_key = metadata.key_slots.len();
        let key_limit = |row: &TokenRow| row.num_visible + u32::from(row.sees_own_entry);
        metadata.positions.extend(rows.iter().map(|row| row.position));
        metadata.slot_mapping.extend(rows.iter().map(|row| row.write_slot));
        metadata.key_limits.extend(rows.iter().map(key_limit));
        match rows[0] {
            TokenRow { sees_own_entry: true, num_visible, write_slot, .. } => {
                metadata.key_slots.extend(&chunk.kv.slots[..num_visible as usize]);
                metadata.key_slots.extend(write_slot);
            }
            _ => metadata.key_slots.extend(&chunk.kv.slots),
        }
        metadata.segments.push(AttentionSegment {
            rows: first_row..metadata.positions.len(),
            keys: first_key..metadata.key_slots.len(),
        });
    }
}
