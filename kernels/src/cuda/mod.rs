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

use self::attention::{Cache, Plan};
use self::driver::{Gpu, Result};
use self::kernels::List;
use self::matmul::Products;
use self::matrix::Matrix;
use self::queue::{Pending, Queue};
use self::rows::{NormView, Rows};
use self::script::{Grid, bucket};
use crate::{
    Attention, Backend, BackendEconomics, Change, Heads, KvLayout, Mixture, Norm, Product, Query,
    Ragged, Reading, Rope, Slot, Stream, Tails, Weights,
};

/// The first GPU that this process can see.
pub struct Cuda {
    queue: Queue,
    products: Products,
    /// What attention and the reading of logits work in.
    scratch: [Rows; 2],
}

impl Cuda {
    /// Opens the GPU and loads the kernels, or says why it cannot.
    pub fn new() -> Result<Self> {
        let (products, scratch) = Default::default();
        Ok(Self { queue: Queue::new(Gpu::open()?)?, products, scratch })
    }

    /// Whether this machine has NVIDIA's driver at all.
    pub fn find_driver() -> Result<()> {
        driver::find_driver()
    }

    /// Whether the kernels can attend with such heads.
    pub fn supports(heads: Heads) -> Result<()> {
        attention::check_heads(heads)
    }

    /// Bytes of the GPU that nobody has taken.
    pub fn free_memory(&self) -> Result<u64> {
        self.queue.gpu.free_memory()
    }

    /// Takes memory from the GPU for good. Weights, caches and activations are then cut from it,
    /// and only what does not fit takes more.
    pub fn reserve(&mut self, bytes: u64) -> Result<()> {
        self.queue.finish()?;
        drop(self.queue.gpu.allocate(bytes as usize)?);
        self.queue.gpu.reclaim().and_then(|()| self.queue.gpu.synchronise())
    }

    /// The grid and the count of a launch that takes each row of `x`.
    fn over(&mut self, x: &Rows) -> (Grid, List) {
        (Grid::rows(x.len, x.width), self.queue.count(x.len))
    }

    fn sources(&mut self, streams: &[(Stream, f32)]) -> List {
        let source =
            |&(Stream { key: [low, high] }, scale): &(Stream, f32)| [low, high, scale.to_bits()];
        self.queue.list(&Vec::from_iter(streams.iter().map(source)))
    }
}

impl Backend for Cuda {
    type Rows = Rows;
    type Matrix = Matrix;
    type Cache = Cache;
    type Plan = Plan;
    type Pending<T> = Pending<T>;

    /// Enough to give each multiprocessor of a large GPU a row to reduce.
    const LOGIT_ROWS: usize = 256;

    /// These are the CPU's values: none has been measured on a GPU.
    fn economics() -> BackendEconomics {
        BackendEconomics {
            free_rows: 12,
            max_num_batched_tokens: 512,
            default_dtype: |stored| stored,
        }
    }

    fn describe(&self) -> String {
        format!("cuda ({})", self.queue.gpu.name)
    }

    fn pack(&mut self, weights: Weights) -> Result<Matrix> {
        Matrix::pack(&self.queue.gpu, weights)
    }

    fn cache(&mut self, layout: KvLayout, pages: usize) -> Result<Cache> {
        Cache::new(&self.queue, layout, pages)
    }

    fn upload(&mut self, values: &[f32], width: usize, out: &mut Rows) {
        let (queue, len) = (&mut self.queue, values.len() / width);
        let (values, out) = (queue.list(values), out.reshape(queue, len, width));
        queue.upload(Grid::rows(len, width), values, width, out);
    }

    fn zeros(&mut self, len: usize, width: usize, out: &mut Rows) {
        let (rows, out) = (self.queue.count(len), out.reshape(&mut self.queue, len, width));
        self.queue.zeros(Grid::rows(len, width), rows, width, out);
    }

    fn grow(&mut self, len: usize, width: usize, rows: &mut Rows) {
        rows.grow(&mut self.queue, len, width);
    }

    fn embed(&mut self, table: &Matrix, ids: &[u32], scale: f32, out: &mut Rows) {
        assert!(table.shape.gated == 0 && ids.iter().all(|&id| id < table.shape.outputs));
        let (queue, len, width) = (&mut self.queue, ids.len(), table.inputs);
        let (ids, out) = (queue.list(ids), out.reshape(queue, len, width));
        let (strips, bits) = (table.view().strips, table.format.bits());
        queue.embed(
            Grid::rows(len, width),
            strips,
            bits,
            table.discounts(),
            ids,
            width,
            scale,
            out,
        );
    }

    fn noise(&mut self, streams: &[(Stream, f32)], width: usize, out: &mut Rows) {
        let (sources, out) =
            (self.sources(streams), out.reshape(&mut self.queue, streams.len(), width));
        self.queue.noise(Grid::rows(streams.len(), 4 * width), sources, width, out);
    }

    fn perturb(&mut self, streams: &[(Stream, f32)], tails: Tails, x: &mut Rows) {
        let (sources, [mass, factor]) = (self.sources(streams), tails.law());
        let (grid, at) = (Grid::rows(x.len, x.width), x.of_shape(streams.len(), x.width));
        self.queue.perturb(grid, sources, mass, factor, x.width, at);
    }

    fn transpose(&mut self, x: &Rows, height: usize, out: &mut Rows) {
        assert!(x.len.is_multiple_of(height), "rows that make no whole matrices");
        let (queue, len) = (&mut self.queue, x.len / height);
        let (matrices, out) = (queue.count(len), out.reshape(queue, len * x.width, height));
        let grid = Grid::new([bucket(len), height.div_ceil(32), x.width.div_ceil(32)], 128);
        queue.transpose(grid, x.at(), matrices, height, x.width, out);
    }

    fn gather(&mut self, x: &Rows, from: &[u32], out: &mut Rows) {
        let (queue, grid) = (&mut self.queue, Grid::rows(from.len(), x.width));
        let (rows, out) = (queue.list(from), out.reshape(queue, from.len(), x.width));
        queue.gather(grid, x.with_rows(from.iter().copied()), rows, x.width, out);
    }

    fn scatter(&mut self, x: &Rows, to: &[u32], out: &mut Rows) {
        assert!(to.is_empty() || to.len() <= x.len && x.width == out.width);
        let (rows, out) = (self.queue.list(to), out.with_rows(to.iter().copied()));
        self.queue.scatter(Grid::rows(to.len(), x.width), x.at(), rows, x.width, out);
    }

    fn scatter_add(&mut self, x: &Rows, to: &[(u32, f32)], column: usize, out: &mut Rows) {
        assert!(to.is_empty() || to.len() <= x.len && column + x.width <= out.width);
        let mut terms: Vec<_> =
            (0..).zip(to).map(|(from, &(to, weight))| [from, to, weight.to_bits()]).collect();
        terms.sort_by_key(|&[_, to, _]| to);
        let (terms, at) =
            (self.queue.list(&terms), out.with_rows(to.iter().map(|to| to.0)).plus(4 * column));
        self.queue.scatter_add(
            Grid::rows(to.len(), x.width),
            x.at(),
            terms,
            x.width,
            at,
            out.width,
        );
    }

    fn add(&mut self, x: &Rows, out: &mut Rows) {
        let (grid, rows) = self.over(x);
        self.queue.add(grid, x.at(), rows, x.width, out.of_shape(x.len, x.width));
    }

    fn blend(&mut self, x: &Rows, keep: &Rows, state: &mut Rows) {
        let ((grid, rows), [keep, state]) =
            (self.over(x), [keep, state].map(|rows| rows.of_shape(x.len, x.width)));
        self.queue.blend(grid, x.at(), keep, rows, x.width, state);
    }

    fn amplify(&mut self, log_gain: &Rows, out: &mut Rows) {
        let (grid, rows) = self.over(out);
        self.queue.amplify(grid, log_gain.of_shape(out.len, out.width), rows, out.width, out.at());
    }

    fn norm(&mut self, x: &Rows, norm: Norm<Rows>, accumulate: bool, out: &mut Rows) {
        let ((grid, rows), norm) = (self.over(x), NormView::new(Some(norm), x.width));
        let out = out.output(&mut self.queue, [x.len, x.width], accumulate);
        self.queue.normalise(grid, x.at(), rows, x.width, norm, accumulate, out);
    }

    fn matmul(&mut self, x: &Rows, weights: &Matrix, product: Product<Rows>, out: &mut Rows) {
        self.products.matmul(&mut self.queue, x, weights, product, out);
    }

    fn mix(&mut self, x: &Rows, mixture: Mixture<Rows, Matrix>, out: &mut Rows) {
        self.products.mix(&mut self.queue, x, mixture, out);
    }

    fn plan(&mut self, batch: &Ragged, rope: Option<&Rope>, out: &mut Plan) {
        out.set(&mut self.queue, batch, rope);
    }

    fn store_kv(
        &mut self,
        qkv: &Rows,
        plan: &Plan,
        attention: &Attention<Rows>,
        cache: &mut Cache,
    ) {
        plan.store(&mut self.queue, qkv, attention, cache);
    }

    fn attend(
        &mut self,
        qkv: &Rows,
        plan: &Plan,
        attention: &Attention<Rows>,
        cache: &Cache,
        out: &mut Rows,
    ) {
        plan.attend(&mut self.queue, qkv, attention, cache, &mut self.scratch, out);
    }

    fn average_kv(&mut self, from: &[Slot], to: Slot, layers: usize, cache: &mut Cache) {
        cache.average(&mut self.queue, from, to, layers);
    }

    fn post_download(&mut self, rows: &Rows) -> Pending<Vec<f32>> {
        let (list, range) = self.queue.answer::<f32>(rows.len * rows.width);
        self.queue.download(Grid::rows(rows.len, rows.width), rows.at(), rows.width.max(1), list);
        self.queue.pending(|words| bytemuck::cast_slice(&words[range]).to_vec())
    }

    fn post_compare(&mut self, before: &Rows, after: &Rows) -> Pending<Vec<Change>> {
        let (&Rows { len, width, .. }, queue) = (after, &mut self.queue);
        assert!(len <= before.len && width == before.width);
        let (changes, range) = queue.answer::<[f32; 3]>(len);
        queue.compare(Grid::rows(len, width), before.at(), after.at(), width, changes);
        let change = |&[distance, before, after]: &[f32; 3]| Change { distance, before, after };
        queue.pending(move |words| bytemuck::cast_slice(&words[range]).iter().map(change).collect())
    }

    fn post_read(&mut self, logits: &Rows, queries: &[Query]) -> Pending<Vec<Reading>> {
        logits::read(&mut self.queue, logits, queries, &mut self.scratch[0])
    }

    fn collect<T>(&mut self, pending: Pending<T>) -> Result<T> {
        self.queue.collect(pending)
    }

    fn finish(&mut self) -> Result<()> {
        self.queue.finish()
    }
}
