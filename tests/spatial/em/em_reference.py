"""Nugraha et al.'s equations, transcribed plainly in float64, for one recording."""

import numpy as np


def hermitian(matrix):
    return matrix.conj().swapaxes(-1, -2)


def e_step(x, v, r, simplified):
    """x: (F, N, I, 1), v: (J, F, N, 1, 1), r: (J, F, 1, I, I) -> images and their second-order moments"""
    gain = v * r @ np.linalg.inv((v * r).sum(axis=0))  # 1.5
    images = gain @ x  # 1.4
    moments = images @ hermitian(images)
    if not simplified:
        moments = moments + (np.eye(r.shape[-1]) - gain) @ (v * r)  # 1.6
    return images, moments


def reference_em(mixture, psd, updates, update, normalize=True, delta=1e-5, floor=1e-8, start=None):
    """mixture: (I, F, N), psd: (J, F, N) -> images (J, I, F, N), z (J, F, N), R (J, F, I, I)"""
    x = np.asarray(mixture, np.complex128).transpose(1, 2, 0)[..., None]
    v = np.maximum(np.asarray(psd, np.float64), floor * np.mean(np.abs(x) ** 2))[..., None, None]
    channels = len(mixture)
    identity = np.eye(channels)
    r = np.tile(identity, (*psd.shape[:2], 1, 1, 1)) if start is None else np.asarray(start)[:, :, None]
    _, moments = e_step(x, v, r, update == "weighted_simplified")
    for _ in range(updates):
        _, moments = e_step(x, v, r, update == "weighted_simplified")
        if update == "exact":
            r = (moments / v).mean(axis=2, keepdims=True)  # 1.7
        else:
            r = moments.sum(axis=2, keepdims=True) / v.sum(axis=2, keepdims=True)  # 1.15
        if normalize:
            r = channels / np.trace(r, axis1=-2, axis2=-1)[..., None, None] * r + delta * identity  # 1.21
    z = np.trace(np.linalg.inv(r) @ moments, axis1=-2, axis2=-1).real / channels  # 1.8
    images, _ = e_step(x, v, r, simplified=True)
    return images[..., 0].transpose(0, 3, 1, 2), z, r[:, :, 0]
