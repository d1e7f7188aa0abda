"""What the results say, in a sentence and a few lines."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from tvsim.reports.sheet import track_scores
from tvsim.reports.sources import has_scores, is_study
from tvsim.reports.text import number
from tvsim.studies import summarize
from tvsim.tuning.comparison import STANDARD_ERRORS

FILTERS = ("tv_ekf", "tv_contract", "tv_contract_lpv", "tv_contract_pointwise", "tuned")
#: A second seed moves a mean error by about 1%, so one seed cannot tell two methods apart by less than this.
LEVEL = 0.02
AHEAD, BEHIND, CLOSE, FAILED = "filter ahead", "baseline ahead", "too close to call", "no result"


class Verdict(NamedTuple):
    place: str
    outcome: str
    sentence: str


class Finding(NamedTuple):
    headline: str
    verdicts: list[Verdict]
    caveat: str


def finding_of(dataset: xr.Dataset) -> Finding:
    return _of_study(dataset) if is_study(dataset) else _of_track(dataset)


def _of_study(study: xr.Dataset) -> Finding:
    is_filter = np.isin(study["algorithm"].values, FILTERS)
    contest = bool(is_filter.any() and not is_filter.all())
    cells = study[["mean_error", "error_q25", "error_q75", "mean_gain", "status"]].load()
    verdicts = [
        _verdict(cells.isel(regime=[place]), is_filter if contest else None)
        for place in range(study.sizes["regime"])
    ]
    seeds, failed = study.sizes["seed"], int((cells["status"] != "ok").sum())
    caveats = [
        "The best filter (TV-EKF, TV-CONTRACT or a tuned one) is set against the best other method."
        * contest,
        "The best settings are picked after the fact.",
        f"With one seed, a difference under {LEVEL:.0%} is too close to call."
        if seeds == 1
        else f"A lead counts if the 95% interval of the paired difference over {seeds:,} seeds excludes zero.",
        "Some methods used hindsight: see the notes under the table."
        * bool((study["hindsight"] != "").any()),
        f"{failed:,} of {cells['status'].size:,} runs failed; a method that failed is not ranked there."
        * (failed > 0),
    ]
    headline = _tally(verdicts) if contest else _without_contest(verdicts)
    return Finding(headline, verdicts, " ".join(filter(None, caveats)))


def _verdict(regime: xr.Dataset, is_filter: np.ndarray | None) -> Verdict:
    """The best filter against the best baseline or, if there is only one kind, the best against the next."""
    place, names = str(regime["regime"].item()), regime["method"].values
    means = regime["mean_error"].mean("seed", skipna=False).values.ravel()
    finished = [int(method) for method in np.argsort(means) if np.isfinite(means[method])]
    if not finished:
        return Verdict(place, FAILED, "Every method failed.")
    best, *others = finished
    rivals = [other for other in others if is_filter is None or is_filter[other] != is_filter[best]]
    outcome = str(names[best]) if is_filter is None else AHEAD if is_filter[best] else BEHIND
    opening = f"{names[best]} has a mean error of {number(means[best])}"
    if not rivals:
        return Verdict(place, outcome, f"{opening}, and no rival has a result.")
    rival = rivals[0]
    lead = 1 - means[best] / means[rival] if means[rival] else 0.0
    if regime.sizes["seed"] == 1:
        clear = lead >= LEVEL
    else:
        pair = regime.isel(method=[best, rival]).assign_coords(P=("method", [0, 0]), C=("method", [0, 0]))
        clear = summarize(pair)["best"].tolist() == [True, False]
    sentence = f"{opening}, {_share(lead)} below the {number(means[rival])} of {names[rival]}."
    return Verdict(place, outcome if clear else CLOSE, sentence)


def _tally(verdicts: list[Verdict]) -> str:
    total = len(verdicts)
    ahead, behind, close, failed = (
        sum(v.outcome == each for v in verdicts) for each in (AHEAD, BEHIND, CLOSE, FAILED)
    )
    everywhere = f"in all {total} regimes" if total > 2 else "in both regimes" if total == 2 else "here"
    unanimous = {
        f"A filter beats every baseline {everywhere}.": ahead,
        f"The filters lose: a baseline beats them {everywhere}.": behind,
        f"The best filter and the best baseline are too close to call {everywhere}.": close,
        "Every method failed.": failed,
    }
    for sentence in (sentence for sentence, count in unanimous.items() if count == total):
        return sentence
    parts = [
        f"A filter beats every baseline in {ahead or 'none'} of {total} regimes",
        f"a baseline wins in {behind}" * (behind > 0),
        f"{close} {'is' if close == 1 else 'are'} too close to call" * (close > 0),
        f"every method failed in {failed}" * (failed > 0),
    ]
    return "; ".join(filter(None, parts)) + "."


def _without_contest(verdicts: list[Verdict]) -> str:
    winners = [verdict.outcome for verdict in verdicts if verdict.outcome not in (CLOSE, FAILED)]
    if not winners:
        return (
            "Every method failed."
            if all(v.outcome == FAILED for v in verdicts)
            else "No method is clearly best."
        )
    leader = max(winners, key=winners.count)
    where = f" in {winners.count(leader)} of {len(verdicts)} regimes" * (len(verdicts) > 1)
    return f"{leader} has the least error{where}."


def _of_track(track: xr.Dataset) -> Finding:
    made = f"The filter made {track.sizes['time']:,} decisions"
    scores = track_scores(track).set_index("approach").dropna(subset="score") if has_scores(track) else None
    if scores is None or "tuned" not in scores.index or scores.index.str.startswith("tuned").all():
        why = "A comparison needs training rows, later rows with data, and a rival that runs."
        return Finding(f"{made}, and was not compared with other methods.", [], why)
    own, verdicts = scores["score"]["tuned"], []
    rivals = scores[~scores.index.str.startswith("tuned")].sort_values("score")
    for label, _, score, error in rivals.itertuples(index=False):
        clear = abs(score - own) > STANDARD_ERRORS * error
        outcome = (AHEAD if own < score else BEHIND) if clear else CLOSE
        change = f"{_share(abs(own / score - 1))} " if 0 < own < 10 * score and own != score else ""
        side = "below" if own < score else "above" if own > score else "equal to"
        sentence = f"The filter's excess cost is {own:.4g}, {change}{side} this baseline's {score:.4g}."
        verdicts.append(Verdict(label, outcome, sentence))
    outcomes = {verdict.outcome: verdict.place for verdict in reversed(verdicts)}
    if BEHIND in outcomes:
        headline = f"The tuned filter loses to “{outcomes[BEHIND]}” on the rows after training."
    elif CLOSE in outcomes:
        headline = (
            f"The tuned filter and “{outcomes[CLOSE]}” are too close to call on the rows after training."
        )
    else:
        headline = "The tuned filter beats every baseline on the rows after training."
        if scores["score"].get("tuned_held", own) >= rivals["score"].min():
            headline = f"{headline[:-1]}, but only by its prediction."
    caveat = (
        "The true optimizer is unknown, so a method is judged by its cost on a sample that it has not yet seen: "
        "the filter by its prediction, which --ahead writes, and a baseline by its last decision. "
        f"A lead counts if it exceeds {STANDARD_ERRORS} standard errors."
    )
    return Finding(headline, verdicts, caveat)


def _share(fraction: float) -> str:
    if fraction < 0.001:
        return "less than 0.1%"
    return f"{fraction:.0%}" if 0.1 <= fraction < 0.99 else f"{fraction:.1%}"
