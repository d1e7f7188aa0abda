"""A cell's root-mean-square error and, on request, its certified bound."""

import json
from typing import Any

import numpy as np

from tvsim.blocks import Diagram
from tvsim.errors import CertificateError
from tvsim.studies.trial import Trial


def rms_variables(loop: Diagram, trial: Trial, scored: np.ndarray) -> dict[str, Any]:
    """`scored` holds the errors after the burn-in."""
    cell: dict[str, Any] = {"rms_error": np.sqrt(scored @ scored / len(scored))}
    if not trial.table.rms_bounds:
        return cell
    try:
        certificate = trial.certifier.certify(loop)
    except CertificateError as reason:
        return cell | {"rms_uncertified": str(reason)}
    return cell | {"rms_bound": certificate.bound, "rms_certificate": json.dumps(certificate.to_dict())}
