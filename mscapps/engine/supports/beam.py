"""Beam search over supports by rank-one Cholesky updates."""

import math
from functools import cache

import numpy as np

from mscapps.compute.jit import kernel
from mscapps.engine.priors import CodePrior
from mscapps.engine.supports.candidates import Quadratic

# A support that trails by less than this share of the leader's latest gain can still overtake it.
_CATCH_UP_SHARE = 0.25
# Screening ignores how an atom's overlap with the support shrinks its pivot, so it adds this margin.
_SCREEN_SLACK = 1.0
# An atom that keeps this share of its gain after the best atom is added will be added to the best support
# later, so its own support need not be extended.
_RETAINED_GAIN = 0.7


def grow_supports(
    quadratic: Quadratic,
    prior: CodePrior,
    by_size: np.ndarray,
    by_atom: np.ndarray,
    held: np.ndarray,
    width: int,
    keep: int,
    window: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each signal's best `keep` supports of each size, as rows of (signal, support, log π).

    Supports of size s are the best `width` of size s - 1 with one more atom. Log π is `by_size` plus the sum
    of `by_atom`. Supports more than `window` below the best log score are left out, but the empty support and
    the signal's current one (`held`) are always returned.
    """
    sparsity = len(by_size) - 1
    most = 2 + sparsity * keep
    signal, support = np.empty(len(held) * most, np.int64), np.empty((len(held) * most, sparsity), np.int64)
    log_prior = np.empty(len(signal))
    prior_linear = prior.mean / prior.variance
    entry = entry_scores(prior, by_atom)
    first = np.einsum("gkk->gk", quadratic.gram) + 1 / prior.variance
    scratch = np.zeros((3, most), np.int64), np.zeros(most), np.empty((4, most, len(by_atom)))
    rows = _grow(
        quadratic.linear, quadratic.gram, quadratic.which, prior_linear, entry, first,
        entry - 0.5 * np.log(first) + _SCREEN_SLACK, 0.0 if prior.positive else -np.inf, by_size, by_atom,
        _atom_keys(len(by_atom)), held, width, keep, window, *scratch, signal, support, log_prior,
    )  # fmt: skip
    return signal[:rows], support[:rows], log_prior[:rows]


def entry_scores(prior: CodePrior, by_atom: np.ndarray) -> np.ndarray:
    """Return the part of a support's log score that each atom adds regardless of the signal."""
    return by_atom - 0.5 * prior.cost


@cache
def _atom_keys(n_atoms: int) -> np.ndarray:
    """Draw random bits for each atom. Their exclusive or identifies a support, in whatever order it grew."""
    return np.random.default_rng(0).integers(2**63, size=n_atoms)


@kernel
def _grow(
    linear: np.ndarray,
    gram: np.ndarray,
    which: np.ndarray,
    prior_linear: np.ndarray,
    entry: np.ndarray,
    first: np.ndarray,
    screen: np.ndarray,
    lowest: float,
    by_size: np.ndarray,
    by_atom: np.ndarray,
    atom_key: np.ndarray,
    held: np.ndarray,
    width: int,
    keep: int,
    window: float,
    links: np.ndarray,
    score: np.ndarray,
    tables: np.ndarray,
    signal: np.ndarray,
    support: np.ndarray,
    log_prior: np.ndarray,
) -> int:
    """Run the search of `grow_supports`: fill the last three arrays, and return the number of rows used.

    `first` holds each atom's pivot given the empty support. An atom is added only if its linear term exceeds
    `lowest`, which is how non-negative codes are enforced.
    """
    n_atoms, sparsity = len(entry), len(by_size) - 1
    # The supports form a tree, ordered by size and then by score. Each adds an atom to its parent, and node 0
    # is the empty support.
    parent, added, key = links[0], links[1], links[2]
    added[0] = -1
    # An extended support keeps its Cholesky row, and each atom's linear term, pivot and gain given it.
    factor, linear_term, pivot, screened = tables[0], tables[1], tables[2], tables[3]

    rows = 0
    for i in range(len(linear)):
        g = which[i]
        for j in range(n_atoms):
            linear_term[0, j], pivot[0, j] = linear[i, j] + prior_linear[j], first[g, j]
        # Nodes from `leader` to `grown` have size s, and those from there to `end` have one atom more.
        leader, grown, best, margin, decisive = 0, 1, by_size[0], window, False
        for s in range(sparsity):
            end, cutoff = grown, -np.inf
            for node in range(leader, grown):
                k, up, base = added[node], parent[node], score[node]
                if node == leader + width or base < score[leader] - margin:
                    break
                sibling = decisive and node > leader and up == parent[leader]
                if sibling and screened[leader, k] - _SCREEN_SLACK > _RETAINED_GAIN * (base - score[up]) > 0:
                    continue
                if node > 0:
                    # Add the node's atom to its parent's factorisation.
                    for j in range(n_atoms):
                        factor[node, j] = gram[g, k, j]
                    earlier = up
                    while earlier > 0:
                        overlap = factor[earlier, k]
                        for j in range(n_atoms):
                            factor[node, j] -= overlap * factor[earlier, j]
                        earlier = parent[earlier]
                    scale = 1 / math.sqrt(pivot[up, k])
                    step = linear_term[up, k] * scale
                    for j in range(n_atoms):
                        value = factor[node, j] = factor[node, j] * scale
                        linear_term[node, j] = linear_term[up, j] - step * value
                        pivot[node, j] = pivot[up, j] - value * value
                    pivot[node, k] = 0.0
                # Screen each further atom by a rough gain, which needs no logarithm.
                for j in range(n_atoms):
                    term, room = linear_term[node, j], pivot[node, j]
                    gain = 0.5 * term * term / room + screen[g, j]
                    screened[node, j] = gain if (room > 1e-10 * first[g, j]) & (term > lowest) else -np.inf
                if node == leader:
                    lead = -np.inf
                    for j in range(n_atoms):
                        if screened[node, j] > lead:
                            lead = screened[node, j]
                    reach = max(window, _CATCH_UP_SHARE * lead) if s + 1 < sparsity else window
                    cutoff = base + lead - reach - _SCREEN_SLACK
                for j in range(n_atoms):
                    value = base + screened[node, j]
                    if not value > cutoff:
                        continue
                    # The same atoms may have come from another parent.
                    own_key, place = key[node] ^ atom_key[j], grown if node > leader else end
                    while place < end and key[place] != own_key:
                        place += 1
                    if place < end:
                        continue
                    value += entry[j] - screen[g, j] - 0.5 * math.log(pivot[node, j])
                    if not value > cutoff:
                        continue
                    # Insert it by score. Once `keep` are held, the worst drops out.
                    end += end < grown + keep
                    place = end - 1
                    while place > grown and score[place - 1] < value:
                        score[place], key[place] = score[place - 1], key[place - 1]
                        parent[place], added[place] = parent[place - 1], added[place - 1]
                        place -= 1
                    score[place], key[place], parent[place], added[place] = value, own_key, node, j
                    if end == grown + keep:
                        cutoff = max(cutoff, score[end - 1])
            if end == grown:
                break
            gain, total = score[grown] - score[leader], score[grown] + by_size[s + 1]
            leader, grown, best = grown, end, max(best, total)
            margin, decisive = max(window, _CATCH_UP_SHARE * gain), gain > 2 * window and s + 2 < sparsity
            if gain < window and total < best - window:
                break

        # Write out the supports within the window, and the held one if it is not among them.
        held_size, held_key, held_prior = 0, 0, 0.0
        while held_size < sparsity and held[i, held_size] >= 0:
            k = held[i, held_size]
            held_size, held_key, held_prior = held_size + 1, held_key ^ atom_key[k], held_prior + by_atom[k]
        found, size, leader = False, 0, 0
        for node in range(grown):
            if node > 0 and parent[node] >= leader:
                size, leader = size + 1, node
            if node > 0 and score[node] + by_size[size] < best - window:
                continue
            found |= key[node] == held_key
            total, up = by_size[size], node
            for filled in range(sparsity):
                # This is an insertion sort. The empty support is its own parent, and supplies the padding.
                k, place, up = added[up], filled, parent[up]
                while place > 0 and support[rows, place - 1] > k >= 0:
                    support[rows, place] = support[rows, place - 1]
                    place -= 1
                support[rows, place] = k
                total += by_atom[k] if k >= 0 else 0.0
            signal[rows], log_prior[rows] = i, total
            rows += 1
        if not found:
            signal[rows], log_prior[rows] = i, by_size[held_size] + held_prior
            for a in range(sparsity):
                support[rows, a] = held[i, a]
            rows += 1
    return rows
