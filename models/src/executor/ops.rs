//! Linear maps and norms on a batch whose rows may be at different loops.

use gyre_kernels::{Activation, Backend, MatmulFusion, MoeParams, Routing};

use crate::executor::weights::DeviceWeights;
use crate::layers::{Linear, LoraAdapter, Norm, NormKind};

/// A back end with the weights that are on it, which applies them to the rows of a batch.
pub(super) struct LayerOps<B: Backend> {
    pub(super) backend: B,
    pub(super) weights: DeviceWeights<B>,
    /// For each loop, the rows of the batch that are in it.
    pub(super) rows_by_loop: Vec<Vec<u32>>,
    /// The depth router's working buffers.
    pub(super) routing: [B::Rows; 3],
    normed: B::Rows,
    /// The sum of a linear map's low-rank terms, for each row.
    delta: B::Rows,
    /// The rows of one loop, before and after that loop's own norm.
    group: [B::Rows; 2],
}

/// What runs in the same kernel as a linear map: `out = activation(linear(norm(x)))`.
#[derive(Clone, Copy)]
pub(super) struct LinearFusion<'a> {
    pub(super) norm: Option<&'a Norm>,
    pub(super) activation: Activation,
    /// Whether the result is added to `out`, rather than replacing it.
    pub(super) accumulate: bool,
}

impl<'a> LinearFusion<'a> {
    pub(super) const NONE: Self =
        Self { norm: None, activation: Activation::Identity, accumulate: false };

    pub(super) fn norm(norm: Option<&'a Norm>) -> Self {
        Self { norm, ..Self::NONE }
    }
}

/// A norm's weights in one loop.
pub(super) fn norm_params<'w, B: Backend>(
    weights: &'w DeviceWeights<B>,
    norm: &Norm,
    loop_index: usize,
) -> gyre_kernels::NormParams<'w, B::Rows> {
    let [gain, bias] = norm.affine[loop_index].map(|vector| vector.map(|id| weights.vector(id)));
    gyre_kernels::NormParams {
        gain,
        bias,
        subtract_mean: norm.kind == NormKind::Layer,
        eps: norm.eps,
    }
}

impl<B: Backend> LayerOps<B> {
    pub(super) fn new(backend: B, weights: DeviceWeights<B>) -> Self {
        Self {
            backend,
            weights,
            rows_by_loop: Vec::new(),
            routing: Default::default(),
            normed: B::Rows::default(),
            delta: B::Rows::default(),
            group: Default::default(),
        }
    }

    /// The loop that each row of the batch is in.
    pub(super) fn loop_of_each_row(&self) -> Vec<u32> {
        let mut loop_of_row = vec![0; self.rows_by_loop.iter().map(Vec::len).sum()];
        for (loop_index, rows) in (0..).zip(&self.rows_by_loop) {
            for &row in rows {
                loop_of_row[row as usize] = loop_index;
            }
        }
        loop_of_row
    }

    /// `out += norm(x)`, for a norm that all loops share.
    pub(super) fn add_norm(&mut self, x: &B::Rows, norm: &Norm, out: &mut B::Rows) {
        let accumulate = true;
        self.backend.norm(x, norm_params(&self.weights, norm, 0), accumulate, out);
    }

    /// `out = norm(x)`. If each loop has its own weights, all rows get the first loop's, and those
    /// of later loops are then done again.
    pub(super) fn norm(&mut self, x: &B::Rows, norm: &Norm, out: &mut B::Rows) {
        let accumulate = false;
        self.backend.norm(x, norm_params(&self.weights, norm, 0), accumulate, out);
        let [rows, normed] = &mut self.group;
        for (loop_index, group) in
            self.rows_by_loop.iter().enumerate().take(norm.affine.len()).skip(1)
        {
            self.backend.gather(x, group, rows);
            self.backend.norm(
                rows,
                norm_params(&self.weights, norm, loop_index),
                accumulate,
                normed,
            );
            self.backend.scatter(normed, group, out);
        }
    }

    /// `x = norm(x)`, if there is a norm.
    pub(super) fn normalise(&mut self, norm: Option<&Norm>, x: &mut B::Rows) {
        if let Some(norm) = norm {
            let mut normed = std::mem::take(&mut self.normed);
            self.norm(x, norm, &mut normed);
            self.normed = std::mem::replace(x, normed);
        }
    }

    /// Applies a linear map to `x`. Each row gets the adapters of its own loop, if there are any.
    pub(super) fn linear(
        &mut self,
        x: &B::Rows,
        linear: &Linear,
        fusion: LinearFusion,
        out: &mut B::Rows,
    ) {
        let LinearFusion { norm, activation, accumulate } = fusion;
        if linear.adapters.is_empty() {
            let norm = norm.map(|norm| norm_params(&self.weights, norm, 0));
            let matmul_fusion = MatmulFusion { norm, addend: None, activation, accumulate };
            return self.backend.matmul(x, self.weights.matrix(linear.matrix), matmul_fusion, out);
        }
        let mut normed = std::mem::take(&mut self.normed);
        if let Some(norm) = norm {
            self.norm(x, norm, &mut normed);
        }
        let x = if norm.is_some() { &normed } else { x };
        self.compute_lora_delta(x, linear);
        let matmul_fusion =
            MatmulFusion { norm: None, addend: Some(&self.delta), activation, accumulate };
        self.backend.matmul(x, self.weights.matrix(linear.matrix), matmul_fusion, out);
        self.normed = normed;
    }

    /// Leaves each row's low-rank terms in `delta`. Merging them into the matrix instead would
    /// give every loop its own, and rows at different loops could no longer share the product.
    fn compute_lora_delta(&mut self, x: &B::Rows, linear: &Linear) {
        let loop_of_row = self.loop_of_each_row();
        let Self { backend, weights, delta, .. } = self;
        backend.zeros(loop_of_row.len(), linear.outputs, delta);
        // The kernel for experts does the work: each loop's adapter is an expert, and each row is
        // routed to that of its loop.
        for (part, &LoraAdapter { scale, first_column, .. }) in
            linear.adapters[0].iter().enumerate()
        {
            let matrices = |adapters: &Vec<LoraAdapter>| {
                [adapters[part].down, adapters[part].up].map(|id| weights.matrix(id))
            };
            let params = MoeParams {
                experts: &Vec::from_iter(linear.adapters.iter().map(matrices)),
                routing: Routing::Fixed { experts: &loop_of_row, weight: scale },
                norm: None,
                activation: Activation::Identity,
                first_column,
            };
            backend.moe(x, params, delta);
        }
    }
}
