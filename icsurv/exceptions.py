"""The classes of icsurv's warnings. The manual's page on warnings lists every code."""

from sklearn.exceptions import ConvergenceWarning as _ScikitLearnConvergenceWarning

__all__ = [
    "AssumptionWarning",
    "ConvergenceWarning",
    "DataWarning",
    "ExtrapolationWarning",
    "IcsurvWarning",
    "InferenceWarning",
]


class IcsurvWarning(UserWarning):
    """The base class of all warnings that icsurv gives.

    A fitted estimator keeps those of its fit in ``warnings_``, as ``(code, text)`` pairs.

    Parameters
    ----------
    message : str
        What is wrong, and the remedy.
    code : str
        A short name for the cause, which stays the same in later releases. icsurv's messages end
        in it, in square brackets.

    Examples
    --------
    >>> import warnings
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = CoxPHIC(knots=3).fit(*load_breast_cosmesis())
    >>> caught[0].message.code
    'ignored_parameter'
    >>> [code for code, text in model.warnings_]
    ['ignored_parameter']
    """

    def __init__(self, message: str = "", code: str = "") -> None:
        super().__init__(message)
        self.code = code


class DataWarning(IcsurvWarning):
    """The data may not mean what they are read to mean, as when 9999 is a code and not a time.

    Examples
    --------
    To stop a program at such data:

    >>> import warnings
    >>> from icsurv.exceptions import DataWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)
    """


class AssumptionWarning(IcsurvWarning):
    """The answer rests on an assumption that these data put in doubt, so it may be biased.

    Examples
    --------
    >>> from icsurv.exceptions import AssumptionWarning
    >>> AssumptionWarning("The arms were seen at different times.", "visits_differ").code
    'visits_differ'
    """


class ExtrapolationWarning(IcsurvWarning):
    """The answer concerns times or covariates at which there are no data.

    Examples
    --------
    To extrapolate on purpose:

    >>> import warnings
    >>> from icsurv import ParametricIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.exceptions import ExtrapolationWarning
    >>> model = ParametricIC().fit(None, load_breast_cosmesis()[1])
    >>> with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
    ...     model.predict_survival_function(times=[120]).round(1)
    array([[0.]])
    """


class InferenceWarning(IcsurvWarning):
    """The data say too little, so that an estimate, its limits or a p-value is unreliable.

    Examples
    --------
    >>> from icsurv.exceptions import InferenceWarning
    >>> InferenceWarning("There are only 5 clusters.", "few_clusters").code
    'few_clusters'
    """


class ConvergenceWarning(IcsurvWarning, _ScikitLearnConvergenceWarning):
    """A fit did not reach a single maximum. A filter of scikit-learn's class catches it too.

    Examples
    --------
    >>> import sklearn.exceptions
    >>> from icsurv.exceptions import ConvergenceWarning
    >>> issubclass(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning)
    True
    """
