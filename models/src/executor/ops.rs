//! Linear maps and norms on a batch whose rows may be at different loops.

use gyre_kernels::{Activation, Backend, MatmulFusion, MoeParams, Routing};

use crate::architecture::network::{Adapter, Linear, Norm, NormKind};
use crate::executor::weights::Weights;

/// A back end with the weights that are on it.
pub(super) struct Ops<B: Backend> {
    pub(super) backend: B,
    pub(super) weights: Weights<B>,
    /// For each loop, the rows of the batch that are in it.
    pub(super) laps: Vec<Vec<u32>>,
    /// What the router works in.
    pub(super) routing: [B::Rows; 3],
    normal: B::Rows,
    delta: B::Rows,
    group: [B::Rows; 2],
}

/// What is fused around a linear map.
#[derive(Clone, Copy)]
pub(super) struct Around<'a> {
    pub(super) norm: Option<&'a Norm>,
    pub(super) activation: Activation,
    pub(super) accumulate: bool,
}

impl<'a> Around<'a> {
    pub(super) const NOTHING: Self =
        Self { norm: None, activation: Activation::Identity, accumulate: false };

    pub(super) fn norm(norm: Option<&'a Norm>) -> Self {
        Self { norm, ..Self::NOTHING }
    }
}

/// A norm's weights in one loop.
pub(super) fn on_device<'w, B: Backend>(
    weights: &'w Weights<B>,
    norm: &Norm,
    lap: usize,
) -> gyre_kernels::NormParams<'w, B::Rows> {
    let [gain, bias] = norm.affine[lap].map(|vector| vector.map(|id| weights.vector(id)));
    gyre_kernels::NormParams {
        gain,
        bias,
        subtract_mean: norm.kind == NormKind::Layer,
        eps: norm.eps,
    }
}

impl<B: Backend> Ops<B> {
    pub(super) fn new(backend: B, weights: Weights<B>) -> Self {
        let (routing, normal, delta, group) = Default::default();
        Self { backend, weights, laps: Vec::new(), routing, normal, delta, group }
    }

    /// `out = norm(x)`, or `out += norm(x)` for a norm that all loops share.
    pub(super) fn norm(&mut self, x: &B::Rows, norm: &Norm, accumulate: bool, out: &mut B::Rows) {
        self.backend.norm(x, on_device(&self.weights, norm, 0), accumulate, out);
        let [rows, normal] = &mut self.group;
        for (lap, group) in self.laps.iter().enumerate().take(norm.affine.len()).skip(1) {
            self.backend.gather(x, group, rows);
            self.backend.norm(rows, on_device(&self.weights, norm, lap), false, normal);
            self.backend.scatter(normal, group, out);
        }
    }

    /// `x = norm(x)`, if there is a norm.
    pub(super) fn normalise(&mut self, norm: Option<&Norm>, x: &mut B::Rows) {
        if let Some(norm) = norm {
            let mut normal = std::mem::take(&mut self.normal);
            self.norm(x, norm, false, &mut normal);
            self.normal = std::mem::replace(x, normal);
        }
    }

    pub(super) fn linear(
        &mut self,
        x: &B::Rows,
        linear: &Linear,
        around: Around,
        out: &mut B::Rows,
    ) {
        let Around { norm, activation, accumulate } = around;
        if linear.adapters.is_empty() {
            let norm = norm.map(|norm| on_device(&self.weights, norm, 0));
            let product = MatmulFusion { norm, addend: None, activation, accumulate };
            return self.backend.matmul(x, self.weights.matrix(linear.matrix), product, out);
        }
        let mut normal = std::mem::take(&mut self.normal);
        if let Some(norm) = norm {
            self.norm(x, norm, false, &mut normal);
        }
        let x = if norm.is_some() { &normal } else { x };
        self.adapt(x, linear);
        let product =
            MatmulFusion { norm: None, addend: Some(&self.delta), activation, accumulate };
        self.backend.matmul(x, self.weights.matrix(linear.matrix), product, out);
        self.normal = normal;
    }

    /// Leaves each row's low-rank terms in `delta`. Merging them into the matrix instead would
    /// give every loop its own, and rows at different loops could no longer share the product.
    fn adapt(&mut self, x: &B::Rows, linear: &Linear) {
        let Self { backend, weights, laps, delta, .. } = self;
        let mut own = vec![0; laps.iter().map(Vec::len).sum()];
        for (lap, rows) in (0..).zip(&*laps) {
            rows.iter().for_each(|&row| own[row as usize] = lap);
        }
        backend.zeros(own.len(), linear.outputs, delta);
        for (index, &Adapter { scale, column, .. }) in linear.adapters[0].iter().enumerate() {
            let pair =
                |lap: &Vec<Adapter>| [lap[index].down, lap[index].up].map(|id| weights.matrix(id));
            let members = &Vec::from_iter(linear.adapters.iter().map(pair));
            let (routing, activation) =
                (Routing::Fixed { experts: &own, weight: scale }, Activation::Identity);
            backend.moe(
                x,
                MoeParams {
                    experts: members,
                    routing,
                    norm: None,
                    activation,
                    first_column: column,
                },
                delta,
            );
        }
    }
}
