"""A design in words, for a terminal or a notebook."""

import html
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from tvsim.design.certificate import Design

_LARGEST_SHOWN = 8


def headline(design: "Design") -> str:
    gain = f"{'scheduled' if design.scheduled else 'static'} gain ({design.method})"
    if design.certified:
        return f"{gain}, certified bound {design.bound:.5g}"
    return f"{gain}, a tuning rule with no certificate"


def as_text(design: "Design") -> str:
    rows = _rows(design)
    width = max(len(label) for label, _ in rows)
    lines = [_title(design)]
    lines += [f"  {label:<{width}}  " + text.replace("\n", "\n" + " " * (width + 4)) for label, text in rows]
    lines.append("Assumptions")
    lines += [
        textwrap.fill(sentence, 100, initial_indent="  - ", subsequent_indent="    ")
        for sentence in design.assumptions
    ]
    return "\n".join(lines)


def as_html(design: "Design") -> str:
    rows = "".join(
        f"<tr><th>{html.escape(label)}</th><td><pre>{html.escape(text)}</pre></td></tr>"
        for label, text in _rows(design)
    )
    items = "".join(f"<li>{html.escape(sentence)}</li>" for sentence in design.assumptions)
    return f"<div><b>{html.escape(_title(design))}</b><table>{rows}</table><ul>{items}</ul></div>"


def _title(design: "Design") -> str:
    words = headline(design)
    return words[0].upper() + words[1:]


def _rows(design: "Design") -> list[tuple[str, str]]:
    rows = [("bound" if design.certified else "objective", f"{design.bound:.5g}")]
    if design.solver_bound is not None:
        rows.append(("solver's value", f"{design.solver_bound:.5g}, before the check in NumPy"))
    rows.append(("ρ, γ₁, γ₂", f"{design.rho:.5g}, {design.gamma1:.5g}, {design.gamma2:.5g}"))
    if len(design.multipliers) == 1:
        proof = design.multipliers[0]
        rows.append(("λ₁, λ₂", f"{proof.lambda1:.5g}, {proof.lambda2:.5g}, with X = I"))
    else:
        bounds = design.cell_bounds
        rows.append((f"{len(bounds)} cells", f"{min(bounds):.5g} to {max(bounds):.5g}, while θ stays in one"))
    if not design.scheduled:
        return [*rows, ("K", _gain(design.K, _LARGEST_SHOWN))]
    return rows + [(f"K({theta:g})", _gain(design.K(theta), 1)) for theta in (0, 0.25, 0.5, 0.75, 1)]


def _gain(K: Any, largest: int) -> str:
    if np.size(K) == 1:
        return f"{np.ravel(K)[0]:.4f}"
    if len(K) <= largest:
        return "\n".join(" ".join(f"{entry:z7.4f}" for entry in row) for row in K)
    n, entries = len(K), K.diagonal()
    return f"{n}×{n}, diagonal {entries.min():.4f} to {entries.max():.4f}, mean {entries.mean():.4f}"
