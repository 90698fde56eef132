//! The best approximation of a given rank to a matrix.

use nalgebra::DMatrix;

pub(super) type Matrix = DMatrix<f32>;

/// `[A, B]` such that `B A` is nearest to a finite `residual`. Below full rank they are its
/// truncated singular value decomposition, `A = Vᵀ` and `B = U Σ`.
pub(super) fn factor(residual: Matrix, rank: usize) -> [Matrix; 2] {
    let (outputs, inputs) = residual.shape();
    // Even for a zero residual, A must not be zero: if both were, neither would get a gradient.
    if residual.iter().all(|&value| value == 0.0) {
        return [Matrix::identity(rank, inputs), Matrix::zeros(outputs, rank)];
    } else if rank == inputs {
        return [Matrix::identity(rank, rank), residual];
    } else if rank == outputs {
        return [residual, Matrix::identity(rank, rank)];
    }

    // The decomposition runs on the residual's shorter side, which has the smaller Gram matrix.
    let residual = residual.cast::<f64>();
    if inputs <= outputs {
        let v = leading_directions(&residual.transpose(), rank);
        return [v.transpose().cast(), (residual * v).cast()];
    }
    let mut up = leading_directions(&residual, rank);
    let mut down = up.transpose() * residual;
    for (mut u, mut v) in up.column_iter_mut().zip(down.row_iter_mut()) {
        let sigma = v.try_normalize_mut(0.0).unwrap_or(1.0);
        u *= sigma;
    }
    [down.cast(), up.cast()]
}

/// The first left singular vectors of a wide matrix, as eigenvectors of its square Gram matrix.
/// That is several times less work than a whole decomposition, and f64 has the digits to spare.
fn leading_directions(matrix: &DMatrix<f64>, count: usize) -> DMatrix<f64> {
    let eigen = (matrix * matrix.transpose()).symmetric_eigen();
    let mut order: Vec<_> = (0..matrix.nrows()).collect();
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    eigen.eigenvectors.select_columns(&order[..count])
}
