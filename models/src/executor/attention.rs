//! Attention over a batch whose rows keep their keys and values in two ways.
//!
//! Most rows have a slot with room for every layer of the stage. A row of a
//! [transient](AttentionKind::Transient) pass has a slot of one layer, which each layer overwrites.
//! A kernel addresses slots in one way at a time, so a batch with both kinds attends in two calls.
//! Its matrix products are still shared.

use gyre_kernels::{AttentionMetadata, AttentionParams, AttentionSegment, Backend, KvLayer, Rope};

use crate::architecture::network::Shape;
use crate::op::{AttentionKind, KvView, TokenRow};

/// How a transient slot is addressed: as that of a stage with a single layer.
const ONLY_LAYER: KvLayer = KvLayer { index: 0, num_layers: 1 };

/// The rows of one pass that are in a batch, and what they attend to.
pub(super) struct AttendingChunk<'a> {
    pub(super) rows: &'a [TokenRow],
    pub(super) kv: &'a KvView,
}

/// The rows of a batch that keep their entries in one way.
struct RowGroup<B: Backend> {
    /// Their indices in the batch.
    rows: Vec<u32>,
    plan: B::AttentionPlan,
}

pub(super) struct BatchAttention<B: Backend> {
    lasting: RowGroup<B>,
    transient: RowGroup<B>,
    ragged: AttentionMetadata,
    /// Values in a row of attention's result, in a batch of passes.
    width: usize,
    /// One group's share of a mixed batch: its queries, keys and values, and its result.
    group_qkv: B::Rows,
    group_out: B::Rows,
}

impl<B: Backend> BatchAttention<B> {
    pub(super) fn new() -> Self {
        let group = || RowGroup { rows: Vec::new(), plan: B::AttentionPlan::default() };
        Self {
            lasting: group(),
            transient: group(),
            ragged: AttentionMetadata::default(),
            width: 0,
            group_qkv: B::Rows::default(),
            group_out: B::Rows::default(),
        }
    }

    /// Prepares the rows of these passes for all the layers of their stage.
    pub(super) fn plan_passes(
        &mut self,
        backend: &mut B,
        chunks: &[AttendingChunk],
        shape: &Shape,
    ) {
        self.width = shape.heads.num_heads * shape.heads.head_size;
        for (group, transient) in [(&mut self.lasting, false), (&mut self.transient, true)] {
            group.rows.clear();
            self.ragged.clear();
            let mut first_row = 0;
            for chunk in chunks {
                let rows = first_row..first_row + chunk.rows.len() as u32;
                first_row = rows.end;
                if (chunk.kv.kind == AttentionKind::Transient) == transient {
                    group.rows.extend(rows);
                    add_segments(chunk, &mut self.ragged);
                }
            }
            if !group.rows.is_empty() {
                backend.plan_attention(&self.ragged, shape.rope.as_ref(), &mut group.plan);
            }
        }
    }

    /// Prepares a batch that its caller has laid out, in a cache of the caller's own.
    pub(super) fn plan(
        &mut self,
        backend: &mut B,
        ragged: &AttentionMetadata,
        rope: Option<&Rope>,
    ) {
        self.transient.rows.clear();
        backend.plan_attention(ragged, rope, &mut self.lasting.plan);
    }

    /// Stores keys and values for later passes to read, so none of the rows may be transient.
    pub(super) fn store(
        &self,
        backend: &mut B,
        qkv: &B::Rows,
        layer: &AttentionParams<B::Rows>,
        cache: &mut B::KvCache,
    ) {
        assert!(self.transient.rows.is_empty(), "nothing could read a transient entry");
        backend.store_kv(qkv, &self.lasting.plan, layer, cache);
    }

    /// Stores the rows' keys and values, and attends.
    pub(super) fn attend(
        &mut self,
        backend: &mut B,
        qkv: &B::Rows,
        layer: AttentionParams<B::Rows>,
        cache: &mut B::KvCache,
        out: &mut B::Rows,
    ) {
        let Self { lasting, transient, width, group_qkv, group_out, .. } = self;
        let only_layer = AttentionParams { layer: ONLY_LAYER, ..layer };
        if transient.rows.is_empty() {
            return lasting.attend(backend, qkv, &layer, cache, out);
        }
        if lasting.rows.is_empty() {
            return transient.attend(backend, qkv, &only_layer, cache, out);
        }
        backend.zeros(lasting.rows.len() + transient.rows.len(), *width, out);
        for (group, layer) in [(lasting, layer), (transient, only_layer)] {
            backend.gather(qkv, &group.rows, group_qkv);
            group.attend(backend, group_qkv, &layer, cache, group_out);
            backend.scatter(group_out, &group.rows, out);
        }
    }
}

impl<B: Backend> RowGroup<B> {
    fn attend(
        &self,
        backend: &mut B,
        qkv: &B::Rows,
        layer: &AttentionParams<B::Rows>,
        cache: &mut B::KvCache,
        out: &mut B::Rows,
    ) {
        backend.store_kv(qkv, &self.plan, layer, cache);
        backend.attend(qkv, &self.plan, layer, cache, out);
    }
}

/// Adds a segment for each run of rows that share a list of keys.
fn add_segments(chunk: &AttendingChunk, ragged: &mut AttentionMetadata) {
    for rows in chunk.rows.chunk_by(|a, b| !a.sees_own_entry && !b.sees_own_entry) {
        let (first_row, first_key) = (ragged.positions.len(), ragged.key_slots.len());
        ragged.positions.extend(rows.iter().map(|row| row.position));
        ragged.slot_mapping.extend(rows.iter().map(|row| row.write_slot));
        ragged
            .key_limits
            .extend(rows.iter().map(|row| row.num_visible + u32::from(row.sees_own_entry)));
        match rows[0] {
            TokenRow { sees_own_entry: true, num_visible, write_slot, .. } => {
                ragged
                    .key_slots
                    .extend(chunk.kv.slots[..num_visible as usize].iter().chain(&write_slot));
            }
            _ => ragged.key_slots.extend(&chunk.kv.slots),
        }
        let (rows, keys) = (first_row..ragged.positions.len(), first_key..ragged.key_slots.len());
        ragged.segments.push(AttentionSegment { rows, keys });
    }
}
