//! The CUDA back end. The kernels are in `device`, and `ptx` has what NVRTC makes of them.

mod attention;
mod driver;
mod kernels;
mod logits;
mod matmul;
mod matrix;
mod queue;
mod rows;
mod script;

use self::attention::{CudaAttentionPlan, CudaKvCache};
use self::driver::{Gpu, Result};
use self::kernels::ListHandle;
use self::matmul::MatmulScratch;
use self::matrix::CudaMatrix;
use self::queue::{CudaPending, LaunchQueue};
use self::rows::{CudaRows, NormArg};
use self::script::{LaunchConfig, padded_rows};
use crate::{
    AttentionMetadata, AttentionParams, Backend, BackendEconomics, KvLayout, KvSlot, LinearWeights,
    LogitsRequest, MatmulFusion, MoeParams, NormParams, NormalTails, RngKey, Rope, RowChange,
    SamplerOutput,
};

/// The first GPU that this process can see.
pub struct Cuda {
    queue: LaunchQueue,
    matmul_scratch: MatmulScratch,
    /// Device memory that attention and sampling reuse.
    scratch: [CudaRows; 2],
}

impl Cuda {
    /// Opens the GPU and loads the kernels, or says why it cannot.
    pub fn new() -> Result<Self> {
        let queue = LaunchQueue::new(Gpu::open()?)?;
        Ok(Self { queue, matmul_scratch: MatmulScratch::default(), scratch: Default::default() })
    }

    /// Fails unless this machine has NVIDIA's driver.
    pub fn find_driver() -> Result<()> {
        driver::find_driver()
    }

    /// Bytes of GPU memory that no process has allocated.
    pub fn free_memory(&self) -> Result<u64> {
        self.queue.gpu.free_memory()
    }

    /// Moves `bytes` of GPU memory into this model's pool, which keeps them. Weights, caches and
    /// activations are then allocated from the pool, which grows only if they do not fit.
    pub fn reserve(&mut self, bytes: u64) -> Result<()> {
        self.queue.finish()?;
        drop(self.queue.gpu.allocate(bytes as usize)?);
        self.queue.gpu.reclaim().and_then(|()| self.queue.gpu.synchronise())
    }

    /// The launch configuration and the row count for a kernel that gives each row of `x` a block.
    fn block_per_row(&mut self, x: &CudaRows) -> (LaunchConfig, ListHandle) {
        (LaunchConfig::rows(x.len, x.width), self.queue.count(x.len))
    }

    /// Puts each row's random key and scale into the descriptor, as `Source` in `device/noise.cu`.
    fn sources(&mut self, row_keys: &[(RngKey, f32)]) -> ListHandle {
        let source = |&(key, scale): &(RngKey, f32)| [key.key[0], key.key[1], scale.to_bits()];
        self.queue.list(&Vec::from_iter(row_keys.iter().map(source)))
    }
}

impl Backend for Cuda {
    type Rows = CudaRows;
    type Matrix = CudaMatrix;
    type KvCache = CudaKvCache;
    type AttentionPlan = CudaAttentionPlan;
    type Pending<T> = CudaPending<T>;

    /// Enough to give each multiprocessor of a large GPU a row to reduce.
    const MAX_LOGIT_ROWS: usize = 256;

    /// These are the CPU's values: none has been measured on a GPU.
    fn economics() -> BackendEconomics {
        BackendEconomics {
            free_rows: 12,
            max_num_batched_tokens: 512,
            default_dtype: |stored| stored,
        }
    }

    fn check_kv_layout(layout: KvLayout) -> Result<()> {
        attention::check_layout(layout).map(drop)
    }

    fn describe(&self) -> String {
        format!("cuda ({})", self.queue.gpu.name)
    }

    fn pack_weights(&mut self, weights: LinearWeights) -> Result<CudaMatrix> {
        CudaMatrix::pack(&self.queue.gpu, weights)
    }

    fn allocate_kv_cache(&mut self, layout: KvLayout, pages: usize) -> Result<CudaKvCache> {
        CudaKvCache::new(&self.queue, layout, pages)
    }

    fn upload(&mut self, values: &[f32], width: usize, out: &mut CudaRows) {
        let queue = &mut self.queue;
        let len = values.len() / width;
        let values = queue.list(values);
        let out = out.reshape(queue, len, width);
        queue.upload(LaunchConfig::rows(len, width), values, width, out);
    }

    fn zeros(&mut self, len: usize, width: usize, out: &mut CudaRows) {
        let rows = self.queue.count(len);
        let out = out.reshape(&mut self.queue, len, width);
        self.queue.zeros(LaunchConfig::rows(len, width), rows, width, out);
    }

    fn grow(&mut self, len: usize, width: usize, rows: &mut CudaRows) {
        rows.grow(&mut self.queue, len, width);
    }

    fn embed(&mut self, table: &CudaMatrix, ids: &[u32], scale: f32, out: &mut CudaRows) {
        assert!(table.shape.gated == 0 && ids.iter().all(|&id| id < table.shape.outputs));
        let queue = &mut self.queue;
        let (len, width) = (ids.len(), table.inputs);
        let ids = queue.list(ids);
        let out = out.reshape(queue, len, width);
        let strips = table.view().strips;
        let bits = table.format.bits();
        queue.embed(
            LaunchConfig::rows(len, width),
            strips,
            bits,
            table.input_scales(),
            ids,
            width,
            scale,
            out,
        );
    }

    fn fill_noise(&mut self, row_keys: &[(RngKey, f32)], width: usize, out: &mut CudaRows) {
        let sources = self.sources(row_keys);
        let out = out.reshape(&mut self.queue, row_keys.len(), width);
        self.queue.noise(LaunchConfig::rows(row_keys.len(), 4 * width), sources, width, out);
    }

    fn add_noise(&mut self, row_keys: &[(RngKey, f32)], tails: NormalTails, x: &mut CudaRows) {
        let sources = self.sources(row_keys);
        let [mass, factor] = tails.quantile_constants();
        let grid = LaunchConfig::rows(x.len, x.width);
        let ptr = x.ptr_checking_shape(row_keys.len(), x.width);
        self.queue.perturb(grid, sources, mass, factor, x.width, ptr);
    }

    fn transpose(&mut self, x: &CudaRows, height: usize, out: &mut CudaRows) {
        assert!(x.len.is_multiple_of(height), "rows that make no whole matrices");
        let queue = &mut self.queue;
        let len = x.len / height;
        let matrices = queue.count(len);
        let out = out.reshape(queue, len * x.width, height);
        let grid =
            LaunchConfig::new([padded_rows(len), height.div_ceil(32), x.width.div_ceil(32)], 128);
        queue.transpose(grid, x.ptr(), matrices, height, x.width, out);
    }

    fn gather(&mut self, x: &CudaRows, from: &[u32], out: &mut CudaRows) {
        let queue = &mut self.queue;
        let grid = LaunchConfig::rows(from.len(), x.width);
        let rows = queue.list(from);
        let out = out.reshape(queue, from.len(), x.width);
        queue.gather(grid, x.ptr_checking_rows(from.iter().copied()), rows, x.width, out);
    }

    fn scatter(&mut self, x: &CudaRows, to: &[u32], out: &mut CudaRows) {
        assert!(to.is_empty() || to.len() <= x.len && x.width == out.width);
        let rows = self.queue.list(to);
        let out = out.ptr_checking_rows(to.iter().copied());
        self.queue.scatter(LaunchConfig::rows(to.len(), x.width), x.ptr(), rows, x.width, out);
    }

    fn scatter_add(&mut self, x: &CudaRows, to: &[(u32, f32)], column: usize, out: &mut CudaRows) {
        assert!(to.is_empty() || to.len() <= x.len && column + x.width <= out.width);
        let mut terms: Vec<_> =
            (0..).zip(to).map(|(from, &(to, weight))| [from, to, weight.to_bits()]).collect();
        terms.sort_by_key(|&[_, to, _]| to);
        let terms = self.queue.list(&terms);
        let ptr = out.ptr_checking_rows(to.iter().map(|to| to.0)).byte_offset(4 * column);
        self.queue.scatter_add(
            LaunchConfig::rows(to.len(), x.width),
            x.ptr(),
            terms,
            x.width,
            ptr,
            out.width,
        );
    }

    fn add(&mut self, x: &CudaRows, out: &mut CudaRows) {
        let (grid, rows) = self.block_per_row(x);
        self.queue.add(grid, x.ptr(), rows, x.width, out.ptr_checking_shape(x.len, x.width));
    }

    fn blend(&mut self, x: &CudaRows, keep: &CudaRows, state: &mut CudaRows) {
        let (grid, rows) = self.block_per_row(x);
        let keep = keep.ptr_checking_shape(x.len, x.width);
        let state = state.ptr_checking_shape(x.len, x.width);
        self.queue.blend(grid, x.ptr(), keep, rows, x.width, state);
    }

    fn mul_exp(&mut self, log_gain: &CudaRows, out: &mut CudaRows) {
        let (grid, rows) = self.block_per_row(out);
        self.queue.amplify(
            grid,
            log_gain.ptr_checking_shape(out.len, out.width),
            rows,
            out.width,
            out.ptr(),
        );
    }

    fn norm(
        &mut self,
        x: &CudaRows,
        norm: NormParams<CudaRows>,
        accumulate: bool,
        out: &mut CudaRows,
    ) {
        let (grid, rows) = self.block_per_row(x);
        let norm = NormArg::new(Some(norm), x.width);
        let out = out.output(&mut self.queue, [x.len, x.width], accumulate);
        self.queue.normalise(grid, x.ptr(), rows, x.width, norm, accumulate, out);
    }

    fn matmul(
        &mut self,
        x: &CudaRows,
        weights: &CudaMatrix,
        fusion: MatmulFusion<CudaRows>,
        out: &mut CudaRows,
    ) {
        self.matmul_scratch.matmul(&mut self.queue, x, weights, fusion, out);
    }

    fn moe(&mut self, x: &CudaRows, moe: MoeParams<CudaRows, CudaMatrix>, out: &mut CudaRows) {
        self.matmul_scratch.moe(&mut self.queue, x, moe, out);
    }

    fn plan_attention(
        &mut self,
        batch: &AttentionMetadata,
        rope: Option<&Rope>,
        out: &mut CudaAttentionPlan,
    ) {
        out.set(&mut self.queue, batch, rope);
    }

    fn store_kv(
        &mut self,
        qkv: &CudaRows,
        plan: &CudaAttentionPlan,
        attention: &AttentionParams<CudaRows>,
        cache: &mut CudaKvCache,
    ) {
        plan.store(&mut self.queue, qkv, attention, cache);
    }

    fn attend(
        &mut self,
        qkv: &CudaRows,
        plan: &CudaAttentionPlan,
        attention: &AttentionParams<CudaRows>,
        cache: &CudaKvCache,
        out: &mut CudaRows,
    ) {
        plan.attend(&mut self.queue, qkv, attention, cache, &mut self.scratch, out);
    }

    fn average_kv(&mut self, from: &[KvSlot], to: KvSlot, layers: usize, cache: &mut CudaKvCache) {
        cache.average(&mut self.queue, from, to, layers);
    }

    fn post_download(&mut self, rows: &CudaRows) -> CudaPending<Vec<f32>> {
        let (list, range) = self.queue.result_list::<f32>(rows.len * rows.width);
        self.queue.download(
            LaunchConfig::rows(rows.len, rows.width),
            rows.ptr(),
            rows.width.max(1),
            list,
        );
        self.queue.pending(|words| bytemuck::cast_slice(&words[range]).to_vec())
    }

    fn post_compare_rows(
        &mut self,
        before: &CudaRows,
        after: &CudaRows,
    ) -> CudaPending<Vec<RowChange>> {
        let &CudaRows { len, width, .. } = after;
        let queue = &mut self.queue;
        assert!(len <= before.len && width == before.width);
        let (changes, range) = queue.result_list::<[f32; 3]>(len);
        queue.compare(LaunchConfig::rows(len, width), before.ptr(), after.ptr(), width, changes);
        let change = |&[distance, before, after]: &[f32; 3]| RowChange {
            distance,
            norm_before: before,
            norm_after: after,
        };
        queue.pending(move |words| bytemuck::cast_slice(&words[range]).iter().map(change).collect())
    }

    fn post_read_logits(
        &mut self,
        logits: &CudaRows,
        requests: &[LogitsRequest],
    ) -> CudaPending<Vec<SamplerOutput>> {
        logits::read(&mut self.queue, logits, requests, &mut self.scratch[0])
    }

    fn collect<T>(&mut self, pending: CudaPending<T>) -> Result<T> {
        self.queue.collect(pending)
    }

    fn synchronize(&mut self) -> Result<()> {
        self.queue.finish()
    }
}
