"""Every method against its definition, and the identities that hold whatever the weights."""

import json
from itertools import product

import numpy as np
import pytest

from harness import GOLDENS

from ..subject import TOLERANCE, serving, tokens
from .backbone import Backbone
from .subject import (
    CLOSE,
    END,
    METHODS,
    OPEN,
    START,
    assert_scores,
    head,
    lora,
    tiny,
    tuned,
)

PROMPT = tokens()
# Makes HybridCoT close a block every few tokens, and write some maths.
TAGS = {"temperature": 2, "frequency_penalty": 2, "logit_bias": {START: 22, OPEN: 17, CLOSE: 17}}
# Plain text, maths, a span that is left open, an empty block, and a final answer.
BLOCKS = [1, 2, OPEN, 3, 4, CLOSE, 5, START, 6, OPEN, 7, START, 8, START, START, 9, 10]


@pytest.fixture(scope="module")
def bases(tmp_path_factory):
    return {name: tiny(name, tmp_path_factory.mktemp(name)) for name in ["gpt2", "llama"]}


@pytest.fixture(scope="module")
def real(gpt2):
    return Backbone.real_gpt2()


@pytest.fixture(scope="module")
def question(gpt2):
    return gpt2.tokenize(prompt="What is six times seven?")


def plain_scores(server, prompt, completion):
    return server.post("/v1/likelihood", prompt=prompt, completion=completion)["token_logprobs"]


@pytest.mark.parametrize(("family", "method"), list(product(["gpt2", "llama"], METHODS)))
def test_cached_steps_with_merged_lora_equal_the_definition(bases, tmp_path, family, method):
    base = bases[family]
    with tuned(base, tmp_path, method, lora(base), lora_alpha=3) as subject:
        for latent in [{}, {"steps": 0}, {"steps": 2}]:
            reply = subject.check(PROMPT, latent, max_tokens=12, n=2, seed=5, **TAGS)
            assert (reply["compute"]["latent_steps"] > 0) == (latent != {"steps": 0})


@pytest.mark.parametrize("method", METHODS)
def test_real_gpt2_equals_the_definition(real, question, tmp_path, method):
    with tuned(real, tmp_path, method) as subject:
        if method == "hybridcot":
            text = [464, OPEN, 3682, CLOSE, START, 318]
            got = subject.score(question, text)["token_logprobs"]
            assert_scores(got, text, subject.expect(question, text, {}))
        else:
            subject.check(question, {}, max_tokens=2)


def test_an_embedding_fed_as_a_thought_is_its_token_bit_for_bit(real, gpt2, question, tmp_path):
    constant = {"latent_proj.weight": np.zeros((768, 768)), "latent_proj.bias": real.embedding[318]}
    with tuned(real, tmp_path, "hybridcot", constant, steps=1, keep_tags=True) as subject:
        got = subject.score(question, [START, 5433, 13])["token_logprobs"]
    assert got[1:] == plain_scores(gpt2, [*question, START, 318], [5433, 13])


@pytest.mark.parametrize("method", ["coconut", "codi", "pccot", "colar"])
def test_no_steps_is_ordinary_decoding_between_the_markers(bases, tmp_path, method):
    base, text = bases["llama"], tokens(5, seed=1)
    with tuned(base, tmp_path, method, answer_prompt="") as subject, serving(base.folder) as plain:
        got = subject.score(PROMPT, text, steps=0)["token_logprobs"]
        assert got == plain_scores(plain, [*PROMPT, START, END], text)
        # The first token is drawn at n + K + 2 slots, which here just fill two pages.
        for steps, pages in [(11, 2), (12, 3)]:
            controls = {"iterations": 0} if method == "pccot" else {"noise": 0}
            compute = subject.ask(PROMPT, {"steps": steps} | controls, max_tokens=1)["compute"]
            assert compute["core_passes"] == len(PROMPT) + steps + 2
            assert compute["kv_bytes"] == pages * page_bytes(plain)


def page_bytes(server):
    return server.post("/generate", prompt=[1], max_tokens=1)["compute"]["kv_bytes"]


def echo(server, prompt, **latent):
    choice = server.complete(prompt, max_tokens=1, echo=True, logprobs=0, latent=latent)
    return choice["logprobs"]["token_logprobs"][1:]


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_jacobi_prefill_becomes_exact_from_the_left(bases, tmp_path, steps):
    prompt = tokens(5)
    with tuned(bases["llama"], tmp_path, "ponderlm2", steps=steps) as subject:
        subject.check(prompt, {"prefill": "exact"})
        exact = echo(subject.server, prompt, prefill="exact")
        for iterations in range(steps * (len(prompt) - 1) + 1):
            got, settled = (
                echo(subject.server, prompt, iterations=iterations),
                1 + iterations // steps,
            )
            assert got[:settled] == exact[:settled]
            assert (got == exact) == (settled == len(prompt))


def test_jacobi_prefill_is_the_default_and_equals_the_authors(tmp_path):
    folder, description = GOLDENS / "ponderlm2", tmp_path / "gyre.json"
    description.write_text(json.dumps({"latent": {"embed_scale": 160**0.5}}))
    cases = json.loads((folder / "expected.json").read_text())["cases"]
    with serving(folder, "--model-config", description) as server:
        for case in cases[-2:]:
            expected = case["expect_local"]["jacobi_3_prompt_logprobs"]
            got = echo(server, case["request"]["prompt"])[:-1]
            assert got == pytest.approx(expected, rel=0, abs=TOLERANCE / 10)


@pytest.mark.parametrize("top", [None, 7])
def test_interpolated_thoughts_equal_the_definition(tmp_path, top):
    keys = {"interpolation": True, "interpolation_use_topk": bool(top), "interpolation_topk": top}
    with tuned(tiny("llama", tmp_path / "base", **keys), tmp_path, "ponderlm2") as subject:
        subject.check(tokens(100), {})
        subject.check(tokens(4), {"prefill": "exact", "steps": 2})


def test_pccot_with_enough_iterations_is_the_sequential_loop(bases, tmp_path):
    base, text = bases["llama"], tokens(4, seed=1)
    names = {"prj.0": "prj.1", "prj.2": "prj.3", "prj.3": "prj.ln"}
    same = {names[name[:5]] + name[5:]: tensor for name, tensor in head("pccot", 42).items()}
    with (
        tuned(base, tmp_path / "parallel", "pccot", steps=4, answer_prompt="") as parallel,
        tuned(base, tmp_path / "sequential", "codi", same, steps=4) as sequential,
    ):
        expected = sequential.score(PROMPT, text)["token_logprobs"]
        for iterations in [3, 4, 6]:
            got = parallel.score(PROMPT, text, iterations=iterations)["token_logprobs"]
            assert (got == expected) == (iterations >= 4)


@pytest.mark.parametrize("keys", [{}, {"keep_tags": True}, {"end_token_id": END}], ids=str)
def test_eviction_equals_a_mask_over_the_whole_text(bases, tmp_path, keys):
    with tuned(bases["llama"], tmp_path, "hybridcot", **keys) as subject:
        reply, expected = subject.score(PROMPT, BLOCKS), subject.expect(PROMPT, BLOCKS, {})
        assert_scores(reply["token_logprobs"], BLOCKS, expected)
        assert reply["compute"]["latent_steps"] == 4 * 3
        # The prompt, the maths, four blocks' thoughts, the open block, and the tags that stay.
        tags = {"keep_tags": 7, "end_token_id": 1}
        assert expected.live_slots == len(PROMPT) + 3 + 12 + 1 + sum(tags[key] for key in keys)


def test_with_everything_kept_eviction_changes_nothing(bases, tmp_path):
    base, text = bases["llama"], [OPEN, 3, 4, START, OPEN, 5, CLOSE, START, 6]
    with (
        tuned(base, tmp_path, "hybridcot", keep_tags=True) as subject,
        serving(base.folder) as plain,
    ):
        got = subject.score(PROMPT, text, steps=0)["token_logprobs"]
        assert got == plain_scores(plain, PROMPT, text)
        assert subject.score(PROMPT, [1, *text], steps=0)["token_logprobs"] != plain_scores(
            plain, PROMPT, [1, *text]
        )


def constant(folder, probabilities):
    """A backbone that always predicts these, and shares what is left among the other tokens."""
    logits = np.full(277, np.log(max(1 - sum(probabilities.values()), 1e-30) / 276))
    logits[list(probabilities)] = np.log(list(probabilities.values()))
    fixed = {
        "transformer.ln_f.weight": np.zeros(36),
        "transformer.ln_f.bias": np.eye(36)[0],
        "lm_head.weight": np.outer(logits, np.eye(36)[0]),
    }
    return tiny("gpt2", folder, fixed, tie_word_embeddings=False)


@pytest.mark.parametrize("method", ["ltf", "colar"])
def test_a_constant_chance_of_stopping_gives_a_geometric_length(tmp_path, method):
    p, cap, least = 0.3, 6, int(method == "colar")
    with tuned(constant(tmp_path / "base", {END: p}), tmp_path, method, steps=cap) as subject:
        # Neither the temperature nor top-p has a say in it.
        reply = subject.server.post(
            "/v1/completions", prompt=[[1]], n=128, max_tokens=1, seed=1, top_p=0.1, trace=True
        )
        replies = [subject.ask([1], {}, n=128, max_tokens=1, seed=seed) for seed in range(2, 9)]
    choices = [choice for reply in [reply, *replies] for choice in reply["choices"]]
    lengths = np.array([len(choice["trace"]["thoughts"][0]) - 1 for choice in choices])
    law = np.array([0] * least + [p * (1 - p) ** t for t in range(cap - least)])
    law = np.append(law, 1 - law.sum())
    counts = np.bincount(lengths, minlength=cap + 1)
    assert (abs(counts - len(lengths) * law) <= 4 * np.sqrt(len(lengths) * law)).all()
    mean = (1 - (1 - p) ** cap) / p * (1 if least else 1 - p)
    assert lengths.mean() == pytest.approx(mean, abs=4 * lengths.std() / len(lengths) ** 0.5)


@pytest.mark.parametrize(
    "keys",
    [{}, {"feed_end_token": False, "stop_temperature": 0.5, "start_token_id": START}],
    ids=str,
)
def test_sampled_chains_stop_where_the_definition_does(tmp_path, keys):
    likely = tiny("gpt2", tmp_path / "base", tie_word_embeddings=False).tensors
    # A large bias in one channel, which only the stop token reads.
    likely["transformer.ln_f.bias"][0], likely["lm_head.weight"][:, 0] = 16, 0
    likely["lm_head.weight"][END, 0] = 0.5
    base = tiny("gpt2", tmp_path / "base", likely, tie_word_embeddings=False)
    with tuned(base, tmp_path, "ltf", steps=12, **keys) as subject:
        reply = subject.check(PROMPT, {"noise": 0.7}, n=8, max_tokens=2)
        assert len({len(choice["trace"]["thoughts"][0]) for choice in reply["choices"]}) > 2


def test_noise_scales_the_deviation_and_zero_leaves_the_mean(bases, tmp_path):
    with tuned(bases["llama"], tmp_path, "colar") as subject:
        for noise, distinct in [(0, 1), (0.3, 3), (2.5, 3)]:
            reply = subject.check(PROMPT, {"noise": noise}, n=3)
            assert (
                len({str(choice["trace"]["thoughts"]) for choice in reply["choices"]}) == distinct
            )


def test_a_hint_shows_the_weights_of_a_multiplexed_step(tmp_path):
    def weights(count):
        return 0.9 ** np.arange(count) / (0.9 ** np.arange(count)).sum()

    base = constant(tmp_path / "base", dict(zip([30, 10, 20], weights(3), strict=True)))
    with tuned(base, tmp_path, "codi") as subject:
        [[thought, *_], *_] = subject.ask(PROMPT, {})["choices"][0]["trace"]["thoughts"]
    assert [token["id"] for token in thought["hint"][:3]] == [30, 10, 20]
    shown = [token["probability"] for token in thought["hint"][:3]]
    assert shown == pytest.approx([0.369004, 0.332103, 0.298893], abs=1e-6)
    # To tell the subsets of a longer step apart, a readout would have to be as exact as that.
    for count, gap in [(11, 3.976e-6), (12, 1.199e-6)]:
        sums = np.array(list(product([0, 1], repeat=count))) @ weights(count)
        assert np.diff(np.sort(sums)).min() == pytest.approx(gap, abs=1e-9)
