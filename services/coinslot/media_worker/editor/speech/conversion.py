"""Turns a Whisper model as OpenAI publishes it into CTranslate2's format, without PyTorch."""

import fcntl
import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from ctranslate2.specs import WhisperSpec
from huggingface_hub import snapshot_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

_WEIGHTS, _CONVERTED = "model.safetensors", "model.bin"
_COPIED = ["tokenizer.json", "preprocessor_config.json"]
_PUBLISHED = [_WEIGHTS, "config.json", "generation_config.json", *_COPIED]


def converted(model: str, cache: Path) -> Path:
    """The folder to load, for a name on Hugging Face or a folder in either format."""
    given = Path(model)
    if (given / _CONVERTED).is_file():
        return given
    target = cache / f"{given.name}-{hashlib.sha256(model.encode()).hexdigest()[:8]}-int8"
    if target.is_dir():
        return target
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.is_dir():
            source = (
                given if given.is_dir() else snapshot_download(model, allow_patterns=_PUBLISHED)
            )
            # Renamed when whole, so a conversion that is killed leaves nothing that looks done.
            draft = cache / "draft"
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            _convert(Path(source), draft)
            draft.rename(target)
    return target


def _convert(source: Path, target: Path) -> None:
    config = json.loads((source / "config.json").read_bytes())
    spec = WhisperSpec(
        config["encoder_layers"],
        config["encoder_attention_heads"],
        config["decoder_layers"],
        config["decoder_attention_heads"],
    )
    _Weights(load_file(source / _WEIGHTS)).fill(spec)

    generation = json.loads((source / "generation_config.json").read_bytes())
    spec.config.suppress_ids = generation["suppress_tokens"]
    spec.config.suppress_ids_begin = generation["begin_suppress_tokens"]
    spec.config.alignment_heads = generation["alignment_heads"]
    spec.config.lang_ids = sorted(generation.get("lang_to_id", {}).values())

    ids = Tokenizer.from_file(str(source / "tokenizer.json")).get_vocab()
    tokens = sorted(ids, key=ids.__getitem__)
    # Some tokenizers leave out the timestamps, which come last.
    tokens += [f"<|{n * 0.02:.2f}|>" for n in range(config["vocab_size"] - len(tokens))]
    spec.register_vocabulary(tokens)

    spec.validate()
    spec.optimize(quantization="int8")
    spec.save(str(target))
    for name in _COPIED:
        shutil.copyfile(source / name, target / name)


class _Weights:
    """The published tensors, by the names that the Transformers library gives them."""

    def __init__(self, tensors: dict[str, Any]) -> None:
        self._tensors = {
            name.removeprefix("model."): tensor.astype(np.float32, copy=False)
            for name, tensor in tensors.items()
        }

    def fill(self, spec: Any) -> None:
        encoder, decoder = spec.encoder, spec.decoder
        self._linear(encoder.conv1, "encoder.conv1")
        self._linear(encoder.conv2, "encoder.conv2")
        decoder.embeddings.weight = self._tensors["decoder.embed_tokens.weight"]
        decoder.projection.weight = decoder.embeddings.weight
        for side, half in (("encoder", encoder), ("decoder", decoder)):
            half.position_encodings.encodings = self._tensors[f"{side}.embed_positions.weight"]
            self._norm(half.layer_norm, f"{side}.layer_norm")
            for number, layer in enumerate(half.layer):
                name = f"{side}.layers.{number}"
                self._attention(layer.self_attention, f"{name}.self_attn", ["qkv"])
                if half is decoder:
                    self._attention(layer.attention, f"{name}.encoder_attn", ["q", "kv"])
                self._linear(layer.ffn.linear_0, f"{name}.fc1")
                self._linear(layer.ffn.linear_1, f"{name}.fc2")
                self._norm(layer.ffn.layer_norm, f"{name}.final_layer_norm")

    def _attention(self, spec: Any, name: str, fused: list[str]) -> None:
        for linear, letters in zip(spec.linear, fused, strict=False):
            self._linear(linear, *(f"{name}.{letter}_proj" for letter in letters))
        self._linear(spec.linear[-1], f"{name}.out_proj")
        self._norm(spec.layer_norm, f"{name}_layer_norm")

    def _linear(self, spec: Any, *names: str) -> None:
        """One layer, or several stacked. Whisper's keys have no bias, so zeros are used."""
        weights = [self._tensors[f"{name}.weight"] for name in names]
        zeros = np.zeros(len(weights[0]), np.float32)
        spec.weight = np.concatenate(weights)
        spec.bias = np.concatenate([self._tensors.get(f"{name}.bias", zeros) for name in names])

    def _norm(self, spec: Any, name: str) -> None:
        spec.gamma, spec.beta = self._tensors[f"{name}.weight"], self._tensors[f"{name}.bias"]
