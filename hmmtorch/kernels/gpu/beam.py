"""Beam search in Triton, a program for each sequence. ``kernels.beam`` has the algorithm.

Each lane takes one arc, and finds its token by bisecting the running sum of the tokens' degrees.
Prefix sums place the candidates, links and survivors, so nothing depends on the threads' timing.

Recombination is an atomic maximum of packed (score, index) pairs in a hash table. Equal keys share
a slot, so a slot's winner is also its key's. The keys that it shut out try another hash.
"""

# mypy: allow-untyped-defs

import torch
import triton
import triton.language as tl
from torch import Tensor

from hmmtorch.kernels import beam as limits
from hmmtorch.kernels.beam import BeamInputs, BeamState
from hmmtorch.kernels.gpu.launch import SERIAL, block, launch
from hmmtorch.kernels.gpu.pairs import NEVER

_ATTEMPTS = tl.constexpr(limits.ATTEMPTS)
_BISECTIONS = tl.constexpr(limits.BISECTIONS)
_WIDENING = tl.constexpr(limits.WIDENING)
_LAST = tl.constexpr((1 << 30) - 1)  # Above every candidate's index.
_COLUMNS = tl.constexpr(6)  # Of a candidate: node, history, origin, arc, link, winner.


@triton.jit
def _lower_bound(values, first, stop, value):
    while tl.max(stop - first, 0) > 0:
        middle = (first + stop) >> 1
        right = (first < stop) & (tl.load(values + middle, first < stop, 0) < value)
        first, stop = tl.where(right, middle + 1, first), tl.where(right, stop, middle)
    return first


@triton.jit
def _look_up(model, history, low, high):
    firsts, suffixes, back_offs, leaves, nexts, maxima, E = model
    best, after = tl.full(history.shape, NEVER, tl.float32), history
    weight = tl.full(history.shape, 0, tl.float32)
    while tl.max(history, 0) >= 0:
        open_ = history >= 0
        stop = tl.load(firsts + history + 1, open_, 0)
        first = _lower_bound(leaves, tl.load(firsts + history, open_, 0), stop, low)
        width = tl.maximum(high - low, 1)
        stop = _lower_bound(leaves, first, tl.minimum(stop, first + width), low + width)
        found = (low == high) & (first < stop)
        after = tl.load(nexts + first, found, after)
        first, stop = first + E, stop + E
        while tl.max(stop - first, 0) > 0:
            left = tl.load(maxima + first, first < stop, NEVER)
            right = tl.load(maxima + stop - 1, first < stop, NEVER)
            best = tl.maximum(best, weight + tl.maximum(left, right))
            first, stop = (first + 1) >> 1, stop >> 1
        weight += tl.load(back_offs + history, open_, 0.0)
        history = tl.load(suffixes + history, open_ & (found == 0), -1)
    return best, after


@triton.jit
def _expand(
    scores, graph, model, tokens, values, ends, n_tokens, start, stop, cutoff, rows, floats, R,
    BLOCK: tl.constexpr,
):  # fmt: skip
    """Write the candidates of the arcs from ``start`` to ``stop`` that fit, as on the CPU."""
    firsts, arcs, log_weights = graph
    n, worst, best = 0, tl.full((), -NEVER, tl.float32), tl.full((), NEVER, tl.float32)
    for lowest in range(start, stop, BLOCK):
        own = lowest + tl.arange(0, BLOCK)
        inside = own < stop
        k = _lower_bound(ends, own * 0, tl.where(inside, n_tokens, 0), own + 1)
        node, history = tl.load(tokens + 3 * k), tl.load(tokens + 3 * k + 1)
        arc = tl.where(inside, tl.load(firsts + node + 1) - tl.load(ends + k) + own, 0)
        low, high = tl.load(arcs + 4 * arc + 2), tl.load(arcs + 4 * arc + 3)
        total = tl.load(values + 2 * k) + tl.load(log_weights + arc)
        total += tl.load(scores + tl.load(arcs + 4 * arc + 1), inside, NEVER)
        kept, ahead = total >= cutoff, tl.load(values + 2 * k + 1)
        asks = inside & kept & (low >= 0)
        found, after = _look_up(model, tl.where(asks, history, -1), low, high)
        total = tl.where(asks, total + (found - ahead), total)
        ahead = tl.where(asks, tl.where(low < high, found, 0.0), ahead)
        kept &= (total >= cutoff) & (total > NEVER)
        i = n + tl.cumsum(kept.to(tl.int32), 0) - 1
        fits = kept & (i < R)
        tl.store(rows + i, tl.load(arcs + 4 * arc), fits)
        tl.store(rows + R + i, tl.where(asks, after, history), fits)
        tl.store(rows + 2 * R + i, tl.load(tokens + 3 * k + 2), fits)
        tl.store(rows + 3 * R + i, tl.where(low == high, arc, -1), fits)
        tl.store(floats + i, total, fits)
        tl.store(floats + R + i, ahead, fits)
        n += tl.sum(kept.to(tl.int32), 0)
        worst = tl.minimum(worst, tl.min(tl.where(kept, total, -NEVER), 0))
        best = tl.maximum(best, tl.max(tl.where(kept, total, NEVER), 0))
    tl.debug_barrier()
    return n, worst, best


@triton.jit
def _slots(rows, R, i, waiting, turn, n_slots):
    node, history = tl.load(rows + i, waiting, 0), tl.load(rows + R + i, waiting, 0)
    mixed = (node.to(tl.int64) * 0x1F123BB5 + history) * (0x5851F42D4C957F2D + turn * 0x2545F4914F6)
    return (mixed >> 36).to(tl.int32) & (n_slots - 1), node, history


@triton.jit
def _recombine(rows, floats, table, n, R, n_slots, BLOCK: tl.constexpr):
    """Give each candidate its winner, in place of a -1. ``table`` is all 0, before and after."""
    winners, n_waiting, turn = rows + 5 * R, n, tl.full((), 0, tl.int64)
    while n_waiting > 0:
        for lowest in range(0, n, BLOCK):
            i = lowest + tl.arange(0, BLOCK)
            waiting = tl.load(winners + i, i < n, 0) < 0
            bits = tl.load(floats + i, waiting, 0.0).to(tl.int32, bitcast=True)
            rank = tl.where(bits < 0, -(bits & 0x7FFFFFFF), bits).to(tl.int64) + (1 << 31)
            slot = _slots(rows, R, i, waiting, turn, n_slots)[0]
            tl.atomic_max(table + slot, (rank << 30) | (_LAST - i), waiting, "relaxed", "cta")
        tl.debug_barrier()
        n_waiting = 0
        for lowest in range(0, n, BLOCK):
            i = lowest + tl.arange(0, BLOCK)
            waiting = tl.load(winners + i, i < n, 0) < 0
            slot, node, history = _slots(rows, R, i, waiting, turn, n_slots)
            j = _LAST - (tl.load(table + slot, waiting, 0) & _LAST).to(tl.int32)
            same = (tl.load(rows + j, waiting, -1) == node) & waiting
            same &= tl.load(rows + R + j, waiting, 0) == history
            n_waiting += tl.sum((waiting & (same == 0)).to(tl.int32), 0)
            tl.debug_barrier()
            tl.store(winners + i, j, same)
        tl.debug_barrier()
        for lowest in range(0, n_slots, BLOCK):
            tl.store(table + lowest + tl.arange(0, BLOCK), 0)
        tl.debug_barrier()
        turn += 1


@triton.jit
def _count(gaps, n, limit, BLOCK: tl.constexpr):
    counts = tl.full((BLOCK,), 0, tl.int32)
    for lowest in range(0, n, BLOCK):
        i = lowest + tl.arange(0, BLOCK)
        counts += (tl.load(gaps + i, i < n, -NEVER) <= limit).to(tl.int32)
    return tl.sum(counts, 0)


@triton.jit(do_not_specialize=["T", "S", "E", "K", "L", "R", "n_slots"])
def search_frames(
    scores, lengths, firsts, arcs, log_weights,
    entries, suffixes, back_offs, leaves, nexts, maxima,
    tokens, values, counts, widths, links, link_gaps, offsets,
    rows, floats, ends, table,  # scratch: (B, 6, R), (B, 3, R), (B, K), (B, n_slots)
    beam, T, S, E, K, L, R, n_slots,
    BLOCK: tl.constexpr,
):  # fmt: skip
    b, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    graph, model = (
        (firsts, arcs, log_weights),
        (entries, suffixes, back_offs, leaves, nexts, maxima, E),
    )
    tokens, values, counts = tokens + b * K * 3, values + b * K * 2, counts + b * 4
    links, link_gaps, table = links + b * L * 4, link_gaps + b * L, table + b * n_slots
    rows, floats, ends = rows + b * _COLUMNS * R, floats + b * 3 * R, ends + b * K
    n_tokens, frame, n_links = tl.load(counts), tl.load(counts + 1), tl.load(counts + 2)
    base, length, width = tl.load(counts + 3), tl.load(lengths + b), tl.load(widths + b)
    while (frame < length) & (n_links + R <= L) & (n_tokens > 0):
        n_arcs, start, stop, top = 0, 0, 0, tl.full((), NEVER, tl.float32)
        for lowest in range(0, n_tokens, BLOCK):
            k = lowest + lanes
            node = tl.load(tokens + 3 * k, k < n_tokens, 0)
            degree = tl.where(k < n_tokens, tl.load(firsts + node + 1) - tl.load(firsts + node), 0)
            end = n_arcs + tl.cumsum(degree, 0)
            tl.store(ends + k, end, k < n_tokens)
            score = tl.load(values + 2 * k, k < n_tokens, NEVER)
            highest = tl.max(score, 0)
            chosen = k == tl.min(tl.where(score == highest, k, _LAST), 0)
            start = tl.where(highest > top, tl.sum(tl.where(chosen, end - degree, 0), 0), start)
            stop = tl.where(highest > top, tl.sum(tl.where(chosen, end, 0), 0), stop)
            n_arcs, top = n_arcs + tl.sum(degree, 0), tl.maximum(top, highest)
        tl.debug_barrier()

        n, attempt, cutoff = 0, 0, tl.full((), NEVER, tl.float32)
        while (attempt < 2) | ((n > R) & (attempt <= _ATTEMPTS)):
            n, least, most = _expand(
                scores + (b * T + frame) * S, graph, model, tokens, values, ends, n_tokens,
                start, stop, cutoff, rows, floats, R, BLOCK,
            )  # fmt: skip
            cutoff = tl.where(attempt > 0, (least + most) * 0.5, most - width)
            attempt, start, stop = attempt + 1, 0, n_arcs

        n, worst, best = (
            tl.minimum(n, R),
            tl.full((), -NEVER, tl.float32),
            tl.full((), NEVER, tl.float32),
        )
        for lowest in range(0, n, BLOCK):
            i = lowest + lanes
            labelled = tl.load(rows + 3 * R + i, i < n, -1) >= 0
            link = n_links + tl.cumsum(labelled.to(tl.int32), 0) - 1
            tl.store(rows + 4 * R + i, tl.where(labelled, base + link, -1), i < n)
            tl.store(rows + 5 * R + i, -1, i < n)
            n_links += tl.sum(labelled.to(tl.int32), 0)
            worst = tl.minimum(worst, tl.min(tl.load(floats + i, i < n, -NEVER), 0))
            best = tl.maximum(best, tl.max(tl.load(floats + i, i < n, NEVER), 0))
        tl.debug_barrier()
        _recombine(rows, floats, table, n, R, n_slots, BLOCK)
        for lowest in range(0, n, BLOCK):
            i = lowest + lanes
            winner, total = tl.load(rows + 5 * R + i, i < n, 0), tl.load(floats + i, i < n, 0.0)
            tl.store(floats + 2 * R + i, tl.where(winner == i, best - total, -NEVER), i < n)
            link = tl.load(rows + 4 * R + i, i < n, -1) - base
            labelled = link >= 0
            tl.store(links + 4 * link, tl.load(rows + 2 * R + i, labelled, 0), labelled)
            tl.store(links + 4 * link + 1, tl.load(rows + 3 * R + i, labelled, 0), labelled)
            tl.store(links + 4 * link + 2, frame, labelled)
            tl.store(links + 4 * link + 3, tl.load(rows + 4 * R + winner, labelled, 0), labelled)
            tl.store(link_gaps + link, tl.load(floats + winner, labelled, 0.0) - total, labelled)
        tl.debug_barrier()

        limit = tl.minimum(beam, best - worst)
        if _count(floats + 2 * R, n, limit, BLOCK) > K:
            limit, high = tl.full((), 0, tl.float32), limit
            for _ in range(_BISECTIONS):
                middle = (limit + high) * 0.5
                fits = _count(floats + 2 * R, n, middle, BLOCK) <= K
                limit, high = tl.where(fits, middle, limit), tl.where(fits, high, middle)
            width = limit
        n_tokens = 0
        for lowest in range(0, n, BLOCK):
            i = lowest + lanes
            gap = tl.load(floats + 2 * R + i, i < n, -NEVER)
            k = n_tokens + tl.cumsum((gap <= limit).to(tl.int32), 0) - 1
            kept = (gap <= limit) & (k < K)
            link = tl.load(rows + 4 * R + i, kept, 0)
            tl.store(tokens + 3 * k, tl.load(rows + i, kept, 0), kept)
            tl.store(tokens + 3 * k + 1, tl.load(rows + R + i, kept, 0), kept)
            tl.store(tokens + 3 * k + 2, tl.load(rows + 2 * R + i, link < 0, link), kept)
            tl.store(values + 2 * k, -gap, kept)
            tl.store(values + 2 * k + 1, tl.load(floats + R + i, kept, 0.0), kept)
            n_tokens += tl.sum(kept.to(tl.int32), 0)
        tl.store(offsets + b * T + frame, best, n > 0)
        width = tl.where(n > 0, tl.minimum(beam, width * _WIDENING + 1), width)
        frame += 1
        tl.debug_barrier()
    tl.debug_barrier()
    tl.store(counts, n_tokens)
    tl.store(counts + 1, tl.where(n_tokens > 0, frame, length))
    tl.store(counts + 2, n_links)
    tl.store(widths + b, width)


def advance(inputs: BeamInputs, search: BeamState, offsets: Tensor) -> None:
    scores, lengths, graph, model, beam = inputs
    (n, size, _), room = search.tokens.shape, search.max_candidates
    n_slots, lanes = 1 << room.bit_length(), block(room // 4, 512, 128)
    launch(
        search_frames,
        (n,),
        *(scores, lengths, *graph, *model, *search, offsets),
        *(lengths.new_empty(n, _COLUMNS.value, room), scores.new_empty(n, 3, room)),
        *(lengths.new_empty(n, size), lengths.new_zeros(n, n_slots, dtype=torch.int64)),
        *(float(beam), *scores.shape[1:], len(model.leaves), size, search.gaps.shape[1]),
        *(room, n_slots),
        BLOCK=lanes,
        registers=128,
        num_warps=min(lanes // 64, 8),
        **SERIAL,
    )
