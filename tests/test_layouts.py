"""Checkpoints as their authors publish them: their own files, tokenizers, masks and end tokens."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from harness import GOLDENS, ONLINE, Server, failure, gyre, variant
from layouts import DREAM, HUGINN, LAYOUTS, LLADA, NANBEIGE, SDAR
from mock_hub import MockHub
from reference.weights import load, write_safetensors

CHAT = [
    {"role": "user", "content": "hi 12"},
    {"role": "assistant", "content": "Né"},
    {"role": "user", "content": "Go on"},
]
CHATML = (
    "<|im_start|>user\nhi 12<|im_end|>\n<|im_start|>assistant\n{}Né<|im_end|>\n"
    "<|im_start|>user\nGo on<|im_end|>\n<|im_start|>assistant\n"
)
SYSTEM = "<|im_start|>system\n{}<|im_end|>\n"
HEADED = (
    "{bos}{open}user{close}\n\nhi 12{end}{open}{model}{close}\n\nNé{end}"
    "{open}user{close}\n\nGo on{end}{open}{model}{close}\n\n"
)
# What each layout's template makes of the chat, and the token that ends a turn.
PROMPTS = {
    "ouro": (SYSTEM.format("Be brief.") + CHATML.format(""), "<|im_end|>"),
    "nanbeige": (
        SYSTEM.format("你好") + CHATML.format("<think>\n\n</think>\n\n") + "<think>\n",
        "<|im_end|>",
    ),
    "huginn": (
        HEADED.format(
            bos="<|begin_text|>",
            open="<|begin_header|>",
            close="<|end_header|>",
            end="<|end_turn|>",
            model="Huginn",
        ),
        "<|end_turn|>",
    ),
    "llada": (
        HEADED.format(
            bos="<|startoftext|>",
            open="<|start_header_id|>",
            close="<|end_header_id|>",
            end="<|eot_id|>",
            model="assistant",
        ),
        "<|eot_id|>",
    ),
    "dream": (SYSTEM.format("Be brief.") + CHATML.format(""), "<|im_end|>"),
    "sdar": (CHATML.format(""), "<|im_end|>"),
}
PROMPT, COMPLETION = [13, 236, 12, 99, 4], [180, 57, 3, 77, 201, 8, 140]


@pytest.fixture
def hub(tmp_path):
    with MockHub(tmp_path / "home") as hub:
        yield hub


def chat(server, **body):
    reply = server.sdk().chat.completions.create(
        model=server.name, messages=CHAT, max_tokens=8, seed=1, **body
    )
    return reply.choices[0], reply.usage


def inspected(model, fact, env=None):
    done = gyre("inspect", model, env=env)
    assert done.returncode == 0, done.stderr
    return re.search(rf"^{fact} +(\S+)", done.stdout, re.MULTILINE)[1]


def scores(server):
    """These depend on the mask and on what each position attends to."""
    body = {"prompt": PROMPT, "completion": COMPLETION, "seed": 0}
    return server.post("/v1/likelihood", **body)["token_logprobs"]


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_published_layout_chats_by_folder_and_by_id(tmp_path, hub, name):
    layout, (prompt, end_of_turn) = LAYOUTS[name], PROMPTS[name]
    folder = layout.write(tmp_path)
    hub.publish(folder, model=layout.repo)
    replies = []
    for model in [folder, layout.repo]:
        with Server(model, env=hub.env) as server:
            assert server.tokenize(messages=CHAT) == layout.encode(prompt)
            choice, usage = chat(server)
            assert usage.prompt_tokens == len(layout.encode(prompt))
            replies.append(choice.message)
            ended, usage = chat(server, logit_bias={layout.token(end_of_turn): 100})
            assert (ended.finish_reason, usage.completion_tokens) == ("stop", 1)
            assert not re.search("is not (used|known)", server.log.read_text())
    assert replies[0] == replies[1]


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_described_before_its_weights_arrive(tmp_path, hub, name):
    layout = LAYOUTS[name]
    folder = layout.write(tmp_path)
    hub.publish(folder, model=layout.repo)
    whole = gyre("inspect", folder).stdout
    assert inspected(folder, "dtype") == "bf16"
    assert gyre("inspect", layout.repo, env=hub.env).stdout == whole
    shards = sorted(folder.glob("*.safetensors"))
    for shard in reversed(shards):
        shard.unlink()
        assert gyre("inspect", folder).stdout == whole
        assert shard.name in failure("run", folder, "a")


def test_a_missing_shard_is_named_even_if_the_model_would_not_fit(tmp_path):
    folder = replace(LLADA, config=LLADA.config | {"mlp_hidden_size": 2**24, "n_layers": 1024})
    shard = folder.write(tmp_path) / "model-00003-of-00006.safetensors"
    shard.unlink()
    assert f"{shard}: no such file; the folder has 5 of the 6" in failure("run", shard.parent, "a")


def test_llada_saved_in_f32_runs_in_f32(tmp_path):
    assert inspected(replace(LLADA, dtype="F32").write(tmp_path), "dtype") == "f32"


def test_huginn_runs_in_bf16_unless_f32_is_asked_for(tmp_path):
    folder = HUGINN.write(tmp_path)

    def logprobs(*flags):
        with Server(folder, *flags) as server:
            return server.complete(max_tokens=2, logprobs=0, seed=0)["logprobs"]["token_logprobs"]

    assert logprobs() == logprobs("--dtype", "bf16") != logprobs("--dtype", "f32")


def test_huginn_stops_on_its_three_end_tokens(tmp_path):
    with Server(HUGINN.write(tmp_path)) as server:
        for text in HUGINN.special_tokens:
            ends = text in ["<|begin_text|>", "<|end_text|>", "<|end_turn|>"]
            bias = {HUGINN.token(text): 100}
            reasons = [
                server.complete(max_tokens=2, logit_bias=bias)["finish_reason"],
                chat(server, logit_bias=bias)[0].finish_reason,
            ]
            assert reasons == ["stop" if ends else "length"] * 2, text


def test_llamas_tokenizer_class_adds_the_bos_that_its_config_asks_for(tmp_path):
    with Server(NANBEIGE.write(tmp_path)) as server:
        assert server.tokenize(prompt="hi") == NANBEIGE.encode("<|im_start|>hi")


@pytest.mark.parametrize("layout", [DREAM, SDAR], ids=["dream", "sdar"])
def test_a_renamed_tokenizer_class_is_taken_for_the_familys(tmp_path, layout):
    renamed = replace(
        layout,
        tokenizer_config=layout.tokenizer_config | {"tokenizer_class": "CoderTokenizer"},
        tokenizer_files=DREAM.tokenizer_files,
    )
    with Server(renamed.write(tmp_path)) as server:
        assert server.tokenize(prompt="hi 12<|im_end|>") == layout.encode("hi 12<|im_end|>")
        assert re.search('"CoderTokenizer" is not known.*Qwen2Tokenizer', server.log.read_text())


def test_a_tokenizer_class_with_other_rules_is_refused(tmp_path):
    folder = variant("dream", tmp_path, tokenizer_config={"tokenizer_class": "CLIPTokenizer"})
    assert '"CLIPTokenizer" needs a tokenizer.json' in failure("run", folder, "a")


def test_dream_reasoner_is_not_taken_for_dream(tmp_path):
    keys = {"architectures": ["DreamForCausalLM"], "block_size": 32}
    assert "`block_size`" in failure("inspect", variant("dream", tmp_path, config=keys))


def dit(name, parent, vocab_size=278, **changes):
    """An MDLM or a BD3-LM as it is published, without a tokenizer."""
    folder = variant(name, parent, config={"vocab_size": vocab_size}, **changes)
    tensors = load(folder).tensors
    for key, tensor in tensors.items():
        if tensor.shape[:1] == (278,):
            tensors[key] = np.resize(tensor, (vocab_size, *tensor.shape[1:]))
    write_safetensors(folder / "model.safetensors", tensors, "F32")
    for path in folder.glob("tokenizer*"):
        path.unlink()
    return folder


def write_word_pieces(folder, form):
    """BERT's kind of tokenizer, whose mask is token 5, in one of the forms that it is saved in."""
    special = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[unused]", "[MASK]"]
    words = [*special, "hello", "world", "##s", ",", *(f"word{n}" for n in range(268))]
    if form == "vocab.txt":
        (folder / "vocab.txt").write_text("\n".join(words) + "\n")
        return
    vocab = {word: id for id, word in enumerate(words)}
    tokenizer = {
        "model": {"type": "WordLevel", "vocab": vocab, "unk_token": "[UNK]"},
        "pre_tokenizer": {"type": "Whitespace"},
    }
    if form == "added tokens":
        flags = dict.fromkeys(["lstrip", "rstrip", "single_word", "normalized"], False)
        tokenizer["added_tokens"] = [
            {"id": vocab[text], "content": text, "special": True} | flags for text in special
        ]
    else:
        roles = {"cls_token": "[CLS]", "mask_token": {"content": "[MASK]"}}
        (folder / f"{form}.json").write_text(json.dumps(roles))
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))


def can_write(server, token):
    reply = server.post("/v1/likelihood", prompt=PROMPT, completion=[token])
    return reply["token_logprobs"] != [-9999]


@pytest.mark.parametrize("name", ["mdlm", "bd3lm"])
@pytest.mark.parametrize(
    "form", ["added tokens", "tokenizer_config", "special_tokens_map", "vocab.txt"]
)
def test_a_dit_takes_its_mask_from_its_tokenizer(tmp_path, name, form):
    own = dit(name, tmp_path)
    write_word_pieces(own, form)
    told = variant(name, tmp_path / "told", gyre={"diffusion": {"mask_token_id": 5}})
    with Server(own) as server, Server(told) as reference:
        assert scores(server) == scores(reference)
        assert (can_write(server, 5), can_write(server, 277)) == (False, True)
        assert server.tokenize(prompt="hello world")[:3] == [2, 6, 7]
        if form == "vocab.txt":
            ids = server.tokenize(prompt="Héllo, WORLDS x[MASK]", add_special_tokens=False)
            assert ids == [6, 9, 7, 8, 1, 5]


def test_a_dit_trained_on_lm1b_borrows_the_tokenizer_of_bert(tmp_path):
    with Server(dit("mdlm", tmp_path, 30522), env=ONLINE) as server:
        assert server.tokenize(prompt="Hello world") == [101, 7592, 2088]
        assert (can_write(server, 103), can_write(server, 30521)) == (False, True)
        assert server.complete(max_tokens=2, logit_bias={102: 100})["finish_reason"] == "stop"
        assert "using the tokenizer of google-bert/bert-base-uncased" in server.log.read_text()


def test_a_dit_of_another_size_borrows_no_tokenizer(tmp_path):
    assert "no tokenizer.json" in failure("run", dit("mdlm", tmp_path), "a")


@pytest.mark.parametrize(
    ("name", "config", "repo"),
    [
        ("looped-moe", {"d_model": 64, "model_variant": "base", "num_layers": 1}, "gpt2"),
        ("smdm", {"model_type": "smdm", "preset": "170M"}, "TinyLlama-1.1B"),
        ("mor", {"model_type": "llama", "vocab_size": 49152}, "SmolLM-135M"),
    ],
)
def test_other_families_ask_for_their_authors_tokenizer(tmp_path, name, config, repo):
    if name == "mor":
        config = json.loads((GOLDENS / "mor-token" / "config.json").read_text()) | config
        shutil.copy(GOLDENS / "mor-token" / "gyre.json", tmp_path)
    (tmp_path / "config.json").write_text(json.dumps(config))
    line = failure("run", tmp_path, "a", env={"HF_HUB_CACHE": str(tmp_path / "empty")})
    assert re.search(f"has no tokenizer.*/{repo}", line)


def test_an_encoder_takes_its_special_tokens_from_its_tokenizer(tmp_path):
    """With `<s>` and `<mask>` in each other's places, the model is the same model."""
    demos = GOLDENS.parent.parent / "server" / "demos"
    usual = variant("demo-diffusion", tmp_path / "usual", demos)
    moved = variant("demo-diffusion", tmp_path / "moved", demos)
    for folder in [usual, moved]:
        (folder / "gyre.json").unlink()
    tokenizer = json.loads((moved / "tokenizer.json").read_text())
    tokenizer["model"]["vocab"] |= {"<s>": 8, "<mask>": 0}
    for token in tokenizer["added_tokens"]:
        token["id"] = tokenizer["model"]["vocab"][token["content"]]
    (moved / "tokenizer.json").write_text(json.dumps(tokenizer | {"post_processor": None}))
    tensors = load(moved).tensors
    for key in ["roberta.embeddings.word_embeddings.weight", "lm_head.bias"]:
        tensors[key] = tensors[key][[8, *range(1, 8), 0]]
    write_safetensors(moved / "model.safetensors", tensors, "F32")

    def logprobs(folder):
        with Server(folder, "--dtype", "f32") as server:
            return server.complete("1234", max_tokens=4, logprobs=0)["logprobs"]["token_logprobs"]

    assert logprobs(moved) == pytest.approx(logprobs(usual), abs=1e-5)


def a2d(folder):
    """As it is published: nothing in its files says what it attends to."""
    shutil.copytree(GOLDENS / "a2d-qwen3", folder, ignore=shutil.ignore_patterns("gyre.json"))
    return folder


@pytest.fixture(scope="module")
def a2d_scores(tmp_path_factory):
    """By the `visibility` that the operator sets."""
    found = {}
    for visibility in ["full", "block_causal"]:
        sidecar = {"diffusion": {"visibility": visibility}}
        with Server(variant("a2d-qwen3", tmp_path_factory.mktemp("a2d"), gyre=sidecar)) as server:
            found[visibility] = scores(server)
    assert found["full"] != found["block_causal"]
    return found


@pytest.mark.parametrize(
    ("folder", "given", "visibility"),
    [
        ("mdlm-runs/tiny-bd3lm", "mdlm-runs/tiny-bd3lm/", "block_causal"),
        ("bd3lm-runs/Tiny-MDLM", "bd3lm-runs/Tiny-MDLM/.", "full"),
        ("bd3lm-runs/tiny-mdlm", "bd3lm-runs/tiny-mdlm/inner/..", "full"),
        ("tiny-mdlm", ".", "full"),
        ("tiny-bd3lm", "link", "block_causal"),
        ("blob", "link-mdlm", "full"),
        ("models--bd3lm-lab--tiny-mdlm/snapshots/0a1b", "link", "full"),
    ],
)
def test_a2d_is_known_by_its_own_name(tmp_path, monkeypatch, a2d_scores, folder, given, visibility):
    folder = a2d(tmp_path / folder)
    (folder / "inner").mkdir()
    if given.startswith("link"):
        (tmp_path / given).symlink_to(folder)
    monkeypatch.chdir(folder if given == "." else tmp_path)
    with Server(given) as server:
        assert scores(server) == a2d_scores[visibility]
        assert server.log.read_text().count(f"using {visibility} attention") == 1


def test_a2d_is_known_by_its_hub_id(tmp_path, a2d_scores):
    with MockHub(tmp_path / "mdlm-runs") as hub:
        for repo in ["mdlm-lab/tiny-bd3lm-v0.1", "mdlm-lab/tiny"]:
            hub.publish(a2d(tmp_path / repo), model=repo)
        with Server("mdlm-lab/tiny-bd3lm-v0.1", env=hub.env) as server:
            assert scores(server) == a2d_scores["block_causal"]
        assert "diffusion.visibility" in failure("inspect", "mdlm-lab/tiny", env=hub.env)


@pytest.mark.parametrize("folder", ["mdlm-runs/tiny", "bd3lm/snapshots/0a1b"])
def test_the_folders_above_an_a2d_model_say_nothing(tmp_path, folder):
    assert "diffusion.visibility" in failure("inspect", a2d(tmp_path / folder))
