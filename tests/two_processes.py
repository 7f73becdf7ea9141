"""Run under torchrun: training in a process_group must equal training alone."""

import copy
import functools
from pathlib import Path

import torch
from torch.testing import assert_close
from toy_models import untrained, words
from toy_speech import (
    WORDS,
    gaussians_of,
    large_transcriber,
    on_disk,
    sentences,
    small_hybrid,
    train_hybrid,
)

import hmmtorch as ht
from hmmtorch.distributed import ProcessGroup, init_process_group

init_process_group(torch.device("cpu"))
assert ProcessGroup.current().size == 2
torch.manual_seed(0)
sequences, labels, _ = words(5, spread=0.7)  # 15 sequences, so the shares are uneven.
start = ht.Recognizer(untrained(topology="left_to_right"), ["a", "b", "c"]).double()


def train(distributed):
    gradients = []

    class Recording(torch.optim.SGD):
        def step(self):
            gradients.append([p.grad.clone() for p in self.param_groups[0]["params"]])
            super().step()

    model = copy.deepcopy(start)
    history = ht.fit(model, sequences, labels, max_iter=3, distributed=distributed)
    em = copy.deepcopy(model.state_dict())
    # Steps of 7, 7 and 1 sequences, and a held-out set of 1: one process sometimes has nothing.
    options = {"batch_size": 7, "held_out": (sequences[:1], labels[:1]), "optimizer": Recording}
    epochs = ht.fit_discriminative(model, sequences, labels, **options, distributed=distributed)
    single = start.hmm("a")
    ht.fit(single, sequences[:1], max_iter=2, distributed=distributed)
    return list(history), em, gradients, list(epochs), model.state_dict(), single.state_dict()


def train_classics(distributed):
    word = ht.SemiMarkovHMM(ht.SemiContinuous(2, 4, 2), "left_to_right", max_duration=30)
    parts = {"models_per_word": 2, "durations": ht.DurationScore(), "rejector": ht.ScoreRejector()}
    hmms = ht.Recognizer(word, list("abc"), **parts).double()
    start = ht.Initialization(min_distance=0.01, segmental_iter=2, clustering_iter=1)
    options = {"initialization": start, "smoothing": ht.DeletedInterpolation(), "max_iter": 1}
    ht.fit(hmms, sequences, labels, **options, distributed=distributed)
    templates = ht.TemplateRecognizer(list("abc"), 2, n_templates=2)
    ht.fit(templates, sequences, labels, distributed=distributed)
    return hmms.decide(sequences), templates.state_dict()


def train_in_stages(distributed):
    model, (data, texts, _) = large_transcriber().double(), sentences(21)
    data = [x.double() for x in data]
    options = {"speakers": [0, 0, 1] * 6 + [2, 3, 4], "distributed": distributed}
    ht.fit(model, data, texts, method="viterbi", max_iter=1, **options)
    options["feature_noise"] = 0  # Each process would draw its own.
    ht.fit_discriminative(model, data, texts, epochs=1, optimizer=torch.optim.SGD, **options)
    return model.state_dict()


def mmi_gradient(distributed):
    data, texts, _ = sentences(4)
    criterion, rank = ht.MMILoss(ht.Lexicon(WORDS), texts), ProcessGroup.current().rank

    class System(torch.nn.Linear):
        def forward(self, rows):
            frames = torch.nn.utils.rnn.pad_sequence(data[rows], True)
            return self.criterion(super().forward(frames), [*map(len, data[rows])], texts[rows])

    torch.manual_seed(0)
    system = System(3, criterion.n_outputs)
    system.criterion = criterion
    module = torch.nn.parallel.DistributedDataParallel(system) if distributed else system
    module(slice(rank, None, 2) if distributed else slice(None)).mean().backward()
    return system.weight.grad


def train_network(process_group):
    """With no noise and no batch normalisation, since each process would have its own."""
    (folder := Path(f"{process_group.size}_{ProcessGroup.current().rank}")).mkdir()
    utterances, layer = on_disk(folder, 21), lambda n_outputs: torch.nn.Linear(3, n_outputs)
    stage = small_hybrid(network=layer, epochs=1, time_masking=0.0)
    run = functools.partial(
        train_hybrid, gaussians_of(utterances), utterances, process_group=process_group
    )
    linear, default = run(stage, folder), run(small_hybrid(epochs=1), folder).model.state_dict()
    assert_close(*process_group.all_gather([default, default])[:2], atol=0, rtol=0)
    return linear.model.state_dict(), list(linear.epochs)


assert_close(*map(train_network, (ProcessGroup.current(), ProcessGroup())), atol=1e-3, rtol=1e-3)
assert_close(mmi_gradient(True), mmi_gradient(False), atol=1e-4, rtol=1e-4)
assert_close(train_in_stages(True), train_in_stages(False), atol=1e-3, rtol=1e-3)
assert_close(train(True), train(False))
assert_close(train_classics(True), train_classics(False), atol=1e-4, rtol=1e-4)
