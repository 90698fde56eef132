"""Each method by its definition. Every step runs the whole sequence again; nothing is cached."""

from dataclasses import dataclass, field

import numpy as np

from harness import Json

from ..blocks import softmax
from ..weights import Array
from .backbone import Backbone, gelu, layer_norm
from .streams import Stream


@dataclass
class Expected:
    """For each token of a completion: its distribution, and those of the thoughts before it."""

    logprobs: Array
    thoughts: list[Array]
    steps: int
    live_slots: int


@dataclass
class Run:
    model: Backbone
    # The description's keys, with the request's over them.
    keys: Json
    seed: int = 0
    sample: int = 0
    inputs: list[Array] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)
    # What each row may not see, and what the next may not.
    masked: list[list[int]] = field(default_factory=list)
    evicted: list[int] = field(default_factory=list)
    # The rows that have been read as thoughts since the last token.
    read: list[int] = field(default_factory=list)
    steps: int = 0
    temporary: list[int] = field(default_factory=list)
    in_math: bool = False

    def push(self, vector: Array, advance: int = 1) -> None:
        self.inputs.append(vector)
        self.positions.append(self.positions[-1] + advance if self.positions else 0)
        self.masked.append(list(self.evicted))

    def say(self, *tokens: int | None) -> None:
        for token in tokens:
            if token is not None:
                self.push(self.keys.get("embed_scale", 1) * self.model.embedding[token])

    def outputs(self) -> Array:
        mask = np.tri(len(self.inputs), dtype=bool)
        for row, columns in enumerate(self.masked):
            mask[row, columns] = False
        return self.model(np.array(self.inputs, np.float64), self.positions, mask)

    def feedback(self, h: Array) -> Array:
        w = self.model.tensors

        def linear(x: Array, module: str) -> Array:
            return np.array(x @ w[f"{module}.weight"].T + w.get(f"{module}.bias", 0))

        def mlp(prefix: str, up: str, down: str, norm: str) -> Array:
            return layer_norm(linear(gelu(linear(h, prefix + up)), prefix + down), w, prefix + norm)

        match self.keys["method"]:
            case "codi":
                return mlp("prj.", "1", "3", "ln")
            case "pccot" if "prj.0.weight" in w:
                return mlp("prj.", "0", "2", "3")
            case "hybridcot":
                return linear(h, "latent_proj")
            case "colar" | "ltf":
                u = mlp("latent_policy.fc.", "0", "2", "3")
                z = linear(u, "latent_policy.mean")
                if "latent_policy.log_std.weight" in w:
                    normals = self.stream().fork(2).fork(self.positions[-1] + 1).normals(len(z))
                    deviation = np.exp(linear(u, "latent_policy.log_std"))
                    z = z + self.keys.get("noise", 1) * deviation * normals
                return np.array(self.keys.get("latent_scale", 1) * z)
            case "ponderlm2" if self.model.config.get("interpolation"):
                logits = self.model.logprobs(h)
                if self.model.config.get("interpolation_use_topk"):
                    least = np.sort(logits)[..., -self.model.config["interpolation_topk"], None]
                    logits = np.where(logits >= least, logits, -np.inf)
                return np.array(self.keys["embed_scale"] * softmax(logits) @ self.model.embedding)
        return h

    def stream(self) -> Stream:
        return Stream(self.seed).fork(self.sample).fork(0)

    def think(self, h: Array | None = None, advance: int = 1) -> None:
        self.read.append(len(self.inputs) - 1)
        self.push(self.feedback(self.outputs()[-1] if h is None else h), advance)
        self.steps += 1

    def stops(self, h: Array) -> bool:
        method, end = self.keys["method"], self.keys["end_token_id"]
        if method != "ltf" and (method != "colar" or self.steps == 0):
            return False
        logprobs = self.model.logprobs(h)
        if self.keys.get("noise") == 0:
            return bool(logprobs.argmax() == end)
        cumulative = softmax(logprobs / self.keys.get("stop_temperature", 1)).cumsum()
        return bool(cumulative.searchsorted(self.stream().fork(1).uniform(self.steps)) == end)

    def deliberate(self, answer_prompt: list[int]) -> None:
        keys = self.keys
        self.say(keys.get("start_token_id"))
        first = len(self.inputs)
        if keys["method"] == "pccot":
            self.say(*[keys["latent_token_id"]] * keys["steps"])
            for _ in range(keys["iterations"]):
                self.inputs[first:] = list(self.feedback(self.outputs()[first - 1 : -1]))
            self.steps = keys["steps"]
        while self.steps < keys["steps"] and not self.stops(h := self.outputs()[-1]):
            self.think(h)
        self.read = list(range(first - 1, len(self.inputs)))
        self.say(keys["end_token_id"] if keys.get("feed_end_token", True) else None, *answer_prompt)

    def jacobi(self, prompt: list[int]) -> None:
        count, self.steps = self.keys["steps"], self.keys["steps"] * len(prompt)
        streams = [self.keys["embed_scale"] * self.model.embedding[prompt]]

        def interleave() -> None:
            self.inputs, self.positions, self.masked = [], [], []
            for vectors in zip(*streams, strict=True):
                for index, vector in enumerate(vectors):
                    self.push(vector, advance=index == 0)

        for _ in range(count + self.keys["iterations"]):
            interleave()
            outputs, width = self.outputs(), len(streams)
            streams[1:] = [self.feedback(outputs[k::width]) for k in range(min(width, count))]
        interleave()
        self.read = list(range(len(self.inputs) - count - 1, len(self.inputs) - 1))

    def write(self, token: int) -> None:
        """HybridCoT's text."""
        keys, (opening, closing) = self.keys, self.keys["math_token_ids"]
        is_tag = token in [opening, closing, keys["start_token_id"], keys.get("end_token_id")]
        self.in_math = token == opening if is_tag else self.in_math
        if not (keys.get("keep_tags") if is_tag else self.in_math):
            self.temporary.append(len(self.inputs))
        self.say(token)
        if token == keys["start_token_id"]:
            for _ in range(keys["steps"]):
                self.think()
            self.evicted = list(self.temporary)
            if "end_token_id" in keys:
                self.write(keys["end_token_id"])

    def absorb(self, token: int) -> None:
        self.read = []
        if self.keys["method"] == "hybridcot":
            return self.write(token)
        self.say(token)
        for _ in range(self.keys["steps"] if self.keys["method"] == "ponderlm2" else 0):
            self.think(advance=0)

    def follow(self, prompt: list[int], completion: list[int], lead: list[int]) -> Expected:
        """`lead` is the answer prompt."""
        method = self.keys["method"]
        if method != "ponderlm2":
            self.say(*prompt)
        elif self.keys["prefill"] == "jacobi":
            self.jacobi(prompt)
        else:
            for token in prompt:
                self.absorb(token)
        if method not in ["ponderlm2", "hybridcot"]:
            self.deliberate(lead)
        marks = [(len(self.inputs) - 1, self.read)]
        for token in completion[:-1]:
            self.absorb(token)
            marks.append((len(self.inputs) - 1, self.read))
        outputs = self.outputs()
        return Expected(
            self.model.logprobs(outputs[[row for row, _ in marks]]),
            [self.model.logprobs(outputs[rows]) for _, rows in marks],
            self.steps,
            len(self.inputs) - len(self.evicted),
        )
