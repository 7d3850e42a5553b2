"""Distributions of durations, from scipy, in a form that a study file can hold."""

import ast
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridsim.core.arrays import Floats
from gridsim.core.errors import InputError

_QUANTILES = 4096
_NEGATIVE_SHARE = 1e-4  # a tail this thin, as of a narrow normal, is read as zero


class Distribution:
    """A duration in hours: a scipy distribution, or text such as ``lognorm(s=0.5, scale=4)``."""

    def __init__(self, law: Any) -> None:
        self.law = _parse(law) if isinstance(law, str) else law
        # scipy's classic distributions have ppf, and its newer ones icdf
        try:
            self._quantile = self.law.ppf if hasattr(self.law, "ppf") else self.law.icdf
            self.mean_h = float(self.law.mean())
            short_h = float(self._quantile(_NEGATIVE_SHARE))
        except (AttributeError, TypeError) as error:
            raise InputError(
                f"{law!r} is not a distribution with all its parameters ({error}); "
                "give one such as weibull_min(c=2, scale=1000)"
            ) from None
        if not (0 < self.mean_h < np.inf and short_h >= 0):
            raise InputError(
                f"{self} is not a distribution of durations; "
                "it needs a finite, positive mean and next to no negative values"
            )

    def quantiles_h(self, probabilities: ArrayLike) -> Floats:
        return np.maximum(self._quantile(np.asarray(probabilities)), 0.0)

    def spell_h(self, probability: float) -> float:
        """A quantile of the spell under way at a random instant, which is likelier to be long."""
        spells_h, cumulative_h = self._spells
        return float(spells_h[np.searchsorted(cumulative_h, probability * cumulative_h[-1])])

    @functools.cached_property
    def _spells(self) -> tuple[Floats, Floats]:
        spells_h = self.quantiles_h((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        return spells_h, np.cumsum(spells_h)

    @functools.cached_property
    def text(self) -> str | None:
        """The form that a file holds, if the distribution has one."""
        from scipy import stats

        name = getattr(getattr(self.law, "dist", None), "name", "")
        if type(getattr(stats, name, None)) is not type(getattr(self.law, "dist", 0)):
            return None
        arguments = [repr(float(value)) for value in self.law.args]
        arguments += [f"{key}={float(value)!r}" for key, value in self.law.kwds.items()]
        return f"{name}({', '.join(arguments)})"

    def __repr__(self) -> str:
        return self.text or repr(self.law)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Distribution) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


def as_distribution(value: Any) -> Distribution | None:
    return value if value is None or isinstance(value, Distribution) else Distribution(value)


def _parse(text: str) -> Any:
    """Read a call with literal arguments. Nothing in the text is run."""
    from scipy import stats

    try:
        call: Any = ast.parse(text.strip(), mode="eval").body
        family = getattr(stats, call.func.id)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise TypeError(family)
        return family(
            *(float(ast.literal_eval(argument)) for argument in call.args),
            **{each.arg: float(ast.literal_eval(each.value)) for each in call.keywords},
        )
    except (SyntaxError, AttributeError, TypeError, ValueError):
        raise InputError(
            f"cannot read {text!r}; give a scipy.stats distribution and its parameters, "
            "such as weibull_min(c=2, scale=1000)"
        ) from None
