"""What the results say, in a sentence and a few lines."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.methods import METHODS
from tvsim.reports.sources import HELD, PREDICTED, has_scores, is_study, track_scores
from tvsim.reports.words import number
from tvsim.studies.dataset import CELL
from tvsim.studies.ranking import LEAST_LEAD, leads

AHEAD, BEHIND, CLOSE, FAILED = "filter ahead", "baseline ahead", "too close to call", "no result"


class Verdict(NamedTuple):
    place: str
    outcome: str
    sentence: str
    lead: float = 0.0


class Finding(NamedTuple):
    headline: str
    verdicts: list[Verdict]
    caveat: str
    #: In a result of `track`, the label of the winner, if its lead is clear.
    best: str = ""

    def in_brief(self) -> str:
        """The headline, and the widest lead for each of up to two outcomes."""
        widest: dict[str, str] = {}
        for verdict in sorted(self.verdicts, key=lambda verdict: (verdict.outcome == CLOSE, -verdict.lead)):
            widest.setdefault(verdict.outcome, f"  {verdict.place}: {verdict.sentence}")
        return "\n".join([self.headline, *widest.values()][:3])


def finding_of(dataset: xr.Dataset) -> Finding:
    return _of_study(dataset) if is_study(dataset) else _of_track(dataset)


def _of_study(study: xr.Dataset) -> Finding:
    methods = [METHODS.get(algorithm) for algorithm in study["algorithm"].values]
    is_filter = np.array([method is not None and not method.baseline for method in methods])
    # A stored method that is unknown here may be of either kind.
    contest = all(methods) and bool(is_filter.any() and not is_filter.all())
    filters = ", ".join(dict.fromkeys(study["algorithm"].values[is_filter]))
    errors, names = study["mean_error"].transpose(*CELL).values, study["method"].values
    verdicts = [
        _verdict(str(regime), names, errors[place], is_filter if contest else None)
        for place, regime in enumerate(study["regime"].values)
    ]
    seeds, failed = study.sizes["seed"], int((study["status"] != "ok").sum())
    caveats = [f"The best filter ({filters}) is set against the best other method."] if contest else []
    caveats += [
        "The best settings are picked after the fact.",
        f"With one seed, a difference under {LEAST_LEAD:.0%} is too close to call."
        if seeds == 1
        else f"A lead counts if the 95% interval of the paired difference over {seeds:,} seeds excludes zero.",
    ]
    if (study["hindsight"] != "").any():
        caveats.append("Some methods used hindsight: see the notes under the table.")
    if failed:
        caveats.append(
            f"{failed:,} of {errors.size:,} runs failed; a method that failed is not ranked there."
        )
    outcomes = [verdict.outcome for verdict in verdicts]
    tally = _tally if contest else _without_contest
    headline = "Every method failed." if set(outcomes) == {FAILED} else tally(outcomes)
    return Finding(headline, verdicts, " ".join(caveats))


def _verdict(place: str, names: np.ndarray, errors: np.ndarray, is_filter: np.ndarray | None) -> Verdict:
    """The best filter against the best baseline or, if there is only one kind, the best against the next."""
    means = errors.mean(1)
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
    sentence = f"{opening}, {_share(lead)} below the {number(means[rival])} of {names[rival]}."
    return Verdict(place, outcome if leads(errors[best], errors[rivals]) else CLOSE, sentence, lead)


def _tally(outcomes: list[str]) -> str:
    total = len(outcomes)
    ahead, behind, close, failed = map(outcomes.count, (AHEAD, BEHIND, CLOSE, FAILED))
    everywhere = f"in all {total} regimes" if total > 2 else "in both regimes" if total == 2 else "here"
    if ahead == total:
        return f"A filter beats every baseline {everywhere}."
    if behind == total:
        return f"The filters lose: a baseline beats them {everywhere}."
    if close == total:
        return f"The best filter and the best baseline are too close to call {everywhere}."
    parts = [
        f"A filter beats every baseline in {ahead or 'none'} of {total} regimes",
        f"a baseline wins in {behind}" if behind else "",
        f"{close} {'is' if close == 1 else 'are'} too close to call" if close else "",
        f"every method failed in {failed}" if failed else "",
    ]
    return "; ".join(filter(None, parts)) + "."


def _without_contest(outcomes: list[str]) -> str:
    if not (winners := [outcome for outcome in outcomes if outcome not in (CLOSE, FAILED)]):
        return "No method is clearly best."
    leader = max(winners, key=winners.count)
    where = f" in {winners.count(leader)} of {len(outcomes)} regimes" if len(outcomes) > 1 else ""
    return f"{leader} has the least error{where}."


def _of_track(track: xr.Dataset) -> Finding:
    from tvsim.tuning.comparison import STANDARD_ERRORS, beats  # a study's finding must not wait for this

    scores = track_scores(track).set_index("approach") if has_scores(track) else pd.DataFrame({"score": []})
    scores = scores.dropna(subset="score").sort_values("score", kind="stable")
    rivals = scores.drop([PREDICTED, HELD], errors="ignore")
    if PREDICTED not in scores.index or rivals.empty:
        made = f"The filter made {track.sizes['time']:,} decisions, and was not compared with other methods."
        needs = "A comparison needs training rows, later rows with data, and a rival that runs."
        return Finding(made, [], needs)
    own, verdicts = scores["score"][PREDICTED], []
    for label, _, score, error in rivals.itertuples(index=False):
        outcome = AHEAD if beats(own, score, error) else BEHIND if beats(score, own, error) else CLOSE
        change = f"{_share(abs(own / score - 1))} " if 0 < own < 10 * score and own != score else ""
        side = "below" if own < score else "above" if own > score else "equal to"
        sentence = f"The filter's excess cost is {own:.4g}, {change}{side} this baseline's {score:.4g}."
        verdicts.append(Verdict(label, outcome, sentence))
    outcomes = {verdict.outcome: verdict.place for verdict in reversed(verdicts)}
    rows, best = "on the rows after training", outcomes.get(BEHIND, "")
    if best:
        headline = f"The tuned filter loses to “{best}” {rows}."
    elif CLOSE in outcomes:
        headline = f"The tuned filter and “{outcomes[CLOSE]}” are too close to call {rows}."
    else:
        held_loses = scores["score"].get(HELD, own) >= rivals["score"].min()
        only = ", but only by its prediction" if held_loses else ""
        headline, best = f"The tuned filter beats every baseline {rows}{only}.", scores["label"].iloc[0]
    caveat = (
        "The true optimizer is unknown, so a method is judged by its cost on a sample that it has not yet seen: "
        "the filter by its prediction, which --ahead writes, and a baseline by its last decision. "
        f"A lead counts if it exceeds {STANDARD_ERRORS} standard errors."
    )
    return Finding(headline, verdicts, caveat, best)


def _share(fraction: float) -> str:
    if fraction < 0.001:
        return "less than 0.1%"
    return f"{fraction:.0%}" if 0.1 <= fraction < 0.99 else f"{fraction:.1%}"
