//! The network that has learned in which order to unmask.

use gyre_kernels::{AttentionSegment, Backend, Dtype, KvLayer, KvLayout, KvSlot};

use super::block::Layers;
use super::ops::Around;
use super::{Device, Result, output_row, unsupported};
use crate::architecture::network::Network;
use crate::architecture::order::Order;
use crate::op::{BatchKey, MaskInput, PassChunk, RankMasks, chunks_of};

impl<B: Backend> Device<B> {
    /// Takes one canvas at a time, so that its attention needs scratch for only one.
    pub(super) fn rank_masks(
        &mut self,
        network: &Network,
        batch: &[PassChunk],
    ) -> Result<Vec<f32>> {
        let Some(order) = &network.order else { return Err(unsupported(BatchKey::RankMasks)) };
        let mut posted = Vec::new();
        for (op, _) in chunks_of::<RankMasks>(batch) {
            let (mut statistics, mut outputs) = (Vec::new(), Vec::new());
            for row in &op.rows {
                match (row, order.features) {
                    (MaskInput::Statistics(all), Some(count)) => statistics.extend(&all[..count]),
                    (&MaskInput::Output(state), None) => outputs.push(output_row(state)),
                    _ => return Err(unsupported(BatchKey::RankMasks)),
                }
            }
            let input = &mut self.spare[0];
            match order.features {
                Some(count) => self.ops.backend.upload(&statistics, count, input),
                None => self.ops.backend.gather(&self.outputs, &outputs, input),
            }
            let around = Around { activation: order.activation, ..Around::NOTHING };
            self.ops.linear(input, &order.input, around, &mut self.x);
            if !order.blocks.is_empty() {
                self.encode(order, op.rows.len(), network.shape.context)?;
            }
            self.ops.linear(&self.x, &order.head, Around::NOTHING, &mut self.spare[0]);
            posted.push(self.ops.backend.post_download(&self.spare[0]));
        }
        let mut priorities = Vec::new();
        for pending in posted {
            priorities.extend(self.ops.backend.collect(pending)?);
        }
        Ok(priorities)
    }

    /// Takes the `len` rows of `x` through the encoder, whose layers take turns in one cache.
    fn encode(&mut self, order: &Order, len: usize, context: usize) -> Result<()> {
        const SLOTS: usize = KvLayout::PAGE_SLOTS;
        let layers = match &mut self.order_layers {
            Some(layers) => layers,
            none => {
                let layout = KvLayout { heads: order.heads, layers: 1, dtype: Dtype::F32 };
                let cache = self.ops.backend.allocate_kv_cache(layout, context.div_ceil(SLOTS))?;
                none.insert(Layers::new(cache, order.input.outputs, 0))
            }
        };
        let ragged = &mut self.ragged;
        ragged.clear();
        ragged.key_slots.extend((0..len).map(|row| KvSlot::new((row / SLOTS) as u32, row % SLOTS)));
        ragged.slot_mapping.extend(ragged.key_slots.iter().copied().map(Some));
        ragged.positions.resize(len, 0);
        ragged.key_limits.resize(len, len as u32);
        ragged.segments.push(AttentionSegment { rows: 0..len, keys: 0..len });
        layers.attention.plan(&mut self.ops.backend, ragged, None);
        let layer = KvLayer { index: 0, num_layers: 1 };
        order
            .blocks
            .iter()
            .try_for_each(|block| layers.forward(&mut self.ops, block, layer, &mut self.x))
    }
}
