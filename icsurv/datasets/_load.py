"""The bundled data. Their sources and licences are in data/README.md."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

from icsurv._targets.illness_death import IllnessDeathSurv
from icsurv._targets.interval import IntervalSurv
from icsurv._targets.multi_state import MultiStateSurv
from icsurv._targets.panel import PanelCounts
from icsurv._typing import Target


def _read(name: str) -> pd.DataFrame:
    with (files("icsurv.datasets") / "data" / name).open("rb") as file:
        return pd.read_csv(file)


def load_breast_cosmesis() -> tuple[pd.DataFrame, Target]:
    """Load the months to cosmetic deterioration in 95 women treated for early breast cancer.

    Returns
    -------
    X : DataFrame of shape (95, 1)
        ``chemotherapy`` is 1 for radiotherapy with chemotherapy and 0 for radiotherapy alone.
    y : structured array of shape (95,)
        5 times are left-censored, 51 interval-censored, 37 right-censored and 2 exact.

    Notes
    -----
    The study is by Beadle and colleagues (1984), Cancer 54, 2911-2918. This is the version of
    Klein and Moeschberger (1997), Survival Analysis, section 1.18, unchanged from ``bcdeter`` in
    the R package KMsurv (GPL 3 or later). Other packages carry a version with 94 women and no
    exact times, which gives slightly different results.

    Examples
    --------
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> X, y = load_breast_cosmesis()
    >>> int(X["chemotherapy"].sum())
    49
    """
    table = _read("breast_cosmesis.csv")
    X = pd.DataFrame({"chemotherapy": (table["treat"] == 2).astype(int)})
    return X, IntervalSurv.from_dataframe("lower", "upper", table)


def load_psoriatic_arthritis() -> tuple[pd.DataFrame, Target]:
    """Load the time to five or more damaged joints in 305 patients with psoriatic arthritis.

    The sedimentation rate is unknown for 34 patients. They are kept as a group of their own:
    ``esr_missing`` is 1 and ``low_esr`` is 0, so the effect of ``low_esr`` compares patients
    whose rate was measured. For a complete-case analysis, keep the rows with ``esr_missing == 0``
    and drop that column.

    Returns
    -------
    X : DataFrame of shape (305, 3)
        Indexed by patient. ``high_effusion`` is 1 for five or more effusions, and ``low_esr``
        for an erythrocyte sedimentation rate below 15 mm/h.
    y : structured array of shape (305,)
        The event lies between the last visit with fewer than five damaged joints and the first
        with five or more. The 17 patients who had five at their first visit are left-censored.
        Times are in the source's unit, which it gives as months.

    Notes
    -----
    The study is by Gladman and Farewell (1999), Journal of Rheumatology 26, 2409-2413. The 806
    visits are ``psor`` in the R package msm (GPL 2 or later). They are not the 610 patients
    analysed by Boruvka and Cook (2015).

    Examples
    --------
    >>> from icsurv.datasets import load_psoriatic_arthritis
    >>> X, y = load_psoriatic_arthritis()
    >>> X.sum().to_dict()
    {'high_effusion': 48, 'low_esr': 90, 'esr_missing': 34}
    """
    source = _read("psoriatic_arthritis.csv")
    visits = source.assign(
        patient=source["ptnum"],
        damaged=source["state"] >= 3,
        high_effusion=source["hieffusn"],
        low_esr=(source["ollwsdrt"] == 1).astype(int),
        esr_missing=source["ollwsdrt"].isna().astype(int),
    )
    covariates = ["high_effusion", "low_esr", "esr_missing"]
    return IntervalSurv.from_visits(
        visits, subject="patient", time="months", status="damaged", covariates=covariates
    )


def load_heart_transplant() -> tuple[pd.DataFrame, Target]:
    """Load the years to allograft vasculopathy, and to death, after 622 heart transplants.

    Progression is the first angiogram that shows vasculopathy of any grade. The disease is held
    to be irreversible, so a later negative angiogram is read as a false negative and the patient
    stays progressed. Those who died with no positive angiogram have an unknown status after
    their last one. Survivors are censored at their last angiogram.

    Returns
    -------
    X : DataFrame of shape (622, 3)
        Indexed by patient. ``age`` at the transplant and ``donor_age`` are in years, and
        ``female`` is the recipient's sex.
    y : structured array of shape (622,)
        An `IllnessDeathSurv` target, in years since the transplant.

    Notes
    -----
    The study is by Sharples and colleagues (2003), Transplantation 76, 679-682, at Papworth
    Hospital. The 2,846 records are ``cav`` in the R package msm (GPL 2 or later). Deaths were
    recorded after the last angiogram but survival was not, which may inflate the death rates.

    Examples
    --------
    >>> import numpy as np
    >>> from icsurv.datasets import load_heart_transplant
    >>> X, y = load_heart_transplant()
    >>> int(np.isfinite(y["right"]).sum()), int(y["death"].sum())
    (225, 251)
    """
    source = _read("heart_transplant.csv")
    visits = source.assign(
        patient=source["PTNUM"],
        state=source["statemax"].map({1: 0, 2: 1, 3: 1, 4: 2}),
        age=source["age"].where(source["firstobs"] == 1),
        donor_age=source["dage"],
        female=source["sex"],
    )
    covariates = ["age", "donor_age", "female"]
    return IllnessDeathSurv.from_visits(
        visits, subject="patient", time="years", state="state", covariates=covariates
    )


def load_heart_transplant_visits(*, diagnosis: bool = False) -> pd.DataFrame:
    """Load the angiograms and deaths after 622 heart transplants, as a table of visits.

    Parameters
    ----------
    diagnosis : bool, default=False
        Add a column of that name, with the reason for the transplant. It is missing for 8 patients.
        The commonest are ischaemic heart disease (IHD) and idiopathic dilated cardiomyopathy (IDC).

    Returns
    -------
    visits : DataFrame of shape (2846, 7)
        ``patient``; ``years`` since the transplant; and ``state``, the grade of allograft
        vasculopathy as it was read ("well", "mild" or "severe"), or "dead" at the time of death.
        Every patient's first row is the transplant, in the state "well". ``age`` at the transplant
        and ``donor_age`` are in years, and ``female`` is the recipient's sex. ``rejections``
        counts the episodes of acute rejection so far.

    Notes
    -----
    The source is that of `load_heart_transplant`, whose notes apply. Its states are 1 to 4.

    Examples
    --------
    >>> from icsurv.datasets import load_heart_transplant_visits
    >>> load_heart_transplant_visits()["state"].value_counts(sort=False).to_dict()
    {'well': 2039, 'mild': 351, 'severe': 205, 'dead': 251}
    """
    source = _read("heart_transplant.csv")
    states = ["well", "mild", "severe", "dead"]
    return pd.DataFrame(
        {
            "patient": source["PTNUM"],
            "years": source["years"],
            "state": pd.Categorical.from_codes(source["state"] - 1, states),
            "age": source["age"].groupby(source["PTNUM"]).transform("first"),
            "donor_age": source["dage"],
            "female": source["sex"],
            "rejections": source["cumrej"],
            **({"diagnosis": source["pdiag"]} if diagnosis else {}),
        }
    )


def load_heart_transplant_states() -> tuple[pd.DataFrame, Target]:
    """Load the grades of allograft vasculopathy, and the deaths, after 622 heart transplants.

    Grades are as they were read, so some fall. A model must allow either recovery or
    misclassification. `load_heart_transplant_visits` gives the table behind this target.

    Returns
    -------
    X : DataFrame of shape (622, 3)
        As in `load_heart_transplant`.
    y : structured array of shape (622,)
        A `MultiStateSurv` target, in years since the transplant, with the states "well", "mild",
        "severe" and "dead". Everyone starts well, and the time of death is exact.

    Notes
    -----
    The source is that of `load_heart_transplant`, whose notes apply.

    Examples
    --------
    >>> from icsurv.datasets import load_heart_transplant_states
    >>> X, y = load_heart_transplant_states()
    >>> len(y), sum(map(len, y["times"]))
    (622, 2846)
    """
    return MultiStateSurv.from_visits(
        load_heart_transplant_visits(),
        subject="patient",
        time="years",
        state="state",
        exact="dead",
        initial="well",
        covariates=["age", "donor_age", "female"],
    )


def load_bladder_tumors() -> tuple[pd.DataFrame, Target]:
    """Load the counts of new bladder tumours in 116 patients of a three-arm trial.

    The source lists the visits that found tumours, and each patient's last. Counts stop at 8,
    which means 8 or more. Three recurrences have no count, and are given one tumour each. Two
    more patients have no follow-up, and are left out.

    Returns
    -------
    X : DataFrame of shape (116, 4)
        Indexed by patient. ``number`` is the count of initial tumours and ``size`` that of the
        largest, in cm. ``pyridoxine`` and ``thiotepa`` mark the arms; the third had a placebo.
    y : structured array of shape (116,)
        A `PanelCounts` target, in months.

    Notes
    -----
    The trial is by the Veterans Administration Cooperative Urological Research Group (Byar,
    1980), as printed by Andrews and Herzberg (1985). The records are ``bladder1`` in the R
    package survival (LGPL 2 or later). As visits without tumours are missing, the listed times
    depend on the outcome. That biases the estimated mean upwards, most for the pseudo-likelihood.

    Examples
    --------
    >>> from icsurv.datasets import load_bladder_tumors
    >>> X, y = load_bladder_tumors()
    >>> X[["pyridoxine", "thiotepa"]].sum().to_dict()
    {'pyridoxine': 31, 'thiotepa': 38}
    """
    source = _read("bladder_tumors.csv").query("stop > 0")
    found = pd.to_numeric(source["rtumor"], errors="coerce").fillna(1)
    visits = source.assign(
        patient=source["id"],
        tumors=found.where(source["status"] == 1, 0),
        pyridoxine=(source["treatment"] == "pyridoxine").astype(int),
        thiotepa=(source["treatment"] == "thiotepa").astype(int),
    )
    covariates = ["number", "size", "pyridoxine", "thiotepa"]
    return PanelCounts.from_visits(
        visits,
        subject="patient",
        time="stop",
        count="tumors",
        cumulative=False,
        covariates=covariates,
    )


def load_biliary_cirrhosis() -> tuple[pd.DataFrame, Target]:
    """Load the years to ascites, and to death, of 312 patients with primary biliary cirrhosis.

    Progression is the first visit that found ascites, and is taken to be permanent; 24 patients had
    it on entering. A liver transplant censors. Sicker patients were seen more often, so the visits
    are not unrelated to the events, and the data serve to illustrate more than to conclude.

    Returns
    -------
    X : DataFrame of shape (312, 5)
        Indexed by patient. ``age`` at enrolment is in years, and ``female`` and ``penicillamine``
        are indicators. ``bilirubin`` (mg/dl) and ``albumin`` (g/dl) are `Trajectory` objects.
    y : structured array of shape (312,)
        An `IllnessDeathSurv` target, in years since enrolment.

    Notes
    -----
    The Mayo Clinic trial's follow-up is by Murtaugh and colleagues (1994), Hepatology 20, 126-134.
    The 1,945 visits are ``pbcseq`` in the R package survival (LGPL 2 or later).

    Examples
    --------
    >>> from icsurv.datasets import load_biliary_cirrhosis
    >>> X, y = load_biliary_cirrhosis()
    >>> X["bilirubin"].iloc[0]
    Trajectory(0: 14.5, 0.5257: 21.3)
    >>> int((y["right"] == 0).sum()), int(y["death"].sum())
    (24, 140)
    """
    source = _read("biliary_cirrhosis.csv")
    visits = source.assign(
        patient=source["id"],
        state=source["ascites"].groupby(source["id"]).cummax(),
        female=(source["sex"] == "f").astype(int),
        penicillamine=source["trt"],
        bilirubin=source["bili"],
    )
    last = visits.drop_duplicates("patient")
    ends = last[["patient"]].assign(
        day=last["futime"], state=last["status"].where(last["status"] == 2)
    )
    return IllnessDeathSurv.from_visits(
        pd.concat([visits, ends]).assign(years=lambda table: table["day"] / 365.25),
        subject="patient",
        time="years",
        state="state",
        covariates=["age", "female", "penicillamine"],
        time_varying=["bilirubin", "albumin"],
    )
