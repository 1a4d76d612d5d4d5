"""Competing causes and recurrent events, in clusters whose sizes are informative.

Each call takes data from a `Design`, of which it uses the settings and the generator alone.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skics import effects, stats
from tests.calibration.calls import misses, rejects
from tests.helpers import Cox, FineGray

SHARE_OF_INTEREST, TIME, RATE, DEATH_RATE = 0.5, 1.0, 1.5, 0.4


def members(d, censoring):
    """Return a row for each member. Frailer clusters are smaller, and arms are whole clusters."""
    m, rng, icc = d.design.n_clusters, d.rng, d.design.icc
    shared = rng.normal(size=m)
    ids = np.arange(m).repeat(1 + rng.poisson(4 * np.exp(-0.7 * shared)))
    frailty = icc**0.5 * shared[ids] + (1 - icc) ** 0.5 * rng.normal(size=len(ids))
    arm = rng.permutation(m)[ids] % 2
    end = np.minimum(rng.exponential(1 / np.take(censoring, arm)), 3)
    return pd.DataFrame({"id": ids, "arm": arm, "frailty": frailty, "end": end})


def incidence(time, log_ratio):
    return 1 - (1 + SHARE_OF_INTEREST * np.expm1(-time)) ** np.exp(log_ratio)


def with_causes(d, log_ratio, censoring):
    """Fine and Gray's model holds for a typical member of a typical cluster."""
    frame = members(d, censoring)
    chance, eta = ndtr(-frame["frailty"]), log_ratio * frame["arm"]
    is_first = chance < incidence(np.inf, eta)
    share = (1 - (1 - chance) ** np.exp(-eta)) / SHARE_OF_INTEREST
    time = np.where(is_first, -np.log1p(-share * is_first), d.rng.exponential(0.5, len(frame)))
    cause = np.where(time > frame["end"], 0, 2 - is_first)
    return frame.assign(time=np.minimum(time, frame["end"]), cause=cause)


def slope(d, cov_type, censoring=(0.3, 0.3), **rows):
    model = FineGray(formula="Surv(time, cause) ~ arm", cov_type=cov_type)
    return misses(model.fit(with_causes(d, 0.5, censoring), groups="id", **rows).summary(), 0.5)


def adjusted_incidence(d, censoring=(0.3, 0.3), **rows):
    model, frame = (
        FineGray(formula="Surv(time, cause) ~ arm", cov_type="CR2"),
        with_causes(d, 0.5, censoring),
    )
    means = effects.adjusted_means(model, frame, by="arm", times=TIME, groups="id", **rows)
    return misses(means.summary(), incidence(TIME, np.array([0, 0.5])))


def gray(d, censoring=(0.3, 0.3)):
    frame = with_causes(d, 0, censoring)
    return rejects(stats.gray_test("time", "cause", by="arm", groups="id", data=frame))


def within_clusters(d, test, **options):
    """The arms vary within small clusters, which are the strata, and differ in their follow-up."""
    ids = d.ids["groups"]
    arm, is_first = d.rng.integers(2, size=len(ids)), d.rng.random(len(ids)) < 0.4
    time, end = d.rng.exponential(np.where(is_first, 1, 0.3)), d.rng.uniform(0, 1 + 4 * arm)
    cause = (2 - is_first) * (time < end)
    outcome = cause if test is stats.gray_test else cause == 1
    return rejects(test(np.minimum(time, end), outcome, by=arm, strata=ids, groups=ids, **options))


def intervals(d, censoring):
    """Frailer members have more recurrences. Death is independent of them."""
    frame = members(d, censoring)
    death = d.rng.exponential(1 / DEATH_RATE, len(frame))
    frame = frame.assign(
        member=frame.index, died=death < frame["end"], end=death.clip(max=frame["end"])
    )
    counts = d.rng.poisson(RATE * np.exp(0.6 * frame["frailty"] - 0.18) * frame["end"])
    rows = frame.loc[frame.index.repeat(counts + 1)].reset_index(drop=True)
    recurred = rows["member"].duplicated(keep="last")
    rows["time"] = rows["end"] * np.where(recurred, d.rng.random(len(rows)), 1)
    rows = rows.assign(recurred=recurred, died=rows["died"] & ~recurred).sort_values("time")
    return rows.assign(start=rows.groupby("member")["time"].shift(fill_value=0))


BY_MEMBER = {"entry": "start", "members": "member", "groups": "id"}


def count(d, cov_type, censoring=(0.3, 0.3)):
    options = {"terminal": "died", "by": "arm", "cov_type": cov_type, **BY_MEMBER}
    curves = stats.mean_count("time", "recurred", data=intervals(d, censoring), **options)
    return misses(curves.at(TIME).summary(), -RATE * np.expm1(-DEATH_RATE * TIME) / DEATH_RATE)


def recurrence_rate(d, censoring=(0.3, 0.3)):
    model = Cox(formula="Surv(time, recurred) ~ arm", cov_type="CR2")
    return rejects(model.fit(intervals(d, censoring), **BY_MEMBER).summary())
