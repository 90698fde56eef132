//! The tensors that a family asks for, and how they are cut and stacked into matrices.
//!
//! A manifest is written from the config alone, so a model can be described without its weights,
//! and every shape is checked against the files before anything is allocated.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::architecture::network::{Adapter, Linear, Norm, NormKind};
use crate::layers::patch::WeightPatch;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MatrixId(pub(crate) usize);

#[derive(Clone, Copy, Debug)]
pub(crate) struct VectorId(pub(crate) usize);

/// The stage that tensors are counted towards.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Section {
    #[default]
    Prelude,
    Core,
    Coda,
    Head,
    /// Stored values that are no parameters.
    Aside,
}

/// A strided matrix within a row-major tensor.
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
        let ([rows, columns], [down, across]) = (self.shape, self.strides);
        Self { shape: [columns, rows], strides: [across, down], ..self.clone() }
    }
}

/// How one matrix is put together.
#[derive(Debug, Default)]
pub(crate) struct Recipe {
    pub(crate) parts: Vec<Slice>,
    /// Laid end to end, and padded with zeros.
    pub(crate) bias: Vec<Slice>,
    pub(crate) gated: bool,
    /// It decides a route or an exit, so it runs in f32 whatever the model's dtype.
    pub(crate) exact: bool,
    /// Stands in for this matrix, unless the checkpoint holds a different one.
    pub(crate) tied_to: Option<MatrixId>,
}

/// How a module stores its linear maps.
#[derive(Clone, Copy, Default)]
pub(crate) struct Style {
    pub(crate) bias: bool,
    /// [in, out], as GPT-2 has them.
    pub(crate) transposed: bool,
    /// The first map gates the second.
    pub(crate) gated: bool,
}

/// What each loop has of its own in the core.
#[derive(Clone, Copy)]
pub(crate) struct Relaxation {
    pub(crate) loops: usize,
    pub(crate) rank: usize,
    pub(crate) scale: f32,
    /// Norms and biases too.
    pub(crate) vectors: bool,
}

type Formula = dyn Fn(Vec<Vec<f32>>) -> Vec<f32> + Send + Sync;

/// A tensor that is computed at load time, from the values of others.
pub(crate) struct Derived {
    pub(crate) inputs: Vec<Slice>,
    pub(crate) formula: Box<Formula>,
}

#[derive(Default)]
pub(crate) struct Manifest {
    pub(crate) tensors: BTreeMap<String, (Vec<usize>, Section)>,
    pub(crate) matrices: Vec<Recipe>,
    pub(crate) vectors: Vec<Slice>,
    /// Name prefixes `(original, copy)`: what is stored under the copy must equal the original.
    pub(crate) copies: Vec<(String, String)>,
    pub(crate) derived: BTreeMap<String, Derived>,
    /// By the name of the tensor that each changes.
    pub(crate) patches: BTreeMap<String, WeightPatch>,
    /// Parts of the names of tensors that the family knows, and has no use for.
    pub(crate) ignored: &'static [&'static str],
    pub(crate) section: Section,
    pub(crate) relaxation: Option<Relaxation>,
}

impl Manifest {
    /// Asks for a tensor, seen as a matrix whose rows run along its last dimension.
    pub(crate) fn tensor(&mut self, name: impl Into<String>, shape: &[usize]) -> Slice {
        let (tensor, columns) = (name.into(), shape[shape.len() - 1]);
        self.tensors.entry(tensor.clone()).or_insert((shape.into(), self.section));
        let rows = shape[..shape.len() - 1].iter().product();
        Slice { tensor, offset: 0, shape: [rows, columns], strides: [columns, 1] }
    }

    /// A matrix of this shape that `formula` computes, in f32.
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
        self.derived
            .insert(tensor.clone(), Derived { inputs: inputs.map(Slice::clone).into(), formula });
        Slice { tensor, offset: 0, shape, strides: [shape[1], 1] }
    }

    pub(crate) fn parameters(&self, section: Section) -> u64 {
        let shapes = self.tensors.values().filter(|tensor| tensor.1 == section);
        let sizes = shapes
            .map(|(shape, _)| shape.iter().fold(1, |n: u64, &size| n.saturating_mul(size as u64)));
        sizes.fold(0, u64::saturating_add)
    }

    pub(crate) fn vector(&mut self, name: impl Into<String>, len: usize) -> VectorId {
        let slice = self.tensor(name, &[len]);
        self.row(slice)
    }

    /// A vector of a slice of one row.
    pub(crate) fn row(&mut self, slice: Slice) -> VectorId {
        self.vectors.push(slice);
        VectorId(self.vectors.len() - 1)
    }

    pub(crate) fn assemble(&mut self, recipe: Recipe) -> Linear {
        let outputs = recipe.parts.iter().map(|part| part.shape[0]).sum();
        self.matrices.push(recipe);
        Linear { matrix: MatrixId(self.matrices.len() - 1), outputs, adapters: Vec::new() }
    }

    /// A matrix of one slice.
    pub(crate) fn matrix(&mut self, slice: Slice) -> Linear {
        self.assemble(Recipe { parts: vec![slice], ..Recipe::default() })
    }

    /// An embedding table.
    pub(crate) fn table(&mut self, module: &str, rows: usize, width: usize) -> MatrixId {
        let table = self.tensor(format!("{module}.weight"), &[rows, width]);
        self.matrix(table).matrix
    }

    /// The language-model head, of the embedding's shape.
    pub(crate) fn head(&mut self, module: &str, embedding: MatrixId, tied: bool) -> MatrixId {
        self.section = Section::Head;
        let table = self.matrices[embedding.0].parts[0].clone();
        if !tied {
            return self.table(module, table.shape[0], table.shape[1]);
        }
        let parts = vec![Slice { tensor: format!("{module}.weight"), ..table }];
        self.assemble(Recipe { parts, tied_to: Some(embedding), ..Recipe::default() }).matrix
    }

    /// The maps `{prefix}.{name}`, of these numbers of outputs, stacked into one.
    pub(crate) fn linear(
        &mut self,
        prefix: &str,
        maps: &[(&str, usize)],
        inputs: usize,
        style: Style,
    ) -> Linear {
        let mut recipe = Recipe { gated: style.gated, ..Recipe::default() };
        let relaxation = self.relaxing().filter(|relaxation| relaxation.rank > 0);
        let mut adapters: Vec<_> =
            (0..relaxation.map_or(0, |r| r.loops)).map(|_| Vec::new()).collect();
        let mut column = 0;
        for &(name, outputs) in maps {
            let module = format!("{prefix}.{name}");
            recipe.parts.push(if style.transposed {
                self.tensor(format!("{module}.weight"), &[inputs, outputs]).transposed()
            } else {
                self.tensor(format!("{module}.weight"), &[outputs, inputs])
            });
            if style.bias {
                recipe.bias.push(self.tensor(format!("{module}.bias"), &[outputs]));
            }
            if let Some(Relaxation { rank, scale, vectors, .. }) = relaxation {
                let rank = rank.min(inputs).min(outputs);
                for (lap, adapters) in adapters.iter_mut().enumerate() {
                    let down = self.table(&format!("{module}.lora_A.{lap}"), rank, inputs);
                    let up = self.table(&format!("{module}.lora_B.{lap}"), outputs, rank);
                    if vectors && style.bias {
                        let bias = self.tensor(format!("{module}.lora_B.{lap}.bias"), &[outputs]);
                        self.matrices[up.0].bias.push(bias);
                    }
                    adapters.push(Adapter { down, up, scale, column });
                }
            }
            column += outputs;
        }
        Linear { adapters, ..self.assemble(recipe) }
    }

    /// A linear map whose outputs decide a route or an exit.
    pub(crate) fn decision(
        &mut self,
        prefix: &str,
        map: (&str, usize),
        inputs: usize,
        bias: bool,
    ) -> Linear {
        let linear = self.linear(prefix, &[map], inputs, Style { bias, ..Style::default() });
        self.matrices[linear.matrix.0].exact = true;
        linear
    }

    /// A norm on the hidden state, which a relaxed core may have for each loop.
    pub(crate) fn norm(&mut self, module: &str, width: usize, kind: NormKind, eps: f32) -> Norm {
        let Some(Relaxation { loops, vectors: true, .. }) = self.relaxing() else {
            return self.shared_norm(module, width, kind, eps);
        };
        let own = (0..loops)
            .flat_map(|lap| self.shared_norm(&format!("{module}.{lap}"), width, kind, eps).affine);
        Norm { kind, eps, affine: own.collect() }
    }

    /// A norm that all loops share.
    pub(crate) fn shared_norm(
        &mut self,
        module: &str,
        width: usize,
        kind: NormKind,
        eps: f32,
    ) -> Norm {
        let gain =
            (kind != NormKind::BareRms).then(|| self.vector(format!("{module}.weight"), width));
        let bias = (kind == NormKind::Layer).then(|| self.vector(format!("{module}.bias"), width));
        Norm { kind, eps, affine: vec![[gain, bias]] }
    }

    fn relaxing(&self) -> Option<Relaxation> {
        self.relaxation.filter(|_| self.section == Section::Core)
    }
}
