//! Waiting for the compiler, and the cache of compiled grammars.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, join_all, select};
use serde_json::{Map, Value};

use super::*;
use crate::budget::{BudgetError, MemoryUse};

/// An object of `len` required properties, whose names begin with `prefix`.
fn record(prefix: usize, len: usize) -> GrammarOrder {
    let names: Vec<_> = (0..len).map(|index| format!("field_{prefix}_{index}")).collect();
    let properties: Map<_, _> = names.iter().map(|name| (name.clone(), json!({}))).collect();
    order(json!({"properties": properties, "required": names}))
}

fn order(schema: Value) -> GrammarOrder {
    let spec = answer(AnswerConstraint::Json(schema.to_string()), ThinkBlock::Absent);
    GrammarOrder::new(spec).unwrap()
}

fn budget(total_bytes: usize) -> Arc<MemoryBudget> {
    MemoryBudget::new(total_bytes, Duration::from_secs(60))
}

#[test]
fn a_grammar_is_compiled_once_for_each_model() {
    let _cache = lock_cache();
    let budget = MemoryBudget::unlimited();
    let [model, other_model] = [(); 2].map(|()| compiler(byte_level(), &budget));
    // This schema expands to more than its first reservation allows.
    let orders = [(); 20].map(|()| record(0, 300));
    let grammars = block_on(join_all(orders.iter().map(|order| model.compile(order))));
    let first = grammars[0].as_ref().unwrap();
    assert!(grammars.iter().all(|grammar| Arc::ptr_eq(grammar.as_ref().unwrap(), first)));
    assert!(!Arc::ptr_eq(&block_on(other_model.compile(&orders[0])).unwrap(), first));
    assert!(!Arc::ptr_eq(&block_on(model.compile(&record(1, 300))).unwrap(), first));

    drop(grammars);
    assert!(matches!(model.compile(&orders[0]).now_or_never(), Some(Ok(_))));
    let invalid = order(json!({"type": "text"}));
    assert!(block_on(model.compile(&invalid)).is_err());
    assert!(matches!(model.compile(&invalid).now_or_never(), Some(Err(GrammarError::Invalid(_)))));
}

#[test]
fn every_part_of_a_spec_is_in_its_key() {
    let spec = |think_block, field, strict, call_required, format| {
        let mut tools = ToolSet { call_required, ..tools(format) };
        tools.functions.values_mut().for_each(|function| function.strict = strict);
        let answer = Some((field, AnswerConstraint::Regex("{}".into())));
        GrammarSpec { think_block, answer, tools: Some(tools.into()) }
    };
    let usual = || spec(ThinkBlock::Absent, "a", true, true, ToolCallFormat::Hermes);
    for other in [
        spec(ThinkBlock::Optional, "a", true, true, ToolCallFormat::Hermes),
        spec(ThinkBlock::Absent, "b", true, true, ToolCallFormat::Hermes),
        spec(ThinkBlock::Absent, "a", false, true, ToolCallFormat::Hermes),
        spec(ThinkBlock::Absent, "a", true, false, ToolCallFormat::Hermes),
        spec(ThinkBlock::Absent, "a", true, true, ToolCallFormat::Xml),
        GrammarSpec { answer: Some(("a", AnswerConstraint::Json("{}".into()))), ..usual() },
        GrammarSpec { tools: None, ..usual() },
    ] {
        assert_ne!(other.to_bytes(), usual().to_bytes());
    }
}

#[test]
fn a_small_grammar_overtakes_large_ones_which_can_leave_the_queue() {
    let _cache = lock_cache();
    let budget = budget(4 << 30);
    let model = compiler(byte_level(), &budget);
    let large: Vec<_> = (0..50).map(|prefix| record(prefix, 1000)).collect();
    block_on(async {
        // No large grammar can begin while this is held, and small ones have room of their own.
        let most = budget.largest_reservation(MemoryUse::Grammars);
        let held = budget.reserve(MemoryUse::Grammars, most).await.unwrap();
        let waiting = join_all(large.iter().map(|order| model.compile(order)));
        let small = record(0, 3);
        assert!(matches!(
            select(waiting, pin!(model.compile(&small))).await,
            Either::Right((Ok(_), _))
        ));
        drop(held);

        // The queue is first come, first served, so any that had stayed would be done by now.
        model.compile(&record(50, 1000)).await.unwrap();
        let large_bytes = model.compile(&record(50, 1000)).await.unwrap().reservation.bytes();
        assert!(budget.usage(MemoryUse::Grammars).used_bytes < 2 * large_bytes);
    });
}

#[test]
fn cached_grammars_keep_to_their_part_and_make_room_for_any_model() {
    let _cache = lock_cache();
    let budget = budget(64 << 20);
    let [model, other_model] = [(); 2].map(|()| compiler(byte_level(), &budget));
    let usage = || budget.usage(MemoryUse::Grammars);
    for prefix in 0..60 {
        let grammar = block_on(model.compile(&record(prefix, 5))).unwrap();
        assert!(usage().used_bytes <= usage().limit_bytes / 4 + grammar.reservation.bytes());
    }
    assert!(usage().used_bytes > usage().limit_bytes / 8);

    // The largest grammars that fit need the room that the cache holds.
    let sizes = (300..).step_by(40);
    let mut outcomes = sizes.map(|len| block_on(other_model.compile(&record(0, len))).map(drop));
    assert!(outcomes.next().unwrap().is_ok());
    let refusal = outcomes.find_map(Result::err).unwrap();
    assert!(matches!(refusal, GrammarError::Budget(BudgetError::TooLarge { .. })), "{refusal}");
}
