//! Checking a manifest against a checkpoint's tensors, and moving them to a device.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use gyre_kernels::{Backend, Dtype, ElementType, MatrixSource, MatrixView, Quantization};

use crate::architecture::network::Network;
use crate::error::{LoadError, Result};
use crate::layers::manifest::{Manifest, MatrixId, MatrixSpec, Slice, VectorId};
use crate::source::tensors::{Tensor, TensorEntry, TensorReader, Tensors};

/// Tables that some exporters save beside a layer's weights, and that we compute instead.
const BUFFERS: [&str; 5] =
    [".inv_freq", ".masked_bias", ".attn.bias", ".attention.bias", ".rope.rotations"];

/// The most that a model's tensors may add up to, as a multiple of the size of its files. The sum
/// can exceed the files, because layers that share their weights may share storage.
const MAX_SHARING: u64 = 16;

/// A network's weights, on the device.
pub(crate) struct DeviceWeights<B: Backend> {
    matrices: Vec<B::Matrix>,
    /// The index in `matrices` of each `MatrixId`. Tied matrices have the same index.
    matrix_indices: Vec<usize>,
    vectors: Vec<B::Rows>,
}

impl<B: Backend> DeviceWeights<B> {
    pub(crate) fn matrix(&self, id: MatrixId) -> &B::Matrix {
        &self.matrices[self.matrix_indices[id.0]]
    }

    pub(crate) fn vector(&self, id: VectorId) -> &B::Rows {
        &self.vectors[id.0]
    }
}

/// A manifest, with the entry in the files of each tensor that it names.
pub(crate) struct TensorSources<'a> {
    manifest: &'a Manifest,
    entries: BTreeMap<&'a str, &'a TensorEntry>,
    /// Tensors that must equal another: the original's name, then the copy's name and entry.
    copies: Vec<(&'a str, &'a str, &'a TensorEntry)>,
}

impl<'a> TensorSources<'a> {
    /// Finds every tensor and checks its shape, from the headers alone.
    pub(crate) fn find(
        manifest: &'a Manifest,
        tensors: &'a Tensors,
        folder: &Path,
    ) -> Result<Self> {
        let mut sources = Self { manifest, entries: BTreeMap::new(), copies: Vec::new() };
        let mut used = BTreeSet::new();
        let mut accept = |(name, entry): (&'a str, &'a TensorEntry), shape: &[usize]| {
            used.insert(name);
            if entry.shape != shape {
                let problem = format_args!(
                    "tensor `{name}` has shape {:?}, but config.json implies {shape:?}",
                    entry.shape
                );
                return Err(entry.file.error(problem));
            }
            entry.element(name).map(|_| entry)
        };

        for spec in &manifest.matrices {
            let head = &spec.parts[0];
            if let (Some(embedding), Some(found)) = (spec.tied_to, tensors.find(&head.tensor)) {
                // Exporters keep either name of a tied pair, or both.
                let entry = accept(found, &head.shape)?;
                sources.entries.insert(&head.tensor, entry);
                sources.entries.insert(&manifest.matrices[embedding.0].parts[0].tensor, entry);
            }
        }
        for (name, (shape, _)) in &manifest.tensors {
            if let Some(found) = tensors.find(name) {
                sources.entries.insert(name, accept(found, shape)?);
            } else if !sources.entries.contains_key(name.as_str()) {
                return Err(LoadError::in_file(folder, format_args!("tensor `{name}` is missing")));
            }
            for (original, copy) in &manifest.copies {
                let copy = name
                    .strip_prefix(original)
                    .and_then(|rest| tensors.find(&format!("{copy}{rest}")));
                if let Some(found) = copy {
                    sources.copies.push((name, found.0, accept(found, shape)?));
                }
            }
        }

        for name in tensors.names().filter(|name| !used.contains(name)) {
            if BUFFERS.iter().any(|buffer| name.ends_with(buffer)) || name == "freqs_cis" {
                continue;
            }
            if manifest.ignored.iter().any(|part| name.contains(part)) {
                continue;
            }
            // An unused head for another task is harmless. An unused part of a layer or of a
            // fine-tune means that we would run a different model.
            let is_tuned = |part: &str| part.starts_with("lora_") || part.starts_with("trainable_");
            if name.split('.').any(|part| part.parse::<usize>().is_ok() || is_tuned(part)) {
                let problem = format_args!(
                    "tensor `{name}` has no place in the model that config.json describes"
                );
                return Err(LoadError::in_file(folder, problem));
            }
            tracing::warn!("tensor {name:?} is not used");
        }
        sources.check_size(folder)?;
        Ok(sources)
    }

    /// Refuses tensors that add up to far more than their files. In a PyTorch file, any number of
    /// tensors can be views of the same few bytes, and loading them could exhaust memory.
    fn check_size(&self, folder: &Path) -> Result<()> {
        let files: BTreeMap<_, _> =
            self.entries.values().map(|entry| (entry.file.path(), &entry.file)).collect();
        let stored = files.values().map(|file| file.size()).sum::<Result<u64>>()?;
        let bytes = self.entries.values().map(|entry| {
            let size = entry.element.as_ref().map_or(0, |element| element.size());
            (entry.shape.iter().product::<usize>() * size) as u64
        });
        let wanted = bytes.fold(0, u64::saturating_add);
        if wanted / MAX_SHARING > stored {
            let problem = format_args!(
                "its tensors overlap: they come to {wanted} bytes, in files of only {stored}"
            );
            return Err(LoadError::in_file(folder, problem));
        }
        Ok(())
    }

    /// The entry of a matrix's first tensor.
    pub(crate) fn entry(&self, matrix: MatrixId) -> &TensorEntry {
        self.entries[self.manifest.matrices[matrix.0].parts[0].tensor.as_str()]
    }

    /// Moves the weights to the device. It packs one matrix at a time, so that little more than the
    /// packed weights is ever in memory. `progress` is told how many more values are done.
    pub(crate) fn load<B: Backend>(
        &self,
        backend: &mut B,
        dtype: Dtype,
        quantization: Option<Quantization>,
        network: &Network,
        progress: &mut dyn FnMut(u64),
    ) -> Result<DeviceWeights<B>> {
        for &(original, copy, entry) in &self.copies {
            if !have_equal_values(original, self.entries[original], entry)? {
                let problem = format_args!(
                    "`{copy}` differs from `{original}`, so the loops do not share their weights"
                );
                return Err(entry.file.error(problem));
            }
        }

        let mut weights =
            DeviceWeights { matrices: Vec::new(), matrix_indices: Vec::new(), vectors: Vec::new() };
        let mut open = BTreeMap::new();
        let head =
            self.tied_matrix(&self.manifest.matrices[network.head().0])?.unwrap_or(network.head());
        let head_input_scales = self.head_input_scales(backend, network, &mut open)?;
        for (index, spec) in self.manifest.matrices.iter().enumerate() {
            if let Some(embedding) = self.tied_matrix(spec)? {
                weights.matrix_indices.push(weights.matrix_indices[embedding.0]);
                continue;
            }
            let readers = self.open_readers(spec)?;
            let in_memory = spec.parts.iter().filter(|part| !readers.contains_key(&*part.tensor));
            self.keep_open(backend, in_memory.chain(&spec.bias), &mut open)?;
            if spec.keep_f32 {
                self.check_finite(&open)?;
            }
            let parts: Vec<_> =
                spec.parts.iter().map(|part| matrix_source(part, &readers, &open)).collect();
            let parts: Vec<&dyn MatrixSource> = parts.iter().map(Box::as_ref).collect();
            let outputs: usize = spec.parts.iter().map(|part| part.shape[0]).sum();
            let mut bias: Vec<_> =
                spec.bias.iter().flat_map(|part| values(view(part, &open))).collect();
            bias.resize(outputs, 0.0);
            let id = MatrixId(index);
            let (dtype, quantization) = precision(id, spec, network, dtype, quantization);
            weights.matrix_indices.push(weights.matrices.len());
            weights.matrices.push(backend.pack_weights(gyre_kernels::LinearWeights {
                parts: &parts,
                bias: (!spec.bias.is_empty()).then_some(&bias),
                gated: spec.gated,
                dtype,
                quantization,
                activation_scales: if id == head { &head_input_scales } else { &[] },
            })?);
            progress((outputs * spec.parts[0].shape[1]) as u64);
        }
        for slice in &self.manifest.vectors {
            self.keep_open(backend, [slice].into_iter(), &mut open)?;
            self.check_finite(&open)?;
            let mut vector = B::Rows::default();
            backend.upload(&values(view(slice, &open)), slice.shape[1], &mut vector);
            weights.vectors.push(vector);
        }
        backend.synchronize()?;
        Ok(weights)
    }

    /// Opens the tensors of a matrix for the back end to read as it packs them, which spares a copy
    /// in memory. There are none if the matrix must first be checked, computed or reordered.
    fn open_readers(&self, spec: &'a MatrixSpec) -> Result<BTreeMap<&'a str, TensorReader<'a>>> {
        let is_stored_by_rows = |part: &Slice| {
            part.strides == [part.shape[1], 1]
                && !self.manifest.patches.contains_key(&part.tensor)
                && !self.manifest.derived.contains_key(&part.tensor)
                && self.entries[part.tensor.as_str()].is_contiguous()
        };
        if spec.keep_f32 || !spec.parts.iter().all(is_stored_by_rows) {
            return Ok(BTreeMap::new());
        }
        let names: BTreeSet<_> = spec.parts.iter().map(|part| part.tensor.as_str()).collect();
        names
            .into_iter()
            .map(|name| Ok((name, TensorReader::open(name, self.entries[name])?)))
            .collect()
    }

    /// Refuses open tensors that hold a NaN or an infinity. In most weights a NaN reaches the
    /// logits, and fails the request. In a router's or a gate's it would silently fix the decision.
    fn check_finite(&self, open: &BTreeMap<&str, Tensor>) -> Result<()> {
        for (&name, tensor) in open {
            if let Some(entry) = self.entries.get(name).filter(|_| !tensor.is_finite()) {
                let problem = format_args!("tensor `{name}` has infinite or NaN values");
                return Err(entry.file.error(problem));
            }
        }
        Ok(())
    }

    /// Estimates how much larger than average each input of the head is, from the gain of the norm
    /// before the head. A few inputs can be ten times the rest, and unless quantisation allows for
    /// that, they dominate the logits' rounding error.
    fn head_input_scales(
        &self,
        backend: &mut impl Backend,
        network: &Network,
        open: &mut BTreeMap<&'a str, Tensor>,
    ) -> Result<Vec<f32>> {
        let norm = network.transformer().and_then(|transformer| {
            transformer.final_norm.as_ref().or(transformer.recurrence.norm.as_ref())
        });
        let Some(gain) = norm.and_then(|norm| norm.affine[0][0]) else { return Ok(Vec::new()) };
        let gain = &self.manifest.vectors[gain.0];
        self.keep_open(backend, [gain].into_iter(), open)?;
        let gain = values(view(gain, open));
        let mean = gain.iter().map(|gain| gain.abs()).sum::<f32>() / gain.len() as f32;
        Ok(gain
            .iter()
            .map(|gain| if mean.is_normal() { (gain.abs() / mean).clamp(1.0, 16.0) } else { 1.0 })
            .collect())
    }

    /// The embedding, if `spec` is a head that is tied to it and the checkpoint stores no different
    /// head.
    fn tied_matrix(&self, spec: &MatrixSpec) -> Result<Option<MatrixId>> {
        let name = spec.parts[0].tensor.as_str();
        let Some(embedding) = spec.tied_to else { return Ok(None) };
        match self.entries.get(name) {
            Some(own) if !have_equal_values(name, own, self.entry(embedding))? => Ok(None),
            _ => Ok(Some(embedding)),
        }
    }

    /// Reads the slices' tensors into `open`, unless they are there already, and drops all others.
    fn keep_open(
        &self,
        backend: &mut impl Backend,
        slices: impl Iterator<Item = &'a Slice>,
        open: &mut BTreeMap<&'a str, Tensor>,
    ) -> Result<()> {
        let names: BTreeSet<_> = slices.map(|slice| slice.tensor.as_str()).collect();
        open.retain(|name, _| names.contains(name));
        for name in names {
            if !open.contains_key(name) {
                open.insert(name, self.read(backend, name)?);
            }
        }
        Ok(())
    }

    /// Reads a stored tensor and applies its patch, if it has one, or computes a derived tensor.
    fn read(&self, backend: &mut impl Backend, name: &str) -> Result<Tensor> {
        if let Some(patch) = self.manifest.patches.get(name) {
            let stored = |slice: &Slice| {
                let name = slice.tensor.as_str();
                Ok(values(view(slice, &[(name, self.entries[name].read(name)?)].into())))
            };
            let len = self.entries[name].shape.iter().product();
            let whole =
                Slice { tensor: name.into(), offset: 0, shape: [1, len], strides: [len, 1] };
            return patch.apply(stored(&whole)?, backend, stored);
        }
        let Some(derived) = self.manifest.derived.get(name) else {
            return self.entries[name].read(name);
        };
        let mut open = BTreeMap::new();
        self.keep_open(backend, derived.inputs.iter(), &mut open)?;
        let inputs = derived.inputs.iter().map(|input| values(view(input, &open))).collect();
        let bytes = (derived.formula)(inputs).into_iter().flat_map(f32::to_le_bytes).collect();
        Ok(Tensor { element: ElementType::F32, bytes })
    }
}

/// The precision of one matrix, in a model that is loaded in `dtype` and with `quantization`.
pub(crate) fn precision(
    id: MatrixId,
    spec: &MatrixSpec,
    network: &Network,
    dtype: Dtype,
    quantization: Option<Quantization>,
) -> (Dtype, Option<Quantization>) {
    if spec.keep_f32 {
        return (Dtype::F32, None);
    }
    let quantization = match quantization {
        _ if Some(id) == network.position_table() => None,
        // Fewer bits cost the most accuracy in the embedding and the head, so those stay in int8.
        Some(_) if [network.embedding(), network.head()].contains(&id) => Some(Quantization::Int8),
        quantization => quantization,
    };
    (dtype, quantization)
}

fn have_equal_values(name: &str, a: &TensorEntry, b: &TensorEntry) -> Result<bool> {
    Ok(a == b || a.read(name)? == b.read(name)?)
}

/// Where the back end finds a slice: in a file if its tensor has a reader, and else in memory.
fn matrix_source<'t>(
    slice: &Slice,
    readers: &'t BTreeMap<&str, TensorReader>,
    open: &'t BTreeMap<&str, Tensor>,
) -> Box<dyn MatrixSource + 't> {
    match readers.get(slice.tensor.as_str()) {
        Some(reader) => Box::new(reader.matrix(slice.offset, slice.shape)),
        None => Box::new(view(slice, open)),
    }
}

fn view<'t>(slice: &Slice, open: &'t BTreeMap<&str, Tensor>) -> MatrixView<'t> {
    let Tensor { element, bytes } = &open[slice.tensor.as_str()];
    let bytes = &bytes[slice.offset * element.size()..];
    MatrixView { bytes, element: *element, shape: slice.shape, strides: slice.strides }
}

fn values(view: MatrixView) -> Vec<f32> {
    let mut values = vec![0.0; view.shape[0] * view.shape[1]];
    for (row, out) in values.chunks_mut(view.shape[1]).enumerate() {
        view.read_row(row, out);
    }
    values
}
