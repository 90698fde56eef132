//! The tensors that a family asks for, and how they are cut and stacked into matrices.
//!
//! A manifest is written from the config alone, so a model can be described without its weights,
//! and every shape is checked against the files before anything is allocated.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::layers::patch::WeightPatch;
use crate::layers::{Linear, LoraAdapter, Norm, NormKind};

/// An index into [`Manifest::matrices`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MatrixId(pub(crate) usize);

/// An index into [`Manifest::vectors`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct VectorId(pub(crate) usize);

/// The stage towards which a tensor's parameters are counted.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Section {
    #[default]
    Prelude,
    Core,
    Coda,
    Head,
    /// Values that count towards no stage, such as buffers and a fine-tune's patches.
    Aside,
}

/// A view of a stored or derived tensor as a matrix. `offset` and `strides` count values.
#[derive(Clone, Debug)]
pub(crate) struct Slice {
    pub(crate) tensor: String,
    pub(crate) offset: usize,
    pub(crate) shape: [usize; 2],
    pub(crate) strides: [usize; 2],
}

impl Slice {
    pub(crate) fn rows(&self, rows: Range<usize>) -> Self {
        let offset = self.offset + rows.start * self.strides[0];
        Self { offset, shape: [rows.len(), self.shape[1]], ..self.clone() }
    }

    pub(crate) fn columns(&self, columns: Range<usize>) -> Self {
        self.transposed().rows(columns).transposed()
    }

    pub(crate) fn transposed(&self) -> Self {
        let [rows, columns] = self.shape;
        let [row_stride, column_stride] = self.strides;
        Self { shape: [columns, rows], strides: [column_stride, row_stride], ..self.clone() }
    }
}

/// How one matrix on the device is put together from slices of tensors.
#[derive(Debug, Default)]
pub(crate) struct MatrixSpec {
    /// The slices, each [out, in], whose rows are stacked in this order.
    pub(crate) parts: Vec<Slice>,
    /// The pieces of the bias, which are laid end to end and padded with zeros. Empty for no bias.
    pub(crate) bias: Vec<Slice>,
    /// Whether the activation of the first half of the outputs multiplies the second half.
    pub(crate) gated: bool,
    /// Whether the matrix stays in f32, unquantised, whatever the model's dtype. This suits small
    /// matrices whose rounding errors would change a route or an exit, or be fed back.
    pub(crate) keep_f32: bool,
    /// The embedding, if this is a tied head. It is used in place of this matrix, unless the
    /// checkpoint stores a head with other values.
    pub(crate) tied_to: Option<MatrixId>,
}

/// How a module stores its linear maps.
#[derive(Clone, Copy)]
pub(crate) struct LinearLayout {
    pub(crate) bias: bool,
    /// Whether weights are stored [in, out], as GPT-2 has them, rather than [out, in].
    pub(crate) transposed: bool,
    /// Whether the stacked matrix is [gated](MatrixSpec::gated), as the first of SwiGLU is.
    pub(crate) gated: bool,
}

impl LinearLayout {
    /// PyTorch's `Linear` without a bias.
    pub(crate) const PLAIN: Self = Self { bias: false, transposed: false, gated: false };
    /// PyTorch's `Linear` with a bias.
    pub(crate) const BIASED: Self = Self { bias: true, ..Self::PLAIN };
    /// The gate and the up projection of SwiGLU, without a bias.
    pub(crate) const GATED: Self = Self { gated: true, ..Self::PLAIN };
}

/// The weights that each loop of a relaxed recursive model has of its own: a LoRA adapter of this
/// rank and scale on every linear map of the core.
#[derive(Clone, Copy)]
pub(crate) struct PerLoopWeights {
    pub(crate) loops: usize,
    pub(crate) rank: usize,
    pub(crate) scale: f32,
    /// Whether each loop also has its own norms and biases.
    pub(crate) vectors: bool,
}

type Formula = dyn Fn(Vec<Vec<f32>>) -> Vec<f32> + Send + Sync;

/// A tensor that is computed at load time, from the values of others.
pub(crate) struct DerivedTensor {
    pub(crate) inputs: Vec<Slice>,
    pub(crate) formula: Box<Formula>,
}

/// All that a network needs from a checkpoint. A family fills it in as it builds its layers.
#[derive(Default)]
pub(crate) struct Manifest {
    /// The shape and the stage of each stored tensor that is required, by its name.
    pub(crate) tensors: BTreeMap<String, (Vec<usize>, Section)>,
    pub(crate) matrices: Vec<MatrixSpec>,
    /// Slices of one row, such as the gains of norms.
    pub(crate) vectors: Vec<Slice>,
    /// Name prefixes `(original, copy)`: what is stored under the copy must equal the original.
    pub(crate) copies: Vec<(String, String)>,
    /// Computed tensors, under made-up names that begin with `#`.
    pub(crate) derived: BTreeMap<String, DerivedTensor>,
    /// A fine-tune's changes to stored tensors, by the name of the tensor that each one changes.
    pub(crate) patches: BTreeMap<String, WeightPatch>,
    /// A stored tensor whose name contains one of these is known to the family, and not needed.
    pub(crate) ignored: &'static [&'static str],
    /// The stage towards which the next tensors are counted. A family sets it as it goes.
    pub(crate) section: Section,
    /// If set, the core's next linear maps and norms get these weights for each loop.
    pub(crate) per_loop: Option<PerLoopWeights>,
}

impl Manifest {
    /// Asks for a tensor, seen as a matrix whose rows run along its last dimension.
    pub(crate) fn tensor(&mut self, name: impl Into<String>, shape: &[usize]) -> Slice {
        let tensor = name.into();
        let columns = shape[shape.len() - 1];
        self.tensors.entry(tensor.clone()).or_insert((shape.into(), self.section));
        let rows = shape[..shape.len() - 1].iter().product();
        Slice { tensor, offset: 0, shape: [rows, columns], strides: [columns, 1] }
    }

    /// Adds a matrix of this shape, which `formula` computes in f32 from the values of `inputs`.
    pub(crate) fn derive<const N: usize>(
        &mut self,
        shape: [usize; 2],
        inputs: [&Slice; N],
        formula: impl Fn([Vec<f32>; N]) -> Vec<f32> + Send + Sync + 'static,
    ) -> Slice {
        let tensor = format!("#{}", self.derived.len());
        let formula = Box::new(move |values: Vec<_>| {
            formula(values.try_into().expect("there are values for each input"))
        });
        self.derived.insert(
            tensor.clone(),
            DerivedTensor { inputs: inputs.map(Slice::clone).into(), formula },
        );
        Slice { tensor, offset: 0, shape, strides: [shape[1], 1] }
    }

    /// The number of stored values that are counted towards a stage.
    pub(crate) fn parameters(&self, section: Section) -> u64 {
        let tensors = self.tensors.values().filter(|(_, own_section)| *own_section == section);
        // Saturating, because a corrupt config could overflow any integer.
        let num_values = |shape: &[usize]| {
            shape.iter().fold(1, |product: u64, &size| product.saturating_mul(size as u64))
        };
        tensors.map(|(shape, _)| num_values(shape)).fold(0, u64::saturating_add)
    }

    /// Asks for a stored vector.
    pub(crate) fn vector(&mut self, name: impl Into<String>, len: usize) -> VectorId {
        let slice = self.tensor(name, &[len]);
        self.row(slice)
    }

    /// Makes a vector of a slice that has one row.
    pub(crate) fn row(&mut self, slice: Slice) -> VectorId {
        self.vectors.push(slice);
        VectorId(self.vectors.len() - 1)
    }

    /// Adds a matrix, and returns it as a linear map.
    pub(crate) fn assemble(&mut self, spec: MatrixSpec) -> Linear {
        let outputs = spec.parts.iter().map(|part| part.shape[0]).sum();
        self.matrices.push(spec);
        Linear { matrix: MatrixId(self.matrices.len() - 1), outputs, adapters: Vec::new() }
    }

    /// Adds a matrix that is one slice, without a bias.
    pub(crate) fn matrix(&mut self, slice: Slice) -> Linear {
        self.assemble(MatrixSpec { parts: vec![slice], ..MatrixSpec::default() })
    }

    /// Asks for `{module}.weight` as a matrix of its own, such as an embedding table.
    pub(crate) fn table(&mut self, module: &str, rows: usize, columns: usize) -> MatrixId {
        let table = self.tensor(format!("{module}.weight"), &[rows, columns]);
        self.matrix(table).matrix
    }

    /// Asks for the language-model head, which has the embedding's shape. This and all later
    /// tensors count towards the head's stage.
    pub(crate) fn head(&mut self, module: &str, embedding: MatrixId, tied: bool) -> MatrixId {
        self.section = Section::Head;
        let table = self.matrices[embedding.0].parts[0].clone();
        if !tied {
            return self.table(module, table.shape[0], table.shape[1]);
        }
        let parts = vec![Slice { tensor: format!("{module}.weight"), ..table }];
        self.assemble(MatrixSpec { parts, tied_to: Some(embedding), ..MatrixSpec::default() })
            .matrix
    }

    /// Asks for the linear maps `{prefix}.{name}`, each given as its name and its number of
    /// outputs, and stacks them into one matrix.
    pub(crate) fn linear(
        &mut self,
        prefix: &str,
        maps: &[(&str, usize)],
        inputs: usize,
        layout: LinearLayout,
    ) -> Linear {
        let mut spec = MatrixSpec { gated: layout.gated, ..MatrixSpec::default() };
        let per_loop = self.per_loop_in_section().filter(|per_loop| per_loop.rank > 0);
        let num_loops = per_loop.map_or(0, |per_loop| per_loop.loops);
        let mut adapters: Vec<_> = (0..num_loops).map(|_| Vec::new()).collect();
        let mut first_column = 0;
        for &(name, outputs) in maps {
            let module = format!("{prefix}.{name}");
            spec.parts.push(if layout.transposed {
                self.tensor(format!("{module}.weight"), &[inputs, outputs]).transposed()
            } else {
                self.tensor(format!("{module}.weight"), &[outputs, inputs])
            });
            if layout.bias {
                spec.bias.push(self.tensor(format!("{module}.bias"), &[outputs]));
            }
            if let Some(PerLoopWeights { rank, scale, vectors, .. }) = per_loop {
                let rank = rank.min(inputs).min(outputs);
                for (loop_index, adapters) in adapters.iter_mut().enumerate() {
                    let down = self.table(&format!("{module}.lora_A.{loop_index}"), rank, inputs);
                    let up = self.table(&format!("{module}.lora_B.{loop_index}"), outputs, rank);
                    if vectors && layout.bias {
                        let bias =
                            self.tensor(format!("{module}.lora_B.{loop_index}.bias"), &[outputs]);
                        self.matrices[up.0].bias.push(bias);
                    }
                    adapters.push(LoraAdapter { down, up, scale, first_column });
                }
            }
            first_column += outputs;
        }
        Linear { adapters, ..self.assemble(spec) }
    }

    /// Asks for a linear map whose outputs decide a route or an exit, and which therefore stays in
    /// f32.
    pub(crate) fn decision(
        &mut self,
        prefix: &str,
        map: (&str, usize),
        inputs: usize,
        layout: LinearLayout,
    ) -> Linear {
        let linear = self.linear(prefix, &[map], inputs, layout);
        self.matrices[linear.matrix.0].keep_f32 = true;
        linear
    }

    /// Asks for a norm. In the core of a model with [`PerLoopWeights::vectors`], each loop has its
    /// own.
    pub(crate) fn norm(&mut self, module: &str, size: usize, kind: NormKind, eps: f32) -> Norm {
        let Some(PerLoopWeights { loops, vectors: true, .. }) = self.per_loop_in_section() else {
            return self.shared_norm(module, size, kind, eps);
        };
        let mut affine = Vec::new();
        for loop_index in 0..loops {
            let module = format!("{module}.{loop_index}");
            affine.extend(self.shared_norm(&module, size, kind, eps).affine);
        }
        Norm { kind, eps, affine }
    }

    /// Asks for a norm that all loops share, in any model.
    pub(crate) fn shared_norm(
        &mut self,
        module: &str,
        size: usize,
        kind: NormKind,
        eps: f32,
    ) -> Norm {
        let gain =
            (kind != NormKind::BareRms).then(|| self.vector(format!("{module}.weight"), size));
        let bias = (kind == NormKind::Layer).then(|| self.vector(format!("{module}.bias"), size));
        Norm { kind, eps, affine: vec![[gain, bias]] }
    }

    fn per_loop_in_section(&self) -> Option<PerLoopWeights> {
        self.per_loop.filter(|_| self.section == Section::Core)
    }
}
