"""The real data sets that ship with the package."""

from importlib.resources import files

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skics._core.docstrings import shared_docs

_FOLDER = files("skics.datasets") / "data"


@shared_docs
def load_pbc_visits() -> Bunch:
    """Load 1,945 clinic visits of 312 patients with primary biliary cholangitis.

    The data are from the Mayo Clinic (Murtaugh et al. 1994), by way of R's survival package
    (LGPL >= 2). Sicker patients have fewer visits.

    Returns
    -------
    bunch : Bunch
        ``data``, a (1945, 4) DataFrame of ``trt, age, female, years``; ``target``, log bilirubin;
        ``groups``, the patient; ``frame``, every column; and ``DESCR``, which explains them.

    See Also
    --------
    skics.datasets.load_rat_pups : Birth weights in litters.
    skics.datasets.make_informative_clusters : Simulated data with known true values.

    References
    ----------
    {murtaugh_1994}

    Examples
    --------
    >>> from skics.datasets import load_pbc_visits
    >>> pbc = load_pbc_visits()
    >>> pbc.data.shape, pbc.groups.nunique()
    ((1945, 4), 312)
    """
    frame = _read("pbc_visits")
    frame["log_bili"] = np.log(frame["bili"])
    frame["years"] = frame["day"] / 365.25
    frame["female"] = (frame["sex"] == "f").astype(int)
    return _bunch("pbc_visits", frame, ["trt", "age", "female", "years"], "log_bili", "id")


@shared_docs
def load_rat_pups() -> Bunch:
    """Load the weights of 322 rat pups in 27 litters.

    The data are from Pinheiro and Bates (2000), by way of R's nlme package (GPL >= 2). Pups of
    large litters weigh less.

    Returns
    -------
    bunch : Bunch
        ``data``, a (322, 3) DataFrame of ``female, low, high``; ``target``, the weight;
        ``groups``, the litter; ``frame``, every column; and ``DESCR``, which explains them.

    See Also
    --------
    skics.datasets.load_pbc_visits : Repeated clinic visits.
    skics.datasets.make_informative_clusters : Simulated data with known true values.

    References
    ----------
    {pinheiro_2000}

    Examples
    --------
    >>> from skics.datasets import load_rat_pups
    >>> pups = load_rat_pups()
    >>> pups.data.shape, pups.groups.nunique()
    ((322, 3), 27)
    """
    frame = _read("rat_pups")
    frame["female"] = (frame["sex"] == "Female").astype(int)
    frame["low"] = (frame["treatment"] == "Low").astype(int)
    frame["high"] = (frame["treatment"] == "High").astype(int)
    return _bunch("rat_pups", frame, ["female", "low", "high"], "weight", "litter")


def _read(name: str) -> pd.DataFrame:
    with (_FOLDER / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def _bunch(name: str, frame: pd.DataFrame, features: list[str], target: str, groups: str) -> Bunch:
    return Bunch(
        data=frame[features].copy(),
        target=frame[target].copy(),
        groups=frame[groups].copy(),
        frame=frame,
        DESCR=(_FOLDER / f"{name}.md").read_text(encoding="utf-8"),
    )
