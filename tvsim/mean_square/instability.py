"""When there is no certificate: whether the loop is shown to be unstable, or only not shown to be stable."""

import numpy as np

from tvsim.errors import CertificateError
from tvsim.mean_square.closing import Closed, Sector
from tvsim.mean_square.frame import Frame
from tvsim.mean_square.inputs import Inputs
from tvsim.mean_square.target import Path, is_at_rest, prox
from tvsim.mean_square.tracing import Call, Network
from tvsim.problems import Problem

_REMEDY = "Lower the step sizes, or move the gain towards 1."


def shown(blocks: list[str], how: str, radius: float) -> CertificateError:
    return CertificateError(f"{_loop(blocks)} is unstable: {how} a pole of size {radius:.5g}. {_REMEDY}")


def not_ruled_out(blocks: list[str], where: str, gain_varies: bool) -> CertificateError:
    narrower = (
        " Or pass gains=, the K recorded in a run, for a bound that holds while K stays within their range."
    )
    return CertificateError(
        f"{_loop(blocks)} is not shown to be stable: {where}no certificate was found that covers every slope of its "
        f"gradient, prox and gain. It may be stable all the same. {_REMEDY}{narrower if gain_varies else ''}"
    )


def linearized_radius(network: Network, problem: Problem, frame: Frame, inputs: Inputs, path: Path) -> float:
    """The largest pole at the first target, or 0 if that is not an equilibrium."""
    x, h, g = (each[0] for each in path)
    hessian, identity = problem.hessian(x, np.zeros(problem.d)), np.eye(problem.n)[None]

    def tangent(call: Call) -> Sector:
        if call.kind == "data":
            return frame.sectors["data"]
        if call.kind in ("gradient", "inverse"):
            centre = hessian if call.kind == "gradient" else np.linalg.inv(hessian)
        else:  # at the edge of the set, a projection gets the slope of a short prox step, which put x there
            step = call.details[0] if call.kind == "prox" else 1e-6 / frame.slopes.high.max()
            centre = prox(problem, (x - step * g)[None], step, jacobian=True)[0]
        return Sector(centre[None], identity, identity)

    closed, first = Closed(network, list(map(tangent, network.calls)), 1), Path(x[None], h[None], g[None])
    return closed.radius if is_at_rest(closed, inputs.at_first_sample(), first) else 0.0


def _loop(blocks: list[str]) -> str:
    return "The loop of " + ", ".join(f"'{name}'" for name in blocks[:12]) + ", …" * (len(blocks) > 12)
