//! PyTorch files, assembled here byte by byte.

use std::fs;
use std::io::{Cursor, Write};

use gyre_kernels::{Backend, Cpu, Dtype, LinearWeights, MatrixSource};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use zip::write::SimpleFileOptions;

use super::*;

fn text(text: &str) -> Vec<u8> {
    [b"X", &(text.len() as u32).to_le_bytes()[..], text.as_bytes()].concat()
}

fn int(value: i64) -> Vec<u8> {
    [&b"\x8a\x08"[..], &value.to_le_bytes()].concat()
}

fn tuple(items: &[Vec<u8>]) -> Vec<u8> {
    [b"(", &items.concat()[..], b"t"].concat()
}

fn dict(items: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let items = items.iter().flat_map(|(key, value)| [text(key), value.clone()].concat());
    [&b"}("[..], &items.collect::<Vec<_>>(), b"u"].concat()
}

fn call(module: &str, name: &str, arguments: &[Vec<u8>]) -> Vec<u8> {
    [format!("c{module}\n{name}\n").as_bytes(), &tuple(arguments), b"R"].concat()
}

/// A pickled tensor that is a view of the file's only storage, which holds the numbers 0 to 23.
fn tensor(offset: i64, shape: &[i64], strides: &[i64]) -> Vec<u8> {
    let class = b"ctorch\nFloatStorage\n".into();
    let storage = [tuple(&[text("storage"), class, text("0"), text("cpu"), int(24)]), b"Q".into()];
    let sizes = |sizes: &[i64]| tuple(&sizes.iter().map(|&size| int(size)).collect::<Vec<_>>());
    let arguments = [storage.concat(), int(offset), sizes(shape), sizes(strides)];
    call("torch._utils", "_rebuild_tensor_v2", &arguments)
}

/// A pickled object saved in three ways: as a zip file, as a zip64 file, and in the legacy format.
fn files(object: &[u8]) -> [Vec<u8>; 3] {
    let pickle = |object: &[u8]| [b"\x80\x02", object, b"."].concat();
    let storage: Vec<u8> = (0..24u8).flat_map(|value| f32::from(value).to_le_bytes()).collect();
    let zip = |large| {
        let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
        for (name, bytes) in [("a/data.pkl", &pickle(object)), ("a/data/0", &storage)] {
            zip.start_file(name, SimpleFileOptions::default().large_file(large)).unwrap();
            zip.write_all(bytes).unwrap();
        }
        zip.finish().unwrap().into_inner()
    };
    let magic = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19";
    let pickles = [magic, &int(1001)[..], b"}", object, &tuple(&[text("0")])].map(pickle);
    [zip(false), zip(true), [&pickles.concat()[..], &24u64.to_le_bytes(), &storage].concat()]
}

fn load(file: &[u8]) -> Result<BTreeMap<String, (TensorEntry, Vec<f32>)>> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("pytorch_model.bin"), file).unwrap();
    let tensors =
        Tensors::open(&ModelSource::folder(folder.path()))?.0.into_iter().map(|(name, entry)| {
            let bytes = entry.read(&name)?.bytes;
            let values = bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes));
            Ok((name, (entry, values.collect())))
        });
    tensors.collect()
}

fn sample() -> Vec<u8> {
    let parameter = call("torch._utils", "_rebuild_parameter", &[tensor(2, &[2, 2], &[2, 1])]);
    let weights = dict(&[
        ("a.plain", tensor(2, &[2, 2], &[2, 1])),
        ("a.alias", parameter),
        ("b", dict(&[("transposed", tensor(1, &[3, 2], &[1, 12]))])),
        ("expanded", tensor(22, &[2, 2], &[0, 1])),
        ("scalar", tensor(23, &[], &[])),
        ("unknown", call("some", "Class", &[tensor(0, &[1], &[1])])),
    ]);
    dict(&[("step", tensor(0, &[], &[])), ("state_dict", weights)])
}

#[test]
fn views_of_a_shared_storage_are_read_row_major() {
    for file in files(&sample()) {
        let tensors = load(&file).unwrap();
        let values: Vec<_> = tensors.iter().map(|(name, t)| (name.as_str(), &t.1[..])).collect();
        let expected: [(_, &[f32]); _] = [
            ("a.alias", &[2., 3., 4., 5.]),
            ("a.plain", &[2., 3., 4., 5.]),
            ("b.transposed", &[1., 13., 2., 14., 3., 15.]),
            ("expanded", &[22., 23., 22., 23.]),
            ("scalar", &[23.]),
        ];
        assert_eq!(values, expected);
        assert_eq!(tensors["a.alias"].0, tensors["a.plain"].0);
    }
}

#[test]
fn a_module_named_model_keeps_its_name() {
    let module = dict(&[("weight", tensor(0, &[1], &[1]))]);
    let [file, ..] = files(&dict(&[("model", module.clone()), ("head", module)]));
    assert!(load(&file).unwrap().keys().eq(["head.weight", "model.weight"]));
}

#[test]
fn each_fault_is_named() {
    let one = |tensor| dict(&[("w", tensor)]);
    // Each dict holds the one before it twice.
    let doubled = [&dict(&[("a", b"h\0".into()), ("b", b"h\0".into())])[..], b"q\0"].concat();
    let nested = [b"}U\x01a".repeat(50_000), b"N".into(), b"s".repeat(50_000)].concat();
    let cases = [
        (one(tensor(21, &[2, 2], &[2, 1])), "`w` reaches past the end of its storage"),
        (one(tensor(0, &[2, 2], &[i64::MAX, i64::MAX])), "`w` reaches past the end"),
        (one(tensor(0, &[1 << 40, 1 << 40], &[0, 0])), "larger than the file"),
        (one(tensor(0, &[2], &[-1])), "`w` is malformed"),
        (one(tensor(0, &[2], &[])), "`w` is malformed"),
        ([&b"}q\0"[..], &text("me"), b"h\0s"].concat(), "nest more than 32 deep"),
        (nested, "nest more than 32 deep"),
        ([b"}q\0".into(), doubled.repeat(30)].concat(), "more than 262144 items"),
        (b"X\xff\xff\xff\xff".into(), "cut short"),
        (b"h\x07".into(), "malformed"),
        (call("some", "Module", &[]), "save the model's `state_dict()`"),
    ];
    for (object, expected) in cases {
        let error = load(&files(&object)[0]).unwrap_err().to_string();
        assert!(error.contains(expected) && error.contains("pytorch_model.bin"), "{error}");
    }
    for file in files(&sample()) {
        let error = load(&file[..file.len() - 30]).unwrap_err().to_string();
        assert!(error.contains("cut short"), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1500,
        rng_seed: RngSeed::Fixed(0),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_never_panics(
        container in 0..3usize,
        edits in prop::collection::vec((any::<Index>(), prop_oneof![0..4u8, Just(255), any::<u8>()]), 1..4),
    ) {
        let mut file = files(&sample())[container].clone();
        for (index, byte) in edits {
            *index.get_mut(&mut file) = byte;
        }
        for (entry, values) in load(&file).unwrap_or_default().values() {
            prop_assert_eq!(values.len(), entry.shape.iter().product::<usize>());
        }
    }
}

#[test]
fn a_reader_gives_rows_from_the_file_and_names_the_tensor_if_the_file_shrinks() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("pytorch_model.bin");
    let [file, ..] = files(&dict(&[("weight", tensor(2, &[5, 4], &[4, 1]))]));
    fs::write(&path, file).unwrap();
    let tensors = Tensors::open(&ModelSource::folder(folder.path())).unwrap();
    let reader = TensorReader::open("weight", &tensors.0["weight"]).unwrap();
    // The tensor's last three rows.
    let matrix = reader.matrix(8, [3, 4]);

    let mut buffer = Vec::new();
    let mut row = [0.0; 4];
    matrix.rows(1..3, &mut buffer).unwrap().read_row(1, &mut row);
    assert_eq!(row, [18.0, 19.0, 20.0, 21.0]);

    fs::write(&path, []).unwrap();
    let packed = Cpu::new(2, None).unwrap().pack_weights(LinearWeights {
        parts: &[&matrix],
        bias: None,
        gated: false,
        dtype: Dtype::F32,
        quantization: None,
        activation_scales: &[],
    });
    let error = packed.err().unwrap().to_string();
    assert!(error.contains("pytorch_model.bin: tensor `weight`: "), "{error}");
}
