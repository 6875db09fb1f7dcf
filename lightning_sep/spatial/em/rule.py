"""The algebra and the settings that the EM's backends share.

**Forward.** With Rx = Σ v R, P = Rx⁻¹, y = Px and D = yyᴴ - κP, source j's image (1.4) is v R y and its posterior
moment (1.6) is κvR + v² R D R. κ is 0 for the simplified rule, and else 1. D is the same for all sources, so no
per-source gain is formed, and an update is

    S = Σₙ w D      with w = v / N for the exact rule (1.7), and w = v² / Σₙ v for the weighted ones (1.15)
    M = κR + R S R
    R' = M / l + δ  (1.21), or M + δ l without normalisation, where l = tr M / I

With R' the covariance after the last update, and R and D from before it, (1.8) becomes

    z = v c + v² tr(Q D)      with W = R'⁻¹R, Q = R W / I and c = κ tr W / I

**Backward.** A star marks a gradient. That of a Hermitian matrix is Hermitian, with dL = tr(R* dR).
The updates and z are both of the form Σₙ Σⱼ w tr(B D), so one *pass* over the frames serves both:

    E = Σⱼ w B;   u = P E y;   X = κ P E P - uyᴴ - yuᴴ      per frame, shared by all sources
    x* += 2u;   v* += tr(B D) ∂w/∂v + tr(R X);   R* += Σₙ v X

- An update, given G' for R': G = G' / l - tr(G'M) / (I l²), or G' + δ tr G' / I, is the gradient of M. Then B = R G R,
  R* = κG + G R S + S R G before the pass, and the weighted rules add v* -= tr(B S) / Σₙ v. Only R and S are kept.
- z: w = z* v² and B = Q, with v* += z* c. From Q* = Σₙ w D and c* = Σₙ z* v follow
  R* += (W Q* + Q* Wᴴ + κ c* R'⁻¹) / I and R'* -= (W Q* Wᴴ + κ c* W R'⁻¹) / I.
- The images, given their gradients g: with h = P Σⱼ v R g and O the Hermitian part of (g - h) yᴴ,
  x* += h, v* += tr(R O) and R* += Σₙ v O.
- Where the floor replaces a PSD, v* goes to the floor, and through the mixture's power to x.

**Layout.** Per-frame Hermitian matrices are *packed* into I² real planes with frames as the last axis: plane (i, l)
holds Re A[i, l] for i ≤ l, and plane (l, i) holds Im A[i, l] for i < l.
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
