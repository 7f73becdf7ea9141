"""The settings with which ``fit`` initialises an untrained model."""

from dataclasses import dataclass

import torch

from hmmtorch.batching.batches import Batches
from hmmtorch.errors import check_choice, check_count, check_flag, check_number
from hmmtorch.models import SequenceModel
from hmmtorch.training.trainer import trainer_for


@dataclass(frozen=True, kw_only=True)
class Initialization:
    """How ``fit`` sets up a model that has not been trained.

    A left-to-right model starts flat, from equal segments, and goes through segmental k-means
    (Rabiner et al., section 2.1). Any other starts from a k-means clustering of all its frames. A
    ``Transcriber`` has a flat start, with all states equal, and uses only Baum-Welch.

    Attributes:
        segmental_iter: Loops of segmental k-means: a Viterbi segmentation, then new densities.
        reestimate_iter: Baum-Welch iterations inside each of those loops. With 0, the paper's
            faster form, Baum-Welch runs only after the loops.
        min_distance: End the loops early once one moves the models by less than this mean
            ``hmm_distance``.
        count_transitions: The segments also set the transitions, which makes the loops Viterbi
            re-estimation (Peinado et al., section 3.3).
        histogram_bins: If not 0, fit each cluster's Gaussian to a histogram of this many bins.
        acceptance_factor: After the initial segmentation, a symbol that a state has not seen is
            this many times less likely than its rarest. By default it gets the probability floor.
        mixtures: Mixtures grow by splitting, which doubles the components until there are enough.
            Each split is followed by segmental ``"kmeans"`` or by ``"baum_welch"``.
        growth_iter: The loops or iterations after each split.
        word_clustering: How a word's sequences are divided among its ``models_per_word``: by
            their ``"dtw"`` distances, or by ``"likelihood"`` (Juang and Rabiner, section 4.4).
        clustering_iter: Rounds of training and reassignment for ``"likelihood"`` clustering.
        n_sampled_frames: About how many frames are sampled for standardisation, codebooks and
            k-means.
        flat_iter: A transcriber's Baum-Welch iterations before it has contexts or mixtures.
        max_merge_loss: A phone's states in two contexts are tied if that loses less log
            likelihood than this (Juang and Rabiner, section 4.4).
        min_state_frames: A state with fewer frames than this is tied regardless of the loss.
    """

    segmental_iter: int = 4
    reestimate_iter: int = 0
    min_distance: float = 0.0
    count_transitions: bool = False
    histogram_bins: int = 0
    acceptance_factor: float | None = None
    mixtures: str = "kmeans"
    growth_iter: int = 4
    word_clustering: str = "likelihood"
    clustering_iter: int = 4
    n_sampled_frames: int = 20_000
    flat_iter: int = 10
    max_merge_loss: float = 300.0
    min_state_frames: float = 100.0

    def __post_init__(self) -> None:
        check_choice("mixtures", self.mixtures, ("kmeans", "baum_welch"))
        check_choice("word_clustering", self.word_clustering, ("likelihood", "dtw"))
        for name in ("segmental_iter", "reestimate_iter", "growth_iter", "clustering_iter"):
            check_count(name, getattr(self, name), minimum=0)
        check_count("flat_iter", self.flat_iter)
        for name in ("min_distance", "max_merge_loss", "min_state_frames"):
            check_number(name, getattr(self, name))
        check_flag("count_transitions", self.count_transitions)
        check_count("histogram_bins", self.histogram_bins, minimum=5 * bool(self.histogram_bins))
        check_count("n_sampled_frames", self.n_sampled_frames, minimum=100)
        if self.acceptance_factor is not None:
            check_number("acceptance_factor", self.acceptance_factor, positive=True)

    @torch.no_grad()
    def run(
        self,
        model: SequenceModel,
        batches: Batches,
        generator: torch.Generator,
        progress: bool,
        *,
        rough: bool = False,
    ) -> Batches:
        """Set a model's initial parameters, and return the batches to train on.

        Args:
            model: The model to initialise, in place.
            batches: The training data, from ``model.batches``.
            generator: The seeded CPU generator for any random choice.
            progress: Show progress bars on a terminal.
            rough: Cluster only a few frames, so that each restart differs.
        """
        trainer = trainer_for(model, progress=progress, restart=rough)
        return trainer.initialize(batches, self, generator)
