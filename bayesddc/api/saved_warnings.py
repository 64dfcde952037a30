"""The warnings of a saved fit, which holds their texts and codes as a result's JSON does.

The first release saved texts alone. Those get their codes on loading, from a frozen table of that
release's wordings. This is the only place that reads a warning's words.
"""

import re
from collections.abc import Mapping
from typing import Any

from bayesddc.errors import Note

# How each warning that a fit or a panel of the first release can hold begins, by its code. Later
# warnings are saved with their codes, so a change of today's wording changes nothing here.
_RELEASED = {
    # Reading a file
    "footnotes_left_out": r"Left out \S+ rows? below the table as notes",
    "data_above_header": r"The header is .*, which look like data",
    "rows_inside_quotes": r".*: a quoted cell runs over lines that look like rows",
    "ambiguous_decimal_mark": r"Column .* may have decimals or thousands, and is read with",
    "uneven_dates": r"Column .*: Its dates are unevenly spaced",
    "ambiguous_dates": r"Column .* the day or the month may come first",
    "word_not_in_column": r"Column .* never holds '",
    "units_differ_by_case": r"In .* differ only in letter case",
    "no_consecutive_periods": r"No unit has two periods in a row",
    "value_labels_ignored": r"The value labels of .* are not the actions' names",
    "ambiguous_action_coding": r"In column .* since numbers count the actions from 0",
    "missing_values": r"Left out \S+ rows? ",
    # The rows against the model
    "impossible_moves": r"The law of .* rules out \S+ observed move",
    "no_moves": r"The law of .* has free parameters, but no move of it is observed",
    "rows_after_final_action": r"There are \S+ rows? after a unit's final action",
    "t_not_consecutive": r"'t' does not rise by 1",
    "final_action_repeated": r".* is in 'ends', so a new player takes that place",
    "measurement_absent": r"The data hold no value of the measurement",
    "history_gaps": r"The (histories|households' weeks) have \S+ gap",
    # The likelihood and its first stage
    "likelihood_jumps": r".* enters a comparison or a rounding",
    "first_stage_extrapolates": r"The first stage extrapolates",
    "zero_frequencies": r"In \S+ states? some action is never seen",
    "first_stage_unsettled": r"The first stage's EM did not settle",
    "short_histories": r"A mixture with free choice probabilities needs at least three",
    "first_stage_rejected": r"The data reject the first stage's logit",
    "adjustment_unreliable": r"The data say little of .* on which the choices depend non-linearly"
    r"|The earlier steps' uncertainty is carried by a linear adjustment",
    "fragile_identification": r"What identifies .* here is variation in the players'",
    "unstable_npl": r"The NPL mapping has a spectral radius",
    "other_fixed_point": r"The iteration has another fixed point",
    "simulation_error": r"For .*, the simulation's error is over half",
    "simulation_noise": r"In some direction \S+ of the information is simulation noise",
    "paths_leave_data": r"The simulated paths spend",
    "paths_cut_off": r"Paths were cut off after",
    # The sampler
    "partial": r"This fit is partial: the sampler was interrupted",
    "one_chain": r"One chain cannot show",
    "high_r_hat": r"The chains disagree on",
    "few_effective_draws": r"There are too few effective draws",
    "divergences": r"The sampler diverged in",
    "missed_tail": r"The posterior of .* seems to have a long tail",
    "failed_solves": r"The model could not be solved at some points",
    "sampler_met_fold": r"The sampler met a fold",
    "other_mode": r"The posterior has another mode",
    "many_equilibria": r"So many equilibria fit these data",
    "unsettled_equilibrium": r"The data do not settle which equilibrium",
    # Identification and types
    "not_identified": r"Not identified by these data|The data do not identify",
    "weakly_identified": r"Only weakly identified",
    "empty_type": r"Type .* (comes out|is) all but empty",
    "types_coincide": r"Types \S+ and \S+ coincide",
    # Demand
    "unsold_products": r"Nobody ever buys",
    "unpriced_products": r"There is no price of",
    "wasted_purchases": r"At the estimate, \S+ of what households buy finds no room",
    "insufficient_inclusive_values": r"The inclusive values do not suffice",
    "redundant_instruments": r"Of the instruments .* add to the others",
    "weak_instruments": r"The instruments are weak",
    "too_few_points": r"With half as many 'points' again",
    "explosive_law": r"The inclusive value's fitted law is explosive",
    "unequal_variance": r"The variance of ξ is far from equal",
}


def code_of_released(text: str) -> str:
    """The code of a warning in the first release's words, or ``"other"`` for an unknown text."""
    for code, pattern in _RELEASED.items():
        if re.match(pattern, text, re.DOTALL):
            return code
    return "other"


def restored(about: Mapping[str, Any]) -> tuple[Note, ...]:
    """The warnings that were saved as ``warning_keys``, or as texts alone in an old file."""
    texts = about["warnings"]
    codes = about.get("warning_codes")
    if codes is None:
        codes = [code_of_released(text) for text in texts]
    return tuple(Note(code, text) for code, text in zip(codes, texts, strict=True))
