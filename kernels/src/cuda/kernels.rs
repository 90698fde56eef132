//! Every kernel's signature, as a typed method of [`LaunchQueue`] that records a launch. A test
//! checks the signatures against the PTX.

use bytemuck::{Pod, Zeroable};

use super::attention::{KvCacheArg, RopeArg};
use super::matmul::Epilogue;
use super::matrix::{MatrixArg, StripShape};
use super::queue::LaunchQueue;
use super::rows::NormArg;
use super::script::{LaunchConfig, LaunchScript};

/// Stands for an absent row, slot or token, as `NONE` does in the kernels.
pub(super) const NONE: u32 = u32::MAX;

/// An address on the device.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct DevicePtr(pub(super) u64);

impl DevicePtr {
    pub(super) const NULL: Self = Self(0);

    pub(super) fn byte_offset(self, bytes: usize) -> Self {
        Self(self.0 + bytes as u64)
    }
}

/// Names a list in the descriptor (see `queue.rs`) by the index of its header. A list may be only a
/// length, with no items.
#[derive(Clone, Copy)]
pub(super) struct ListHandle(pub(super) usize);

/// A type that can be passed to a kernel.
pub(super) trait KernelArg {
    /// The parameter's type in PTX, and its size in bytes.
    const PARAMETER: (&str, usize);

    fn push(self, script: &mut LaunchScript);
}

macro_rules! plain_arguments {
    ($($type:ty => $ptx:literal,)*) => {$(
        impl KernelArg for $type {
            const PARAMETER: (&str, usize) = ($ptx, size_of::<Self>());

            fn push(self, script: &mut LaunchScript) {
                script.push_bytes(bytemuck::bytes_of(&self));
            }
        }
    )*};
}

plain_arguments! {
    u32 => "u32",
    f32 => "f32",
    DevicePtr => "u64",
    KvCacheArg => "b8",
    MatrixArg => "b8",
    NormArg => "b8",
    Epilogue => "b8",
    RopeArg => "b8",
    StripShape => "b8",
}

/// Sizes are 32 bits on the device.
impl KernelArg for usize {
    const PARAMETER: (&str, usize) = u32::PARAMETER;

    fn push(self, script: &mut LaunchScript) {
        u32::try_from(self).expect("a size fits in 32 bits").push(script);
    }
}

impl KernelArg for bool {
    const PARAMETER: (&str, usize) = u32::PARAMETER;

    fn push(self, script: &mut LaunchScript) {
        u32::from(self).push(script);
    }
}

impl KernelArg for ListHandle {
    const PARAMETER: (&str, usize) = ("b8", 8);

    fn push(self, script: &mut LaunchScript) {
        script.push_list(self);
    }
}

pub(super) struct PtxModule {
    /// The PTX text, which ends with a zero byte.
    pub(super) ptx: &'static str,
    /// Each kernel's name, and the [`KernelArg::PARAMETER`] of each of its parameters.
    pub(super) kernels: &'static [(&'static str, &'static [(&'static str, usize)])],
}

macro_rules! modules {
    ($($module:literal { $($($name:ident)|+: $parameters:tt;)* })*) => {
        /// Every kernel, numbered in the order of [`MODULES`].
        #[allow(non_camel_case_types)]
        enum Kernel { $($($($name,)+)*)* }

        pub(super) const MODULES: &[PtxModule] = &[$(PtxModule {
            ptx: concat!(include_str!(concat!("ptx/", $module, ".ptx")), "\0"),
            kernels: &[$($((stringify!($name), modules!(@types $parameters)),)+)*],
        },)*];

        #[allow(clippy::too_many_arguments)]
        impl LaunchQueue { $($($(modules!(@method $name $parameters);)+)*)* }
    };
    (@types ($($argument:ident: $type:ty),*)) => { &[$(<$type>::PARAMETER),*] };
    (@method $name:ident ($($argument:ident: $type:ty),*)) => {
        pub(super) fn $name(&mut self, grid: LaunchConfig, $($argument: $type),*) {
            if let Some(script) = self.begin(Kernel::$name as usize, grid) {
                $($argument.push(script);)*
            }
        }
    };
}

modules! {
    "attention" {
        attend_f32 | attend_bf16_64 | attend_bf16_128: (
            items: ListHandle, runs: ListHandle, scattered_slots: ListHandle,
            key_limits: ListHandle, queries: DevicePtr, partials: DevicePtr, out: DevicePtr,
            scale: f32, cache: KvCacheArg
        );
        merge_parts: (
            partials: DevicePtr, key_limits: ListHandle, parts: usize, size: usize, out: DevicePtr
        );
    }
    "average" {
        average_kv: (slots: ListHandle, cache: KvCacheArg);
    }
    "blend" {
        add | amplify: (x: DevicePtr, rows: ListHandle, width: usize, out: DevicePtr);
        blend: (x: DevicePtr, keep: DevicePtr, rows: ListHandle, width: usize, state: DevicePtr);
    }
    "compare" {
        compare: (before: DevicePtr, after: DevicePtr, width: usize, changes: ListHandle);
    }
    "copy" {
        zeros | upload: (list: ListHandle, width: usize, out: DevicePtr);
        download: (x: DevicePtr, width: usize, words: ListHandle);
    }
    "embed" {
        embed: (
            strips: DevicePtr, bits: usize, input_scales: DevicePtr, ids: ListHandle, width: usize,
            scale: f32, out: DevicePtr
        );
    }
    "gather" {
        gather | scatter: (x: DevicePtr, rows: ListHandle, width: usize, out: DevicePtr);
        scatter_add: (x: DevicePtr, terms: ListHandle, width: usize, out: DevicePtr, stride: usize);
    }
    "logits" {
        read_logits: (
            rows: DevicePtr, len: usize, queries: ListHandle, logit_biases: ListHandle,
            masks: ListHandle, scratch: DevicePtr, outputs: ListHandle, tops: ListHandle
        );
    }
    "noise" {
        noise: (sources: ListHandle, width: usize, out: DevicePtr);
        perturb: (sources: ListHandle, mass: f32, factor: f32, width: usize, x: DevicePtr);
    }
    "norm" {
        normalise: (
            x: DevicePtr, rows: ListHandle, width: usize, norm: NormArg, accumulate: bool,
            out: DevicePtr
        );
    }
    "product" {
        narrow_f32 | narrow_bf16 | narrow_int8 | narrow_int4
        | wide_f32 | wide_bf16 | wide_int8 | wide_int4: (
            octets: DevicePtr, rows: ListHandle, matrix: MatrixArg, tiles: DevicePtr,
            shape: StripShape, to: Epilogue, partials: DevicePtr
        );
        sum_slices: (
            partials: DevicePtr, rows: ListHandle, matrix: MatrixArg, tiles: DevicePtr,
            tile_rows: usize, shape: StripShape, to: Epilogue
        );
    }
    "rope" {
        find_rotations: (
            positions: ListHandle, frequencies: ListHandle, amplitude: f32, rotations: DevicePtr
        );
        store_kv: (
            qkv: DevicePtr, slot_mapping: ListHandle, norm: NormArg, rope: RopeArg,
            cache: KvCacheArg
        );
        place_queries: (
            qkv: DevicePtr, rows: ListHandle, norm: NormArg, rope: RopeArg, cache: KvCacheArg,
            queries: DevicePtr
        );
    }
    "route" {
        choose: (
            scores: DevicePtr, rows: ListHandle, experts: usize, active: usize, choices: DevicePtr
        );
        sort_choices: (
            choices: DevicePtr, rows: ListHandle, active: usize, experts: ListHandle,
            tile_rows: usize, capacity: usize, tiles: DevicePtr, sources: DevicePtr,
            places: DevicePtr
        );
        combine: (
            x: DevicePtr, choices: DevicePtr, places: DevicePtr, rows: ListHandle, active: usize,
            width: usize, out: DevicePtr, stride: usize
        );
    }
    "stage" {
        stage: (
            x: DevicePtr, rows: ListHandle, sources: DevicePtr, gathers: bool, width: usize,
            norm: NormArg, input_scales: DevicePtr, bits: usize, octets: DevicePtr
        );
    }
    "transpose" {
        transpose: (
            x: DevicePtr, matrices: ListHandle, height: usize, width: usize, out: DevicePtr
        );
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Reads `.param .u64 name` or `.param .align 8 .b8 name[24]`.
    fn parameter(text: &str) -> (&str, usize) {
        match text.trim_end().strip_suffix(']').and_then(|text| text.split_once('[')) {
            Some((_, len)) => ("b8", len.parse().unwrap()),
            None => {
                let kind = &text.split_whitespace().nth(1).unwrap()[1..];
                (kind, kind[1..].parse::<usize>().unwrap() / 8)
            }
        }
    }

    #[test]
    fn every_entry_has_a_method_with_its_parameters() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/cuda/ptx"));
        assert_eq!(folder.unwrap().count(), MODULES.len());
        for PtxModule { ptx, kernels } in MODULES {
            let entries = ptx.split(".entry ").skip(1).map(|entry| {
                let (name, list) = entry.split_once(')').unwrap().0.split_once('(').unwrap();
                (name, list.split(',').map(parameter).collect())
            });
            let methods = kernels.iter().map(|&(name, parameters)| (name, parameters.to_vec()));
            assert_eq!(BTreeMap::from_iter(methods), BTreeMap::<_, Vec<_>>::from_iter(entries));
        }
    }
}
