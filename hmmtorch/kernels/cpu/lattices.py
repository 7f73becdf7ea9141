"""Sweeps over the links of a beam search, which run on the host whatever the back end.

``links`` and ``gaps`` are as in ``kernels.beam``. A link's origin is in an earlier frame.
"""

# mypy: allow-untyped-defs

import numpy as np

from hmmtorch.kernels.cpu.beam import look_up
from hmmtorch.kernels.cpu.support.runtime import kernel


@kernel
def prune(links, gaps, live, beam):
    """Keep the links on paths to any of ``live`` whose gaps sum to at most ``beam``.

    All three arrays are renumbered in place. Returns how many links are left, at the front.
    """
    costs, numbers = np.full(len(links) + 1, np.inf), np.full(len(links) + 1, -1, np.int32)
    for link in live:
        costs[link] = 0
    for i in range(len(links) - 1, -1, -1):
        winner = links[i, 3]
        cost = costs[winner] + gaps[i]
        if winner >= 0 and cost <= beam and (beam > 0 or winner == i):
            costs[links[i, 0]], numbers[i] = min(costs[links[i, 0]], cost), 0
    n = 0
    for i in range(len(links)):
        if numbers[i] == 0:
            numbers[i], n = n, n + 1
    for i in range(len(links)):
        new = numbers[i]
        if new >= 0:
            links[new, 0], links[new, 1] = numbers[links[i, 0]], links[i, 1]
            links[new, 2], links[new, 3], gaps[new] = links[i, 2], numbers[links[i, 3]], gaps[i]
    for k in range(len(live)):
        live[k] = numbers[live[k]]
    return n


@kernel
def log_posteriors(links, log_weights):
    """Each link's log posterior, and the log total of all paths to the last link's winner."""
    forward, backward = np.full(len(links) + 1, -np.inf), np.full(len(links) + 1, -np.inf)
    forward[-1] = backward[links[-1, 3]] = 0.0
    for i in range(len(links)):
        origin, winner = links[i, 0], links[i, 3]
        forward[winner] = np.logaddexp(forward[winner], forward[origin] + log_weights[i])
    result, total = np.empty(len(links)), forward[links[-1, 3]]
    for i in range(len(links) - 1, -1, -1):
        origin, onward = links[i, 0], backward[links[i, 3]] + log_weights[i]
        backward[origin] = np.logaddexp(backward[origin], onward)
        result[i] = forward[origin] + onward - total
    return result, total


@kernel
def language_scores(links, leaves, model, first_history):
    """What each link's leaf scored under the ``Histories`` ``model``, after its origin's words."""
    firsts, suffixes, back_offs, own, nexts, maxima = model
    histories, result = np.full(len(links) + 1, first_history, np.int32), np.empty(len(links))
    for i, leaf in enumerate(leaves):
        result[i], histories[i] = look_up(
            firsts, suffixes, back_offs, own, nexts, maxima, histories[links[i, 0]], leaf, leaf
        )
    return result


@kernel
def best_links(links, scores):
    """For each winner, the link by which the best path reaches it, if links have ``scores``."""
    best, chosen = np.full(len(links) + 1, -np.inf), np.arange(len(links))
    best[-1] = 0.0
    for i in range(len(links)):
        winner, score = links[i, 3], best[links[i, 0]] + scores[i]
        if score > best[winner]:
            best[winner], chosen[winner] = score, i
    return chosen
