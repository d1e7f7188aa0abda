"""The search for the least bound along the trade-off between ρ and γ₂.

The bound can have several local minima: with an exact forecast, both K = 0 and K = I are. So the whole
curve is scanned before any minimum is refined.
"""

import math
from collections.abc import Callable
from itertools import pairwise

Curve = Callable[[float, bool], tuple[float, float]]

_STRIDE = 4.0
_MOST_MINIMA = 3


def least_bound(
    curve: Curve,
    drift: float,
    *,
    span: tuple[float, float],
    spacing: float,
    tolerance: float,
    rho_floor: float = 0.0,
) -> float:
    """The position in `span` where (ρΔ + γ₂)/(1 − ρ) is least.

    `curve(position, precise)` gives (ρ, γ₂), with γ₂ = ∞ where it fails. As the position rises, ρ rises
    from `rho_floor` and γ₂ falls. That bounds what any stretch can hold, and most are never visited.
    """
    from scipy.optimize import minimize_scalar

    def merit(rho: float, gamma2: float) -> float:
        # The reciprocal of the bound stays finite and smooth across ρ = 1.
        return (1 - rho) / max(rho * drift + gamma2, 1e-300)

    seen = {0.0: curve(0.0, False)}

    def promising(left: float | None, right: float | None) -> bool:
        rho = rho_floor if left is None else seen[left][0]
        gamma2 = 0.0 if right is None or seen[right][1] == math.inf else seen[right][1]
        best = max(merit(*point) for point in seen.values())
        return merit(rho, gamma2) > max(best * (1 + tolerance**2), 0)

    while (last := max(seen)) < span[1] and promising(last, None):
        seen[last + _STRIDE] = curve(last + _STRIDE, False)
    while (first := min(seen)) > span[0] and promising(None, first):
        seen[first - _STRIDE] = curve(first - _STRIDE, False)
    while gaps := [(a, b) for a, b in pairwise(sorted(seen)) if b - a > spacing and promising(a, b)]:
        middle = sum(max(gaps, key=lambda gap: merit(*seen[gap[0]]) + merit(*seen[gap[1]]))) / 2
        seen[middle] = curve(middle, False)

    places = sorted(seen)
    merits = {place: merit(*seen[place]) for place in places}
    lefts, rights = [places[0], *places[:-1]], [*places[1:], places[-1]]
    peaks = [
        (left, place, right)
        for left, place, right in zip(lefts, places, rights, strict=True)
        if merits[place] >= max(merits[left], merits[right], 0)
        and (promising(left, place) or promising(place, right))
    ]
    for left, _, right in sorted(peaks, key=lambda peak: -merits[peak[1]])[:_MOST_MINIMA]:
        refined = minimize_scalar(
            lambda place: -merit(*curve(place, True)),
            bounds=(left, right),
            method="bounded",
            options={"xatol": tolerance},
        )
        merits[float(refined.x)] = -refined.fun
    best = max(merits, key=merits.__getitem__)
    return best if merits[best] > 0 else places[0]
