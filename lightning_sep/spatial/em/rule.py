"""The algebra and the settings that the two EM backends share.

With y = Rx⁻¹x and D = yyᴴ - Rx⁻¹, source j's image (1.4) is v R y and its posterior moment (1.6) is vR + v² R D R.
D is the same for all sources, so no per-source gain is formed, and the updates become

    exact (1.7):           R ← R + R (Σₙ v D) R / N
    weighted (1.15):       R ← R + R (Σₙ v² D) R / Σₙ v
    weighted+simplified:   R ← R (Σₙ v² yyᴴ) R / Σₙ v

With R' the covariance after the last update, and R and D from before it, (1.8) becomes

    z = (v tr(R'⁻¹R) + v² tr(R R'⁻¹R D)) / I

The simplified rule drops the first term and takes yyᴴ for D.

Per-frame Hermitian matrices are *packed* into I² real planes with frames as the last axis: plane (i, l) holds
Re A[i, l] for i ≤ l, and plane (l, i) holds Im A[i, l] for i < l.
"""

from typing import NamedTuple

# A covariance with a smaller trace has seen only silence, and is reset to the identity.
LEAST_TRACE = 1e-60


class Rule(NamedTuple):
    updates: int
    weighted: bool
    simplified: bool
    normalize: bool
    regularization: float
    psd_floor: float
