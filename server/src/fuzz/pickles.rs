//! Fuzzes the pickle of a PyTorch file. The checkpoint must either be refused, with an error that
//! names its path, or load and run a request.

use std::fs;

use serde_json::json;

use super::checkpoints::assert_refused_or_runs;
use super::{FuzzTarget, Validation, scratch};

/// An input is the pickle of a tiny Llama's state dict. The file around it has the legacy layout,
/// which records no offsets or lengths that a mutation would make wrong.
pub const PICKLE: FuzzTarget = FuzzTarget { name: "pickle", property: check_pickle, seeds };

/// The side of every matrix of the model.
const SIZE: u8 = 16;
const MATRICES: [&str; 8] = [
    "embed_tokens",
    "layers.0.self_attn.q_proj",
    "layers.0.self_attn.k_proj",
    "layers.0.self_attn.v_proj",
    "layers.0.self_attn.o_proj",
    "layers.0.mlp.gate_proj",
    "layers.0.mlp.up_proj",
    "layers.0.mlp.down_proj",
];
const NORMS: [&str; 3] = ["layers.0.input_layernorm", "layers.0.post_attention_layernorm", "norm"];
/// The values in the file's one storage, of which each tensor views its own part.
const STORAGE_LEN: u16 = 4096;

fn check_pickle(state_dict: &[u8]) -> Validation {
    // Three pickles come before the state dict: a magic number, a version, and facts of the system.
    const HEAD: &[u8] =
        b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19.\x80\x02M\xe9\x03.\x80\x02}.";
    const STORAGE_KEYS: &[u8] = b"\x80\x02(U\x010t.";
    let storage_len = u64::from(STORAGE_LEN).to_le_bytes();
    // This byte, repeated, is a small positive number in every float format.
    let storage = [0x3c; 4 * STORAGE_LEN as usize];
    let file = [HEAD, state_dict, STORAGE_KEYS, &storage_len, &storage].concat();
    let folder = scratch::folder("pickle", |folder| {
        let config = json!({"model_type": "llama", "vocab_size": SIZE, "hidden_size": SIZE,
            "intermediate_size": SIZE, "num_hidden_layers": 1, "num_attention_heads": 1,
            "max_position_embeddings": 16, "tie_word_embeddings": true});
        fs::write(folder.join("config.json"), config.to_string()).unwrap();
    });
    scratch::overwrite(&folder.join("pytorch_model.bin"), &file);
    assert_refused_or_runs(&folder)
}

/// The opcodes before and after some part of a pickle. Python's `pickletools` explains them.
type Wrapping = [&'static [u8]; 2];

/// The ways in which programs hold a state dict's items.
const CONTAINERS: [Wrapping; 3] = [
    [b"\x80\x02}(", b"u."],
    [b"\x80\x04\x8c\x0bcollections\x8c\x0bOrderedDict\x93)R(", b"u}b."],
    [b"\x80\x02}(U\x05epochJ\x01\0\0\0U\x04lossG?\0\0\0\0\0\0\0U\x0astate_dict}(", b"uu."],
];
/// A tensor is saved bare, or in a parameter.
const TENSOR_WRAPPINGS: [Wrapping; 2] =
    [[b"", b""], [b"ctorch._utils\n_rebuild_parameter\n", b"\x88}\x87R"]];

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for [open, close] in CONTAINERS {
        for wrapping in TENSOR_WRAPPINGS {
            // The strides of the last make its matrices transposed views.
            for (element, strides) in
                [("Float", [SIZE, 1]), ("Half", [SIZE, 1]), ("BFloat16", [1, SIZE])]
            {
                let items = state_dict_items(element, strides, wrapping);
                seeds.push([open, &items, close].concat());
            }
        }
    }
    seeds
}

/// The opcodes that push each tensor's name and value.
fn state_dict_items(element: &str, matrix_strides: [u8; 2], [open, close]: Wrapping) -> Vec<u8> {
    // The function that rebuilds a tensor, and the storage, are memoised as 0 and 1, and popped.
    let mut opcodes = b"ctorch._utils\n_rebuild_tensor_v2\nq\x000".to_vec();
    opcodes.extend(format!("(U\x07storagectorch\n{element}Storage\nU\x010U\x03cpuM").bytes());
    opcodes.extend(STORAGE_LEN.to_le_bytes());
    opcodes.extend(b"tQq\x010");

    let matrices = MATRICES.map(|name| (name, tuple(&[SIZE, SIZE]), tuple(&matrix_strides)));
    let norms = NORMS.map(|name| (name, tuple(&[SIZE]), tuple(&[1])));
    let offsets = (0..STORAGE_LEN).step_by(usize::from(SIZE).pow(2));
    for ((module, shape, strides), offset) in matrices.into_iter().chain(norms).zip(offsets) {
        let name = format!("model.{module}.weight");
        opcodes.extend([b'U', name.len() as u8]);
        opcodes.extend(name.bytes());
        let offset = offset.to_le_bytes();
        opcodes
            .extend([open, b"h\0(h\x01M", &offset, &shape, &strides, b"\x89}tR", close].concat());
    }
    opcodes
}

fn tuple(numbers: &[u8]) -> Vec<u8> {
    let items = numbers.iter().flat_map(|&number| [b'K', number]);
    [b'('].into_iter().chain(items).chain([b't']).collect()
}
