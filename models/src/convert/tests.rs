use super::SharedInit;
use super::adapter::{Matrix, factor};

#[test]
fn shared_layers_start_from_the_layers_that_the_paper_names() {
    let sources = |init: SharedInit, shared, loops| -> Vec<_> {
        (0..shared).flat_map(|layer| init.source_layers(layer, shared, loops)).collect()
    };
    assert_eq!(sources(SharedInit::Stepwise, 9, 2), [0, 2, 4, 6, 8, 11, 13, 15, 17]);
    assert_eq!(sources(SharedInit::Stepwise, 1, 4), [0]);
    assert_eq!(sources(SharedInit::Average, 2, 3), [0, 2, 4, 1, 3, 5]);
    assert_eq!(sources(SharedInit::Lower, 3, 2), [0, 1, 2]);
}

#[test]
fn the_squared_error_is_the_sum_of_the_dropped_squared_singular_values() {
    let sigma = [5.0, 3.0, 2.0, 0.5, 0.0];
    let orthonormal = |rows| {
        Matrix::from_fn(rows, 5, |row, column| ((row * row + 1) as f32 * (column + 2) as f32).sin())
            .qr()
            .q()
    };
    for (outputs, inputs) in [(5, 9), (9, 5), (7, 7)] {
        let scaled = orthonormal(outputs) * Matrix::from_partial_diagonal(5, 5, &sigma);
        let residual = scaled * orthonormal(inputs).transpose();
        for rank in 1..=5 {
            let [a, b] = factor(residual.clone(), rank);
            let dropped: f32 = sigma[rank..].iter().map(|sigma| sigma * sigma).sum();
            assert!(((&residual - &b * &a).norm_squared() - dropped).abs() < 1e-4, "rank {rank}");
            if rank < 5 {
                assert!((&a * a.transpose()).is_identity(1e-5), "A is Vᵀ at rank {rank}");
            }
        }
    }
}

#[test]
fn a_zero_residual_leaves_an_adapter_that_can_learn() {
    let [a, b] = factor(Matrix::zeros(4, 6), 2);
    assert_eq!((a.rank(1e-6), b.norm()), (2, 0.0));
}
