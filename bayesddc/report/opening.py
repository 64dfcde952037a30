"""The findings in plain words, with which a report opens."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesddc.display.result import number
from bayesddc.errors import counted, in_series
from bayesddc.inference.diagnostics import LEAST_EFFECTIVE, MOST_R_HAT
from bayesddc.inference.sampling import OTHER_MODE
from bayesddc.report.findings import Findings

_MOST_NAMED = 6


class Answer(NamedTuple):
    """A question, its answer, the section that has the details, and whether all is well."""

    question: str
    text: str
    section: str
    well: bool


def _unknown(findings: Findings, title: str) -> str:
    return f"This could not be worked out. {findings.missing.get(title, '')}"


def _identified(findings: Findings) -> tuple[str, bool]:
    if not (found := findings.identification):
        return _unknown(findings, "The identification"), False
    known = [name for name, verdict in found.identified.items() if verdict]
    if not found.flat_directions:
        text = "Every parameter is identified near the estimate."
    else:
        text = f"The data identify {in_series(known)}." if known else "No parameter is, by itself."
        text += f" {found.statements[0]}." * bool(found.combinations)
    if weak := found.weak:
        text += " Some of that is only weak: see the warning below."
    text += f" {found._foreseen}." * bool(found.only_unseen)
    if changes := [name for name, verdict in found.counterfactuals.items() if verdict]:
        text += f" The choices under {in_series(changes)} are identified."
    return text, not found.flat_directions and not weak


def _interval(name: str, low: float, high: float) -> str:
    ends = [("at least", low), ("at most", high)]
    finite = [
        f"{word} {number(float(f'{end:.3g}'))}" for word, end in ends if abs(end) < float("inf")
    ]
    if len(finite) == 2:
        return (
            f"{name} lies between {number(float(f'{low:.3g}'))} and {number(float(f'{high:.3g}'))}"
        )
    return f"{name} is {finite[0]}"


def _bounded(findings: Findings) -> tuple[str, bool]:
    if not (found := findings.identification):
        return _unknown(findings, "The identification"), False
    if not found.flat_directions:
        return "Nothing: the data point to one value of each parameter.", True
    loose = [name for name, verdict in found.identified.items() if not verdict]
    if findings.bounds:
        table = findings.bounds._table().loc[loose, ["region_lower", "region_upper"]]
        free = np.isinf(table).all(axis=1)
        said = [_interval(*row) for row in table[~free][:_MOST_NAMED].itertuples()]
        more = (~free).sum() - len(said)
        text = " ".join(
            [f"With probability 95%, each in turn: {'; '.join(said)}."] * bool(said)
            + [f"There are bounds on {more} more below."] * bool(more)
            + [f"Nothing bounds {in_series(list(table.index[free]))}; a restriction could."]
            * bool(free.any())
        )
    else:
        text = f"The data leave open {in_series(loose)}, whose bounds could not be found."
    if changes := [name for name, own in found.outcomes.items() if not own["choices"]]:
        text += f" The choices under {in_series(changes)} are only bounded too."
    return text, False


def _prior(findings: Findings) -> tuple[str, bool]:
    if not (found := findings.sensitivity):
        return _unknown(findings, "The prior's sensitivity"), False
    return found.verdict, not any([*found.prior_matters.values(), *found.counterfactuals.values()])


def _fit(findings: Findings) -> tuple[str, bool]:
    if not (check := findings.predictive):
        return _unknown(findings, "The posterior predictive check"), False
    if check.fits and findings.bounds and findings.bounds._test.rejected:
        return f"{check.verdict} But a test against free probabilities rejects it.", False
    return (
        "Yes, as far as these checks go. " if check.fits else "No. "
    ) + check.verdict, check.fits


def trust(
    summary: pd.DataFrame, divergences: int, failed: int, warnings: tuple[str, ...]
) -> tuple[str, bool]:
    """Whether the sampler can be trusted, in words and as a verdict."""
    other_mode = any(note.startswith(OTHER_MODE) for note in warnings)
    r_hat = summary["r_hat"].max(skipna=False)
    effective = summary[["ess_bulk", "ess_tail"]].min(axis=None, skipna=False)
    well = r_hat <= MOST_R_HAT and effective >= LEAST_EFFECTIVE and not (divergences or other_mode)
    facts = [
        f"R-hat is at most {r_hat:.3f}, where {MOST_R_HAT} is acceptable",
        f"each parameter has at least {effective:,.0f} effective draws, of the {LEAST_EFFECTIVE} "
        "needed",
        f"{counted(divergences, 'draw')} diverged" if divergences else "no draw diverged",
        *[f"{counted(failed, 'solve')} failed"] * bool(failed),
        *["the chains missed another mode"] * other_mode,
    ]
    return f"{'Yes' if well else 'Not yet'}. {'; '.join(facts)}.", bool(well)


def opening(findings: Findings, fit: Any) -> list[Answer]:
    """The five questions that a referee asks first."""
    answers = [
        ("What is identified?", "identification", _identified(findings)),
        (
            "What is only bounded?",
            "bounds" if findings.bounds else "identification",
            _bounded(findings),
        ),
        ("Where does the prior matter?", "prior", _prior(findings)),
        ("Does the model fit?", "fit", _fit(findings)),
        (
            "Can the sampler be trusted?",
            "sampler",
            trust(fit.summary(), fit.divergences, fit.failed_solves, findings.known),
        ),
    ]
    return [Answer(question, text, section, well) for question, section, (text, well) in answers]
