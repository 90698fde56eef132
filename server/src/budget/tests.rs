//! Tests of waiting, fairness and resizing. Futures are polled by hand, so nothing is timed.

use std::pin::pin;

use futures_util::FutureExt;

use super::MemoryUse::{Bodies, Replies};
use super::*;

const MIB: usize = 1 << 20;

fn budget() -> Arc<MemoryBudget> {
    MemoryBudget::new(1024 * MIB, Duration::from_secs(3600))
}

/// Takes reservations of `bytes` until one would have to wait.
fn fill(budget: &MemoryBudget, memory_use: MemoryUse, bytes: usize) -> Vec<Reservation> {
    std::iter::from_fn(|| budget.reserve(memory_use, bytes).now_or_never()?.ok()).collect()
}

#[test]
fn the_shares_add_up_to_the_budget_and_tokenising_is_capped() {
    for total in [256 * MIB, 2048 * MIB, 65536 * MIB] {
        let shares = MemoryUse::ALL.map(|memory_use| memory_use.share_of(total));
        assert_eq!(shares.iter().sum::<usize>(), total);
        assert!(MemoryUse::Tokenizing.share_of(total) <= 256 * MIB);
    }
}

#[tokio::test]
async fn small_reservations_pass_large_waiters_but_do_not_starve_them() {
    let budget = budget();
    let mut large = fill(&budget, Bodies, 8 * MIB);
    let mut waiter = pin!(budget.reserve(Bodies, 8 * MIB));
    assert!((&mut waiter).now_or_never().is_none());
    assert_eq!(budget.usage(Bodies).num_waiting, 1);

    let medium = fill(&budget, Bodies, MIB / 4);
    let small = fill(&budget, Bodies, 1024);
    assert!(!medium.is_empty() && !small.is_empty());
    let usage = budget.usage(Bodies);
    assert!(usage.used_bytes <= usage.limit_bytes);

    // What a large reservation frees goes to the waiter, however many small ones want it.
    large.pop();
    tokio::task::yield_now().await;
    assert!(waiter.now_or_never().is_some_and(|reservation| reservation.is_ok()));
}

#[tokio::test]
async fn a_wait_is_bounded_and_what_can_never_fit_does_not_wait() {
    let budget = MemoryBudget::new(1024 * MIB, Duration::from_millis(1));
    let most = budget.largest_reservation(Bodies);
    let held = budget.reserve(Bodies, most).await.unwrap();
    assert_eq!(budget.reserve(Bodies, most).await.err(), Some(BudgetError::Full(Bodies)));
    let error = budget.reserve(Bodies, most + 1).await.err().unwrap();
    assert!(error.to_string().contains("--request-memory allows one request 52.00 MiB"));

    drop(held);
    let usage = budget.usage(Bodies);
    assert_eq!((usage.used_bytes, usage.num_waiting), (0, 0));
}

#[tokio::test]
async fn a_reservation_can_grow_while_others_wait() {
    let budget = budget();
    let most = budget.largest_reservation(Replies);
    let growing = budget.reserve(Replies, 16 * MIB).await.unwrap();
    let mut waiter = pin!(budget.reserve(Replies, most));
    assert!((&mut waiter).now_or_never().is_none());

    growing.try_grow_to(32 * MIB).unwrap();
    assert_eq!(growing.try_grow_to(most), Err(BudgetError::Full(Replies)));
    assert_eq!(budget.usage(Replies).used_bytes, 32 * MIB);
    growing.shrink_to(MIB);
    assert_eq!((growing.bytes(), budget.usage(Replies).used_bytes), (MIB, MIB));
    drop(growing);
    assert!(waiter.await.is_ok());
}
