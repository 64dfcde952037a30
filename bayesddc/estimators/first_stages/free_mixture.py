"""A mixture with free choice probabilities for each type (Kasahara and Shimotsu, 2009), by EM.

It reads no payoff. Whatever else the model leaves free becomes a free distribution too: the laws,
the types' shares and, unless the first state is given, each type's distribution of that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesddc.estimators.first_stages.frequencies import model_free
from bayesddc.kernels.jit import Floats, Indices, Mask
from bayesddc.likelihood.latent_criterion import LEAST, LatentCriterion

_STARTS, _ROUNDS = 6, 60


@dataclass(frozen=True, eq=False)
class FreeMixture:
    """Its state is the vector of logs. ``kind`` is ``frequency`` or ``logit``."""

    criterion: LatentCriterion
    kind: str = "frequency"
    degree: int = 1

    @cached_property
    def _blocks(self) -> tuple[Indices, Mask]:
        """Which distribution each of the logs belongs to, and whether that is free."""
        counts = self.criterion.counts
        model, latent, edges = counts.model, counts.layout.latent, counts.layout.edges
        shown, types, _ = latent.parts
        parts = [
            model.pairs.states,
            *(law.origin for law in model.free_laws),
            0 * types[: latent.count],
        ]
        free = [np.ones(edges[0], bool), self.criterion.probabilities.varies]
        if edges[3] > edges[2]:
            parts.append(types if latent.long_run else shown * latent.count + types)
            free += [np.ones(len(types), bool)] * latent.long_run
        firsts = np.cumsum([0, *(part.max() + 1 for part in parts)])
        block = np.concatenate([part + first for part, first in zip(parts, firsts, strict=False)])
        varies = np.concatenate(free)
        varies[edges[1] : edges[2]] |= latent.log_odds is not None
        return block, (np.bincount(block, varies) > 0)[block]

    def step(self, logs: Floats, cells: Floats | None = None) -> Floats:
        """One round of EM, for the data or for other counts by cell."""
        criterion, (block, free) = self.criterion, self._blocks
        model, logs = criterion.counts.model, logs.copy()
        logs[len(block) :] = 0.0  # the shares are those over all units
        expected = criterion.expected(criterion.filtered(logs), cells)[: len(block)]
        # A hundredth of an observation keeps each state's probabilities defined, and above zero.
        padded = expected + 0.01 * np.maximum(np.exp(logs[: len(block)]), 1e-3)
        probabilities = padded / np.bincount(block, padded)[block]
        if self.kind == "logit":
            typed = "type" in model.space.grids
            types = model.space.places("type", model.pairs.states) if typed else 0 * model.actions
            for own in (types == k for k in range(model.types)):
                stage = model_free(
                    "logit", self.degree, model, padded[: len(own)] * own * self._seen
                )
                probabilities[: len(own)][own] = stage.probabilities[own]
        logs[: len(block)][free] = np.log(np.maximum(probabilities, LEAST))[free]
        return logs

    @cached_property
    def _seen(self) -> Mask:
        counts = self.criterion.counts
        return counts.model.state_totals(counts.choices) > 0

    def best(self, theta: Floats) -> Floats:
        """Rough probabilities by pair from random starts, the types in order of their choices."""
        criterion, random = self.criterion, np.random.default_rng(0)
        model, found = criterion.counts.model, []
        pooled = model_free("auto", 1, model, criterion.counts.choices).probabilities
        types = model.space.places("type", model.pairs.states)
        for _ in range(_STARTS):
            probabilities = pooled * np.exp(random.normal(0, 0.5, len(pooled)))
            logs = criterion.logs(theta, np.log(probabilities / model.state_totals(probabilities)))
            for _ in range(_ROUNDS):
                logs = self.step(logs)
            paths = criterion.filtered(logs).paths[: len(criterion.counts.start)]
            found.append(
                (np.logaddexp.reduce(paths, axis=1) @ criterion.weights[: len(paths)], logs)
            )
        logs = max(found, key=lambda one: one[0])[1]
        expected = criterion.expected(criterion.filtered(logs))[: len(pooled)]
        means = np.bincount(types, expected * model.actions) / (
            np.bincount(types, expected) + LEAST
        )
        states = (
            model.pairs.states + (np.argsort(means)[types] - types) * model.space.strides["type"]
        )
        return model_free(
            "auto", 1, model, expected[model.pair_at[states, model.actions]]
        ).probabilities
