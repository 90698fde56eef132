//! Every kernel's signature, as a typed method of [`Queue`]. A test holds them against the PTX.

use bytemuck::{Pod, Zeroable};

use super::attention::{CacheView, RopeView};
use super::matmul::Output;
use super::matrix::{MatrixView, Shape};
use super::queue::Queue;
use super::rows::NormView;
use super::script::{Grid, Script};

/// No row, slot or token.
pub(super) const NONE: u32 = u32::MAX;

/// An address on the device.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Ptr(pub(super) u64);

impl Ptr {
    pub(super) const NULL: Self = Self(0);

    pub(super) fn plus(self, bytes: usize) -> Self {
        Self(self.0 + bytes as u64)
    }
}

/// A list in the descriptor, or only its length, by the number of its header.
#[derive(Clone, Copy)]
pub(super) struct List(pub(super) usize);

/// What a kernel can be passed.
pub(super) trait Argument {
    /// Its type in PTX, and its bytes.
    const PARAMETER: (&str, usize);

    fn push(self, script: &mut Script);
}

macro_rules! plain_arguments {
    ($($type:ty => $ptx:literal,)*) => {$(
        impl Argument for $type {
            const PARAMETER: (&str, usize) = ($ptx, size_of::<Self>());

            fn push(self, script: &mut Script) {
                script.push_bytes(bytemuck::bytes_of(&self));
            }
        }
    )*};
}

plain_arguments! {
    u32 => "u32",
    f32 => "f32",
    Ptr => "u64",
    CacheView => "b8",
    MatrixView => "b8",
    NormView => "b8",
    Output => "b8",
    RopeView => "b8",
    Shape => "b8",
}

/// Sizes are 32 bits on the device.
impl Argument for usize {
    const PARAMETER: (&str, usize) = u32::PARAMETER;

    fn push(self, script: &mut Script) {
        u32::try_from(self).expect("a size fits in 32 bits").push(script);
    }
}

impl Argument for bool {
    const PARAMETER: (&str, usize) = u32::PARAMETER;

    fn push(self, script: &mut Script) {
        u32::from(self).push(script);
    }
}

impl Argument for List {
    const PARAMETER: (&str, usize) = ("b8", 8);

    fn push(self, script: &mut Script) {
        script.push_list(self);
    }
}

pub(super) struct Module {
    /// Ends with a zero byte.
    pub(super) ptx: &'static str,
    pub(super) kernels: &'static [(&'static str, &'static [(&'static str, usize)])],
}

macro_rules! modules {
    ($($module:literal { $($($name:ident)|+: $parameters:tt;)* })*) => {
        /// In the order of [`MODULES`].
        #[allow(non_camel_case_types)]
        enum Kernel { $($($($name,)+)*)* }

        pub(super) const MODULES: &[Module] = &[$(Module {
            ptx: concat!(include_str!(concat!("ptx/", $module, ".ptx")), "\0"),
            kernels: &[$($((stringify!($name), modules!(@types $parameters)),)+)*],
        },)*];

        #[allow(clippy::too_many_arguments)]
        impl Queue { $($($(modules!(@method $name $parameters);)+)*)* }
    };
    (@types ($($argument:ident: $type:ty),*)) => { &[$(<$type>::PARAMETER),*] };
    (@method $name:ident ($($argument:ident: $type:ty),*)) => {
        pub(super) fn $name(&mut self, grid: Grid, $($argument: $type),*) {
            if let Some(script) = self.begin(Kernel::$name as usize, grid) {
                $($argument.push(script);)*
            }
        }
    };
}

modules! {
    "attention" {
        attend_f32 | attend_bf16_64 | attend_bf16_128: (
            items: List, runs: List, loose: List, limits: List, queries: Ptr, partials: Ptr,
            out: Ptr, scale: f32, cache: CacheView
        );
        merge_parts: (partials: Ptr, limits: List, parts: usize, size: usize, out: Ptr);
    }
    "average" {
        average_kv: (slots: List, cache: CacheView);
    }
    "blend" {
        add | amplify: (x: Ptr, rows: List, width: usize, out: Ptr);
        blend: (x: Ptr, keep: Ptr, rows: List, width: usize, state: Ptr);
    }
    "compare" {
        compare: (before: Ptr, after: Ptr, width: usize, changes: List);
    }
    "copy" {
        zeros | upload: (list: List, width: usize, out: Ptr);
        download: (x: Ptr, width: usize, words: List);
    }
    "embed" {
        embed: (strips: Ptr, bits: usize, discounts: Ptr, ids: List, width: usize, scale: f32, out: Ptr);
    }
    "gather" {
        gather | scatter: (x: Ptr, rows: List, width: usize, out: Ptr);
        scatter_add: (x: Ptr, terms: List, width: usize, out: Ptr, stride: usize);
    }
    "logits" {
        read_logits: (
            rows: Ptr, len: usize, queries: List, adjustments: List, masks: List, scratch: Ptr,
            readings: List, tops: List
        );
    }
    "noise" {
        noise: (sources: List, width: usize, out: Ptr);
        perturb: (sources: List, mass: f32, factor: f32, width: usize, x: Ptr);
    }
    "norm" {
        normalise: (x: Ptr, rows: List, width: usize, norm: NormView, accumulate: bool, out: Ptr);
    }
    "product" {
        narrow_f32 | narrow_bf16 | narrow_int8 | narrow_int4
        | wide_f32 | wide_bf16 | wide_int8 | wide_int4: (
            octets: Ptr, rows: List, matrix: MatrixView, tiles: Ptr, shape: Shape, to: Output,
            partials: Ptr
        );
        sum_slices: (
            partials: Ptr, rows: List, matrix: MatrixView, tiles: Ptr, tile_rows: usize,
            shape: Shape, to: Output
        );
    }
    "rope" {
        find_rotations: (positions: List, frequencies: List, amplitude: f32, rotations: Ptr);
        store_kv: (qkv: Ptr, writes: List, norm: NormView, rope: RopeView, cache: CacheView);
        place_queries: (
            qkv: Ptr, rows: List, norm: NormView, rope: RopeView, cache: CacheView, queries: Ptr
        );
    }
    "route" {
        choose: (scores: Ptr, rows: List, members: usize, active: usize, choices: Ptr);
        sort_choices: (
            choices: Ptr, rows: List, active: usize, members: List, tile_rows: usize,
            capacity: usize, tiles: Ptr, sources: Ptr, places: Ptr
        );
        combine: (
            x: Ptr, choices: Ptr, places: Ptr, rows: List, active: usize, width: usize, out: Ptr,
            stride: usize
        );
    }
    "stage" {
        stage: (
            x: Ptr, rows: List, sources: Ptr, gathers: bool, width: usize, norm: NormView,
            discounts: Ptr, bits: usize, octets: Ptr
        );
    }
    "transpose" {
        transpose: (x: Ptr, matrices: List, height: usize, width: usize, out: Ptr);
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
        for Module { ptx, kernels } in MODULES {
            let entries = ptx.split(".entry ").skip(1).map(|entry| {
                let (name, list) = entry.split_once(')').unwrap().0.split_once('(').unwrap();
                (name, list.split(',').map(parameter).collect())
            });
            let methods = kernels.iter().map(|&(name, parameters)| (name, parameters.to_vec()));
            assert_eq!(BTreeMap::from_iter(methods), BTreeMap::<_, Vec<_>>::from_iter(entries));
        }
    }
}
