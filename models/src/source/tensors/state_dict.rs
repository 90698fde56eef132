//! The tensors in a pickle that PyTorch wrote: each is a strided view of a named storage.

use std::collections::HashMap;
use std::ops::Range;

use gyre_kernels::ElementType;

use super::TensorEntry;
use super::pickle::{FormatFault, ObjectId, Pickle, PickleObject};
use crate::source::SourceFile;

/// Keys under which training scripts put the weights, beside the optimiser's state and the like.
const WRAPPERS: [&str; 3] = ["state_dict", "model_state_dict", "model"];

const MAX_NESTING: usize = 32;
const MAX_DIMENSIONS: usize = 16;
const MAX_NAME: usize = 1 << 9;
/// Dicts can hold each other many times over, so a small file can name any number of items.
const MAX_ITEMS: usize = 1 << 18;

/// Each storage class of PyTorch, with its element type and the bytes in one value. A type that we
/// cannot compute with has its name instead.
const CLASSES: [(&str, Result<ElementType, &str>, u64); 13] = [
    ("FloatStorage", Ok(ElementType::F32), 4),
    ("HalfStorage", Ok(ElementType::F16), 2),
    ("BFloat16Storage", Ok(ElementType::Bf16), 2),
    ("DoubleStorage", Err("F64"), 8),
    ("LongStorage", Err("I64"), 8),
    ("IntStorage", Err("I32"), 4),
    ("ShortStorage", Err("I16"), 2),
    ("CharStorage", Err("I8"), 1),
    ("ByteStorage", Err("U8"), 1),
    ("BoolStorage", Err("BOOL"), 1),
    ("ComplexFloatStorage", Err("C64"), 8),
    ("ComplexDoubleStorage", Err("C128"), 16),
    // An untyped storage holds the newer element types, none of which is smaller than a byte.
    ("UntypedStorage", Err("of a narrow format, such as fp8"), 1),
];

/// The range of bytes that each storage takes in the file, by the storage's key.
pub(super) type StorageExtents = HashMap<String, Range<u64>>;

/// A pickle's reference to a storage.
pub(super) struct StorageRef<'a> {
    pub(super) key: &'a str,
    /// Bytes in one value.
    pub(super) element_size: u64,
    element: Result<ElementType, &'static str>,
    /// Where the reference starts within the storage, in values. Only the oldest files use this.
    view_offset: u64,
}

impl<'a> StorageRef<'a> {
    /// Parses a persistent id, which is how `torch.save` refers to a storage.
    pub(super) fn of(pickle: &'a Pickle, object: &PickleObject) -> Option<Self> {
        let PickleObject::Persistent(fields) = *object else { return None };
        let &[_tag, class, key, _device, _len, ref view @ ..] = pickle.sequence(fields)? else {
            return None;
        };
        let class = pickle.global(class)?;
        let &(_, element, element_size) = CLASSES.iter().find(|known| {
            class.strip_suffix(known.0).is_some_and(|module| module.ends_with('.'))
        })?;
        let view_offset = match view.first().and_then(|&view| pickle.sequence(view)) {
            Some(view) => pickle.int(*view.get(1)?)?,
            None => 0,
        };
        let key = pickle.text(key).filter(|key| key.len() <= MAX_NAME)?;
        Some(Self { key, element_size, element, view_offset })
    }
}

/// A parsed pickle, and the file that holds the storages which the pickle refers to.
pub(super) struct StateDict<'a> {
    pub(super) pickle: &'a Pickle,
    pub(super) extents: &'a StorageExtents,
    pub(super) file: &'a SourceFile,
    pub(super) file_len: u64,
}

impl StateDict<'_> {
    /// Every tensor, named by the keys that lead to it, joined with dots.
    pub(super) fn entries(&self) -> Result<Vec<(String, TensorEntry)>, FormatFault> {
        self.entries_of(self.weights_dict())
    }

    /// The tensors in one dict and in the dicts nested in it.
    pub(super) fn entries_of(
        &self,
        dict: ObjectId,
    ) -> Result<Vec<(String, TensorEntry)>, FormatFault> {
        let pickle = self.pickle;
        let mut entries = Vec::new();
        let mut items = 0;
        let mut pending = vec![(String::new(), dict, 0)];
        while let Some((prefix, dict, nesting)) = pending.pop() {
            if nesting > MAX_NESTING {
                return Err(format!("its dicts nest more than {MAX_NESTING} deep"));
            }
            for &(key, value) in pickle.dict(dict).unwrap_or_default() {
                items += 1;
                if items > MAX_ITEMS {
                    return Err(format!("its dicts hold more than {MAX_ITEMS} items"));
                }
                let name = match pickle.get(key) {
                    PickleObject::Text(key) => format!("{prefix}{key}"),
                    PickleObject::Int(key) => format!("{prefix}{key}"),
                    _ => continue,
                };
                if name.len() > MAX_NAME {
                    return Err(format!("it has a name of more than {MAX_NAME} bytes"));
                } else if pickle.dict(value).is_some() {
                    pending.push((name + ".", value, nesting + 1));
                } else if let Some(arguments) = self.tensor_arguments(value) {
                    let entry = self.entry(arguments);
                    let entry = entry.map_err(|fault| format!("tensor `{name}` {fault}"))?;
                    entries.push((name, entry));
                }
            }
        }
        if entries.is_empty() {
            return Err("it holds no dict of tensors; save the model's `state_dict()`".into());
        }
        Ok(entries)
    }

    /// The dict of weights: the root, or the value of one of `WRAPPERS`. A state dict is known by
    /// the dots in its keys, which tells it from a submodule that happens to be named `model`.
    fn weights_dict(&self) -> ObjectId {
        let pickle = self.pickle;
        let has_dotted_keys = |&dict: &ObjectId| {
            let mut items = pickle.dict(dict).unwrap_or_default().iter().take(MAX_NESTING);
            items.any(|item| pickle.text(item.0).is_some_and(|key| key.contains('.')))
        };
        let wrapped = WRAPPERS.iter().filter_map(|key| pickle.field(pickle.root, key));
        std::iter::once(pickle.root).chain(wrapped).find(has_dotted_keys).unwrap_or(pickle.root)
    }

    /// The arguments that would rebuild this object, if it is a dense tensor.
    fn tensor_arguments(&self, object: ObjectId) -> Option<&[ObjectId]> {
        let pickle = self.pickle;
        let call = |object| match *pickle.get(object) {
            PickleObject::Call(callee, arguments) => Some((callee, arguments)),
            _ => None,
        };
        let (mut callee, mut arguments) = call(object)?;
        // The deepest nesting is a tensor subclass, which wraps a parameter, which wraps a tensor.
        for _ in 0..3 {
            let name = pickle.global(callee)?.strip_prefix("torch._")?.split_once("._rebuild_")?.1;
            (callee, arguments) = match (name, pickle.sequence(arguments)?) {
                ("tensor" | "tensor_v2" | "tensor_v3", arguments) => return Some(arguments),
                ("parameter" | "parameter_with_state", &[data, ..]) => call(data)?,
                ("from_type" | "from_type_v2", &[callee, _, arguments, ..]) => (callee, arguments),
                _ => return None,
            };
        }
        None
    }

    /// Locates a tensor from the arguments of its `_rebuild_tensor` call, and checks its bounds.
    fn entry(&self, arguments: &[ObjectId]) -> Result<TensorEntry, FormatFault> {
        let pickle = self.pickle;
        let sizes = |id| -> Option<Vec<usize>> {
            let sizes = pickle.sequence(id).filter(|sizes| sizes.len() <= MAX_DIMENSIONS)?;
            sizes.iter().map(|&size| pickle.int(size)).collect()
        };
        let parse = || {
            let &[storage, offset, shape, strides, ..] = arguments else { return None };
            let storage = StorageRef::of(pickle, pickle.get(storage))?;
            let first = pickle.int::<u64>(offset)?.checked_add(storage.view_offset)?;
            let (shape, strides) = (sizes(shape)?, sizes(strides)?);
            (shape.len() == strides.len()).then_some((storage, first, shape, strides))
        };
        let (StorageRef { key, element_size: size, mut element, .. }, first, shape, strides) =
            parse().ok_or("is malformed")?;
        let extent = self.extents.get(key).ok_or_else(|| format!("lacks its storage `{key}`"))?;

        // A stride of 0 lets a few stored bytes stand for any number of values.
        let bytes = shape.iter().fold(size, |n, &len| n.saturating_mul(len.max(1) as u64));
        if bytes > self.file_len {
            return Err(format!("has shape {shape:?}, which is larger than the file"));
        }
        let end =
            first.saturating_add(super::strided_span(&shape, &strides) as u64).saturating_mul(size);
        if end > extent.end - extent.start && !shape.contains(&0) {
            return Err(format!("reaches past the end of its storage `{key}`"));
        }
        // A seventh argument holds flags that change the values' meaning, such as a lazy negation.
        if let Some(&[flags]) = arguments.get(6..)
            && pickle.dict(flags).is_some_and(|flags| !flags.is_empty())
        {
            element = Err("a negated or conjugated view");
        }
        Ok(TensorEntry {
            file: self.file.clone(),
            offset: extent.start + first.saturating_mul(size).min(extent.end - extent.start),
            element: element.map_err(String::from),
            strides: (!is_row_major(&shape, &strides)).then_some(strides),
            shape,
        })
    }
}

fn is_row_major(shape: &[usize], strides: &[usize]) -> bool {
    if shape.contains(&0) {
        return true;
    }
    let mut expected_stride = 1;
    for (&len, &stride) in shape.iter().zip(strides).rev() {
        // The stride of a dimension of length 1 is never used, so it may be anything.
        if len != 1 && stride != expected_stride {
            return false;
        }
        expected_stride *= len;
    }
    true
}
