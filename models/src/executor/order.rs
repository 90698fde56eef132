//! Runs the order network, which has learned in which order to unmask.

use gyre_kernels::{AttentionSegment, Backend, KvFormat, KvLayout, KvSlot};

use super::attention::ONLY_LAYER;
use super::block::BlockRunner;
use super::ops::LinearFusion;
use super::{Result, TransformerRunner, output_row, unsupported};
use crate::architecture::order::OrderNetwork;
use crate::architecture::transformer::Transformer;
use crate::op::{BatchKey, MaskInput, PassChunk, RankMasks, chunks_of};

impl<B: Backend> TransformerRunner<B> {
    /// Gives each row its priority. It takes one canvas at a time, so that the order network's
    /// attention needs a cache for only one.
    pub(super) fn rank_masks(
        &mut self,
        transformer: &Transformer,
        order: &OrderNetwork,
        batch: &[PassChunk],
    ) -> Result<Vec<f32>> {
        let mut pending = Vec::new();
        for (op, _) in chunks_of::<RankMasks>(batch) {
            let mut statistics = Vec::new();
            let mut outputs = Vec::new();
            for row in &op.rows {
                match (row, order.num_statistics) {
                    (MaskInput::Statistics(all), Some(count)) => statistics.extend(&all[..count]),
                    (&MaskInput::Output(state), None) => outputs.push(output_row(state)),
                    _ => return Err(unsupported(BatchKey::RankMasks)),
                }
            }
            let input = &mut self.scratch[0];
            match order.num_statistics {
                Some(count) => self.ops.backend.upload(&statistics, count, input),
                None => self.ops.backend.gather(&self.outputs, &outputs, input),
            }
            let fusion = LinearFusion { activation: order.activation, ..LinearFusion::NONE };
            self.ops.linear(input, &order.input, fusion, &mut self.x);
            if !order.blocks.is_empty() {
                self.encode(order, op.rows.len(), transformer.shape.context)?;
            }
            self.ops.linear(&self.x, &order.head, LinearFusion::NONE, &mut self.scratch[0]);
            pending.push(self.ops.backend.post_download(&self.scratch[0]));
        }
        let mut priorities = Vec::new();
        for canvas in pending {
            priorities.extend(self.ops.backend.collect(canvas)?);
        }
        Ok(priorities)
    }

    /// Takes the `len` rows of `x` through the encoder, whose layers take turns in one cache.
    fn encode(&mut self, order: &OrderNetwork, len: usize, context: usize) -> Result<()> {
        const SLOTS: usize = KvLayout::PAGE_SLOTS;
        let layers = match &mut self.order_blocks {
            Some(layers) => layers,
            empty => {
                let heads = order.blocks[0].attention_config().heads;
                let layout = KvLayout { heads, layers: 1, format: KvFormat::F32 };
                let cache = self.ops.backend.allocate_kv_cache(layout, context.div_ceil(SLOTS))?;
                empty.insert(BlockRunner::new(cache, order.input.outputs, 0))
            }
        };
        let metadata = &mut self.metadata;
        metadata.clear();
        metadata
            .key_slots
            .extend((0..len).map(|row| KvSlot::new((row / SLOTS) as u32, row % SLOTS)));
        metadata.slot_mapping.extend(metadata.key_slots.iter().copied().map(Some));
        metadata.positions.resize(len, 0);
        metadata.key_limits.resize(len, len as u32);
        metadata.segments.push(AttentionSegment { rows: 0..len, keys: 0..len });
        layers.attention.plan(&mut self.ops.backend, metadata, &order.blocks);
        for block in &order.blocks {
            layers.forward(&mut self.ops, block, ONLY_LAYER, &mut self.x)?;
        }
        Ok(())
    }
}
