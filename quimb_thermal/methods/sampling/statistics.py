"""Means and error bars of several correlated Markov chains.

The autocorrelation time pools the chains, so that their disagreement widens the error, and sums
Geyer's initial monotone sequence. See Vehtari et al., Bayesian Analysis 16, 667 (2021).
"""

from typing import NamedTuple

import numpy as np

# Values whose spread is below this share of the largest value are constant up to rounding.
_ROUNDING = 1e-12
# Samples handled at once, to bound the memory of the transforms.
_BATCH = 2**21


class Summary(NamedTuple):
    """Statistics for each component. `tau` is 1 for independent samples."""

    mean: np.ndarray
    error: np.ndarray
    tau: np.ndarray
    # The spread of the chains' means, over what the spread within the chains explains.
    discord: np.ndarray
    varies: np.ndarray  # by more than rounding


class Diagnostic(NamedTuple):
    """Why error bars cannot be trusted. More samples do not help chains that are `trapped`."""

    message: str
    trapped: bool


def _geyer(correlation: np.ndarray) -> np.ndarray:
    """Return ``1 + 2 Σ ρ(lag)`` for ``correlation[lag, component]``."""
    even = len(correlation) // 2 * 2
    pairs = np.minimum.accumulate(correlation[0:even:2] + correlation[1:even:2])
    return np.maximum(2 * np.maximum(pairs, 0).sum(axis=0) - 1, 1.0)


def _time_and_discord(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `tau` and the `discord` of a `Summary` of real ``x[chain, draw, component]``."""
    chains, n, components = x.shape
    if n < 2:
        return np.ones(components), np.zeros(components)
    means = x.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(x - means, 2 * n, axis=1)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0), axis=0)[:n] / n
    between = means[:, 0].var(axis=0, ddof=1) if chains > 1 else np.zeros(components)
    within = covariance[0]
    tiny = np.finfo(float).tiny
    with np.errstate(over="ignore"):
        tau = _geyer((covariance + between) / np.maximum(within + between, tiny))
        expected = within * _geyer(covariance / np.maximum(within, tiny)) / (n - 1)
        return tau, between / np.maximum(expected, tiny)


def summarise(samples: np.ndarray) -> Summary:
    """Analyse ``samples[chain, draw, ...]``, in which shorter chains end in NaN.

    For complex samples the error is the root of the summed variances of both parts.
    """
    shape = samples.shape[2:]
    flat = samples.reshape(*samples.shape[:2], -1)
    kept = ~np.isnan(flat).all(axis=2)
    total, common = kept.sum(), kept.sum(axis=1).min()
    values = flat[kept]
    size = np.abs(values).max() or 1.0
    variance, naive, discord = np.zeros((3, flat.shape[2]))
    for part in (np.real, np.imag) if np.iscomplexobj(flat) else (np.real,):
        spread = (part(values) / size).var(axis=0)
        varying = np.flatnonzero(spread > _ROUNDING**2)
        for batch in np.array_split(varying, 1 + len(varying) * total // _BATCH):
            tau, ratio = _time_and_discord(part(flat[:, :common, batch]) / size)
            naive[batch] += spread[batch]
            variance[batch] += spread[batch] * tau
            discord[batch] = np.maximum(discord[batch], ratio)
    tau = np.divide(variance, naive, out=np.ones_like(naive), where=naive > 0)
    error = size * np.sqrt(variance / (total - 1)) if total > 1 else np.full_like(variance, np.nan)
    return Summary(
        *(a.reshape(shape) for a in (values.mean(axis=0), error, tau, discord, naive > 0))
    )


def diagnose(
    key: str, samples: np.ndarray, summary: Summary, others: str = ""
) -> Diagnostic | None:
    """Say why the error bars of an observable cannot be trusted, if they cannot.

    `others` names the bases that are left to try.
    """
    from scipy.special import fdtri

    chains, draws = samples.shape[:2]
    total = int((~np.isnan(samples.reshape(chains, draws, -1)).all(axis=2)).sum())
    if total > 1 and not summary.varies.any():
        return None
    tau, components = float(summary.tau.max()), max(1, int(summary.varies.sum()))
    remedy = f"Take more samples and a longer burn_in, {others and f'try {others}, '}or use purify."
    if draws >= 4 and summary.discord.max() > 1e12:
        return Diagnostic(
            f"The chains are stuck: {key!r} differs between them but never within one. {remedy}",
            trapped=True,
        )
    # Noise alone passes this limit in about one run of a thousand, whatever the components.
    limit = fdtri(max(1, chains - 1), chains * max(1, draws - 1) / 2, 1 - 1e-3 / components)
    if draws >= 4 and summary.discord.max() > limit:
        return Diagnostic(
            f"The chains disagree on {key!r}: their means scatter "
            f"{np.sqrt(summary.discord.max()):.1f} times more than each chain suggests, as when "
            f"they are trapped in different states. {remedy}",
            trapped=True,
        )
    typical = float(np.median(summary.tau[summary.varies])) if total > 1 else 1.0
    if total < 20 * typical or draws < 5 * typical or (draws >= 50 and draws < 3 * tau):
        return Diagnostic(
            f"The chains are too short for reliable error bars on {key!r}: {total} samples in "
            f"{chains} chains, with an autocorrelation time of up to {tau:.1f}. Take at least "
            f"{int(max(50, 10 * chains) * tau)} samples.",
            trapped=False,
        )
    return None
