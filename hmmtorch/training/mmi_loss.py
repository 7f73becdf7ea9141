"""Lattice-free MMI for any network, in the user's own loop (Povey and others, 2016)."""

import math
import warnings
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.batching.batches import Words, length_mask
from hmmtorch.decoding import LanguageModel, Lexicon, phone_graphs
from hmmtorch.decoding.compiler import Latest
from hmmtorch.decoding.language_model import split_transcript
from hmmtorch.decoding.ngrams import Array
from hmmtorch.decoding.phone_ngram import PhoneNgram
from hmmtorch.decoding.units import GARBAGE, Units
from hmmtorch.devices import at_least_float32, to_device, wide
from hmmtorch.errors import InputError, check_choice, check_count, check_number
from hmmtorch.features import FrontEnd
from hmmtorch.kernels.prepared import (
    PackedGraphs,
    Prepared,
    SweepInputs,
    WithGradient,
    prepare,
    totals,
)
from hmmtorch.kernels.trellis import checked_lengths
from hmmtorch.models import Transcriber
from hmmtorch.models.alignment import Alignment
from hmmtorch.models.continuous.acoustic import NetworkModel
from hmmtorch.models.plain_networks import evaluating_twin

_CACHE_BYTES = 512 << 20  # The graphs of about 20 hours of speech.


@dataclass(frozen=True, eq=False)
class Numerator:
    """A transcript's compiled graph. ``digest`` identifies the phone n-gram that it is for."""

    sweeps: Prepared = field(repr=False)
    digest: int
    is_chunk: bool = False


def _cross_entropy(logits: Tensor, targets: Tensor, mask: Tensor) -> Tensor:
    """Each sequence's cross-entropy with soft ``targets``, in fewer passes than autograd takes."""
    with torch.no_grad():
        log_probs = logits.where(mask[..., None], 0.0).log_softmax(2)
        losses = -torch.linalg.vecdot(targets, log_probs).sum(1)
        gradient = log_probs.exp_().mul_(mask[..., None]).sub_(targets)
    return WithGradient.apply(logits, losses, gradient)


class MMILoss(nn.Module):
    """The lattice-free MMI loss of a network's scores: each transcript's negative log posterior.

    A transcript, with all its pronunciations and optional silences, competes with every sequence
    of phones. Both are weighted by a trigram of phones. No alignments are needed. The loss has no
    parameters, and computes on the device of the scores that it is given.

    Args:
        lexicon: The words' pronunciations.
        transcripts: The training transcripts, from which the trigram is estimated. Without them,
            every sequence of phones has the same weight.
        topology: ``"chain"`` has an output for a phone's first frame and one for any further
            frames. A word outside the lexicon takes a garbage model, with a warning. ``"ctc"`` has
            one output for a phone, and a blank as output 0. Unknown words are errors.
        context: ``"none"`` for monophones. ``"left"`` for biphones, of those pairs that are common
            in the transcripts. Or a trained ``Transcriber``, whose tied states become the units.
        boost: Added to a competitor's score at each frame, times the probability that its output
            there is not the transcript's (boosted MMI).
        leak: The weight with which a competitor may jump to any state at any frame.
        output_penalty: The weight of the sum of the squared scores.
        xent_weight: The weight of the cross-entropy of any ``xent_scores``.

    Attributes:
        n_outputs: The number of scores that the network must give for each frame.

    Example:
        >>> import torch, hmmtorch as ht
        >>> lexicon = ht.Lexicon({"yes": "Y EH S", "no": "N OW"})
        >>> criterion = ht.MMILoss(lexicon, ["yes no", "no", "yes"])
        >>> scores = torch.zeros(2, 20, criterion.n_outputs, requires_grad=True)
        >>> criterion(scores, torch.tensor([20, 2]), ["yes no", "yes"]).isfinite()
        tensor([ True, False])
    """

    def __init__(
        self,
        lexicon: Lexicon,
        transcripts: Iterable[str] | None = None,
        *,
        topology: str = "chain",
        context: str | Transcriber | Units = "none",
        boost: float = 0.0,
        leak: float = 0.0,
        output_penalty: float = 0.0,
        xent_weight: float = 0.1,
    ) -> None:
        super().__init__()
        if not isinstance(lexicon, Lexicon):
            raise InputError(f"lexicon must be a Lexicon, not {type(lexicon).__name__}.")
        self.lexicon, self.topology = lexicon, check_choice("topology", topology, ("chain", "ctc"))
        self.boost, self._leak = check_number("boost", boost), check_number("leak", leak, maximum=1)
        self.output_penalty = check_number("output_penalty", output_penalty)
        self.xent_weight = check_number("xent_weight", xent_weight)
        self._unknown, self._numerators = set[str](), dict[Any, Numerator]()
        self._n_bytes, self._on_device = 0, Latest()
        if isinstance(transcripts, str):
            raise InputError("transcripts must be a list of strings, not one string.")
        given = () if transcripts is None else transcripts
        sentences = [self._words(x, f"transcripts[{i}]") for i, x in enumerate(given)]
        self._warn_of_unknown(word for words in sentences for word in words)
        if transcripts is not None and not sentences:
            raise InputError("transcripts is empty. Pass at least one, or None for no n-gram.")
        units = context.units if isinstance(context, Transcriber) else context
        if not isinstance(units, Units):
            check_choice("context, unless it is a Transcriber,", context, ("none", "left"))
        elif missing := set(lexicon.phones) - {*units.phones, GARBAGE}:
            raise InputError(f"The lexicon has the phone {min(missing)!r}, which context lacks.")
        if not sentences and (context != "none" or (leak and topology == "ctc")):
            raise InputError(f"{'leak' if context == 'none' else 'context'} needs transcripts.")
        self._ngram = PhoneNgram(lexicon, sentences, topology, units)
        self.n_outputs, bigram = self._ngram.units.total_states, self._ngram.bigram
        tables = self._ngram.outputs, bigram.keys, bigram.probs
        self._digest = zlib.crc32(b"".join(table.tobytes() for table in tables))

    def extra_repr(self) -> str:
        return f"topology={self.topology!r}, n_outputs={self.n_outputs}"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_numerators": {}, "_n_bytes": 0, "_on_device": Latest()}

    def _words(self, text: Any, where: str) -> Words:
        words = split_transcript(text) if isinstance(text, str) else text
        if not isinstance(words, list | tuple) or not all(isinstance(x, str) for x in words):
            raise InputError(f"{where} must be a string or a list of words, not {text!r}.")
        if self.topology == "chain":
            return self.lexicon.match(words)
        self.lexicon.check(words, where, "Add it, or use the chain topology, which allows for it.")
        return tuple(words)

    def _warn_of_unknown(self, words: Iterable[str]) -> None:
        if new := {x for x in words if x not in self.lexicon.pronunciations} - self._unknown:
            self._unknown |= new
            warnings.warn(
                f"The lexicon lacks {len(new)} of the transcripts' words, such as {min(new)!r}. "
                "They are matched by a garbage model.",
                stacklevel=3,
            )

    def graph(self, text: str) -> Numerator:
        """Compile the transcript ``text``, to be passed to the loss in its place.

        The loss compiles and caches any text that it is given. Call this method to move that work
        into the workers of a ``DataLoader``.
        """
        return self._numerator(text, "text")

    def _numerator(self, text: Any, where: str) -> Numerator:
        if isinstance(text, Numerator):
            if text.digest != self._digest:
                raise InputError(
                    f"{where} was compiled by an MMILoss that has other units or transcripts."
                )
            return text
        key = text if isinstance(text, str) else self._words(text, where)
        if (found := self._numerators.get(key)) is None:
            self._warn_of_unknown(words := self._words(text, where))
            found = Numerator(prepare(phone_graphs.numerator(self._ngram, words)), self._digest)
            if self._n_bytes < _CACHE_BYTES:
                self._numerators[key] = found
                self._n_bytes += sum(part.nbytes for sweep in found.sweeps for part in sweep)
        return found

    def aligned_graph(
        self,
        alignment: Alignment,
        start: int = 0,
        stop: int | None = None,
        *,
        subsampling: int,
        tolerance: int = 5,
    ) -> Numerator:
        """Compile a recording's alignment, or a chunk of it, to be passed in place of its text.

        Args:
            alignment: From a trained model's ``align``. Its pronunciations and silences are kept.
            start, stop: The frames that the network is given. By default, all.
            subsampling: The network gives a score for every this many frames.
            tolerance: How many frames earlier or later than in ``alignment`` a phone may be.
        """
        if not isinstance(alignment, Alignment) or (alignment.words and not alignment.phones):
            raise InputError(f"alignment must be from Transcriber.align, not {alignment!r:.80}.")
        start = check_count("start", start, minimum=0)
        end = math.inf if stop is None else check_count("stop", stop, minimum=start + 1)
        subsampling = check_count("subsampling", subsampling)
        tolerance = check_count("tolerance", tolerance, minimum=0)
        timed = phone_graphs.timed_symbols(self._ngram, *alignment[:2])
        return self.timed_graph(*timed, (start, end), subsampling, tolerance)

    def timed_graph(
        self, units: Array, spans: Array, chunk: tuple[int, float], subsampling: int, tolerance: int
    ) -> Numerator:
        """Internal: :meth:`aligned_graph`, from the n-gram's units and their frames ``(N, 2)``."""
        timing = spans, chunk, subsampling, tolerance
        graph = phone_graphs.aligned_numerator(self._ngram, units, *timing)
        return Numerator(prepare(graph), self._digest, True)

    def forward(
        self,
        scores: Tensor,
        lengths: Tensor | Sequence[int],
        texts: Sequence[str | Numerator],
        *,
        xent_scores: Tensor | None = None,
    ) -> Tensor:
        """Each sequence's loss, ``(B,)``, in float32 or, for float64 scores, in float64.

        A transcript that is too long for its frames gives ``inf``, and a gradient of zero.

        Args:
            scores: The network's log scores ``(B, T, n_outputs)``. They need not be normalised.
            lengths: Each sequence's number of scores, ``(B,)``. The rest is ignored.
            texts: Each transcript, or its :meth:`graph` or :meth:`aligned_graph`.
            xent_scores: The logits of a second head, like ``scores``. The loss gains their
                cross-entropy with the transcript's occupancy, times ``xent_weight``.
        """
        if torch.compiler.is_compiling():  # Making the graphs cannot be traced.
            eager = torch.compiler.disable(self.forward)
            return eager(scores, lengths, texts, xent_scores=xent_scores)
        lengths = self._checked(scores, lengths, texts, xent_scores)
        numerators = [self._numerator(x, f"texts[{i}]") for i, x in enumerate(texts)]
        scores = at_least_float32(scores)
        mask = length_mask(lengths, scores.shape[1])
        differentiable = torch.is_grad_enabled() and scores.requires_grad
        needs_occupancy = differentiable or xent_scores is not None or self.boost
        with torch.no_grad():
            values = scores.detach().contiguous()
            gradient = torch.zeros_like(values if needs_occupancy else values[:0])
            levels = values.amax(2).where(mask, 0.0)
            faulty = (levels.isnan() | levels.isposinf()).any(1)
            graphs = PackedGraphs.of([x.sweeps for x in numerators], values.device, values.dtype)
            n_frames = checked_lengths(lengths.clamp(min=1), values.shape[1])
            rows = torch.arange(len(values), device=values.device)
            inputs = SweepInputs(values, levels.nan_to_num(0.0, 0.0, 0.0), n_frames, rows, graphs)
            numerator = totals(inputs, gradient, -1.0)
            targets = None if xent_scores is None else -gradient
            if self.boost:
                inputs = inputs._replace(scores=(1 + gradient).mul_(self.boost).add_(values))
            denominator = self._denominator(inputs, numerators, gradient, mask)
            possible = (numerator > -math.inf) & (lengths > 0)
            losses = (denominator - numerator).clamp(min=0).to(values.dtype)
            if self.output_penalty:
                values = values.where(mask[..., None], 0.0)
                squares = torch.linalg.vector_norm(values, dim=2).square().sum(1)
                losses += self.output_penalty * squares
                if differentiable:
                    gradient.add_(values, alpha=2 * self.output_penalty)
        losses = WithGradient.apply(scores, losses, gradient) if differentiable else losses
        if xent_scores is not None and targets is not None:
            xent = _cross_entropy(xent_scores.to(scores.dtype), targets, mask)
            losses = losses + self.xent_weight * xent
        return losses.where(possible, math.inf).masked_fill(faulty, math.nan)

    def _denominator(
        self, inputs: SweepInputs, numerators: list[Numerator], gradient: Tensor, mask: Tensor
    ) -> Tensor:
        """The log sums over all the competitors, whose occupancy is added to ``gradient``."""
        scores, ngram = inputs.scores, self._ngram
        if ngram.allows_any_outputs:
            probs = (scores - inputs.levels[..., None]).exp_().masked_fill_(~mask[..., None], 0.0)
            sums = probs.sum(2).clamp(min=1.0)
            if len(gradient):
                gradient.addcdiv_(probs, sums[..., None])
            return wide(sums).log().sum(1)
        key = scores.device, scores.dtype

        def packed() -> PackedGraphs:
            graphs = phone_graphs.denominators(ngram, self._leak)
            return PackedGraphs.of([prepare(graph) for graph in graphs], *key)

        sweeps = self._on_device.made("denominators", key, packed)
        chosen = to_device(torch.tensor([int(x.is_chunk) for x in numerators]), scores.device)
        return totals(inputs._replace(graphs=chosen, sweeps=sweeps), gradient, 1.0)

    def _checked(self, scores: Any, lengths: Any, texts: Any, xent_scores: Any) -> Tensor:
        """Check the arguments of :meth:`forward`, and return the lengths on the scores' device."""
        shape = tuple(getattr(scores, "shape", ()))
        if len(shape) != 3 or 0 in shape or shape[2] != self.n_outputs:
            raise InputError(
                f"scores must have the shape (batch, frames, {self.n_outputs}), not {shape}."
            )
        if not (isinstance(scores, Tensor) and scores.is_floating_point()):
            raise InputError(f"scores must be a tensor of floats, not of {scores.dtype}.")
        if xent_scores is not None and getattr(xent_scores, "shape", None) != shape:
            raise InputError(f"xent_scores must be a tensor of the shape of scores, {shape}.")
        lengths = torch.as_tensor(() if lengths is None else lengths)
        if lengths.shape != shape[:1] or lengths.is_floating_point():
            raise InputError(
                f"lengths must be {shape[0]} integers, one for each sequence, but it has the shape "
                f"{tuple(lengths.shape)} and the dtype {lengths.dtype}."
            )
        if isinstance(texts, str) or len(texts) != shape[0]:
            raise InputError(f"texts must be a list of {shape[0]} transcripts, one for each row.")
        if lengths.is_cpu:  # A sequence may have no frames.
            checked_lengths(lengths.where(lengths != 0, 1), shape[1])
        return to_device(lengths.long(), scores.device)

    def transcriber(
        self,
        network: nn.Module,
        language_model: LanguageModel,
        *,
        front_end: FrontEnd | None = None,
        subsampling: int = 1,
        **options: Any,
    ) -> Transcriber:
        """A ``Transcriber`` that recognises and aligns with a network that this loss trained.

        Args:
            network: Its ``forward(frames, lengths)`` returns the scores and their lengths. The
                transcriber shares its weights, but stays in eval mode while ``network`` trains.
            language_model: The language model of the words.
            front_end: Computes the network's input frames from audio. The command line needs it.
            subsampling: The network gives a score for every this many frames.
            options: The other keyword arguments of ``Transcriber``. ``lm_weight`` is 1 by default.
        """
        if not isinstance(network, nn.Module) or not isinstance(language_model, LanguageModel):
            names = f"{type(network).__name__} and {type(language_model).__name__}"
            raise InputError(f"transcriber needs a Module and a LanguageModel, not {names}.")
        acoustic = NetworkModel(evaluating_twin(network), self.n_outputs, subsampling)
        options = {"lm_weight": 1.0, "front_end": front_end, "context": self._ngram.units} | options
        return Transcriber(acoustic, self.lexicon, language_model, **options).eval()
