"""A language model and some text for the examples. The text is Python's own documentation and source."""

from collections.abc import Callable
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer, GPT2Config, GPT2LMHeadModel

NAME = "distilbert/distilgpt2"
PROSE = " ".join((topics["objects"] + topics["types"]).split())


def load(quick: bool) -> tuple[nn.Module, Callable[[str], list[int]]]:
    """The model and its tokenizer. The quick one is tiny, untrained, reads bytes and needs no download."""
    torch.manual_seed(0)
    if not quick:
        tokenizer = AutoTokenizer.from_pretrained(NAME)
        return AutoModelForCausalLM.from_pretrained(NAME), lambda text: tokenizer(text, verbose=False).input_ids
    sizes = {"vocab_size": 128, "n_positions": 64, "n_embd": 32, "n_layer": 1, "n_head": 2}
    plain = dict.fromkeys(["resid_pdrop", "embd_pdrop", "attn_pdrop", "bos_token_id", "eos_token_id"], 0)
    config = GPT2Config(**sizes, **plain, initializer_range=0.3)
    return GPT2LMHeadModel(config), lambda text: list(text.encode("ascii", "ignore"))


def windows(tokens: list[int], count: int, length: int = 24) -> Tensor:
    rows = torch.tensor(tokens[: len(tokens) // length * length]).view(-1, length)
    return rows[torch.randperm(len(rows))[:count]]


def divergence(logits: Tensor, before: Tensor) -> Tensor:
    """How far the predictions have moved, in nats a token."""
    return nn.functional.kl_div(
        logits.flatten(0, 1).log_softmax(1), before.flatten(0, 1).log_softmax(1), log_target=True, reduction="batchmean"
    )
