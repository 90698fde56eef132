//! How each tensor that a fold's manifest asks for is made from the source's.

use gyre_kernels::{ElementType, MatrixView};

use super::adapter::{Matrix, factor};
use super::output::{Slot, Weights, encode};
use super::{Fold, Loss};
use crate::architecture::files::ModelFiles;
use crate::architecture::network::Network;
use crate::error::{LoadError, Result};
use crate::families;
use crate::layers::manifest::{Manifest, Section, Slice};
use crate::source::SourceFile;
use crate::source::config::JsonConfig;
use crate::source::tensors::{TensorEntry, Tensors};

/// What a `config.json` describes.
pub(super) struct Blueprint {
    pub(super) family: &'static str,
    pub(super) network: Network,
    pub(super) manifest: Manifest,
}

impl Blueprint {
    pub(super) fn read(file: &SourceFile) -> Result<Self> {
        let (mut config, mut manifest) = (JsonConfig::read(file)?, Manifest::default());
        let depth = &mut config.take(&[]);
        let (diffusion, solver) = (&mut depth.clone(), &mut depth.clone());
        let (tensors, notes) = (&Tensors::default(), &mut Vec::new());
        let files = ModelFiles { config: &config, depth, diffusion, solver, tensors, notes };
        let (family, network) = families::build(files, &mut manifest)?;
        Ok(Self { family, network, manifest })
    }

    /// The rank at which no adapter loses anything.
    pub(super) fn full_rank(&self) -> usize {
        let core = self.manifest.tensors.values().filter(|tensor| tensor.1 == Section::Core);
        let matrices = core.filter(|(shape, _)| shape.len() == 2);
        matrices.map(|(shape, _)| shape[0].min(shape[1])).max().unwrap_or(0)
    }

    fn slot(&self, name: String, element: ElementType) -> Option<Slot> {
        let shape = self.manifest.tensors.get(&name)?.0.clone();
        Some(Slot { name, element, shape })
    }

    /// A tensor as the model uses it: a linear map is [out, in], and a vector is one row.
    fn slice(&self, name: &str) -> &Slice {
        let recipes = self.manifest.matrices.iter();
        let slices = recipes.flat_map(|recipe| recipe.parts.iter().chain(&recipe.bias));
        let slice = slices.chain(&self.manifest.vectors).find(|slice| slice.tensor == name);
        slice.expect("a family uses every tensor that it asks for")
    }
}

/// A tensor of the source, and its name there.
type Source<'a> = (&'a str, &'a TensorEntry);

pub(super) enum Job<'a> {
    Copy(Source<'a>, Slot),
    Share(Group<'a>),
}

/// One tensor of a shared layer, and what each loop adds to it.
pub(super) struct Group<'a> {
    /// Its name within the layer.
    name: &'a str,
    slice: &'a Slice,
    shared: Slot,
    /// `shared` is the mean of these.
    mean_of: Vec<Source<'a>>,
    /// What each loop stands for.
    loops: Vec<(Source<'a>, Own)>,
}

/// What a loop keeps of the tensor that it stands for.
enum Own {
    Nothing,
    /// The low-rank factors of its difference from the shared one.
    Adapter([Slot; 2]),
    Difference(Slot),
}

pub(super) fn jobs<'a>(
    fold: &Fold,
    plain: &'a Blueprint,
    folded: &Blueprint,
    tensors: &'a Tensors,
) -> Result<Vec<Job<'a>>> {
    let embedding = &plain.manifest.matrices[plain.network.embedding().0].parts[0].tensor;
    let head = &plain.manifest.matrices[plain.network.head().0].parts[0].tensor;
    // Only a tied embedding can be absent, for the manifest has been checked.
    let find = |name: &str| tensors.find(name).or(tensors.find(head)).expect("it was checked");
    let copy = |source: Source<'a>, name: String| -> Result<Job<'a>> {
        let slot = Slot { element: source.1.element(&name)?, shape: source.1.shape.clone(), name };
        Ok(Job::Copy(source, slot))
    };

    let (mut jobs, shared) = (Vec::new(), folded.network.core().len());
    for (name, (_, section)) in &plain.manifest.tensors {
        let Some((stack, layer, within)) = split(name).filter(|_| *section == Section::Core) else {
            jobs.push(copy(find(name), name.clone())?);
            continue;
        };
        if layer >= shared {
            continue;
        }
        let source = |layer: usize| find(&format!("{stack}.{layer}.{within}"));
        let (module, kind) = name.rsplit_once('.').unwrap_or_default();
        let laps = (0..fold.loops).map(|lap| (lap, source(lap * shared + layer)));
        let Some(slot) = folded.slot(name.clone(), find(name).1.element(name)?) else {
            for (lap, source) in laps {
                jobs.push(copy(source, format!("{module}.{lap}.{kind}"))?);
            }
            continue;
        };
        // A difference of two narrow numbers needs more bits than either.
        let own = |lap| match ["A", "B"].map(|factor| {
            folded.slot(format!("{module}.lora_{factor}.{lap}.{kind}"), ElementType::F32)
        }) {
            [Some(down), Some(up)] => Own::Adapter([down, up]),
            [_, Some(bias)] => Own::Difference(bias),
            _ => Own::Nothing,
        };
        let mean_of = fold.init.sources(layer, shared, fold.loops);
        jobs.push(Job::Share(Group {
            name: within,
            slice: plain.slice(name),
            shared: slot,
            mean_of: mean_of.into_iter().map(source).collect(),
            loops: laps.map(|(lap, source)| (source, own(lap))).collect(),
        }));
    }

    // A stored head that differs from the embedding is used, even if the config ties them.
    if let Some(own) = tensors.find(head)
        && !plain.manifest.tensors.contains_key(head)
        && own.1.read(head)? != find(embedding).1.read(embedding)?
    {
        jobs.push(copy(own, head.clone())?);
    }
    Ok(jobs)
}

/// A name's first number, and the parts before and after it.
fn split(name: &str) -> Option<(&str, usize, &str)> {
    name.match_indices('.').find_map(|(dot, _)| {
        let (number, rest) = name[dot + 1..].split_once('.')?;
        Some((&name[..dot], number.parse().ok()?, rest))
    })
}

impl Job<'_> {
    pub(super) fn outputs(&self) -> Vec<&Slot> {
        match self {
            Self::Copy(_, slot) => vec![slot],
            Self::Share(group) => {
                let own = group.loops.iter().flat_map(|(_, own)| match own {
                    Own::Nothing => &[],
                    Own::Adapter(factors) => &factors[..],
                    Own::Difference(slot) => std::slice::from_ref(slot),
                });
                own.chain([&group.shared]).collect()
            }
        }
    }

    /// Its weight in the progress. Copying is quick beside arithmetic.
    pub(super) fn cost(&self) -> u64 {
        match self {
            Self::Copy(_, slot) => slot.bytes() / 16,
            Self::Share(group) => group.shared.bytes() * group.loops.len() as u64,
        }
    }

    pub(super) fn run(&self, weights: &Weights) -> Result<Option<Loss>> {
        match self {
            Self::Copy((name, entry), slot) => {
                weights.write(slot, &entry.read(name)?.bytes).map(|()| None)
            }
            Self::Share(group) => group.run(weights),
        }
    }
}

impl Group<'_> {
    fn run(&self, weights: &Weights) -> Result<Option<Loss>> {
        let mut mean = vec![0.0; self.shared.shape.iter().product()];
        for &source in &self.mean_of {
            let count = self.mean_of.len() as f32;
            mean.iter_mut().zip(read(source)?).for_each(|(mean, value)| *mean += value / count);
        }
        let stored = encode(mean, self.shared.element);
        weights.write(&self.shared, &stored)?;
        // The loops make up for the shared tensor as it is stored, rounding included.
        let shared = decode(&stored, self.shared.element);

        let ([outputs, inputs], [down, across]) = (self.slice.shape, self.slice.strides);
        let mut lossy = false;
        for (source, own) in &self.loops {
            let mut residual = read(*source)?;
            residual.iter_mut().zip(&shared).for_each(|(value, shared)| *value -= shared);
            if !residual.iter().all(|value| value.is_finite()) {
                return Err(not_finite(*source));
            }
            let differs = residual.iter().any(|&value| value != 0.0);
            match own {
                Own::Nothing => lossy |= differs,
                Own::Difference(slot) => weights.write(slot, &encode(residual, slot.element))?,
                Own::Adapter(slots) => {
                    let rank = slots[0].shape[0];
                    lossy |= differs && rank < outputs.min(inputs);
                    let residual = Matrix::from_fn(outputs, inputs, move |row, column| {
                        residual[row * down + column * across]
                    });
                    for (slot, matrix) in slots.iter().zip(factor(residual, rank)) {
                        let by_rows = matrix.transpose().data.into();
                        weights.write(slot, &encode(by_rows, slot.element))?;
                    }
                }
            }
        }
        let is_matrix = self.shared.shape.len() == 2;
        Ok(lossy.then(|| if is_matrix { Loss::Rank } else { Loss::Shared(self.name.into()) }))
    }
}

fn read(source @ (name, entry): Source) -> Result<Vec<f32>> {
    let tensor = entry.read(name)?;
    let values = decode(&tensor.bytes, tensor.element);
    if values.iter().all(|value| value.is_finite()) { Ok(values) } else { Err(not_finite(source)) }
}

fn not_finite((name, entry): Source) -> LoadError {
    entry.file.error(format_args!("tensor `{name}` has infinite or NaN values"))
}

fn decode(bytes: &[u8], element: ElementType) -> Vec<f32> {
    let mut values = vec![0.0; bytes.len() / element.size()];
    MatrixView { bytes, element, shape: [1, values.len()], strides: [0, 1] }
        .read_row(0, &mut values);
    values
}
