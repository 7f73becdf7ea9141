"""Beam search in numba, a thread for each sequence. ``kernels.beam`` has the algorithm."""

# mypy: allow-untyped-defs

import numpy as np
from torch import Tensor

from hmmtorch.kernels.beam import (
    ATTEMPTS,
    BISECTIONS,
    WIDENING,
    BeamInputs,
    BeamState,
)
from hmmtorch.kernels.cpu.support.runtime import array, helper, inline, kernel
from hmmtorch.kernels.cpu.support.threads import run

_NEVER, _ZERO, _HALF = np.float32(-np.inf), np.float32(0), np.float32(0.5)
_CACHED_PER_CANDIDATE = 2


@inline
def _hash(a, b):
    return np.int64(
        (np.uint64(a * 0x1F123BB5 + b) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(36)
    )


@inline
def _lower_bound(leaves, first, stop, leaf):
    while first < stop:
        middle = (first + stop) >> 1
        first, stop = (middle + 1, stop) if leaves[middle] < leaf else (first, middle)
    return first


@inline
def look_up(firsts, suffixes, back_offs, leaves, nexts, maxima, history, low, high):
    best, weight, own, n = _NEVER, _ZERO, history, len(leaves)
    while own >= 0:
        first, stop = np.int64(firsts[own]), np.int64(firsts[own + 1])
        if suffixes[own] < 0:  # It has every leaf.
            first, stop = first + low, first + max(high, low + 1)
        else:
            first = _lower_bound(leaves, first, stop, low)
            width = max(high - low, 1)
            stop = _lower_bound(leaves, first, min(stop, first + width), low + width)
        if low == high and first < stop:
            return weight + maxima[n + first], nexts[first]
        first, stop = first + n, stop + n
        while first < stop:
            best = max(best, weight + max(maxima[first], maxima[stop - 1]))
            first, stop = (first + 1) >> 1, stop >> 1
        weight += back_offs[own]
        own = suffixes[own]
    return best, history


@helper
def _expand(scores, graph, model, tokens, values, cutoff, rows, totals, aheads, asked, answers):
    """Write the candidates that fit. Returns the number, worst and best of them all."""
    firsts, arcs, log_weights = graph
    entries, suffixes, back_offs, leaves, nexts, maxima = model
    n, worst, best = 0, -_NEVER, _NEVER
    for k in range(len(tokens)):
        node, history, score = tokens[k, 0], tokens[k, 1], values[k, 0]
        for arc in range(firsts[node], firsts[node + 1]):
            total = score + log_weights[arc] + scores[arcs[arc, 1]]
            if total < cutoff:
                continue
            low, high, after, ahead = arcs[arc, 2], arcs[arc, 3], history, values[k, 1]
            if low >= 0:
                slot = _hash(history, low * 0x3779B1 + high) & (len(answers) - 1)
                if asked[slot, 0] != history or asked[slot, 1] != low or asked[slot, 2] != high:
                    asked[slot, 0], asked[slot, 1], asked[slot, 2] = history, low, high
                    answers[slot], asked[slot, 3] = look_up(
                        entries, suffixes, back_offs, leaves, nexts, maxima, history, low, high
                    )
                total += answers[slot] - ahead
                after, ahead = asked[slot, 3], answers[slot] if low < high else _ZERO
            if total >= cutoff and total > _NEVER:
                if n < len(totals):
                    rows[n, 0], rows[n, 1], rows[n, 2] = arcs[arc, 0], after, tokens[k, 2]
                    rows[n, 3], totals[n], aheads[n] = arc if low == high else -1, total, ahead
                n, worst, best = n + 1, min(worst, total), max(best, total)
    return n, worst, best


@helper
def _recombine(rows, totals, table, winners):
    """Give each candidate its winner. ``table`` is all -1, before and after."""
    mask = len(table) - 1
    while mask > 8 * len(totals):
        mask >>= 1
    for i in range(len(totals)):
        slot = _hash(rows[i, 0], rows[i, 1]) & mask
        j = table[slot]
        while j >= 0 and (rows[j, 0] != rows[i, 0] or rows[j, 1] != rows[i, 1]):
            slot = (slot + 1) & mask
            j = table[slot]
        if j < 0 or totals[i] > totals[j]:
            table[slot] = i
        winners[i] = slot
    for i in range(len(totals)):
        winners[i] = table[winners[i]]
    table[: mask + 1] = -1


@helper
def _count(gaps, limit):
    n = np.int32(0)
    for i in range(len(gaps)):
        n = np.int32(n + (gaps[i] <= limit))
    return n


@kernel
def _advance(row, _, scores, lengths, graph, model, beam, search, offsets, room, n_slots):
    tokens, values, counts = search[0][row], search[1][row], search[2][row]
    widths, links, link_gaps = search[3], search[4][row], search[5][row]
    rows, winners = np.empty((room, 4), np.int32), np.empty(room, np.int32)
    floats, table = np.empty((3, room), np.float32), np.full(n_slots, -1, np.int32)
    totals, aheads, gaps = floats[0], floats[1], floats[2]
    asked, answers = np.full((n_slots, 4), -2, np.int32), np.empty(n_slots, np.float32)
    while counts[1] < lengths[row] and counts[2] + room <= len(links):
        frame = counts[1]
        counts[1] += 1
        if not counts[0]:
            continue
        top = 0
        for k in range(counts[0]):
            top = k if values[k, 0] > values[top, 0] else top
        own, cutoff = slice(top, top + 1), _NEVER
        for attempt in range(1 + ATTEMPTS):
            n, worst, best = _expand(
                scores[row, frame], graph, model, tokens[own], values[own], cutoff,
                rows, totals, aheads, asked, answers,
            )  # fmt: skip
            if attempt and n <= room:
                break
            cutoff = (worst + best) * _HALF if attempt else best - widths[row]
            own = slice(0, np.int64(counts[0]))
        if n > room:
            n, worst, best = room, totals.min(), totals.max()
        counts[0] = 0
        if not n:
            continue

        _recombine(rows, totals[:n], table, winners)
        link = counts[2]
        for i in range(n):
            gaps[i] = best - totals[i] if winners[i] == i else -_NEVER
            if rows[i, 3] >= 0:
                links[link, 0], links[link, 1], links[link, 2] = rows[i, 2], rows[i, 3], frame
                links[link, 3], link_gaps[link] = winners[i], totals[winners[i]] - totals[i]
                rows[i, 2] = counts[3] + link
                link += 1
        for new in range(counts[2], link):
            links[new, 3] = rows[links[new, 3], 2] if rows[links[new, 3], 3] >= 0 else -1

        limit, width = min(beam, best - worst), widths[row]
        if _count(gaps[:n], limit) > len(tokens):
            limit, high = _ZERO, limit
            for _step in range(BISECTIONS):
                middle = (limit + high) * _HALF
                fits = _count(gaps[:n], middle) <= len(tokens)
                limit, high = (middle, high) if fits else (limit, middle)
            width = limit
        k = 0
        for i in range(n):
            if gaps[i] <= limit and k < len(tokens):
                tokens[k, 0], tokens[k, 1], tokens[k, 2] = rows[i, 0], rows[i, 1], rows[i, 2]
                values[k, 0], values[k, 1] = -gaps[i], aheads[i]
                k += 1
        counts[0], counts[2], offsets[row, frame] = k, link, best
        widths[row] = min(beam, width * np.float32(WIDENING) + np.float32(1))


def advance(inputs: BeamInputs, search: BeamState, offsets: Tensor) -> None:
    scores, lengths, graph, model, beam = inputs
    graph_, model_, search_ = (tuple(map(array, parts)) for parts in (graph, model, search))
    room = search.max_candidates
    run(
        _advance,
        len(scores),
        *(array(scores), array(lengths), graph_, model_, np.float32(beam), search_, array(offsets)),
        *(room, 1 << (_CACHED_PER_CANDIDATE * room).bit_length()),
    )
