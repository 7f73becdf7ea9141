"""Finding, loading and running the pretrained speech encoders of Hugging Face's transformers."""

import contextlib
import functools
import hashlib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from hmmtorch.errors import InputError, missing_extra

RATE = 16_000

_FAMILIES = "whisper", "wav2vec2", "hubert"
# The forms of a model's weights, best first. A repository may hold several, and one is enough.
_WEIGHTS = (
    ("model.safetensors",),
    ("model.safetensors.index.json", "model-*.safetensors"),
    ("pytorch_model.bin",),
    ("pytorch_model.bin.index.json", "pytorch_model-*.bin"),
)
_MEL_WINDOW, _MEL_HOP = 400, 160


class Source(NamedTuple):
    """A hub's name and commit, or a folder's path and the digest of its files."""

    name: str
    revision: str


def _transformers() -> Any:
    try:
        import transformers
    except ImportError:
        raise InputError(f"Cannot run an encoder. {missing_extra('pretrained')}") from None
    return transformers


def _download(name: str, revision: str | None, forms: Sequence[Sequence[str]] = ((),)) -> Path:
    """Fetch config.json and the first available of the weights' ``forms``. Returns the folder."""
    _transformers()
    import huggingface_hub

    fetch = functools.partial(huggingface_hub.snapshot_download, name, revision=revision)
    for offline, form in itertools.product((True, False), forms):
        patterns = ["config.json", *form]
        try:
            with contextlib.nullcontext() if form else _quietly():
                folder = Path(fetch(allow_patterns=patterns, local_files_only=offline))
        except Exception as error:  # Its HTTP library's errors share no base class with its own.
            if offline:
                continue
            which = f" at revision {revision}" if revision else ""
            raise InputError(
                f"Cannot get the encoder {name}{which}: no such folder exists, and the download "
                f"failed. Check its name and the network. ({str(error).strip().splitlines()[0]})"
            ) from None
        # A commit's files never change, so no server need be asked about them.
        if (folder.name == revision or not offline) and all(any(folder.glob(x)) for x in patterns):
            break
    return folder


@functools.lru_cache(maxsize=8)
def _digest(*files: tuple[Path, int]) -> str:
    digests = []
    for path, _ in files:
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
    return hashlib.sha256(b"".join(digests)).hexdigest()[:40]


@functools.lru_cache(maxsize=8)
def _commit(name: str, revision: str | None) -> str:
    return _download(name, revision).name


def locate(name: str, revision: str | None) -> Source:
    """Pin the encoder ``name`` to a revision, so that it gives the same weights or an error."""
    if not isinstance(name, str) or not isinstance(revision, str | None):
        raise InputError(f"encoder and revision must be strings, not {name!r} and {revision!r}.")
    if not (folder := Path(name).expanduser()).is_dir():
        if not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name):
            raise InputError(f"There is no encoder folder {name}.")
        return Source(name, _commit(name, revision))
    weights = sorted(folder.glob("*.safetensors")) or sorted(folder.glob("pytorch_model*.bin"))
    files = [*folder.glob("config.json"), *weights]
    found = _digest(*((path, path.stat().st_mtime_ns) for path in files))
    if revision not in (None, found):
        raise InputError(
            f"The encoder in {name} is revision {found}, not {revision}: its files have changed. "
            "Put the old ones back, or train again."
        )
    return Source(str(folder.resolve()), found)


def _folder(source: Source, forms: Sequence[Sequence[str]] = ((),)) -> Path:
    local = Path(source.name)
    return local if local.is_absolute() else _download(*source, forms)


@functools.lru_cache(maxsize=8)
def configuration(source: Source) -> Any:
    transformers, folder = _transformers(), _folder(source)
    try:
        values, _ = transformers.PretrainedConfig.get_config_dict(folder)
    except OSError as error:
        raise InputError(f"The encoder {source.name} has no readable config.json.") from error
    if values.get("model_type") not in _FAMILIES:
        raise InputError(
            f"The encoder {source.name} is of the type {values.get('model_type')!r}, but must be "
            f"one of {', '.join(_FAMILIES)}."
        )
    return transformers.CONFIG_MAPPING[values["model_type"]].from_dict(values)


def _truncated(source: Source, depth: int) -> Any:
    values = configuration(source).to_dict()
    sizes = {"encoder_layers": depth, "decoder_layers": 0}
    sizes = sizes if values["model_type"] == "whisper" else {"num_hidden_layers": depth}
    return type(configuration(source)).from_dict(values | sizes)


def layer_shapes(source: Source) -> dict[str, torch.Size]:
    """The shapes of one layer's parameters, found without loading the weights."""
    with torch.device("meta"):
        model = _transformers().AutoModel.from_config(_truncated(source, 1))
    return {name: x.shape for name, x in model.encoder.layers[0].named_parameters()}


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Silence transformers, which would list every unused weight."""
    logging = _transformers().logging
    level, shown = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if shown:
            logging.enable_progress_bar()


class _FrozenLinear(nn.Linear):
    """A linear layer that uses oneDNN on a CPU. Torch's default, MKL, is a third as fast on AMD."""

    def forward(self, frames: Tensor) -> Tensor:
        plain = frames.is_cpu and frames.dtype == self.weight.dtype == torch.float32
        learns = torch.is_grad_enabled() and (frames.requires_grad or self.weight.requires_grad)
        if learns or not (plain and frames.numel() and torch.backends.mkldnn.is_available()):
            return super().forward(frames)
        return super().forward(frames.to_mkldnn()).to_dense()


class Encoder(nn.Module):
    """The first layers of an encoder, frozen.

    Attributes:
        hop, centre: The frame shift and the position of the first frame's centre, in samples.
        most_frames: The maximum number of frames in one input.
    """

    bank: Tensor

    def __init__(self, model: Any) -> None:
        super().__init__()
        config, self._whisper = model.config, model.config.model_type == "whisper"
        self.network = model.encoder if self._whisper else model
        self.layers = model.encoder.layers
        for module in (x for x in self.layers.modules() if type(x) is nn.Linear):
            module.__class__ = _FrozenLinear
        self.most_frames = getattr(config, "max_source_positions", math.inf)
        if self._whisper:
            self.hop, self.centre = 2 * _MEL_HOP, 0.0
            mels = _transformers().WhisperFeatureExtractor(config.num_mel_bins).mel_filters
            self.register_buffer("bank", torch.from_numpy(mels).float())
            return
        self.hop, self.centre = 1, 0.0
        for kernel, stride in zip(config.conv_kernel, config.conv_stride, strict=True):
            self.hop, self.centre = self.hop * stride, self.centre + self.hop * (kernel - 1) / 2

    def normalized(self, signal: Tensor) -> Tensor:
        """Centre and scale a whole recording, so that its gain has no effect."""
        signal = signal - signal.mean()
        level = 2 * signal.abs().max() if self._whisper else signal.square().mean().sqrt()
        return signal / level.clamp(min=1e-30)

    def embedded(self, signal: Tensor) -> Tensor:
        """The first layer's input ``(T, width)``. One signal at a time, since the convolutions
        and their normalisation would see a batch's padding."""
        network = self.network
        if self._whisper:
            taper = torch.hann_window(_MEL_WINDOW, device=signal.device)
            spectra = torch.stft(signal, _MEL_WINDOW, _MEL_HOP, window=taper, return_complex=True)
            bands = (self.bank.T @ spectra[:, :-1].abs().square()).clamp(min=1e-10).log10()
            bands = (bands.maximum(bands.max() - 8) + 4) / 4
            frames = gelu(network.conv2(gelu(network.conv1(bands)))).T
            return frames + network.embed_positions.weight[: len(frames)]
        frames = network.feature_projection(network.feature_extractor(signal[None]).mT)
        frames = frames[0] if isinstance(frames, tuple) else frames
        frames = (frames + network.encoder.pos_conv_embed(frames))[0]
        return frames if network.config.do_stable_layer_norm else network.encoder.layer_norm(frames)


@functools.lru_cache(maxsize=2)
def encoder(source: Source, depth: int, device: torch.device) -> Encoder:
    """Load an encoder. Front ends share it, so that no model copies or saves its weights."""
    folder = _folder(source, _WEIGHTS)
    if not any((folder / form[0]).exists() for form in _WEIGHTS):
        raise InputError(f"Encoder {source.name} has no model.safetensors or pytorch_model.bin.")
    options = {"weights_only": True, "trust_remote_code": False, "output_loading_info": True}
    try:
        with _quietly(), torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            model, report = _transformers().AutoModel.from_pretrained(
                folder, config=_truncated(source, depth), dtype=torch.float32, **options
            )
            loaded = Encoder(model).requires_grad_(False).eval().to(device)
    except Exception as error:
        raise InputError(f"Cannot load the encoder {source.name}: {error}") from error
    if missing := [x for x in report["missing_keys"] if not re.match("decoder|masked_spec", x)]:
        raise InputError(f"The encoder {source.name} lacks weights, such as {min(missing)}.")
    return loaded
