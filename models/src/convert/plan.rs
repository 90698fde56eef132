//! The jobs of a fold: how each tensor of the folded model is made from the source's tensors.

use gyre_kernels::{ElementType, MatrixView};
use serde_json::Map;

use super::adapter::{Matrix, factor};
use super::output::{OutputTensor, WeightsWriter, encode};
use super::{FoldConfig, FoldLoss};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::Network;
use crate::error::{LoadError, Result};
use crate::families;
use crate::layers::manifest::{Manifest, Section, Slice};
use crate::source::SourceFile;
use crate::source::config::JsonConfig;
use crate::source::tensors::{TensorEntry, Tensors};

/// The layers that a `config.json` describes, and the tensors that they need.
pub(super) struct ModelLayout {
    pub(super) family: &'static str,
    pub(super) network: Network,
    pub(super) manifest: Manifest,
}

impl ModelLayout {
    pub(super) fn read(file: &SourceFile) -> Result<Self> {
        let config = JsonConfig::read(file)?;
        // A model that can be folded needs neither `gyre.json` nor its weights to be built.
        let empty_section = || JsonConfig::new(file, Map::new());
        let files = ModelFiles {
            config: &config,
            depth: &mut empty_section(),
            diffusion: &mut empty_section(),
            solver: &mut empty_section(),
            tensors: &Tensors::default(),
            notes: &mut Vec::new(),
        };
        let mut manifest = Manifest::default();
        let (family, network) = families::build(files, &mut manifest)?;
        Ok(Self { family, network, manifest })
    }

    /// The rank at which no adapter loses anything.
    pub(super) fn full_rank(&self) -> usize {
        let core = self.manifest.tensors.values().filter(|tensor| tensor.1 == Section::Core);
        let matrices = core.filter(|(shape, _)| shape.len() == 2);
        matrices.map(|(shape, _)| shape[0].min(shape[1])).max().unwrap_or(0)
    }

    /// The output tensor of this name, or `None` if the model has no such tensor.
    fn output_tensor(&self, name: String, element: ElementType) -> Option<OutputTensor> {
        let shape = self.manifest.tensors.get(&name)?.0.clone();
        Some(OutputTensor { name, element, shape })
    }

    /// A tensor as the model uses it: a linear map is [out, in], and a vector is one row.
    fn slice(&self, name: &str) -> &Slice {
        let recipes = self.manifest.matrices.iter();
        let slices = recipes.flat_map(|recipe| recipe.parts.iter().chain(&recipe.bias));
        let slice = slices.chain(&self.manifest.vectors).find(|slice| slice.tensor == name);
        slice.expect("a family uses every tensor that it asks for")
    }
}

/// A tensor of the source model: its name there, and its entry.
type SourceTensor<'a> = (&'a str, &'a TensorEntry);

/// A unit of work for one thread.
pub(super) enum TensorJob<'a> {
    /// Copies a tensor as it is.
    Copy(SourceTensor<'a>, OutputTensor),
    /// Merges the same tensor of several layers.
    Share(SharedTensor<'a>),
}

/// One tensor of a shared layer, and what each loop adds to it.
pub(super) struct SharedTensor<'a> {
    /// The tensor's name within the layer, such as `mlp.up_proj.weight`.
    name: &'a str,
    /// How the stored values map to rows and columns.
    slice: &'a Slice,
    shared: OutputTensor,
    /// The source tensors whose mean becomes `shared`.
    mean_of: Vec<SourceTensor<'a>>,
    /// For each loop, the source tensor that it replaces, and what it keeps of that tensor.
    loops: Vec<(SourceTensor<'a>, LoopDelta)>,
}

/// What a loop keeps of the difference between its source tensor and the shared tensor.
enum LoopDelta {
    Nothing,
    /// The difference's low-rank factors, LoRA's A and B.
    Adapter([OutputTensor; 2]),
    /// The whole difference, for a bias.
    Difference(OutputTensor),
}

/// Plans the jobs that make the tensors of `folded` from `tensors`, which are those of `plain`.
pub(super) fn jobs<'a>(
    fold: &FoldConfig,
    plain: &'a ModelLayout,
    folded: &ModelLayout,
    tensors: &'a Tensors,
) -> Result<Vec<TensorJob<'a>>> {
    let embedding = &plain.manifest.matrices[plain.network.embedding().0].parts[0].tensor;
    let head = &plain.manifest.matrices[plain.network.head().0].parts[0].tensor;
    // The tensors have been checked against the manifest, so only a tied embedding can be absent.
    // The file then has it under the head's name.
    let find = |name: &str| tensors.find(name).or(tensors.find(head)).expect("it was checked");
    let copy = |source: SourceTensor<'a>, name: String| -> Result<TensorJob<'a>> {
        let output =
            OutputTensor { element: source.1.element(&name)?, shape: source.1.shape.clone(), name };
        Ok(TensorJob::Copy(source, output))
    };

    let mut jobs = Vec::new();
    let num_shared = folded.network.core().len();
    for (name, (_, section)) in &plain.manifest.tensors {
        let Some((stack, layer, name_in_layer)) =
            split_at_layer(name).filter(|_| *section == Section::Core)
        else {
            jobs.push(copy(find(name), name.clone())?);
            continue;
        };
        if layer >= num_shared {
            continue;
        }
        let source = |layer: usize| find(&format!("{stack}.{layer}.{name_in_layer}"));
        let (module, kind) = name.rsplit_once('.').unwrap_or_default();
        let loop_sources =
            (0..fold.loops).map(|loop_index| (loop_index, source(loop_index * num_shared + layer)));
        let Some(output) = folded.output_tensor(name.clone(), find(name).1.element(name)?) else {
            // The folded model shares no tensor of this name, so each loop gets its own copy.
            for (loop_index, source) in loop_sources {
                jobs.push(copy(source, format!("{module}.{loop_index}.{kind}"))?);
            }
            continue;
        };
        // Deltas are f32, because the difference of two 16-bit numbers can need more bits.
        let delta = |loop_index| match ["A", "B"].map(|factor| {
            folded.output_tensor(
                format!("{module}.lora_{factor}.{loop_index}.{kind}"),
                ElementType::F32,
            )
        }) {
            [Some(down), Some(up)] => LoopDelta::Adapter([down, up]),
            [_, Some(bias)] => LoopDelta::Difference(bias),
            _ => LoopDelta::Nothing,
        };
        let mean_of = fold.init.source_layers(layer, num_shared, fold.loops);
        jobs.push(TensorJob::Share(SharedTensor {
            name: name_in_layer,
            slice: plain.slice(name),
            shared: output,
            mean_of: mean_of.into_iter().map(source).collect(),
            loops: loop_sources.map(|(loop_index, source)| (source, delta(loop_index))).collect(),
        }));
    }

    // A stored head that differs from the embedding is used, even if the config ties them.
    if let Some(stored_head) = tensors.find(head)
        && !plain.manifest.tensors.contains_key(head)
        && stored_head.1.read(head)? != find(embedding).1.read(embedding)?
    {
        jobs.push(copy(stored_head, head.clone())?);
    }
    Ok(jobs)
}

/// Splits `model.layers.3.mlp.weight` into `model.layers`, 3 and `mlp.weight`.
fn split_at_layer(name: &str) -> Option<(&str, usize, &str)> {
    name.match_indices('.').find_map(|(dot, _)| {
        let (number, rest) = name[dot + 1..].split_once('.')?;
        Some((&name[..dot], number.parse().ok()?, rest))
    })
}

impl TensorJob<'_> {
    pub(super) fn outputs(&self) -> Vec<&OutputTensor> {
        match self {
            Self::Copy(_, output) => vec![output],
            Self::Share(group) => {
                let deltas = group.loops.iter().flat_map(|(_, delta)| match delta {
                    LoopDelta::Nothing => &[],
                    LoopDelta::Adapter(factors) => &factors[..],
                    LoopDelta::Difference(output) => std::slice::from_ref(output),
                });
                deltas.chain([&group.shared]).collect()
            }
        }
    }

    /// The job's share of the progress bar. Copying is quick beside arithmetic, so it counts less.
    pub(super) fn cost(&self) -> u64 {
        match self {
            Self::Copy(_, output) => output.bytes() / 16,
            Self::Share(group) => group.shared.bytes() * group.loops.len() as u64,
        }
    }

    pub(super) fn run(&self, weights: &WeightsWriter) -> Result<Option<FoldLoss>> {
        match self {
            Self::Copy((name, entry), output) => {
                weights.write(output, &entry.read(name)?.bytes).map(|()| None)
            }
            Self::Share(group) => group.run(weights),
        }
    }
}

impl SharedTensor<'_> {
    fn run(&self, weights: &WeightsWriter) -> Result<Option<FoldLoss>> {
        let mut mean = vec![0.0; self.shared.shape.iter().product()];
        for &source in &self.mean_of {
            let count = self.mean_of.len() as f32;
            for (mean, value) in mean.iter_mut().zip(read(source)?) {
                *mean += value / count;
            }
        }
        let stored = encode(mean, self.shared.element);
        weights.write(&self.shared, &stored)?;
        // The deltas are taken from the shared tensor as it is stored, so they undo its rounding.
        let shared = decode(&stored, self.shared.element);

        let [outputs, inputs] = self.slice.shape;
        let [row_stride, column_stride] = self.slice.strides;
        let mut lossy = false;
        for (source, delta) in &self.loops {
            let mut residual = read(*source)?;
            for (value, shared) in residual.iter_mut().zip(&shared) {
                *value -= shared;
            }
            if !residual.iter().all(|value| value.is_finite()) {
                return Err(not_finite(*source));
            }
            let differs = residual.iter().any(|&value| value != 0.0);
            match delta {
                LoopDelta::Nothing => lossy |= differs,
                LoopDelta::Difference(output) => {
                    weights.write(output, &encode(residual, output.element))?
                }
                LoopDelta::Adapter(factors) => {
                    let rank = factors[0].shape[0];
                    lossy |= differs && rank < outputs.min(inputs);
                    let residual = Matrix::from_fn(outputs, inputs, move |row, column| {
                        residual[row * row_stride + column * column_stride]
                    });
                    for (output, matrix) in factors.iter().zip(factor(residual, rank)) {
                        // nalgebra stores columns, so the transpose's data is row-major.
                        let by_rows = matrix.transpose().data.into();
                        weights.write(output, &encode(by_rows, output.element))?;
                    }
                }
            }
        }
        let is_matrix = self.shared.shape.len() == 2;
        Ok(lossy.then(|| {
            if is_matrix { FoldLoss::Rank } else { FoldLoss::SharedVector(self.name.into()) }
        }))
    }
}

fn read(source @ (name, entry): SourceTensor) -> Result<Vec<f32>> {
    let tensor = entry.read(name)?;
    let values = decode(&tensor.bytes, tensor.element);
    if values.iter().all(|value| value.is_finite()) { Ok(values) } else { Err(not_finite(source)) }
}

fn not_finite((name, entry): SourceTensor) -> LoadError {
    entry.file.error(format_args!("tensor `{name}` has infinite or NaN values"))
}

fn decode(bytes: &[u8], element: ElementType) -> Vec<f32> {
    let mut values = vec![0.0; bytes.len() / element.size()];
    MatrixView { bytes, element, shape: [1, values.len()], strides: [0, 1] }
        .read_row(0, &mut values);
    values
}
