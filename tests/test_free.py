"""FREE's shallow exit, on real weights."""

import pytest


@pytest.mark.parametrize("threshold", [0.2, 0.9])
def test_rollback_keeps_the_greedy_text_while_tokens_leave_early(gpt2, threshold):
    request = {
        "prompt": "The capital of France is Paris, and the capital of Germany is",
        "max_tokens": 40,
        "trace": True,
    }
    depth = {"exit_layer": 6, "threshold": threshold}
    greedy = gpt2.complete(**request)
    free = gpt2.complete(**request, depth=depth | {"rollback": True})
    assert (free["text"], free["token_ids"]) == (greedy["text"], greedy["token_ids"])
    assert set(free["trace"]["loops"]) == {1, 2}
    # There was something to roll back.
    assert gpt2.complete(**request, depth=depth)["text"] != greedy["text"]


def test_a_threshold_alone_is_refused_with_what_it_lacks(gpt2):
    response = gpt2.request("POST", "/v1/completions", {"prompt": "a", "depth": {"threshold": 0.5}})
    assert response.status == 400
    assert "no loops to leave early, unless `exit_layer` is given" in response.text
